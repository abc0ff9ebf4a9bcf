"""Reading someone's powers for a network that has been read."""

import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files.escapes import as_cell
from jaxsumrate.files.interpret import labels, names, sheets
from jaxsumrate.files.interpret.axes import Axes
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.loading import Network, power_unit
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.cells import Row, Sheet, counts_upwards
from jaxsumrate.files.readers.contents import BARE, NUMBERS, Contents

# How the CSV that `solve --out` writes begins, without carriers and with them.
RESULT_COLUMNS = ["drop", "user", "power"], ["drop", "carrier", "user", "power"]
_UNIT = re.compile(r"(?<![A-Za-z])((?i:dB[mW]?)|[kmuµμnpf]?W)(?![A-Za-z0-9])")
_SWITCHES = {"true": "1", "false": "0"}
_MIXED = "it mixes True or False with other values: give either a schedule or powers"


class Powers(NamedTuple):
    """The sound drops' powers in the network's unit, how they were read, and any doubts."""

    values: np.ndarray
    convention: str
    cautions: tuple[str, ...]
    is_schedule: bool
    shares: Any = None  # of the time, if the powers have slots and the file gives them


class _Stored(NamedTuple):
    """The powers as the file has them, their unit, if the drops are first, and the users' names."""

    table: Table
    unit: Any = None
    drops_first: bool = False
    names: labels.Labels = None


def read_powers(path: str | Path, network: Network, variable: str | None = None) -> Powers:
    """Reads `[drops, users]` or `[users, drops]` powers, or a result that `solve` saved.

    On carriers they are `[drops, carriers, users]` or the reverse; one network needs no `drops`.

    Args:
        path: a file in any format that a network may have, or "-".
        network: whose powers they are.
        variable: its name in the file. By default `powers`, or else the only one that fits.
    """
    axes = network.axes
    with formats.opened(path, of_samples=True) as contents:
        name = names.look_up(contents, variable) if variable else find(contents, network)
        table, unit, drops_first, beside = _stored(contents, name, network)
        is_schedule = holds_schedule(table.values)
        if is_schedule and axes.carriers:
            raise ValueError("True and False do not say how much power each carrier gets")
        read = units.quantity("powers", table.values, is_power=True)
        unit = None if is_schedule else read.unit or power_unit(unit)
        if unit and not network.power_unit:
            raise ValueError(f"the powers are in {unit}, but the network's limits have no unit")
        values = checks.real_array("powers", read._replace(unit=unit).in_unit(network.power_unit))

        # In a square the users lie along the side that has their labels, or as in the network.
        sides = table.row_labels, table.column_labels
        down, across = (network.users.are(x) and not counts_upwards(x or []) for x in sides)
        last = down if down != across else axes.last and not drops_first
        values, by_column = _by_drop(axes.without_cells(values), axes, last)
        listed, drops = sides if by_column else sides[::-1]
        order, doubt = network.users.order(listed or beside, "powers")
        values = np.array(values[..., order or slice(None)])
        values[list(network.faults)] = 0
        checks.refuse("powers", values, ~np.isfinite(values), "it must be finite")

    notes = [f"{name} used as powers"] * (name not in (BARE, "powers"))
    stacked = "carrier" if axes.carriers else "drop"
    if axes.of_powers[-2] > 1:
        notes.append(f"powers have a {'column' if by_column else 'row'} for each {stacked}")
    notes += ["powers put in the order of the network's labels"] * bool(order)
    notes += ["True is full power"] * is_schedule
    cautions = [*table.cautions, *filter(None, [doubt])]
    if drops and labels.is_shuffled(drops):
        cautions.append(f"its {stacked}s run {labels.listed(drops)}, and were used in that order")
    sound = np.delete(values, list(network.faults), axis=0)
    if is_schedule:  # only a user with no direct gain can be without a limit
        sound = sound * np.nan_to_num(network.full_power, posinf=0)
    return Powers(sound, "; ".join([*notes, *table.notes]), tuple(cautions), is_schedule)


