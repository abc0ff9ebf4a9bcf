"""Reading the channels of a downlink with several antennas, and someone's beams for it."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files import limits, loading
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.interpret import conventions, labels, names, sheets, tables
from jaxsumrate.files.interpret.axes import Axes
from jaxsumrate.files.interpret.goals import Goal
from jaxsumrate.files.interpret.labels import Users
from jaxsumrate.files.interpret.powers import RESULT_COLUMNS, Powers, saved_result
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.loading import Network
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.cells import Sheet, counts_upwards
from jaxsumrate.files.readers.contents import BARE, NUMBERS, Contents

VALUES = ("noise", "total_power", "weights", "power_unit", "labels")
# Beams cannot keep to these, and would answer another question if they were passed over.
REFUSED = ("p_max", "budgets", "self_interference", *names.RATE_LIMITS)
MODEL = "user n hears conj(channels[n]) . beams[j] of beam j"


class Downlink(NamedTuple):
    """The arguments of `beamform`, with the drops first."""

    channels: np.ndarray
    noise: np.ndarray
    total_power: np.ndarray
    weights: np.ndarray

    @property
    def p_max(self) -> np.ndarray:
        """The most that each user can get, which is 0 with no channel."""
        return self.total_power[:, None] * self.channels.any(axis=-1)


def read_downlink(
    path: str | Path,
    given: Mapping[str, Any],
    variables: Mapping[str, str],
    transpose: bool,
    batch_axis: int | None,
) -> Network:
    """Like `read_network`, with a `Downlink` for the problem. `given` values come first."""
    with formats.opened(path, of_samples=True) as contents:
        found = _assign(contents, variables, given)
        table, is_stack, last = _matrices(contents, found.names["channels"], transpose, batch_axis)
        drops, count, antennas = table.values.shape
        axes, users = Axes(count, drops if is_stack else None, last), Users(count, table.row_labels)

        def read(key: str) -> Table:
            held = contents.variables[found.names[key]]
            own = loading.read_table(
                key, held, lambda x: sheets.per_user(x, key, users, axes.drops)
            )
            is_moved = last and held.drop_axis is not None  # a cell array has the drops first
            return Table(np.moveaxis(own.values, 0, -1)) if is_moved else own

        users = users.named(read("labels").values) if "labels" in found.names else users
        held = {key: read(key) for key in VALUES if key in found.names}
        # MATLAB's [] stands for a value that is not set.
        stored = {key: x.values for key, x in held.items() if getattr(x.values, "size", 1)}
        fields, unit = loading.arrays_by_drop({"weights": 1} | stored, dict(given), axes)
        for key in ("noise", "total_power"):
            if key not in fields:
                advice = f"pass --{key.replace('_', '-')} VALUE or --var {key}=NAME"
                raise ValueError(f"{key} is missing: {advice}; {names.holdings(contents)}")
        own = (fields[key] for key in Downlink._fields[1:])
        whole = Downlink(table.values, *(np.broadcast_to(x, (drops, *x.shape[1:])) for x in own))
        faults = _faults(whole)
        if len(faults) == drops:
            raise ValueError("every drop is bad; drop 0: " * is_stack + faults[0])

    sound = Downlink(*(np.delete(field, list(faults), axis=0) for field in whole))
    notes = [f"channels are {_layout(is_stack, last, transpose)}"]
    notes += [f"{drops} drops, " * is_stack + f"{count} users, {antennas} antennas", MODEL]
    notes += [f"powers in {unit}" if unit else "noise and powers linear, in one unit"]
    notes += [f"{found.names[key]} used as {key}" for key in found.guessed]
    notes += [note for own in (table, *held.values()) for note in own.notes]
    notes += [f"not used: {', '.join(found.unused[:20])}"] * bool(found.unused)
    cautions = [*contents.cautions, *names.near_misses(found, {*variables, *given})]
    cautions += [caution for own in (table, *held.values()) for caution in own.cautions]
    snr = 10 * np.log10(np.max(sound.p_max * (abs(sound.channels) ** 2).sum(-1) / sound.noise))
    if not conventions.LEAST_SNR_DB <= snr <= conventions.GREATEST_SNR_DB:
        cautions.append(f"the best user has an SNR of {snr:.0f} dB: check the units")
    words = users.names or users.rows, unit, printable("; ".join(notes)), cautions
    full_power = np.broadcast_to(sound.total_power[:, None], sound.noise.shape)
    return Network(
        sound, axes.drops, faults, *words, Goal(None, None, None), axes, users, full_power
    )


def read_beams(path: str | Path, network: Network, variable: str | None, transpose: bool) -> Powers:
    """Reads beams that lie as the channels do in their file, or a result that `solve` saved."""
    shape = (*network.axes.of_powers, network.problem.channels.shape[-1])
    with formats.opened(path, of_samples=True) as contents:
        held = contents.variables
        name = _find(contents, "beams", variable)
        unit, listed = (held[k].read() if k in held else None for k in ("power_unit", "labels"))
        sheet = held[name].read()
        header = next(iter(sheet.rows.values())).cells() if isinstance(sheet, Sheet) else []
        is_saved = "format_version" in held or header[:3] == RESULT_COLUMNS[0]
        transpose &= not is_saved
        if is_saved and header:
            _, unit, _, listed = saved_result(sheet, header, network)
            columns = [n for n, heading in enumerate(header) if heading.startswith("beam_")]
            cells = [[row.cell(n) or "nan" for n in columns] for row in [*sheet.rows.values()][1:]]
            table = Table(units.quantity("beams", cells).values.reshape(*shape[:2], len(columns)))
            is_stack, last = bool(network.drops), False
        else:
            axis = 0 if is_saved else -network.axes.last
            table, is_stack, last = _matrices(contents, name, transpose, axis)
        layout = _layout(is_stack, last, transpose)
        if table.values.shape != shape:
            has, needs = (
                "{} drops, {} users and {} antennas".format(*x) for x in (table.values.shape, shape)
            )
            raise ValueError(f"as {layout}, the beams have {has}, but the channels {needs}")
        listed = table.row_labels or (None if listed is None else labels.as_text(listed))
        order, doubt = network.users.order(listed, "beams")
        values = table.values[:, order or slice(None)].copy()
        values[list(network.faults)] = 0
        checks.refuse("beams", values, ~np.isfinite(values), "it must be finite")
        if (unit := loading.power_unit(unit)) and not network.power_unit:
            raise ValueError(f"the beams' powers are in {unit}, but the total power has no unit")
    scale = units.Quantity(1.0, unit).in_unit(network.power_unit) ** 0.5
    notes = [f"{name} used as beams"] * (name not in (BARE, "beams")) + [f"beams are {layout}"]
    notes += ["beams put in the order of the channels' labels"] * bool(order)
    sound = scale * np.delete(values, list(network.faults), axis=0)
    return Powers(sound, "; ".join(notes), (*table.cautions, *filter(None, [doubt])), False)


def _find(contents: Contents, key: str, name: str | None) -> str:
    """The channels or the beams: as told, else by their name, else as the only matrix."""
    if name:
        return names.look_up(contents, name)
    held = contents.variables
    free = [n for n in held if not (names.is_key(n) or names.IGNORED.fullmatch(n))]
    free = [n for n in free if held[n].kind == NUMBERS and n not in {"channels", "beams"} - {key}]
    matrices = [n for n in free if len(held[n].shape) > 1 and math.prod(held[n].shape) > 1]
    for found in ([n for n in free if names.may_mean(n, key)], matrices, free):
        if len(found) == 1:
            return found[0]
    raise ValueError(f"choose the {key} with --var {key}=NAME; {names.holdings(contents)}")


def _assign(
    contents: Contents, mapping: Mapping[str, str], given: Mapping[str, Any]
) -> names.Assignment:
    """The channels, and the other values: from the channels' own struct, or else the top level."""
    for key, name in mapping.items():
        if name and key not in ("channels", *VALUES):
            raise ValueError(f"with --beams, --var sets channels, {', '.join(VALUES)}, not {key!r}")
    used = {key: names.look_up(contents, name) for key, name in mapping.items() if name}
    used["channels"] = _find(contents, "channels", mapping.get("channels"))
    free = [n for n in contents.variables if n not in used.values()]
    free = [n for n in free if not names.IGNORED.fullmatch(n) and n != "format_version"]
    for scope in (names.scope_of(used["channels"]), ""):
        for key in (k for k in (*VALUES, *REFUSED) if k not in {*used, *mapping, *given}):
            fitting = [n for n in free if names.scope_of(n) == scope and names.may_mean(n, key)]
            fitting = [scope + key] if scope + key in fitting else fitting
            if fitting and key in REFUSED:
                raise ValueError(
                    f"it has {fitting[0]!r}, but beams have no limit except the total power: pass "
                    f"over it with --var {key}="
                    + f", or use --var total_power={fitting[0]}"
                    * (key == "p_max")
                )
            if len(fitting) == 1:
                used[key] = free.pop(free.index(fitting[0]))
    used = {key: name for key, name in used.items() if key not in given}
    guessed = [key for key, name in used.items() if key not in mapping and name not in (key, BARE)]
    return names.Assignment("channels", used, guessed, free)


