"""The objectives beside the sum rate, each as a positive value whose ratios mean something.

Doubling all SINRs doubles the value of "product", and doubling all rates that of the other two.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks, report
from jaxsumrate.certificates.efficiency import certify_efficiency
from jaxsumrate.objectives import efficiency
from jaxsumrate.problem import Problem, with_stand_ins
from jaxsumrate.solvers import methods
from jaxsumrate.solvers.rate_limits import RateLimits
from jaxsumrate.time_sharing import time_share

# What each objective takes, beside minimum rates.
TAKES = {
    "sum-rate": ("max_rates", "levels"),
    "product": ("max_rates",),
    "efficiency": ("static_power", "inefficiency"),
    "time-share": ("alpha", "shares", "levels"),
}
# A level fits a budget if it exceeds it by no more than this share.
ROUNDING = 1e-6

_max_product = jax.jit(methods.max_product)
_max_efficiency = jax.jit(methods.max_efficiency, static_argnames="effort")


class Measure(NamedTuple):
    """An objective with its checked settings, for one problem or a stack."""

    objective: str
    limits: RateLimits
    levels: Any = None
    costs: Any = None  # an `Efficiency`
    alpha: float = 0

    def value(self, problem: Problem, rates: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Of these rates, which for "time-share" are means over time."""
        if self.objective == "efficiency":
            consumed = self.costs.static_power + np.sum(self.costs.inefficiency * powers, axis=-1)
            return np.sum(np.asarray(problem.weights) * rates, axis=-1) / np.asarray(consumed)
        if self.objective == "time-share":
            return _power_mean(rates, self.weights(problem), 1 - self.alpha)
        if self.limits.max_rates is not None:
            rates = np.minimum(rates, self.limits.max_rates)
        return _power_mean(np.expm1(rates), self.weights(problem), 0)

    def weights(self, problem: Problem) -> np.ndarray:
        """With 0 for a user who can have no rate, whom the solvers leave out too."""
        _, noise, p_max, budgets, weights = map(np.asarray, problem)
        counts = (p_max > 0) & (noise < np.finfo(noise.dtype).max)
        if self.limits.max_rates is not None:
            counts = counts & (self.limits.max_rates > 0)
        if self.levels is not None and min(self.levels) == 0:
            least = min((level for level in self.levels if level > 0), default=0)
            loads = budgets * (least * np.where(counts, p_max, 0))[..., None, :]
            counts = counts & (least > 0) & np.all(loads <= 1 + ROUNDING, axis=-2)
        return np.where(counts, weights, 0.0)


def require_settings(objective: str, **settings: Any) -> None:
    """Refuses an unknown objective, and a setting that it would have to leave out."""
    if objective not in TAKES:
        raise ValueError(f"objective is {objective!r}: it must be one of {', '.join(TAKES)}")
    for name, value in settings.items():
        if value is not None and name not in TAKES[objective]:
            owners = " or ".join(key for key, names in TAKES.items() if name in names)
            raise ValueError(f"the objective {objective} takes no {name}: that is for {owners}")
    if objective == "efficiency" and settings.get("static_power") is None:
        raise ValueError("the efficiency needs a static_power: what the network draws when silent")


def checked(
    problem: Problem,
    objective: str,
    limits: RateLimits,
    levels: Any,
    static_power: Any = None,
    inefficiency: Any = None,
    alpha: float | None = None,
) -> Measure:
    """The measure, for settings that `require_settings` has let through."""
    if not isinstance(problem, Problem):
        raise ValueError(f"the objective {objective} needs an affine problem on one carrier")
    checks.require_number("alpha", alpha or 0, least=0)
    costs = None
    if objective == "efficiency":
        costs = efficiency.checked(
            problem, static_power, 1 if inefficiency is None else inefficiency
        )
    return Measure(objective, limits, levels, costs, float(alpha or 0))


