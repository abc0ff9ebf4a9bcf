"""From a file and the user's options to a Problem, with the convention that was used."""

import functools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files import limits
from jaxsumrate.files.interpret import building, conventions, goals, names, sheets
from jaxsumrate.files.interpret.axes import Axes, arrange, find_axes
from jaxsumrate.files.interpret.building import POWERS
from jaxsumrate.files.interpret.conventions import Reading
from jaxsumrate.files.interpret.goals import Goal
from jaxsumrate.files.interpret.labels import as_text
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.cells import Sheet
from jaxsumrate.files.readers.contents import NUMBERS, Contents, Variable
from jaxsumrate.files.saving import FORMAT_VERSION
from jaxsumrate.problem import Problem


class Network(NamedTuple):
    """What a file held.

    Attributes:
        problem: NumPy arrays with a leading axis over the sound drops; None if there are none.
            What the drops share is a read-only view of one copy.
        drops: how many the file has, or None if it is a single network.
        faults: why each drop that is left out is, by its index.
        labels: the users' names, if the file gives them.
        power_unit: None if all powers were bare numbers.
        convention: how the file was read, in words.
        cautions: signs that this may not be what was meant.
        goal: the rate limits of the sound drops, and the fairness rule.
        drops_last: whether the file has its drops along the last axis.
    """

    problem: Problem | None
    drops: int | None
    faults: dict[int, str]
    labels: list[str] | None
    power_unit: str | None
    convention: str
    cautions: list[str]
    goal: Goal
    drops_last: bool


class Study(NamedTuple):
    """A problem, and the arguments of `solve` or `alpha_fair` that its file holds; else None.

    Attributes:
        problem: one problem, or a batch.
        min_rates: in nats, shaped like the weights, as are `max_rates`.
        fairness: α, or "max-min".
    """

    problem: Problem
    min_rates: Any
    max_rates: Any
    fairness: Any


def load_problem(path: str | Path, **options: Any) -> Problem:
    """Reads a problem, or a stack of drops as a batch, from a file or from "-" (standard input).

    Args:
        path: a .json, .npz, .npy, .mat, .h5, .csv, .tsv, .txt or .xlsx file.
        **options: those of `read_network`, which are the command's flags.

    Raises:
        ValueError: with the cause, also if a single drop is bad, or if the file holds rate limits
            or a fairness rule. A `Problem` has no room for those; `load_study` returns them.
    """
    problem, *rest = _load(path, options)
    if stated := Goal(*rest).stated():
        raise ValueError(
            f"{path} has {' and '.join(stated)}, which a Problem cannot hold: read it with "
            "jsr.load_study, and pass them to solve or alpha_fair"
        )
    return problem


def load_study(path: str | Path, **options: Any) -> Study:
    """Like `load_problem`, and also returns the file's rate limits and fairness rule."""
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
    try:
        with formats.opened(path, of_samples=users is not None) as contents:
            reading = Reading(scale, transpose, batch_axis, bits, users)
            return _read_contents(contents, variables or {}, overrides, reading)
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from None


def _read_contents(
    contents: Contents, mapping: Mapping[str, str], overrides: dict[str, Any], reading: Reading
) -> Network:
    """Reads the variables. A guessed one that does not fit is left out, if it can be spared."""
    if contents.flaw and not mapping:
        raise ValueError(contents.flaw)
    found, held = names.assign(contents, mapping, overrides, reading.users), contents.variables
    settled = {*mapping, *overrides}
    matrix = held[found.names[found.kind]]
    if matrix.drop_axis is not None:
        reading = reading._replace(batch_axis=matrix.drop_axis)
    if "format_version" in found.names:
        _require_known_version(
            _read("format_version", held[found.names["format_version"]], reading)
        )
        reading = reading._replace(batch_axis=reading.batch_axis or 0)
    if matrix.shape and matrix.kind == NUMBERS:
        find_axes(found.kind, matrix.shape, reading.batch_axis, reading.users)
    names.require_complete(contents, found, {*found.names, *overrides})
    if not contents.is_workspace and not mapping:
        names.require_known(found, settled)

    read = functools.cache(lambda key: _read(key, held[found.names[key]], reading))
    guesses, failures = [key for key in found.guessed if key != found.kind], []
    for key, name in found.names.items():
        # Damage is refused, also in a guess: only another class or shape shows that it was wrong.
        is_plain = held[name].kind == NUMBERS and math.prod(held[name].shape) <= limits.MAX_VALUES
        if is_plain or key not in guesses:
            read(key)
    for doubted in dict.fromkeys([(), *zip(guesses), tuple(guesses)]):
        used = found.without(doubted)
        try:
            network = _network(contents, used, {k: read(k) for k in used.names}, overrides, reading)
        except ValueError as error:
            failures.append(error)
            continue
        network.cautions.extend(f"{found.names[k]!r} was not used: {failures[0]}" for k in doubted)
        network.cautions.extend(names.near_misses(found, settled))
        return network
    raise failures[0]


