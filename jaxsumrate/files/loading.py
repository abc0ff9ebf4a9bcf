"""From a file and the user's options to a Problem, with the convention that was used."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files import limits
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.interpret import building, conventions, goals, names, sheets
from jaxsumrate.files.interpret.axes import Axes, Reading, arrange, find_axes
from jaxsumrate.files.interpret.building import POWERS
from jaxsumrate.files.interpret.goals import Goal
from jaxsumrate.files.interpret.labels import Users
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.cells import Sheet
from jaxsumrate.files.readers.contents import NUMBERS, Contents, Variable
from jaxsumrate.files.saving import FORMAT_VERSION


class Network(NamedTuple):
    """What a file held.

    Attributes:
        problem: NumPy arrays with a leading axis over the sound drops; None if there are none.
            What the drops share is a read-only view of one copy. It is a `Problem`, or on
            carriers a `CarrierProblem`, or for beams a `Downlink`.
        drops: how many the file has, or None if it is a single network.
        faults: why each drop that is left out is, by its index.
        labels: the users' names, if the file gives them.
        power_unit: None if all powers were bare numbers.
        convention: how the file was read, in words.
        cautions: signs that this may not be what was meant.
        goal: the rate limits of the sound drops, and the fairness rule.
        axes: how the file lays out its matrices.
        users: every list of labels that the file has for them.
        full_power: the limits as stated. The problem's are 0 for users with no direct gain.
    """

    problem: Any
    drops: int | None
    faults: dict[int, str]
    labels: list[str] | None
    power_unit: str | None
    convention: str
    cautions: list[str]
    goal: Goal
    axes: Axes
    users: Users
    full_power: Any


class Study(NamedTuple):
    """A problem, and the arguments of `solve` or `alpha_fair` that its file holds; else None.

    Attributes:
        problem: as `load_problem` returns it.
        min_rates: in nats, shaped like the weights.
        max_rates: likewise.
        fairness: α, or "max-min".
    """

    problem: Any
    min_rates: Any
    max_rates: Any
    fairness: Any


def load_problem(path: str | Path, **options: Any) -> Any:
    """Reads a problem, or a stack of drops as a batch, from a file or from "-" (standard input).

    Args:
        path: a .json, .npz, .npy, .mat, .h5, .csv, .tsv, .txt or .xlsx file.
        **options: the command's flags. `noise`, `p_max`, `total_power`, `budgets`, `weights` and
            `self_interference` override the file. `db`, `path_loss`, `amplitude`, `transpose`,
            `multicell`, `carriers`, `batch_axis` and `users` say how to read its matrix, and
            `variables` gives its own names, such as `{"gains": "G"}`. The manual's page on files
            explains each.

    Returns:
        A `Problem`, or with `carriers=True` a `CarrierProblem`.

    Raises:
        ValueError: with the cause, also if a single drop is bad, or if the file holds rate limits
            or a fairness rule. A `Problem` has no room for those; `load_study` returns them.

    Example:
        >>> np.savetxt("gains.csv", [[15, 4], [6, 7]], delimiter=",")
        >>> problem = jsr.load_problem("gains.csv", noise="30dBm", p_max="1W")
        >>> print(jsr.sinr(problem, problem.p_max).round(3))
        [3. 1.]
    """
    problem, *rest = _load(path, options)
    if stated := Goal(*rest).stated():
        raise ValueError(
            f"{path} has {' and '.join(stated)}, which a Problem cannot hold: read it with "
            "jsr.load_study, and pass them to solve or alpha_fair"
        )
    return problem


def load_study(path: str | Path, **options: Any) -> Study:
    """Like `load_problem`, and also returns the file's rate limits and fairness rule.

    The options `min_rates`, `max_rates` and `fairness` override those. With `bits=True`, bare
    numbers in the first two are bits; in a file they are always nats.

    Example:
        >>> np.savez("study.npz", gains=np.eye(2), noise=1, p_max=1, min_rates=[0.2, 0.5])
        >>> study = jsr.load_study("study.npz")
        >>> print(study.problem.p_max, study.min_rates, study.max_rates)
        [1. 1.] [0.2 0.5] None
    """
    return _load(path, options)


def _load(path: str | Path, options: dict[str, Any]) -> Study:
    network = read_network(path, **options)
    if network.problem is None or network.faults:
        index, fault = min(network.faults.items())
        raise ValueError(f"{path}: drop {index}: {fault}")
    for caution in network.cautions:
        warnings.warn(f"{path}: {caution}", stacklevel=3)
    problem, min_rates, max_rates = jax.tree.map(
        lambda x: jax.numpy.asarray(x if network.drops else x[0]),
        (network.problem, *network.goal[:2]),
    )
    return Study(problem, min_rates, max_rates, network.goal.fairness)


def read_network(
    path: str | Path,
    *,
    noise: Any = None,
    p_max: Any = None,
    total_power: Any = None,
    budgets: Any = None,
    weights: Any = None,
    self_interference: Any = None,
    variables: Mapping[str, str] | None = None,
    db: bool = False,
    path_loss: bool = False,
    amplitude: bool = False,
    transpose: bool = False,
    batch_axis: int | None = None,
    min_rates: Any = None,
    max_rates: Any = None,
    fairness: Any = None,
    bits: bool = False,
    users: int | None = None,
    multicell: bool = False,
    carriers: bool = False,
) -> Network:
    """Reads a file, setting bad drops aside.

    Args:
        path: the file, or "-".
        noise: overrides the file, like the next five. Powers may be text with a unit: "-94dBm".
        p_max, total_power, budgets, weights, self_interference: as for `from_gains`.
        variables: the file's own name for a key, such as `{"gains": "G"}`.
        db: the matrix is in decibels.
        path_loss: the matrix holds losses in decibels, so that 70 is a gain of -70 dB.
        amplitude: the matrix holds real or complex amplitudes, whose squares are the gains.
        transpose: the matrix has a row for each transmitter.
        batch_axis: 0 or -1, where a stack's shape does not tell.
        min_rates: overrides the file, like the next two. Rates may be text: "2bits", or "3dB" for
            an SINR.
        max_rates: likewise.
        fairness: α, or "max-min".
        bits: bare numbers in those two arguments are bits. In a file they are always nats.
        users: K, for a file of flattened samples: `[samples, K²]` or `[K², samples]`.
        multicell: the matrix is `[cell, user, cell, user]`, with the receiver first.
        carriers: the stack's axis counts carriers, not drops. With two such axes it is
            `[drops, carriers, N, N]` or `[N, N, carriers, drops]`.
    """
    overrides = {"noise": noise, "p_max": p_max, "total_power": total_power, "budgets": budgets}
    overrides |= {"weights": weights, "self_interference": self_interference}
    overrides |= {"min_rates": min_rates, "max_rates": max_rates, "fairness": fairness}
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if amplitude and (db or path_loss):
        flag = "--path-loss" if path_loss else "--db"
        raise ValueError(f"use {flag} alone: 20 log10 of an amplitude is already the gain in dB")
    scale = "path-loss" if path_loss else "db" if db else "amplitude" if amplitude else "linear"
    if users is not None:
        checks.require_count("--users", users)
    if not isinstance(carriers, bool | np.bool_):
        raise ValueError(f"carriers is True or False, not {carriers!r}: batch_axis says where")
    if carriers and multicell:
        raise ValueError("--carriers needs a square matrix for each carrier: leave out --multicell")
    reading = Reading(scale, transpose, batch_axis, bits, users, multicell, carriers)
    with formats.opened(path, of_samples=users is not None) as contents:
        return _read_contents(contents, variables or {}, overrides, reading)


def _read_contents(
    contents: Contents, mapping: Mapping[str, str], overrides: dict[str, Any], reading: Reading
) -> Network:
    """Reads the variables. A guessed one that does not fit is left out, if it can be spared."""
    found = names.assign(contents, mapping, overrides, reading)
    held = {key: contents.variables[name] for key, name in found.names.items()}
    kind, settled = found.kind, {*mapping, *overrides}
    if held[kind].drop_axis is not None:
        if reading.carriers and len(held[kind].shape) > 3:
            raise ValueError("each cell must hold one carrier: give drops of them as one array")
        reading = reading._replace(batch_axis=held[kind].drop_axis)
    if "format_version" in held:
        version = units.quantity("format_version", held["format_version"].read()).values
        if version.size != 1 or version.item() not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"its format version is not {FORMAT_VERSION}: upgrade jaxsumrate")
        reading = reading._replace(batch_axis=reading.batch_axis or 0)
    if held[kind].shape and held[kind].kind == NUMBERS:
        find_axes(kind, held[kind].shape, reading)
    names.require_complete(contents, found, {*held, *overrides})
    if not contents.is_workspace and not mapping:
        names.require_known(found, settled)

    matrix = read_table(
        kind, held[kind], lambda x: sheets.matrix(x, reading.users, reading.batch_axis)
    )
    values = units.quantity(kind, matrix.values).values
    axes = find_axes(kind, values.shape, reading)
    gains = building.as_power_gains(kind, axes.matrices(values), reading.scale, reading.transpose)
    users = Users(axes.users, matrix.row_labels, matrix.column_labels)

    @functools.cache
    def read(key: str) -> Table:
        if key == kind:
            return matrix._replace(values=gains)
        stacked = axes.carriers or axes.drops
        table = read_table(
            key, held[key], lambda sheet: sheets.per_user(sheet, key, users, stacked)
        )
        # A cell array has the drops first, wherever the matrix has them.
        is_moved = axes.last and held[key].drop_axis is not None
        return Table(np.moveaxis(table.values, 0, -1)) if is_moved else table

    if "labels" in held:
        with contextlib.suppress(ValueError):  # raised again below, unless they are a wrong guess
            users = users.named(read("labels").values)
    guesses, failures = [key for key in found.guessed if key != kind], []
    for key, variable in held.items():
        # Damage is refused, also in a guess: only another class or shape shows that it was wrong.
        is_plain = variable.kind == NUMBERS and math.prod(variable.shape) <= limits.MAX_VALUES
        if is_plain or key not in guesses:
            read(key)
    for doubted in dict.fromkeys([(), *zip(guesses), tuple(guesses)]):
        used = found.without(doubted)
        try:
            # MATLAB's [] stands for a value that is not set.
            tables = {k: read(k) for k in used.names if getattr(read(k).values, "size", 1)}
            names.require_complete(contents, used, {*tables, *overrides})
            network = _network(used, tables, overrides, reading, axes, users)
        except ValueError as error:
            failures.append(error)
            continue
        cautions = [*contents.cautions, *network.cautions]
        if not contents.is_workspace and not {*used.unused} <= {*names.KEYS}:
            cautions.append(f"unknown keys were not used: {', '.join(used.unused[:20])}")
        cautions += [f"{found.names[key]!r} was not used: {failures[0]}" for key in doubted]
        cautions += names.near_misses(found, settled)
        return network._replace(cautions=list(map(printable, cautions)))
    raise failures[0]


def read_table(key: str, variable: Variable, read_sheet: Callable[[Sheet], Table]) -> Table:
    """The values of a variable. If it is a sheet, `read_sheet` finds them."""
    value = variable.read()
    try:
        return read_sheet(value) if isinstance(value, Sheet) else Table(value)
    except ValueError as error:
        raise ValueError(f"in the sheet for {key}: {error}" if value.title else error) from None


def _network(
    assignment: names.Assignment,
    tables: dict[str, Table],
    overrides: dict[str, Any],
    reading: Reading,
    axes: Axes,
    users: Users,
) -> Network:
    kind, stored = assignment.kind, {key: table.values for key, table in tables.items()}
    gains = stored.pop(kind)
    fields, unit = arrays_by_drop(stored, overrides, axes)
    problem, faults = building.build(kind, {kind: gains, **fields})
    if faults and axes.drops is None:
        raise ValueError(faults[0] + " (counted after --transpose)" * reading.transpose)
    if "labels" in stored and not users.names:
        users.named(stored["labels"])

    goal = goals.read(stored | overrides, axes, {*overrides} if reading.bits else set())
    notes = conventions.describe(assignment, axes, unit, reading) + goals.describe(goal)
    notes += [note for table in tables.values() for note in table.notes]
    notes += [f"not used: {', '.join(assignment.unused[:20])}"] * bool(assignment.unused)
    cautions = conventions.doubts(assignment, tables, axes, reading)
    cautions += conventions.implausible(problem, gains, reading) if problem else []
    cautions += conventions.looks_shifted(gains) if kind == "gains" else []
    if kind == "gains" and axes == Axes(axes.users) and reading.users is None:
        cautions += conventions.looks_flattened(gains[0])
    sound = (x if x is None or not faults else np.delete(x, list(faults), 0) for x in goal[:2])
    goal = Goal(next(sound), next(sound), goal.fairness)
    labels, convention = users.names or users.rows or users.columns, printable("; ".join(notes))
    full = problem and building.full_power(problem, fields, list(faults))
    return Network(
        problem, axes.drops, faults, labels, unit, convention, cautions, goal, axes, users, full
    )


def arrays_by_drop(
    stored: dict[str, Any], overrides: dict[str, Any], axes: Axes
) -> tuple[dict[str, np.ndarray], str | None]:
    """Each field but the matrix, with the drops first, and the one unit of their powers."""
    file_unit = power_unit(stored.get("power_unit"))
    read = {
        key: units.quantity(key, value, is_power=key in POWERS)
        for key, value in (stored | overrides).items()
        if key not in (*names.METADATA, *Goal._fields)
    }
    # The output's unit is that of the first of these.
    powers = {
        key: read[key] if key in overrides else read[key]._replace(unit=read[key].unit or file_unit)
        for key in (*POWERS, "budgets")
        if key in read and read[key].values.size
    }
    unit = units.common_unit(powers)
    values = {key: powers.get(key, value).in_unit(unit) for key, value in read.items()}
    if "budgets" in powers and unit and file_unit:  # they are per unit of power
        values["budgets"] = read["budgets"].values * units.WATTS[unit] / units.WATTS[file_unit]

    ranks = {"budgets": 2, "total_power": 0}
    fields = {key: arrange(key, value, axes, ranks.get(key, 1)) for key, value in values.items()}
    if "budgets" in fields:
        shape = (axes.drops or 1, *fields["budgets"].shape[1:])
        limits.require_fits("budgets, counted for every drop,", shape)
    return fields, unit


def power_unit(stored: Any) -> str | None:
    """The unit that a file states for its bare powers, if it states one."""
    unit = None if stored is None else str(np.squeeze(stored))
    if unit not in (None, *units.WATTS):
        raise ValueError(f"power_unit is {unit!r}: use one of {', '.join(units.WATTS)}")
    return unit