def solved(problem: Problem, measure: Measure, effort: int = 1) -> report.Fields:
    """The fields of the best product or efficiency that the local search finds."""

    def solve(index: tuple[int, ...]) -> Any:
        own, (low, high), costs = _drop((problem, measure.limits, measure.costs), index)
        if measure.objective == "product":
            return _max_product(own, min_rates=low, max_rates=high)
        return _max_efficiency(
            own, costs.static_power, costs.inefficiency, min_rates=low, effort=effort
        )

    drops = problem.weights.shape[:-1]
    found = _stacked([report.fields(solve(index)) for index in np.ndindex(drops)], drops)
    return found | {"value": measure.value(problem, found["rates"], found["powers"])}


def bounded(problem: Problem, measure: Measure, **proof: Any) -> report.Fields:
    """The fields of the best found, with a bound on the value. `proof` has the time and the gap."""
    drops, low = problem.weights.shape[:-1], measure.limits.min_rates
    if measure.objective == "efficiency":
        costs = measure.costs.static_power, measure.costs.inefficiency
        found = report.fields(certify_efficiency(problem, *costs, min_rates=low, **proof))
        arrays = {key: x for key, x in found.items() if isinstance(x, np.ndarray | np.generic)}
        return {k: x.reshape((*drops, *x.shape[bool(drops) :])) for k, x in arrays.items()}
    if measure.objective == "time-share":
        return _shared(problem, measure, proof)
    found = solved(checks.in_float64("score", problem), measure)
    is_optimal, alone = found["status"] == "converged", with_stand_ins(problem)
    free = np.log1p(np.asarray(alone.p_max) / np.asarray(alone.noise))
    bound = np.where(is_optimal, found["value"], measure.value(problem, free, found["powers"]))
    return found | {"upper_bound": bound, "certified": is_optimal}


def _shared(problem: Problem, measure: Measure, proof: dict[str, Any]) -> report.Fields:
    """Each drop's mixture, filled up to the longest with silent slots of no share."""
    drops, mixtures = problem.weights.shape[:-1], []
    for index in np.ndindex(drops):
        own, low = _drop((problem, measure.limits.min_rates), index)
        goal = {"alpha": measure.alpha, "min_rates": low, "levels": measure.levels}
        mixtures.append(report.fields(time_share(own, **goal, **proof)))
    slots = max(len(mixture["shares"]) for mixture in mixtures)
    for mixture in mixtures:
        spare = 0, slots - len(mixture["shares"])
        mixture["shares"] = np.pad(mixture["shares"], spare)
        mixture["powers"] = np.pad(mixture["powers"], (spare, (0, 0)))
    found = _stacked(mixtures, drops)

    value = measure.value(problem, found["rates"], found["powers"])
    del found["utility"]
    order, total = 1 - measure.alpha, measure.weights(problem).sum(axis=-1)
    with np.errstate(all="ignore"):
        mean = found.pop("utility_bound") / total
        bound = np.where(total > 0, (order * mean) ** (1 / order) if order else np.exp(mean), 0)
    bound = np.where(found["status"] == "infeasible", -np.inf, np.maximum(bound, value))
    sum_rate = np.sum(np.asarray(problem.weights) * found["rates"], axis=-1)
    found |= {"sum_rate": sum_rate, "value": value, "upper_bound": bound}
    return found | report.gaps(value, bound) | {"proof": np.full(drops, "mixtures")}


def _power_mean(values: np.ndarray, weights: np.ndarray, order: float) -> np.ndarray:
    """The weighted mean of that order: geometric at 0. It is 0 where nobody has any weight."""
    values, total = np.where(weights > 0, values, 1), weights.sum(axis=-1)
    with np.errstate(all="ignore"):
        logs, shares = np.log(values), weights / total[..., None]
        if order:  # in logarithms, since a high power of a small rate overflows
            log_mean = np.logaddexp.reduce(np.log(shares) + order * logs, axis=-1) / order
        else:
            log_mean = np.sum(shares * logs, axis=-1)
    return np.where(total > 0, np.exp(log_mean), 0)


def _drop(tree: Any, index: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def _stacked(each: list[report.Fields], drops: tuple[int, ...]) -> report.Fields:
    """The drops' arrays, with the axes of the stack in front."""
    arrays = {key: x for key, x in each[0].items() if isinstance(x, np.ndarray | np.generic)}
    return {k: np.reshape([one[k] for one in each], drops + x.shape) for k, x in arrays.items()}
