"""`score`: how good somebody's powers or beams are, against the best found and a proved bound."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks, measures, models, report
from jaxsumrate.arrays import as_numpy
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.certificates.certify import Certificate, certify
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives import levels as level_objective
from jaxsumrate.problem import AnyProblem, Problem, refuse_general, require_problem
from jaxsumrate.solvers import rate_limits
from jaxsumrate.solvers.rate_limits import RateLimits

# A limit may be missed by this share, since neural networks compute in float32.
SLACK = 1e-6
# Shares of the time may miss a sum of 1 by this much, as when they are typed with few digits.
SHARES_SLACK = 2e-3
# A grade needs no tighter proof than this.
RELATIVE_TOLERANCE = 1e-3
# A drop gets at least the first number of seconds, and the second for each user. With less, the
# groups of a large network could not finish, and its bound would say nothing.
LEAST_SECONDS, SECONDS_PER_USER = 1.0, 0.16
# On carriers a user counts once for each, up to this many seconds.
MOST_SECONDS_ON_CARRIERS = 60.0
FAULTS = ("a negative power", "above a limit", "off the levels", "below a minimum rate")
ON_OFF = (0.0, 1.0)


class Score(NamedTuple):
    """NumPy arrays over the drops. The share of the true optimum lies between the two shares."""

    feasible: Any
    status: Any  # "feasible", or the first of the FAULTS that applies
    load: Any  # the share of the fullest power limit that is used
    sum_rate: Any  # in nats; a negative power counts as 0, and a rate above its cap as the cap
    best: Any  # NaN if no feasible powers are known
    upper_bound: Any  # NaN if there are none
    share_of_best: Any
    share_of_bound: Any
    certified: Any
    levels: Any = None  # the shares of `p_max` that the best may use, in all drops; None for any
    objective: str | None = None  # None for the sum rate
    value: Any = None  # of another objective; `best` and `upper_bound` are then such values

    def __repr__(self) -> str:
        return report.table(self)


def seconds_for(problem: AnyProblem | CarrierProblem) -> float:
    """How long `score` works on the proof of each drop, unless it is told."""
    seconds = SECONDS_PER_USER * problem.weights.shape[-1]
    if isinstance(problem, CarrierProblem):
        seconds = min(seconds * problem.noise.shape[-2], MOST_SECONDS_ON_CARRIERS)
    return max(LEAST_SECONDS, seconds)


def score(
    problem: AnyProblem | CarrierProblem,
    powers: Any,
    certificate: Certificate | None = None,
    *,
    levels: Any = None,
    continuous: bool = False,
    objective: str = "sum-rate",
    static_power: Any = None,
    inefficiency: Any = None,
    alpha: float | None = None,
    shares: Any = None,
    **keywords: Any,
) -> Score:
    """Grades `powers`, on the host.

    Args:
        problem: one problem, or a stack. A general one must be concave, as for `certify`.
        powers: `[N]`, or `[C, N]` on carriers; for a stack, also those of each drop. A schedule of
            True for full power and False for none is graded against the best schedule.
            For `models.dual_uplink`, pass the downlink's beams, in the shape of its channels.
        certificate: one for the same rate limits and levels, which spares the call of `certify`.
        levels: as for `certify`. Powers that are off the levels are not feasible.
        continuous: whether to grade even a schedule against the best of all powers.
        objective: or "product", "efficiency" or "time-share", which take no certificate. They
            compare the weighted geometric means of the SINRs, the energy efficiencies, and the
            α-fair means of the mean rates. For "time-share", `powers` has a row for each time slot.
        static_power: as for `max_efficiency`.
        inefficiency: as for `max_efficiency`.
        alpha: as for `time_share`.
        shares: of the time, for each slot. By default they are equal.
        **keywords: such as `min_rates`. They go to one call of `certify`, which by default stops
            after `seconds_for(problem)`, or at 0.1 %; with levels, at the exact optimum.
    """
    require_problem(problem, "score", carriers=True)
    if checks.is_traced(problem, powers):
        raise ValueError("score runs on the host: call it outside jit and vmap, on a whole stack")
    if continuous and levels is not None:
        raise ValueError("give either levels or continuous=True")
    low, high = keywords.get("min_rates"), keywords.get("max_rates")
    if low is not None or high is not None:
        refuse_general(problem, "a rate limit")
    limits = rate_limits.checked(problem, low, high)  # type: ignore[arg-type]
    own = {"static_power": static_power, "inefficiency": inefficiency, "alpha": alpha}
    measures.require_settings(objective, **own, shares=shares, levels=levels, max_rates=high)
    if objective != "sum-rate":
        if certificate is not None:
            raise ValueError(f"the objective {objective} takes no certificate: it finds its own")
        if objective == "time-share" and levels is None and not continuous and _is_boolean(powers):
            levels = ON_OFF
        levels = level_objective.checked(problem, levels)
        affine: Any = problem  # `checked` refuses any other
        measure = measures.checked(affine, objective, limits, levels, **own)
        proof = {"relative_tolerance": RELATIVE_TOLERANCE, "max_seconds": seconds_for(problem)}
        if unknown := {*keywords} - {*proof, "min_rates", "max_rates"}:
            raise ValueError(f"the objective {objective} takes no {min(unknown)}")
        proof = {key: keywords.get(key, usual) for key, usual in proof.items()}
        examined = examined_for(affine, measure, powers, shares)
        return compared(examined, measures.bounded(affine, measure, **proof), measure)

    beams = _checked_beams(problem, powers)
    given, is_schedule = _checked_powers(problem, powers if beams is None else _norms(beams))
    continuous |= isinstance(problem, GeneralProblem)  # it has no levels
    if certificate is not None and certificate.solution.powers.shape != given.shape:
        raise ValueError(f"the certificate is not for a problem with {given.shape} powers")

    def fits_certificate(shares: Any) -> Any:
        return certificate is None or _on_levels(problem, certificate.solution.powers, shares).all()

    if is_schedule and levels is None and not continuous and fits_certificate(ON_OFF):
        levels = ON_OFF
    levels = level_objective.checked(problem, levels)
    if levels is not None and not fits_certificate(levels):
        raise ValueError("the certificate is not for these levels: pass them to certify too")
    if certificate is None:
        if levels is None and not {"tolerance", "relative_tolerance"} & {*keywords}:
            keywords["relative_tolerance"] = RELATIVE_TOLERANCE
        keywords.setdefault("tolerance", 0 if levels is None else None)
        keywords.setdefault("max_seconds", seconds_for(problem))
        certificate = certify(problem, levels=levels, **keywords)

    if isinstance(problem, GeneralProblem):
        status, load, value = _examined_general(problem, given, beams)
    else:
        status, load, value = _examined(problem, given, limits, levels)
    best = certificate.solution
    rival = best.status_name, best.sum_rate, certificate.upper_bound, certificate.certified
    return _graded((status, load, value), value, *rival)._replace(levels=levels)


def examined_for(
    problem: Problem, measure: measures.Measure, powers: Any, shares: Any
) -> tuple[np.ndarray, ...]:
    """The status, the load, the sum rate and the value of the powers, under another objective."""
    if measure.objective == "time-share":
        slots, shares = _checked_slots(problem, powers, shares)
    else:
        slots = _checked_powers(problem, powers)[0][None]
        shares = np.ones(slots.shape[:-1])
    # The power limits hold in each slot that is used, and the rate limits for the means.
    each, load, _ = _examined(problem, slots, RateLimits(None, None), measure.levels)
    sent, used, (low, high) = np.maximum(slots, 0), shares > 0, measure.limits
    rates = np.sum(shares[..., None] * _rates(problem, sent), axis=0)
    faults = [np.any(used & (each == fault), axis=0) for fault in FAULTS[:-1]]
    short = (rates < (0 if low is None else (1 - SLACK) * low)).any(-1)
    status = np.select([*faults, short], FAULTS, "feasible")
    rates = rates if high is None else np.minimum(rates, high)
    sum_rate = np.sum(np.asarray(problem.weights) * rates, axis=-1)
    value = measure.value(problem, rates, sent[0])
    return status, np.where(used, load, 0).max(axis=0), sum_rate, value


def compared(
    examined: tuple[np.ndarray, ...], best: report.Fields, measure: measures.Measure
) -> Score:
    """The grade, from what `examined_for` and `measures.bounded` return."""
    *facts, value = examined
    rival = (best[key] for key in ("status", "value", "upper_bound", "certified"))
    grade = _graded(facts, value, *rival)
    return grade._replace(levels=measure.levels, objective=measure.objective, value=value[()])


def _graded(facts: Any, value: Any, *rival: Any) -> Score:
    """From the powers' status, load and sum rate, and the best's status, value, bound, verdict."""
    ending, best, bound, certified = rival
    feasible = facts[0] == "feasible"
    bound = np.where(ending == "infeasible", np.nan, bound)
    best = np.where((ending != "infeasible") & (ending != "not_found"), best, np.nan)
    best = np.where(feasible, np.minimum(np.fmax(value, best), bound), best)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = [np.where(value == whole, 1, value / whole) for whole in (best, bound)]
    found = feasible, *facts, best, bound, *shares, certified
    arrays: list[Any] = [np.asarray(field)[()] for field in found]
    return Score(*arrays)


def _checked_slots(problem: Problem, powers: Any, shares: Any) -> tuple[np.ndarray, np.ndarray]:
    """The powers and the shares of every drop, each with the slots first."""
    given, (*drops, users) = checks.real_array("powers", powers), problem.weights.shape
    given = np.atleast_2d(given)
    if given.shape[-1] != users or given.shape[:-2] not in ((), tuple(drops)) or not given.size:
        wanted = ", ".join(map(str, [*drops, "slots", users]))
        raise ValueError(f"powers must have shape ({wanted}), not {given.shape}")
    checks.refuse("powers", given, ~np.isfinite(given), "it must be finite")
    if _is_boolean(powers):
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


def _is_boolean(powers: Any) -> bool:
    return np.asarray(as_numpy(powers)).dtype == bool


def _rates(problem: Problem | CarrierProblem, sent: np.ndarray) -> np.ndarray:
    coupling, noise = np.asarray(problem.coupling, float), np.asarray(problem.noise, float)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return np.log1p(sent / (np.einsum("...ij,...j", coupling, sent) + noise))


def _checked_beams(problem: AnyProblem | CarrierProblem, given: Any) -> np.ndarray | None:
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


def _norms(beams: np.ndarray) -> np.ndarray:
    """The squared norms of the beams, which are their powers."""
    return np.sum(np.abs(beams) ** 2, axis=-1)


def _checked_powers(problem: AnyProblem | CarrierProblem, powers: Any) -> tuple[np.ndarray, bool]:
    """The powers of every drop, and whether they came as a schedule."""
    given = checks.real_array("powers", powers)
    shape = (problem.noise if isinstance(problem, CarrierProblem) else problem.weights).shape
    if given.shape not in (shape, shape[problem.weights.ndim - 1 :]):
        raise ValueError(f"powers must have shape {shape}, not {given.shape}")
    checks.refuse("powers", given, ~np.isfinite(given), "it must be finite")
    if not _is_boolean(powers):
        return np.broadcast_to(given, shape), False
    if isinstance(problem, CarrierProblem):
        raise ValueError("True and False do not say how much power each carrier gets")
    return given * np.asarray(problem.p_max, float), True


def _examined(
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
        between = levels is not None and ~_on_levels(problem, sent, levels).all(-1)
        short = (rates < (0 if low is None else (1 - SLACK) * low)).any(-1)
        status = np.select([negative, load > 1 + SLACK, between, short], FAULTS, "feasible")
        value = np.sum(weights * (rates if high is None else np.minimum(rates, high)), axis=-1)
    return status, load, value


def _examined_general(
    problem: GeneralProblem, given: np.ndarray, beams: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Like `_examined`. The rates of beams are those of the downlink."""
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


def _on_levels(problem: Any, powers: Any, levels: Any) -> np.ndarray:
    """Whether each power is at one of the levels. A user with no direct gain may also be off."""
    powers, noise = np.asarray(powers, float), np.asarray(problem.noise)
    # The slack is relative, since a millionth of full power can still carry a good rate.
    with np.errstate(invalid="ignore"):
        wanted = np.multiply.outer(np.asarray(problem.p_max, float), levels)
        is_near = np.isclose(powers[..., None], wanted, rtol=SLACK, atol=0).any(axis=-1)
    return is_near | (powers == 0) & (noise == np.finfo(noise.dtype).max)