def _matrices(
    contents: Contents, name: str, transpose: bool, batch_axis: int | None
) -> tuple[Table, bool, bool]:
    """`[drops, users, antennas]`, whether the file has a stack, and whether its drops are last."""
    held = contents.variables[name]
    table = loading.read_table(name, held, _on_sheet)
    values = units.quantity(name, table.values).values
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"{name} must be [users, antennas] or a stack, but has shape {values.shape}"
        )
    axis = batch_axis if held.drop_axis is None else held.drop_axis
    is_stack = values.ndim == 3
    if is_stack and axis is None:
        first, last = (_layout(True, end, transpose) for end in (False, True))
        raise ValueError(
            f"{name} has shape {values.shape}, which does not tell where the drops are: pass "
            f"--batch-axis first for {first}, or --batch-axis last for {last}"
        )
    values = np.moveaxis(values, axis or 0, 0) if is_stack else values[None]
    limits.require_few_users(max(values.shape[1:]))
    listed = table.column_labels if transpose else table.row_labels
    listed = listed if listed and all(listed) and not counts_upwards(listed) else None
    values = values.swapaxes(1, 2) if transpose else values
    return table._replace(values=values, row_labels=listed), is_stack, is_stack and bool(axis)


def _on_sheet(sheet: Sheet) -> Table:
    """With no shape to go by, a row or column such as 0, 1, 2 may be either labels or values."""
    table = sheets.samples(sheet, [(None, None)], Users(0))
    rows, body, columns = tables.find_block(sheet.rows)
    # Labels on both sides meet in an empty cell.
    if table.values.shape == (len(body), len(columns)) or not rows[body[0]].cell(columns[0]):
        return table
    if not table.values.imag.any():
        raise ValueError(
            "its first row or column counts upwards, so it could be labels or values: use names "
            "for labels, and write such values as complex numbers, as in 1+0j"
        )
    doubt = "its first row or column counts upwards, and was read as labels"
    return table._replace(cautions=(*table.cautions, doubt))


def _layout(is_stack: bool, last: bool, transpose: bool) -> str:
    matrix = "antennas, users" if transpose else "users, antennas"
    return f"[{matrix}, drops]" if last else f"[{'drops, ' * is_stack}{matrix}]"


def _faults(downlink: Downlink) -> dict[int, str]:
    """Why each bad drop is bad."""
    faults = dict.fromkeys(
        np.flatnonzero(~downlink.channels.any(axis=(1, 2))).tolist(), "no user has a channel"
    )
    for name, values in downlink._asdict().items():
        try:
            if name == "channels":
                checks.refuse(name, values, ~np.isfinite(values), "it must be finite")
            else:
                checks.nonnegative(name, values, strictly=name != "weights")
        except checks.BadEntries as error:
            faults = error.by_row() | faults
    return dict(sorted(faults.items()))
