"""Reading someone's powers for a network that has been read."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate import checks
from jaxsumrate.files import formats, names, units
from jaxsumrate.files.contents import BARE, NUMBERS, Contents
from jaxsumrate.files.loading import Network
from jaxsumrate.files.sheets import Sheet

# How the CSV that `solve --out` writes begins.
RESULT_COLUMNS = ["drop", "user", "power"]


class Powers(NamedTuple):
    """`[sound drops, users]` powers in the network's unit, and how they were read, in words."""

    values: np.ndarray
    convention: str


def read_powers(path: str | Path, network: Network, variable: str | None = None) -> Powers:
    """Reads `[drops, users]` or `[users, drops]` powers, or a result that `solve` saved.

    Args:
        path: a file in any format that a network may have, or "-".
        network: whose powers they are.
        variable: its name in the file. By default `powers`, or else the only one that fits.
    """
    assert network.problem is not None
    shape = network.drops or 1, network.problem.weights.shape[1]
    try:
        with formats.opened(path, of_samples=True) as contents:
            name = names.look_up(contents, variable) if variable else _find(contents, shape)
            stored, unit, is_result = _stored(contents, name, shape)
        read = units.quantity("powers", stored, is_power=True)
        values = _in_unit(read._replace(unit=read.unit or unit), network.power_unit)
        values, by_column = _by_drop(values, shape, network.drops_last and not is_result)
        values[list(network.faults)] = 0
        checks.refuse("powers", values, ~np.isfinite(values), "it must be finite")
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from None
    notes = [f"{name} used as powers"] * (name not in (BARE, "powers"))
    notes += [f"powers have a {'column' if by_column else 'row'} for each drop"] * (shape[0] > 1)
    return Powers(np.delete(values, list(network.faults), axis=0), "; ".join(notes))


def _find(contents: Contents, shape: tuple[int, int]) -> str:
    held = contents.variables
    sizes = sorted(n for n in shape if n > 1)
    fitting = [
        name
        for name, variable in held.items()
        if variable.kind == NUMBERS and sorted(n for n in variable.shape if n > 1) == sizes
    ]
    for found in (
        [name for name in held if name == "powers"],
        list(held),
        [name for name in fitting if not names.is_key(name)],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(f"choose the powers with --var powers=NAME; {names.holdings(contents)}")


def _stored(contents: Contents, name: str, shape: tuple[int, int]) -> tuple[Any, str | None, bool]:
    """The values, the unit that the file states, and whether `solve` wrote it."""
    held = contents.variables
    value = held[name].read()
    if not isinstance(value, Sheet):
        unit = held["power_unit"].read() if "power_unit" in held else None
        return value, None if unit is None else str(np.squeeze(unit)), "format_version" in held
    header = next(iter(value.rows.values())).cells() if value.rows else []
    if header[: len(RESULT_COLUMNS)] != RESULT_COLUMNS:
        return value.samples([shape, shape[::-1]]), None, False
    rows = list(value.rows.values())[1:]
    drops = [str(drop) for drop in range(shape[0]) for _ in range(shape[1])]
    if [row.cell(0) for row in rows] != drops:
        raise ValueError(f"it must list {shape[1]} users for each of {shape[0]} drops, in order")
    unit = rows[0].cell(header.index("power_unit")) if "power_unit" in header else None
    return np.reshape([row.cell(2) or "nan" for row in rows], shape), unit or None, True


def _in_unit(powers: units.Quantity, unit: str | None) -> np.ndarray:
    if powers.unit not in (None, *units.WATTS):
        raise ValueError(f"power_unit is {powers.unit!r}: use one of {', '.join(units.WATTS)}")
    if powers.unit and not unit:
        raise ValueError(f"the powers are in {powers.unit}, but the network's limits have no unit")
    return np.array(checks.real_array("powers", powers.in_unit(unit)))


def _by_drop(values: np.ndarray, shape: tuple[int, int], last: bool) -> tuple[np.ndarray, bool]:
    """The powers with the drops first, and whether they were last. A square follows `last`."""
    if 1 in shape and values.squeeze().ndim <= 1 and values.size == math.prod(shape):
        return values.reshape(shape), False
    for by_column in (last, not last):
        if values.squeeze().shape == (shape[::-1] if by_column else shape):
            return values.squeeze().T if by_column else values.squeeze(), by_column
    drops = f"{shape[0]} drops of " * (shape[0] > 1)
    raise ValueError(f"powers has shape {values.shape}, which does not fit {drops}{shape[1]} users")
