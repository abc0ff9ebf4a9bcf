"""Numbers and lists as they are typed, and powers and rates with or without a unit."""

import math
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate.arrays import as_numpy

WATTS = {"kW": 1e3, "W": 1.0, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12, "fW": 1e-15}
DECIBELS = {"dbm": "mW", "dbw": "W"}
NATS = {"nat": 1.0, "nats": 1.0, "bit": math.log(2), "bits": math.log(2)}

_LONGEST_NUMBER = 1100  # characters; every float64 can be written out exactly in fewer
_REAL = r"(?:(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|\.[0-9]+)(?:[ed][+-]?[0-9]+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[+-]?{_REAL}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?((?:[+-]?{_REAL} ?(?=[+-]))?[+-]? ?{_REAL})[ij]\)?", re.IGNORECASE)


def number(cell: str) -> float | complex | None:
    """The cell's value, allowing decimal commas and Fortran's exponents, or None for text."""
    if not 0 < len(cell) <= _LONGEST_NUMBER:
        return None
    if not cell.isascii():
        # Superscripts would normalise to plain digits, and 10² is not 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip()
    if _NUMBER.fullmatch(cell):
        return float(pythonic(cell))
    match = _COMPLEX.fullmatch(cell)
    return complex(pythonic(match[1]).replace(" ", "") + "j") if match else None


def pythonic(digits: str) -> str:
    """A number with a decimal comma or a Fortran exponent, as `float` reads it."""
    return digits.replace(",", ".").replace("d", "e").replace("D", "e")


class Quantity(NamedTuple):
    """Linear values, and their unit if they came with one: a power's, or "nats"."""

    values: Any
    unit: str | None = None

    def in_unit(self, unit: str | None) -> np.ndarray:
        if not self.unit or not unit or unit == self.unit:
            return self.values
        return self.values * (WATTS[self.unit] / WATTS[unit])


def quantity(name: str, value: Any, *, is_power: bool = False, is_rate: bool = False) -> Quantity:
    """Reads arrays, nested lists, and text such as "-94dBm", "0.7,0.8" or "1/6"."""
    value = as_numpy(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.size == 1:
        value = str(value.item())
    if isinstance(value, str):
        items = re.split(r"\s*[,;]\s*|\s+(?=[-+.0-9])", value.strip().strip("[]").strip())
        value = items if len(items) > 1 else items[0]
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length") from None
    if array.dtype.kind in "biufc":
        return Quantity(array.astype(complex if array.dtype.kind == "c" else float))

    cells = np.asarray(value, object)
    parsed = [
        _parse(f"{name}{list(index)}" if index else name, cell, is_power, is_rate)
        for index, cell in np.ndenumerate(cells)
    ]
    units = [unit for _, unit in parsed]
    if None in units and any(units):
        raise ValueError(f"some values of {name} have a unit and some have none: give each one")
    unit = units[0] if units else None
    return Quantity(np.reshape([item.in_unit(unit) for item in parsed], cells.shape), unit)


def common_unit(powers: dict[str, Quantity]) -> str | None:
    """The unit of the first of these powers, provided that all have one or none has."""
    bare = [name for name, power in powers.items() if power.unit is None]
    with_unit = [name for name in powers if name not in bare]
    if bare and with_unit:
        raise ValueError(
            f"{with_unit[0]} has a unit but {bare[0]} has none, and it is not guessed: "
            "give both with units (such as -94dBm and 100mW), or both as bare numbers"
        )
    return powers[with_unit[0]].unit if with_unit else None


def _parse(where: str, cell: Any, is_power: bool, is_rate: bool) -> Quantity:
    if cell is None:  # how MATLAB writes NaN in JSON; the drop is refused later, by itself
        return Quantity(np.asarray(np.nan))
    if isinstance(cell, int | float | complex):
        return Quantity(np.asarray(cell * 1.0))
    typed = cell.strip() if isinstance(cell, str) else ""
    numerator, slash, denominator = typed.partition("/")
    top, bottom = number(numerator), number(denominator) if slash else 1.0
    if "," not in typed and top is not None and bottom:
        return Quantity(np.asarray(top / bottom))

    match = re.fullmatch(r"([^,]*[0-9.])\s*([a-zA-Zµμ]+)", typed)
    value = number(match[1]) if match else None
    if not match or not isinstance(value, float) or not (is_power or is_rate):
        raise ValueError(f"{where} is {repr(cell)[:40]}, not a plain number")
    if is_rate:
        return Quantity(np.asarray(_in_nats(where, value, match[2])), "nats")
    unit = re.sub("[µμ]", "u", match[2])
    if unit.lower() in DECIBELS:
        with np.errstate(over="ignore"):
            return Quantity(np.asarray(np.power(10.0, value / 10)), DECIBELS[unit.lower()])
    if unit not in WATTS:
        raise ValueError(f"{where} has the unit {unit!r}: use dBm, dBW, {', '.join(WATTS)}")
    return Quantity(np.asarray(value), unit)


def _in_nats(where: str, value: float, unit: str) -> float:
    if unit.lower() == "db":
        return float(np.logaddexp(0, value * math.log(10) / 10))
    if unit.lower() not in NATS:
        raise ValueError(f"{where} has the unit {unit!r}: use nats, bits, or dB for an SINR")
    return value * NATS[unit.lower()]
