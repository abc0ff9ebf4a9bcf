"""What somebody's powers or beams achieve, and whether they keep the limits. All is on the host."""

from typing import Any

import jax
import numpy as np

from jaxsumrate import checks, measures, models
from jaxsumrate.arrays import as_numpy
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.general import GeneralProblem
from jaxsumrate.problem import AnyProblem, Problem
from jaxsumrate.solvers.rate_limits import RateLimits

# A limit may be missed by this share, since neural networks compute in float32.
SLACK = 1e-6
# Shares of the time may miss a sum of 1 by this much, as when they are typed with few digits.
SHARES_SLACK = 2e-3
FAULTS = ("a negative power", "above a limit", "off the levels", "below a minimum rate")


def examined_for(
    problem: Problem, measure: measures.Measure, powers: Any, shares: Any
) -> tuple[np.ndarray, ...]:
    """The status, the load, the sum rate and the value of the powers, under another objective."""
    if measure.objective == "time-share":
        slots, shares = _checked_slots(problem, powers, shares)
    else:
        slots = checked_powers(problem, powers)[0][None]
        shares = np.ones(slots.shape[:-1])
    # The power limits hold in each slot that is used, and the rate limits for the means.
    each, load, _ = examined(problem, slots, RateLimits(None, None), measure.levels)
    sent, used, (low, high) = np.maximum(slots, 0), shares > 0, measure.limits
    rates = np.sum(shares[..., None] * _rates(problem, sent), axis=0)
    faults = [np.any(used & (each == fault), axis=0) for fault in FAULTS[:-1]]
    short = (rates < (0 if low is None else (1 - SLACK) * low)).any(-1)
    status = np.select([*faults, short], FAULTS, "feasible")
    rates = rates if high is None else np.minimum(rates, high)
    sum_rate = np.sum(np.asarray(problem.weights) * rates, axis=-1)
    value = measure.value(problem, rates, sent[0])
    return status, np.where(used, load, 0).max(axis=0), sum_rate, value


def _checked_slots(problem: Problem, powers: Any, shares: Any) -> tuple[np.ndarray, np.ndarray]:
    """The powers and the shares of every drop, each with the slots first."""
    given, (*drops, users) = checks.real_array("powers", powers), problem.weights.shape
    given = np.atleast_2d(given)
    if given.shape[-1] != users or given.shape[:-2] not in ((), tuple(drops)) or not given.size:
        wanted = ", ".join(map(str, [*drops, "slots", users]))
        raise ValueError(f"powers must have shape ({wanted}), not {given.shape}")
    checks.refuse("powers", given, ~np.isfinite(given), "it must be finite")
    if is_boolean(powers):
        given = given * np.asarray(problem.p_max, float)[..., None, :]
    shape = (*drops, count := given.shape[-2])
    shares = np.full(count, 1 / count) if shares is None else checks.nonnegative("shares", shares)
    if (shares := np.atleast_1d(np.asarray(shares))).shape not in (shape, (count,)):
        raise ValueError(f"shares has shape {shares.shape}, but there are {count} time slots")
    total = shares.sum(axis=-1, keepdims=True)
    if np.any(off := np.abs(total - 1) > SHARES_SLACK):
        raise ValueError(f"the shares add up to {total[off][0]:.6g}, not to 1")
    slots = np.moveaxis(np.broadcast_to(given, (*shape, users)), -2, 0)
    return slots, np.moveaxis(np.broadcast_to(shares / total, shape), -1, 0)


def is_boolean(powers: Any) -> bool:
    """Whether they are a schedule of True and False."""
    return np.asarray(as_numpy(powers)).dtype == bool


def _rates(problem: Problem | CarrierProblem, sent: np.ndarray) -> np.ndarray:
    coupling, noise = np.asarray(problem.coupling, float), np.asarray(problem.noise, float)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return np.log1p(sent / (np.einsum("...ij,...j", coupling, sent) + noise))


def checked_beams(problem: AnyProblem | CarrierProblem, given: Any) -> np.ndarray | None:
    """The beams of every drop, or None if what is given are powers."""
    if not (isinstance(problem, GeneralProblem) and models.is_mmse_uplink(problem)):
        return None
    beams, shape = (
        np.asarray(as_numpy(getattr(given, "beams", given))),
        models.unit_channels(problem).shape,
    )
    if beams.ndim < len(shape) and not np.iscomplexobj(beams):
        return None
    if np.ptp(np.asarray(problem.p_max), axis=-1).any():
        raise ValueError("beams need one total power: build the problem with models.dual_uplink")
    if beams.shape not in (shape, shape[-2:]):
        raise ValueError(
            f"beams must have the channels' shape {shape}, with a row for each user, "
            f"not {beams.shape}"
        )
    if beams.dtype.kind not in "iufc":
        raise ValueError("beams must be an array of real or complex numbers")
    checks.refuse("beams", beams, ~np.isfinite(beams), "it must be finite")
    return np.broadcast_to(beams.astype(complex), shape)