def find(contents: Contents, network: Network) -> str:
    held, cells = contents.variables, network.axes.cells or 1
    *stack, users = network.axes.of_powers
    shapes = [[*stack, users], [*stack, cells, users // cells]]
    sizes = [sorted(n for n in shape if n > 1) for shape in shapes]
    fitting = [
        name
        for name, variable in held.items()
        if variable.kind == NUMBERS and sorted(n for n in variable.shape if n > 1) in sizes
    ]
    for found in (
        [name for name in held if name == "powers"],
        [name for name in held if not names.is_key(name)],
        [name for name in fitting if not names.is_key(name)],
    ):
        if len(found) == 1:
            return found[0]
    raise ValueError(f"choose the powers with --var powers=NAME; {names.holdings(contents)}")


def _stored(contents: Contents, name: str, network: Network) -> _Stored:
    held = contents.variables
    value = held[name].read()
    require_no_other_unit([name], network)
    if not isinstance(value, Sheet):
        unit, listed = (held[k].read() if k in held else None for k in ("power_unit", "labels"))
        drops_first = "format_version" in held or held[name].drop_axis == 0
        beside = None if listed is None or name == "labels" else labels.as_text(listed)
        return _Stored(Table(value), unit, drops_first, beside)
    header = next(iter(value.rows.values())).cells() if value.rows else []
    if any(header[: len(columns)] == columns for columns in RESULT_COLUMNS):
        return saved_result(value, header, network)
    *stack, users = network.axes.of_powers
    if max(stack) < math.prod(stack):
        raise ValueError("a table has no room for drops of carriers: give an array of three axes")
    shape = max(stack), users
    texts = [text for row in value.rows.values() for text in row.texts().values()]
    require_no_other_unit(texts, network)
    switches = sum(text.lower() in _SWITCHES for text in texts)
    if switches:
        rows = {n: [_SWITCHES.get(x.lower(), x) for x in r.cells()] for n, r in value.rows.items()}
        value = value._replace(rows={n: Row(cells) for n, cells in rows.items()})
    table = sheets.samples(value, [shape, shape[::-1]], network.users)
    if switches not in (0, table.values.size):
        raise ValueError(_MIXED)
    return _Stored(table._replace(values=table.values > 0) if switches else table)


def holds_schedule(values: Any) -> bool:
    """Whether the powers are True and False."""
    cells = np.asarray(values, object).flat if isinstance(values, list) else ()
    if len({isinstance(cell, bool) for cell in cells}) > 1:
        raise ValueError(_MIXED)
    return isinstance(cells[0], bool) if cells else np.asarray(values).dtype == bool


def saved_result(sheet: Sheet, header: list[str], network: Network) -> _Stored:
    """The powers in a CSV that `solve` wrote, whose rows must be those of this network."""
    rows, shape = list(sheet.rows.values())[1:], network.axes.of_powers
    if header.index("power") != len(shape):
        advice = "has no carriers: leave out" if network.axes.carriers else "has carriers: pass"
        raise ValueError(f"this result {advice} --carriers")
    users = [row.cell(len(shape) - 1) for row in rows[: shape[-1]]]
    listed = itertools.product(*(map(str, range(n)) for n in shape[:-1]), users)
    if len(users) < shape[-1] or [tuple(x.cells(range(len(shape)))) for x in rows] != [*listed]:
        each = f"{shape[0]} drops" + f" of {shape[1]} carriers" * bool(network.axes.carriers)
        raise ValueError(f"it must list {shape[-1]} users for each of {each}, in order")
    unit = rows[0].cell(header.index("power_unit")) if "power_unit" in header else None
    values = np.reshape([row.cell(len(shape)) or "nan" for row in rows], shape)
    written = {as_cell(label): label for label in network.labels or ()}
    users = [written.get(as_cell(user), user) for user in users]
    return _Stored(Table(values), unit or None, True, users)


def require_no_other_unit(texts: list[str], network: Network) -> None:
    """A unit in a heading or a name is not applied, so it must be the network's."""
    for text in texts:
        unit = None if text in (network.labels or ()) else _UNIT.search(text)
        if unit and (unit[1].lower().startswith("db") or network.power_unit not in (None, unit[1])):
            wanted = network.power_unit or "the unit of the network's limits"
            raise ValueError(f"{text[:40]!r} names a unit: give bare, linear powers in {wanted}")


def _by_drop(values: np.ndarray, axes: Axes, last: bool) -> tuple[np.ndarray, bool]:
    """The powers with the drops first, and whether they were last. A square follows `last`."""
    shape = axes.of_powers
    lengths = tuple(n for n in shape if n > 1)
    if len(lengths) <= 1 and values.squeeze().shape == lengths:
        return values.reshape(shape), values.shape == shape[::-1] != shape
    for by_column in (last, not last):
        if (view := values.squeeze().T if by_column else values.squeeze()).shape == lengths:
            return view.reshape(shape), by_column
    raise ValueError(f"powers has shape {values.shape}, which does not fit {axes.in_words}")