def _network(
    contents: Contents,
    assignment: names.Assignment,
    stored: dict[str, Any],
    overrides: dict[str, Any],
    reading: Reading,
) -> Network:
    kind = assignment.kind
    # MATLAB's [] stands for a value that is not set.
    stored = {k: v for k, v in stored.items() if k == kind or getattr(v, "size", 1) != 0}
    names.require_complete(contents, assignment, {*stored, *overrides})
    drop_axes = {key: contents.variables[assignment.names[key]].drop_axis for key in stored}
    fields, axes, unit = _arrays(kind, stored, overrides, reading, drop_axes)
    fields[kind] = building.as_power_gains(kind, fields[kind], reading.scale, reading.transpose)
    problem, faults = building.build(kind, fields)
    if faults and axes.drops is None:
        raise ValueError(faults[0] + " (counted after --transpose)" * reading.transpose)

    asked = {key: value for key, value in (stored | overrides).items() if key in Goal._fields}
    goal = goals.read(asked, axes, {*overrides} if reading.bits else set(), drop_axes)
    notes = conventions.describe(assignment, axes, unit, reading) + goals.describe(goal)
    notes += getattr(stored[kind], "notes", ())
    cautions = [*contents.cautions, *conventions.doubts(assignment, stored, axes, reading)]
    cautions += conventions.implausible(problem, fields[kind], reading) if problem else []
    if kind == "gains" and axes.drops is None and reading.users is None:
        cautions += conventions.looks_flattened(fields[kind][0])
    if assignment.unused:
        notes.append(f"not used: {', '.join(assignment.unused[:20])}")
        if not contents.is_workspace and not {*assignment.unused} <= {*names.KEYS}:
            cautions.append(f"unknown keys were {notes[-1]}")
    labels = _labels(stored, kind, axes.users)
    sound = (x if x is None or not faults else np.delete(x, list(faults), 0) for x in goal[:2])
    goal = Goal(next(sound), next(sound), goal.fairness)
    convention = "; ".join(notes)
    return Network(problem, axes.drops, faults, labels, unit, convention, cautions, goal, axes.last)


def _require_known_version(stored: Any) -> None:
    version = units.quantity("format_version", stored).values
    if version.size != 1 or version.item() not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"its format version is not {FORMAT_VERSION}: upgrade jaxsumrate")


def _read(key: str, variable: Variable, reading: Reading) -> Any:
    limits.require_fits(key, variable.shape)
    value = variable.read()
    if not isinstance(value, Sheet):
        return value
    try:
        if key in names.MATRICES:
            return sheets.matrix(value, reading.users, reading.batch_axis)
        return value.lines() if key == "budgets" else sheets.read_vector(value.calculated())
    except ValueError as error:
        raise ValueError(f"in the sheet for {key}: {error}" if value.title else error) from None


def _arrays(
    kind: str,
    stored: dict[str, Any],
    overrides: dict[str, Any],
    reading: Reading,
    drop_axes: dict[str, int | None],
) -> tuple[dict[str, np.ndarray], Axes, str | None]:
    """Each field with the drops first, and powers in one unit."""
    file_unit = str(np.squeeze(stored["power_unit"])) if "power_unit" in stored else None
    if file_unit not in (None, *units.WATTS):
        raise ValueError(f"power_unit is {file_unit!r}: use one of {', '.join(units.WATTS)}")
    others = (*names.METADATA, *Goal._fields)
    wanted = {k: v for k, v in (stored | overrides).items() if k not in others}
    read = {
        key: units.quantity(key, value, is_power=key in POWERS) for key, value in wanted.items()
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

    axes = find_axes(kind, values[kind].shape, reading.batch_axis, reading.users)
    values[kind] = values[kind].reshape(axes.shape)
    ranks = {kind: 2, "budgets": 2, "total_power": 0}
    fields = {}
    for key, value in values.items():
        # A cell array has the drops first, wherever the matrix has them.
        own = axes if drop_axes.get(key) is None else axes._replace(last=False)
        fields[key] = arrange(key, value, own, ranks.get(key, 1))
    if "budgets" in fields:
        shape = (len(fields[kind]), *fields["budgets"].shape[1:])
        limits.require_fits("budgets, counted for every drop,", shape)
    return fields, axes, unit


def _labels(stored: dict[str, Any], kind: str, users: int) -> list[str] | None:
    if "labels" in stored:
        labels = as_text(stored["labels"])
        if len(labels) != users:
            raise ValueError(f"there are {len(labels)} labels for {users} users")
        return labels
    table = stored[kind]
    labels = table.row_labels or table.column_labels or [] if isinstance(table, Table) else []
    for key, other in stored.items():
        own = other.row_labels if isinstance(other, Table) else None
        if own and own != labels and set(own) == set(labels):
            raise ValueError(f"{key} lists the users in another order than the matrix does")
    return labels or None