def norms(beams: np.ndarray) -> np.ndarray:
    """The squared norms of the beams, which are their powers."""
    return np.sum(np.abs(beams) ** 2, axis=-1)


def checked_powers(problem: AnyProblem | CarrierProblem, powers: Any) -> tuple[np.ndarray, bool]:
    """The powers of every drop, and whether they came as a schedule."""
    given = checks.real_array("powers", powers)
    shape = (problem.noise if isinstance(problem, CarrierProblem) else problem.weights).shape
    given = _fitted(given, shape, problem.weights.shape[:-1])
    checks.refuse("powers", given, ~np.isfinite(given), "it must be finite")
    if not is_boolean(powers):
        return np.broadcast_to(given, shape), False
    if isinstance(problem, CarrierProblem):
        raise ValueError("True and False do not say how much power each carrier gets")
    return given * np.asarray(problem.p_max, float), True


def _fitted(given: np.ndarray, shape: tuple[int, ...], drops: tuple[int, ...]) -> np.ndarray:
    """The powers of all drops or of one, less the axes of 1 that `loadmat` or a policy adds."""
    # A column as long as the stack could also be one power for each drop.
    is_ambiguous = given.shape == (*drops, 1)
    for wanted in [shape] if is_ambiguous else [shape, shape[len(drops) :]]:
        if given.squeeze().shape == tuple(length for length in wanted if length != 1):
            return given.reshape(wanted)
    raise ValueError(f"powers must have shape {shape}, not {given.shape}")


def examined(
    problem: Problem | CarrierProblem, given: np.ndarray, limits: RateLimits, levels: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The status, the load and the sum rate of the powers."""
    _, _, p_max, budgets, weights = (np.asarray(field, float) for field in problem)
    (low, high), sent = limits, np.maximum(given, 0)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        rates = _rates(problem, sent)
        if isinstance(problem, CarrierProblem):  # the limits are on each user's sums
            given, sent, rates = given.min(axis=-2), sent.sum(axis=-2), rates.sum(axis=-2)
        rounding = SLACK * sent.max(axis=-1, keepdims=True)
        own = np.where((p_max == 0) & (sent <= rounding), 0, sent / p_max)
        load = np.concatenate([np.einsum("...kj,...j", budgets, sent), own], -1).max(-1)
        negative = (given < -rounding).any(-1)
        between = levels is not None and ~on_levels(problem, sent, levels).all(-1)
        short = (rates < (0 if low is None else (1 - SLACK) * low)).any(-1)
        status = np.select([negative, load > 1 + SLACK, between, short], FAULTS, "feasible")
        value = np.sum(weights * (rates if high is None else np.minimum(rates, high)), axis=-1)
    return status, load, value


def examined_general(
    problem: GeneralProblem, given: np.ndarray, beams: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Like `examined`. The rates of beams are those of the downlink."""
    sent = np.maximum(given, 0)
    if beams is None:

        def evaluate(drop: GeneralProblem, powers: Any) -> Any:
            return powers / drop.interference(powers), drop.norm(powers)

        for _ in given.shape[:-1]:
            evaluate = jax.vmap(evaluate)
        sinr, load = map(np.asarray, evaluate(problem, sent))
    else:
        total = np.asarray(problem.p_max, float)[..., :1]
        channels = np.asarray(models.unit_channels(problem), complex)
        heard = np.abs(channels.conj() @ beams.swapaxes(-1, -2)) ** 2 / total[..., None]
        others = heard.sum(axis=-1, where=~np.eye(given.shape[-1], dtype=bool))
        sinr, load = np.einsum("...nn->...n", heard) / (1 + others), np.sum(sent / total, axis=-1)
    negative = (given < -SLACK * sent.max(axis=-1, keepdims=True)).any(-1)
    status = np.select([negative, load > 1 + SLACK], FAULTS[:2], "feasible")
    return status, load, np.sum(np.asarray(problem.weights) * np.log1p(sinr), axis=-1)


def on_levels(problem: Any, powers: Any, levels: Any) -> np.ndarray:
    """Whether each power is at one of the levels. A user with no direct gain may also be off."""
    powers, noise = np.asarray(powers, float), np.asarray(problem.noise)
    # The slack is relative, since a millionth of full power can still carry a good rate.
    with np.errstate(invalid="ignore"):
        wanted = np.multiply.outer(np.asarray(problem.p_max, float), levels)
        is_near = np.isclose(powers[..., None], wanted, rtol=SLACK, atol=0).any(axis=-1)
    return is_near | (powers == 0) & (noise == np.finfo(noise.dtype).max)
