"""`score`: how good somebody's powers or beams are, against the best found and a proved bound."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks, examining, measures, report
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.certificates.certify import Certificate, certify
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives import levels as level_objective
from jaxsumrate.problem import AnyProblem, require_problem
from jaxsumrate.solvers import rate_limits
from jaxsumrate.solvers.solution import Solution

# A grade needs no tighter proof than this.
RELATIVE_TOLERANCE = 1e-3
# A drop gets at least the first number of seconds, and the second for each user. With less, the
# groups of a large network could not finish, and its bound would say nothing.
LEAST_SECONDS, SECONDS_PER_USER = 1.0, 0.16
# On carriers a user counts once for each, up to this many seconds.
MOST_SECONDS_ON_CARRIERS = 60.0
ON_OFF = (0.0, 1.0)
# The largest float stands for infinity, and differs between the precisions.
ENDLESS = np.finfo(np.float32).max
# Values up to 1 that use no more than this share of any limit were probably meant as shares.
SUSPECT_LOAD = 0.1
SHARES_FOR_POWERS = (
    "the values are graded as powers, and use only {:.3g} % of the fullest limit. If they are "
    "shares of full power, multiply them by p_max; if they are a schedule, give True and False"
)


class Score(NamedTuple):
    """The grade of given powers. Their share of the true optimum lies between the two shares.

    For a stack, each field but `levels` and `objective` is a NumPy array over the drops.

    Attributes:
        feasible: whether the powers keep all the limits.
        status: "feasible", or the first that applies of "a negative power", "above a limit",
            "off the levels" and "below a minimum rate".
        load: the share of the fullest power limit that is used.
        sum_rate: in nats. A negative power counts as 0, and a rate above its cap as the cap.
        best: the best value that is known; NaN if no feasible powers are.
        upper_bound: proved for all feasible powers; NaN if there are none.
        share_of_best: the powers' value over `best`.
        share_of_bound: the powers' value over `upper_bound`.
        certified: whether `best` is proved to be within the tolerance of the optimum.
        levels: the shares of `p_max` that the best may use, in all drops; None for any.
        objective: the name of what is compared; None for the sum rate.
        value: that of the powers, under another objective. `best` and `upper_bound` are then such
            values.
    """

    feasible: Any
    status: Any
    load: Any
    sum_rate: Any
    best: Any
    upper_bound: Any
    share_of_best: Any
    share_of_bound: Any
    certified: Any
    levels: Any = None
    objective: str | None = None
    value: Any = None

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
    """Grades anybody's `powers` against the best found and a proved bound. Runs on the host.

    Args:
        problem: one problem, or a stack. A general one must be concave, as for `certify`.
        powers: `[N]`, or `[C, N]` on carriers; for a stack, also those of each drop. A schedule of
            True for full power and False for none is graded against the best schedule. Numbers are
            always powers in the problem's unit, even 0 and 1. It may also be a `Solution`.
            For `models.dual_uplink`, pass the downlink's beams, in the shape of its channels.
        certificate: one for the same problem, rate limits and levels, which spares the call of
            `certify`. Any other is refused.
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

    Example:
        Full power gives 3 bits, where 4 are possible.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> grade = jsr.score(problem, [1.0, 1.0])
        >>> print(grade.status, f"{grade.share_of_best:.2f} {grade.share_of_bound:.2f}")
        feasible 0.75 0.75
    """
    require_problem(problem, "score", carriers=True)
    if checks.is_traced(problem, powers):
        raise ValueError("score runs on the host: call it outside jit and vmap, on a whole stack")
    if is_solution := isinstance(powers, Solution):
        powers = powers.powers
    if continuous and levels is not None:
        raise ValueError("give either levels or continuous=True")
    low, high = keywords.get("min_rates"), keywords.get("max_rates")
    limits = rate_limits.checked(problem, low, high)
    own = {"static_power": static_power, "inefficiency": inefficiency, "alpha": alpha}
    measures.require_settings(objective, **own, shares=shares, levels=levels, max_rates=high)
    if objective != "sum-rate":
        if certificate is not None:
            raise ValueError(f"the objective {objective} takes no certificate: it finds its own")
        if (
            objective == "time-share"
            and levels is None
            and not continuous
            and examining.is_boolean(powers)
        ):
            levels = ON_OFF
        levels = level_objective.checked(problem, levels)
        affine: Any = problem  # `checked` refuses any other
        measure = measures.checked(affine, objective, limits, levels, **own)
        proof = {"relative_tolerance": RELATIVE_TOLERANCE, "max_seconds": seconds_for(problem)}
        if unknown := {*keywords} - {*proof, "min_rates", "max_rates"}:
            raise ValueError(f"the objective {objective} takes no {min(unknown)}")
        proof = {key: keywords.get(key, usual) for key, usual in proof.items()}
        examined = examining.examined_for(affine, measure, powers, shares)
        return compared(examined, measures.bounded(affine, measure, **proof), measure)

    beams = examining.checked_beams(problem, powers)
    given, is_schedule = examining.checked_powers(
        problem, powers if beams is None else examining.norms(beams)
    )
    continuous |= isinstance(problem, GeneralProblem)  # it has no levels
    if certificate is not None and certificate.solution.powers.shape != given.shape:
        raise ValueError(f"the certificate is not for a problem with {given.shape} powers")

    def fits_certificate(shares: Any) -> Any:
        return (
            certificate is None
            or examining.on_levels(problem, certificate.solution.powers, shares).all()
        )

    if is_schedule and levels is None and not continuous and fits_certificate(ON_OFF):
        levels = ON_OFF
    levels = level_objective.checked(problem, levels)
    if levels is not None and not fits_certificate(levels):
        raise ValueError("the certificate is not for these levels: pass them to certify too")
    if certificate is not None:
        _require_same_terms(certificate, problem, limits, levels)
    else:
        if levels is None and not {"tolerance", "relative_tolerance"} & {*keywords}:
            keywords["relative_tolerance"] = RELATIVE_TOLERANCE
        keywords.setdefault("tolerance", 0 if levels is None else None)
        keywords.setdefault("max_seconds", seconds_for(problem))
        certificate = certify(problem, levels=levels, **keywords)

    if isinstance(problem, GeneralProblem):
        status, load, value = examining.examined_general(problem, given, beams)
    else:
        status, load, value = examining.examined(problem, given, limits, levels)
    may_be_shares = beams is None and not is_solution and np.max(problem.p_max) > 1
    if may_be_shares and not is_schedule and _look_like_shares(given, status, load, levels, high):
        warnings.warn(SHARES_FOR_POWERS.format(100 * load.max()), stacklevel=2)
    best = certificate.solution
    rival = best.status_name, best.sum_rate, certificate.upper_bound, certificate.certified
    return _graded((status, load, value), value, *rival)._replace(levels=levels)


def _require_same_terms(
    certificate: Certificate, problem: Any, limits: rate_limits.RateLimits, levels: Any
) -> None:
    """A bound for another question would be a false one. That for all powers holds on levels."""

    def same(first: Any, second: Any) -> bool:
        pair: Any = jax.tree.flatten(first), jax.tree.flatten(second)
        (ours, structure), (theirs, other_structure) = pair
        return structure == other_structure and all(
            np.shape(x) == np.shape(y)
            and np.allclose(np.minimum(x, ENDLESS), np.minimum(y, ENDLESS), examining.SLACK, 0)
            for x, y in zip(ours, theirs, strict=True)
        )

    if (terms := certificate._terms) is None:
        return
    if not same(terms.problem, problem):
        raise ValueError("the certificate is for another problem: certify this one")
    if terms.levels is not None and not same(terms.levels, levels):
        raise ValueError(
            f"the certificate bounds only the levels {terms.levels.tolist()}: pass those levels to "
            "score too, or certify without them"
        )
    for name, no_limit in {"min_rates": 0.0, "max_rates": np.inf}.items():
        pair, absent = (
            (getattr(x, name) for x in (terms.limits, limits)),
            np.full(problem.weights.shape, no_limit),
        )
        if not same(*(absent if x is None else x for x in pair)):
            raise ValueError(f"the certificate is for other {name}: give both calls the same")


def _look_like_shares(given: np.ndarray, status: Any, load: Any, levels: Any, caps: Any) -> bool:
    """Whether a policy's raw output, from 0 to 1, has probably been taken for powers."""
    if not 0 < given.max() <= 1 or (levels is not None and np.all(status == "feasible")):
        return False
    if np.isin(given, ON_OFF).all():
        return bool(load.max() < 1 - examining.SLACK)
    return caps is None and bool(load.max() <= SUSPECT_LOAD)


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
