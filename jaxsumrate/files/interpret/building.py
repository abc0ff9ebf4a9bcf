"""From a file's arrays to a batch of problems, with the bad drops set aside."""

import re
from typing import Any

import numpy as np

from jaxsumrate import carriers, checks
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.fields import checked_fields, coupling_from_gains
from jaxsumrate.problem import RANKS, Problem

POWERS = ("p_max", "total_power", "noise", "sigma2")
# The start of a message about an entry whose first index is its carrier.
_ON_A_CARRIER = re.compile(r"^(gains|coupling|noise|self_interference)\[(\d+), ")


def as_power_gains(kind: str, stack: np.ndarray, scale: str, transpose: bool) -> np.ndarray:
    """The matrices as linear power gains, with a row for each receiver.

    Args:
        kind: the matrix's key.
        stack: `[drops, N, N]` or `[drops, carriers, N, N]`, as stored.
        scale: "linear", "db", "path-loss" or "amplitude".
        transpose: whether the stored rows are the transmitters.
    """
    if kind == "ck" and scale != "linear":
        raise ValueError(f"bk, ck and sigma2 are linear powers: --{scale} does not apply")
    if np.iscomplexobj(stack) and scale != "amplitude" and not _is_real(stack):
        raise ValueError(f"{kind} are complex: if they are channel amplitudes, pass --amplitude")
    with np.errstate(over="ignore", invalid="ignore"):
        stack = np.abs(stack) ** 2 if scale == "amplitude" else stack.real
        if scale in ("db", "path-loss"):
            stack = 10 ** (stack / (10 if scale == "db" else -10))
    return stack.swapaxes(-1, -2) if transpose else stack


def _is_real(stack: np.ndarray) -> bool:
    """Whether the imaginary parts are the rounding of `h * conj(h)`, in float32 or float64."""
    size = np.abs(stack.real)
    rounding = np.spacing(np.float32(1)) * size + np.spacing(np.nanmax(size, initial=0))
    return not np.any(np.abs(stack.imag) > checks.IMAGINARY_ROUNDING * rounding)


def build(kind: str, fields: dict[str, np.ndarray]) -> tuple[Any, dict[int, str]]:
    """The sound drops, or None if there are none, and what is wrong with each of the others.

    Args:
        kind: the matrix's key.
        fields: arrays whose first axis is over the drops, or of length 1 if all share the value.
            Such a value comes back as a view, not as a copy for each drop.
    """
    sound, has_carriers = np.arange(len(fields[kind])), fields[kind].ndim == 4
    faults: dict[int, str] = {}
    # Each round removes all the drops that fail one check, so there are few rounds.
    while sound.size:
        try:
            problem = _on_carriers(kind, fields) if has_carriers else _problem(kind, fields)
        except checks.BadEntries as error:
            reasons = {row: _with_advice(reason) for row, reason in error.by_row().items()}
            if has_carriers:
                reasons = {n: _ON_A_CARRIER.sub(r"carrier \2: \1[", x) for n, x in reasons.items()}
            if len(error.faulty) < len(sound):
                reasons = dict.fromkeys(range(len(sound)), reasons[0])
            faults |= {int(sound[row]): reason for row, reason in reasons.items()}
            keep = np.delete(np.arange(len(sound)), list(reasons))
            fields = {k: v[keep] if len(v) == len(sound) else v for k, v in fields.items()}
            sound = sound[keep]
        else:
            ranks = zip(problem, carriers.RANKS if has_carriers else RANKS, strict=True)
            views: Any = (
                np.broadcast_to(np.asarray(x, checks.float_dtype()), (len(sound), *x.shape[-rank:]))
                for x, rank in ranks
            )
            return type(problem)(*views), dict(sorted(faults.items()))
    return None, dict(sorted(faults.items()))


def full_power(problem: Problem, fields: dict[str, np.ndarray], faults: list[int]) -> np.ndarray:
    """Each user's limit as stated, also where the problem has 0 for want of a direct gain."""
    if problem.p_max.all():
        return np.asarray(problem.p_max)
    if "p_max" not in fields:
        with np.errstate(divide="ignore"):
            return 1 / np.max(problem.budgets, axis=1)
    stated = fields["p_max"]
    sound = np.delete(stated, faults, axis=0) if len(stated) > 1 else stated
    return np.broadcast_to(checks.real_array("p_max", sound), problem.p_max.shape)


def _problem(kind: str, fields: dict[str, Any]) -> Problem:
    limits = {key: fields.get(key) for key in ("p_max", "total_power", "budgets", "weights")}
    if kind == "gains":
        leak = fields.get("self_interference", 0)
        coupling, noise, limits["heard"] = coupling_from_gains(
            fields["gains"], fields["noise"], leak
        )
    elif kind == "ck":
        signal = checks.nonnegative("bk", fields["bk"])
        limits["heard"] = heard = signal > 0
        nobody = ~heard & ~heard.any(axis=1, keepdims=True)
        checks.refuse("bk", signal, nobody, "no user has a direct gain")
        signal = np.where(heard, signal, np.inf)
        name = "sigma2" if "sigma2" in fields else "noise"
        with np.errstate(over="ignore"):  # checked_fields reports it
            coupling = checks.nonnegative("ck", fields["ck"]).swapaxes(-1, -2) / signal[..., None]
            noise = checks.nonnegative(name, fields[name]) / signal
    else:
        coupling, noise = fields["coupling"], fields["noise"]
    return Problem(**checked_fields(coupling, noise, checks.float_dtype(), **limits))


def _on_carriers(kind: str, fields: dict[str, Any]) -> CarrierProblem:
    if kind == "ck":
        raise ValueError("bk and ck describe one carrier: give several as gains or as coupling")
    others = dict(fields)
    gains = checks.nonnegative(kind, others.pop(kind))
    if kind == "coupling":
        others["self_interference"] = np.diagonal(gains, axis1=-2, axis2=-1)
        gains = np.where(np.eye(gains.shape[-1], dtype=bool), 1, gains)
    nobody = ~np.diagonal(gains, axis1=-2, axis2=-1).any(axis=(1, 2))
    checks.refuse_where(nobody, lambda *_: "no user has a direct gain on any carrier")
    return carriers.from_carriers(gains, **others)


def _with_advice(message: str) -> str:
    if "negative" in message and message.startswith(("gains", "coupling")):
        return f"{message}; pass --db for decibels, or --amplitude for signed amplitudes"
    if "negative" in message and message.startswith(POWERS):
        return f"{message}; a value in decibels needs its unit, as in --noise -94dBm"
    return message
