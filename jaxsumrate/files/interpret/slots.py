"""Reading someone's mixture in time: a row of powers for each slot, and the slots' shares."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files.interpret import labels, names, powers, sheets
from jaxsumrate.files.loading import Network, power_unit
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.cells import Sheet, counts_upwards

# How the CSV of a mixture begins.
RESULT_COLUMNS = ["drop", "slot", "user", "power", "share"]


def read_slots(path: str | Path, network: Network, variable: str | None = None) -> powers.Powers:
    """Reads `[slots, users]` or `[drops, slots, users]` powers, or a mixture that `solve` saved.

    The arguments are those of `read_powers`. The values are `[drops, slots, users]`.
    """
    drops, users = network.axes.of_powers
    with formats.opened(path, of_samples=True) as contents:
        held = contents.variables
        name = names.look_up(contents, variable) if variable else powers.find(contents, network)
        powers.require_no_other_unit([name], network)
        stored, unit, listed, shares = (
            held[key].read() if key in held else None
            for key in (name, "power_unit", "labels", "shares")
        )
        listed, cautions = None if listed is None else labels.as_text(listed), list[str]()
        if isinstance(stored, Sheet):
            stored, unit, listed, shares = _from_sheet(stored, network, cautions)
        is_schedule = powers.holds_schedule(stored)
        read = units.quantity("powers", stored, is_power=True)
        unit = None if is_schedule else read.unit or power_unit(unit)
        if unit and not network.power_unit:
            raise ValueError(f"the powers are in {unit}, but the network's limits have no unit")
        values = checks.real_array("powers", read._replace(unit=unit).in_unit(network.power_unit))
        whole = values.reshape((1,) * (3 - values.ndim) + values.shape)
        if whole.shape[::2] != (drops, users) or whole.ndim != 3:
            wanted = f"[{f'{drops} drops, ' * (drops > 1)}slots, {users} users]"
            raise ValueError(f"powers has shape {values.shape}, but a mixture is {wanted}")
        order, doubt = network.users.order(listed, "powers")
        sound = np.delete(whole[..., order or slice(None)], list(network.faults), axis=0)
        if shares is not None:
            shares = units.quantity("shares", shares).values
            if drops > 1 and shares.size == whole[..., 0].size:
                shares = np.delete(_by_drop(shares, whole.shape[:2]), list(network.faults), axis=0)
            else:
                shares = shares.ravel()

    if is_schedule:  # only a user with no direct gain can be without a limit
        sound = sound * np.nan_to_num(network.full_power, posinf=0)[:, None]
    notes = [f"powers have a row for each time slot, {whole.shape[1]} in all"]
    notes += ["powers put in the order of the network's labels"] * bool(order)
    notes += ["True is full power"] * is_schedule
    cautions += filter(None, [doubt])
    return powers.Powers(sound, "; ".join(notes), tuple(cautions), is_schedule, shares)


def _by_drop(shares: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if shares.shape not in (shape, shape[:1]):
        raise ValueError(f"shares has shape {shares.shape}, not [drops, slots] = {shape}")
    return shares.reshape(shape)


def _from_sheet(sheet: Sheet, network: Network, cautions: list[str]) -> tuple[Any, Any, Any, Any]:
    """The powers, their unit, the users' names and the shares."""
    (drops, users), rows = network.axes.of_powers, list(sheet.rows.values())
    header = rows[0].cells() if rows else []
    if header[: len(RESULT_COLUMNS)] == RESULT_COLUMNS:
        slots = max((len(rows) - 1) // (drops * users), 1)
        layered = network._replace(axes=network.axes._replace(carriers=slots))
        stored = powers.saved_result(sheet, header, layered)
        shares = [row.cell(header.index("share")) or "nan" for row in rows[1::users]]
        return stored.table.values, stored.unit, stored.names, np.reshape(shares, (drops, slots))
    if drops > 1:
        raise ValueError("a table has no room for drops of time slots: give an array of three axes")
    powers.require_no_other_unit([text for row in rows for text in row.texts().values()], network)
    if all(cell.lower() in ("true", "false") for row in rows for cell in row.cells()) and rows:
        return [[cell.lower() == "true" for cell in row.cells()] for row in rows], None, None, None
    has_heading = units.number(header[0]) is None and not any(map(units.number, header[1:]))
    has_heading |= header[:1] == [""]
    if not has_heading and len(header) > 2 and counts_upwards(header):
        cautions.append("its first row counts upwards like a heading, and was used as powers")
    table = sheets.samples(sheet, [(len(rows) - has_heading, users)], network.users)
    cautions += table.cautions
    return table.values, None, table.column_labels, None
