"""From a file and the user's options to a Problem, with the convention that was used."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks
from jaxsumrate.files import formats, limits, names, sheets, units
from jaxsumrate.files.axes import Axes, arrange, find_axes
from jaxsumrate.files.contents import Contents, Variable
from jaxsumrate.files.conventions import describe, doubts
from jaxsumrate.files.saving import FORMAT_VERSION
from jaxsumrate.files.tables import Table
from jaxsumrate.problem import Problem, from_gains, make_problem

# The output's unit is that of the first of these that is present.
POWERS = ("p_max", "total_power", "noise", "sigma2")


class Network(NamedTuple):
    """What a file held.

    Attributes:
        problem: NumPy arrays with a leading axis over the sound drops; None if there are none.
        drops: how many the file has, or None if it is a single network.
        faults: why each drop that is left out is, by its index.
        labels: the users' names, if the file gives them.
        power_unit: None if all powers were bare numbers.
        convention: how the file was read, in words.
        cautions: signs that this may not be what was meant.
    """

    problem: Problem | None
    drops: int | None
    faults: dict[int, str]
    labels: list[str] | None
    power_unit: str | None
    convention: str
    cautions: list[str]


def load_problem(path: str | Path, **options: Any) -> Problem:
    """Reads a problem, or a stack of drops as a batch, from a file or from "-" (standard input).

    Args:
        path: a .json, .npz, .npy, .mat, .csv, .tsv, .txt or .xlsx file.
        **options: those of `read_network`, which are the command's flags.

    Raises:
        ValueError: with the cause, also if a single drop is bad.
    """
    network = read_network(path, **options)
    if network.problem is None or network.faults:
        index, fault = min(network.faults.items())
        raise ValueError(f"{path}: drop {index}: {fault}")
    for caution in network.cautions:
        warnings.warn(f"{path}: {caution}", stacklevel=2)
    return Problem(*(jax.numpy.asarray(x if network.drops else x[0]) for x in network.problem))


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
    amplitude: bool = False,
    transpose: bool = False,
    batch_axis: int | None = None,
) -> Network:
    """Reads a file, setting bad drops aside.

    Args:
        path: the file, or "-".
        noise: overrides the file, like the next five. Powers may be text with a unit: "-94dBm".
        p_max, total_power, budgets, weights, self_interference: as for `from_gains`.
        variables: the file's own name for a key, such as `{"gains": "G"}`.
        db: the matrix is in decibels.
        amplitude: the matrix holds real or complex amplitudes, whose squares are the gains.
        transpose: the matrix has a row for each transmitter.
        batch_axis: 0 or -1, where a stack's shape does not tell.
    """
    overrides = {"noise": noise, "p_max": p_max, "total_power": total_power, "budgets": budgets}
    overrides |= {"weights": weights, "self_interference": self_interference}
    overrides = {key: value for key, value in overrides.items() if value is not None}
    try:
        if db and amplitude:
            raise ValueError("use --db alone: 20 log10 of an amplitude is already the gain in dB")
        with formats.opened(path) as contents:
            chosen, unused = names.assign(contents, variables or {}, overrides)
            kind = next(key for key in names.MATRICES if key in chosen)
            batch_axis = 0 if _version(chosen) and batch_axis is None else batch_axis
            if chosen[kind].shape:
                find_axes(kind, chosen[kind].shape, batch_axis)
            stored = {key: _read(key, variable) for key, variable in chosen.items()}
            # MATLAB's [] stands for a value that is not set.
            stored = {k: v for k, v in stored.items() if k == kind or getattr(v, "size", 1) != 0}
            _require_complete(kind, {*stored, *overrides}, contents)
        fields, axes, unit = _arrays(kind, stored, overrides, batch_axis)
        fields[kind] = _as_power_gains(kind, fields[kind], db, amplitude, transpose)
        sound, faults = _build(kind, fields, range(axes.drops or 1))
        if faults and axes.drops is None:
            raise ValueError(faults[0] + (" (counted after --transpose)" if transpose else ""))
        labels = _labels(stored, kind, axes.users)
    except (OverflowError, ValueError) as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from None

    problem = jax.tree.map(lambda *parts: np.concatenate(parts), *sound) if sound else None
    notes = describe(kind, axes, unit, db, amplitude, transpose)
    notes += getattr(stored[kind], "notes", ())
    cautions = doubts(stored, kind, fields[kind], axes, db, transpose)
    if unused:
        notes.append(f"not used: {', '.join(unused[:20])}")
        cautions += [] if contents.is_workspace else [f"unknown keys were {notes[-1]}"]
    return Network(problem, axes.drops, faults, labels, unit, "; ".join(notes), cautions)


def _version(chosen: Mapping[str, Variable]) -> int | None:
    if "format_version" not in chosen:
        return None
    version = units.quantity("format_version", _read("format_version", chosen["format_version"]))
    if version.values.size != 1 or version.values.item() not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"its format version is not {FORMAT_VERSION}: upgrade jaxsumrate")
    return int(version.values.item())


def _read(key: str, variable: Variable) -> Any:
    limits.require_fits(key, variable.shape)
    value = variable.read()
    if not isinstance(value, sheets.Sheet):
        return value
    try:
        if key in names.MATRICES:
            return value.matrix()
        return value.lines() if key == "budgets" else value.vector()
    except ValueError as error:
        raise ValueError(f"in the sheet for {key}: {error}") from None


def _require_complete(kind: str, present: set[str], contents: Contents) -> None:
    for key in ("bk", "sigma2") if kind == "ck" else ("noise",):
        if key not in present and not (key == "sigma2" and "noise" in present):
            ways = f"--var {key}=NAME" if key == "bk" else f"--noise VALUE or --var {key}=NAME"
            raise ValueError(f"{key} is missing: pass {ways}; {names.holdings(contents)}")
    if not present & {"p_max", "total_power", "budgets"}:
        raise ValueError(
            "a power limit is missing: pass --p-max, --total-power or --var p_max=NAME; "
            + names.holdings(contents)
        )
    if "self_interference" in present and kind != "gains":
        raise ValueError(f"self_interference goes with gains; {kind} has it on its diagonal")


def _arrays(
    kind: str, stored: dict[str, Any], overrides: dict[str, Any], batch_axis: int | None
) -> tuple[dict[str, np.ndarray], Axes, str | None]:
    """Each field with the drops first, and powers in one unit."""
    file_unit = str(np.squeeze(stored["power_unit"])) if "power_unit" in stored else None
    if file_unit not in (None, *units.WATTS):
        raise ValueError(f"power_unit is {file_unit!r}: use one of {', '.join(units.WATTS)}")
    wanted = {k: v for k, v in (stored | overrides).items() if k not in names.METADATA}
    if kind != "ck":
        wanted = {key: value for key, value in wanted.items() if key not in ("bk", "sigma2")}
    elif "sigma2" in wanted:
        wanted.pop("sigma2" if "noise" in overrides else "noise", None)

    read = {
        key: units.quantity(key, value, is_power=key in POWERS) for key, value in wanted.items()
    }
    powers = {
        key: read[key] if key in overrides else read[key]._replace(unit=read[key].unit or file_unit)
        for key in (*POWERS, "budgets")
        if key in read and read[key].values.size
    }
    unit = units.common_unit(powers)
    values = {key: powers.get(key, value).in_unit(unit) for key, value in read.items()}
    if "budgets" in powers and unit and file_unit:  # they are per unit of power
        values["budgets"] = read["budgets"].values * units.WATTS[unit] / units.WATTS[file_unit]

    axes = find_axes(kind, values[kind].shape, batch_axis)
    ranks = {kind: 2, "budgets": 2, "total_power": 0}
    return {k: arrange(k, v, axes, ranks.get(k, 1)) for k, v in values.items()}, axes, unit


def _as_power_gains(
    kind: str, stack: np.ndarray, db: bool, amplitude: bool, transpose: bool
) -> np.ndarray:
    if kind == "ck" and (db or amplitude):
        raise ValueError("bk, ck and sigma2 are linear powers: --db and --amplitude do not apply")
    if np.iscomplexobj(stack) and stack.imag.any() and not amplitude:
        raise ValueError(f"{kind} are complex: if they are channel amplitudes, pass --amplitude")
    with np.errstate(over="ignore", invalid="ignore"):
        stack = np.abs(stack) ** 2 if amplitude else 10 ** (stack.real / 10) if db else stack.real
    return stack.swapaxes(1, 2) if transpose else stack


def _build(
    kind: str, fields: dict[str, np.ndarray], drops: range
) -> tuple[list[Problem], dict[int, str]]:
    """Builds all drops at once, and halves the range to single out those that are refused."""
    pick = drops.start if len(drops) == 1 else slice(drops.start, drops.stop)
    try:
        problem = jax.device_get(
            _problem(kind, {key: field[pick] for key, field in fields.items()})
        )
    except ValueError as error:
        if len(drops) == 1:
            return [], {drops.start: _with_advice(str(error))}
        halves = drops[: len(drops) // 2], drops[len(drops) // 2 :]
        (first, faults), (second, more) = (_build(kind, fields, half) for half in halves)
        return first + second, faults | more
    return [problem if len(drops) > 1 else Problem(*(field[None] for field in problem))], {}


def _problem(kind: str, fields: dict[str, Any]) -> Problem:
    if kind == "gains":
        return from_gains(**fields)
    if kind == "ck":
        signal = checks.nonnegative("bk", fields.pop("bk"), strictly=True)
        heard = checks.nonnegative("ck", fields.pop("ck")).swapaxes(-1, -2)
        name = "sigma2" if "sigma2" in fields else "noise"
        noise = checks.nonnegative(name, fields.pop(name), strictly=True)
        fields |= {"coupling": heard / signal[..., None], "noise": noise / signal}
    return make_problem(**fields)


def _with_advice(message: str) -> str:
    if "negative" in message and message.startswith(("gains", "coupling")):
        return f"{message}; pass --db for decibels, or --amplitude for signed amplitudes"
    if "negative" in message and message.startswith(POWERS):
        return f"{message}; a value in decibels needs its unit, as in --noise -94dBm"
    return message


def _labels(stored: dict[str, Any], kind: str, users: int) -> list[str] | None:
    if "labels" in stored:
        labels = [
            str(np.squeeze(x)).strip() for x in np.ravel(np.asarray(stored["labels"], object))
        ]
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
