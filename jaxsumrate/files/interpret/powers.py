"""Reading someone's powers for a network that has been read."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files.interpret import labels, names, sheets
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.loading import Network
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.cells import Sheet
from jaxsumrate.files.readers.contents import BARE, NUMBERS, Contents

# How the CSV that `solve --out` writes begins.
RESULT_COLUMNS = ["drop", "user", "power"]
_UNIT = re.compile(r"(?<![A-Za-z])((?i:dB[mW]?)|[kmuµμnpf]?W)(?![A-Za-z0-9])")


class Powers(NamedTuple):
    """`[sound drops, users]` powers in the network's unit, how they were read, and any doubts."""

    values: np.ndarray
    convention: str
    cautions: tuple[str, ...]


class _Stored(NamedTuple):
    """The powers as the file has them, the unit that it states, and if it has the drops first."""

    table: Table
    unit: str | None
    drops_first: bool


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
            table, unit, drops_first = _stored(contents, name, shape, network)
        for listed in (table.row_labels, table.column_labels):
            if listed and labels.is_reordered(listed, network.labels):
                raise ValueError(f"it lists {', '.join(listed[:4])}: use the network's order")
        read = units.quantity("powers", table, is_power=True)
        values = _in_unit(read._replace(unit=read.unit or unit), network.power_unit)
        values, by_column = _by_drop(values, shape, network.drops_last and not drops_first)
        values[list(network.faults)] = 0
        checks.refuse("powers", values, ~np.isfinite(values), "it must be finite")
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from None
    notes = [f"{name} used as powers"] * (name not in (BARE, "powers"))
    notes += [f"powers have a {'column' if by_column else 'row'} for each drop"] * (shape[0] > 1)
    sound = np.delete(values, list(network.faults), axis=0)
    return Powers(sound, "; ".join([*notes, *table.notes]), table.cautions)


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
        [name for name in held if not names.is_key(name)],
        [name for name in fitting if not names.is_key(name)],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(f"choose the powers with --var powers=NAME; {names.holdings(contents)}")


def _stored(contents: Contents, name: str, shape: tuple[int, int], network: Network) -> _Stored:
    held = contents.variables
    value = held[name].read()
    _require_no_other_unit([name], network)
    if isinstance(value, Sheet):
        header = next(iter(value.rows.values())).cells() if value.rows else []
        if header[: len(RESULT_COLUMNS)] == RESULT_COLUMNS:
            return _saved_result(value, header, shape)
        for row in value.rows.values():
            texts = [row.cell(column) for column in np.flatnonzero(~row.is_number).tolist()]
            _require_no_other_unit(texts, network)
        return _Stored(sheets.samples(value, [shape, shape[::-1]]), None, False)
    unit, listed = (held[key].read() if key in held else None for key in ("power_unit", "labels"))
    return _Stored(
        Table(value, None if listed is None else labels.as_text(listed)),
        None if unit is None else str(np.squeeze(unit)),
        "format_version" in held or held[name].drop_axis == 0,
    )


def _saved_result(sheet: Sheet, header: list[str], shape: tuple[int, int]) -> _Stored:
    rows = list(sheet.rows.values())[1:]
    users = [row.cell(1) for row in rows[: shape[1]]]
    listed = [[str(drop), user] for drop in range(shape[0]) for user in users]
    if len(users) < shape[1] or [row.cells(range(2)) for row in rows] != listed:
        raise ValueError(f"it must list {shape[1]} users for each of {shape[0]} drops, in order")
    unit = rows[0].cell(header.index("power_unit")) if "power_unit" in header else None
    values = np.reshape([row.cell(2) or "nan" for row in rows], shape)
    return _Stored(Table(values, users), unit or None, True)


def _require_no_other_unit(texts: list[str], network: Network) -> None:
    """A unit in a heading or a name is not applied, so it must be the network's."""
    for text in texts:
        unit = None if text in (network.labels or ()) else _UNIT.search(text)
        if unit and (unit[1].lower().startswith("db") or network.power_unit not in (None, unit[1])):
            wanted = network.power_unit or "the unit of the network's limits"
            raise ValueError(f"{text[:40]!r} names a unit: give bare, linear powers in {wanted}")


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
