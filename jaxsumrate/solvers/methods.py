"""`solve`, `maximise`, and the objectives that have a name: a problem in, feasible powers out."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks, models, optimality
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives import Objective, efficiency
from jaxsumrate.objectives import carriers as carrier_objective
from jaxsumrate.objectives import levels as level_objective
from jaxsumrate.objectives.fairness import Fairness
from jaxsumrate.objectives.product import Product
from jaxsumrate.objectives.utility import Utility
from jaxsumrate.optimality import KktPoint
from jaxsumrate.problem import (
    AnyProblem,
    Problem,
    refuse_general,
    single,
    single_affine,
    sinr,
    user_vector,
)
from jaxsumrate.region import boundary
from jaxsumrate.solvers import (
    carriers,
    cutting_planes,
    hsd,
    implicit,
    local_search,
    rate_limits,
    uplink,
)
from jaxsumrate.solvers.multistart import best_kkt_point, kkt_solution
from jaxsumrate.solvers.rate_limits import RateLimits, Reduction
from jaxsumrate.solvers.solution import FIRST_ORDER_STEPS, Solution, Trace, make_solution
from jaxsumrate.solvers.wmmse import wmmse

METHODS = ("auto", "hsd", "hsd-sinr", "wmmse")
DOMAINS = {"hsd": hsd.RATE, "hsd-sinr": hsd.SINR}


def solve(
    problem: AnyProblem | CarrierProblem,
    *,
    method: str = "auto",
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
    start: ArrayLike | None = None,
    effort: int = 1,
    levels: ArrayLike | None = None,
) -> Solution:
    r"""Maximises the weighted sum rate, within the problem's power limits.

    .. math:: \max_p \sum_n w_n \log(1 + \mathrm{SINR}_n(p))

    Args:
        problem: one problem; `vmap` a batch. On carriers, a minimum holds for a user's sum of
            rates, and the status is `NOT_FOUND` if the search does not meet it.
        method: "auto" tries many starts, switches users on and off, and finishes with Newton's
            method. "hsd" and "hsd-sinr" are the paper's Algorithms 1 and 2, with step sizes scaled
            to the problem. They and "wmmse" start at full power.
        min_rates: the least rate of each user, in nats or as text such as "2bits": a scalar or
            `[N]`. If they cannot be met, the status is `INFEASIBLE`, and the powers meet the
            largest common share of the SINRs that they stand for.
        max_rates: the greatest rate of each user, likewise; infinity for none. Only for "auto".
        start: `[N]` powers to begin with, in place of the usual starts. With "auto", the answer is
            at least as good as they are, if they are feasible.
        effort: a Python integer: "auto" searches this many times over, from other starts.
        levels: the shares of its `p_max` that each user may choose from, such as `[0, 1]` for on or
            off. A rate then counts up to its `max_rates`, though its SINR may be higher, and
            `INFEASIBLE` says that no choice meets the minimum rates and the budgets.

    Returns:
        Feasible powers. The status says whether they are a KKT point; `certify` says how far they
        can be from the global optimum. With "auto" and an affine problem, the solution can be
        differentiated with respect to the problem and the rate limits.

    Example:
        Both users at full power would get 3 bits together. User 0 alone has an SINR of 15.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> solution = jsr.solve(problem)
        >>> print(solution.powers.round(3), solution.rates_bits.round(3), solution.status_name)
        [1. 0.] [4. 0.] converged
    """
    problem = single(problem, "solve", carriers=True)
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    checks.require_count("effort", effort)
    extras = {"max_rates": max_rates, "levels": levels, "effort": effort if effort > 1 else None}
    for name, value in extras.items():
        if method != "auto" and value is not None:
            raise ValueError(f"{name} needs method='auto', not {method!r}")
    limits = rate_limits.checked(problem, min_rates, max_rates)
    shares = level_objective.checked(problem, levels)
    if method == "wmmse":
        refuse_general(problem, "WMMSE")
    given = None if start is None else user_vector(problem, "start", start)
    if isinstance(problem, GeneralProblem):
        return _general(problem, method, given, effort)
    if isinstance(problem, CarrierProblem):
        if method != "auto":
            raise ValueError(f"carriers need method='auto', not {method!r}")
        return _on_carriers(problem, limits.min_rates, given, effort)
    if shares is not None:
        eps = level_objective.rounding(problem, levels)
        return _on_levels(problem, shares, eps, limits, given, effort)
    if method != "auto":
        return _first_order(problem, method, limits, given)
    return _affine(problem, limits, None, given, effort)


def maximise(
    problem: Problem,
    utility: Utility,
    *,
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
    start: ArrayLike | None = None,
    effort: int = 1,
) -> Solution:
    """Maximises any `Utility` of the rates and powers of one affine problem.

    The keywords are those of `solve`. The solution's `sum_rate` is still `Σ w r`.

    Example:
        At a price for power, a link that nobody disturbs sends `1 / price - noise`.

        >>> class Priced(jsr.Utility):
        ...     price: float
        ...
        ...     def value(self, weights, rates, powers):
        ...         return weights @ rates - self.price * powers.sum()
        >>> problem = jsr.from_gains(np.eye(2), noise=[0.1, 0.3], p_max=1)
        >>> print(jsr.maximise(problem, Priced(2.0)).powers.round(3))
        [0.4 0.2]
    """
    problem = single_affine(problem, "maximise")
    checks.require_count("effort", effort)
    if not isinstance(utility, Utility):
        raise ValueError(f"utility must be an instance of a subclass of Utility, not {utility!r}")
    given = None if start is None else user_vector(problem, "start", start)
    limits = rate_limits.checked(problem, min_rates, max_rates)
    return _affine(problem, limits, utility, given, effort)


def alpha_fair(
    problem: Problem,
    alpha: ArrayLike,
    *,
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
    effort: int = 1,
) -> Solution:
    r"""Maximises the α-fair utility of the rates r, which at α = 1 is `Σ w log r`.

    .. math:: \max_p \sum_n w_n \frac{r_n^{1 - α}}{1 - α}

    α = 0 is the sum rate, α = 1 proportional fairness, and a growing α tends to equal rates (Mo and
    Walrand, IEEE/ACM Transactions on Networking, 2000). For α >= 1 a converged answer is the global
    optimum. The solution's `sum_rate` is still `Σ w r`.

    `alpha` is a scalar, not negative, and may be traced. The keywords are those of `solve`.

    Example:
        The best sum rate would give 3 bits to one of these users, and none to the other.

        >>> problem = jsr.from_gains([[7, 6], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.alpha_fair(problem, alpha=1).rates_bits.round(3))
        [1. 1.]
    """
    problem = single_affine(problem, "alpha_fair")
    order = jnp.asarray(checks.nonnegative("alpha", alpha), problem.weights.dtype)
    if order.ndim:
        raise ValueError(f"alpha must be a scalar (vmap over several), not of shape {order.shape}")
    utility = Fairness(order, not checks.is_traced(order) and bool(order >= 1))
    return maximise(problem, utility, min_rates=min_rates, max_rates=max_rates, effort=effort)


def max_product(
    problem: Problem, *, min_rates: ArrayLike | None = None, max_rates: ArrayLike | None = None
) -> Solution:
    """Maximises `Σ w log SINR`, the logarithm of a weighted product of the SINRs.

    That is concave in the log powers, so a converged answer is the global optimum. Users who are
    off, or of no weight, are left out. The solution's `sum_rate` is still `Σ w r`.

    Example:
        The power of user 0 adds `log(p) - 2 log(1 + 6 p)`, which is greatest at 1/6.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1, weights=[1, 2])
        >>> print(jsr.max_product(problem).powers.round(3))
        [0.167 1.   ]
    """
    problem = single_affine(problem, "max_product")
    return maximise(problem, Product(), min_rates=min_rates, max_rates=max_rates)


def max_efficiency(
    problem: Problem,
    static_power: ArrayLike,
    inefficiency: ArrayLike = 1,
    *,
    min_rates: ArrayLike | None = None,
    start: ArrayLike | None = None,
    effort: int = 1,
) -> Solution:
    r"""Maximises the energy efficiency: the weighted sum rate for each unit of power consumed.

    With the static power P and the inefficiencies μ, that is

    .. math:: \max_p \frac{\sum_n w_n r_n}{P + \sum_n μ_n p_n}

    The keywords are those of `solve`. The solution's `sum_rate` is still `Σ w r`.

    Args:
        problem: one affine problem.
        static_power: what the whole network consumes however little it sends: positive, and in the
            problem's unit of power.
        inefficiency: what each user consumes for a unit of power that it sends: a scalar or `[N]`.

    Example:
        For two links that do not disturb each other, `log(1 + p) / (1 + p)` peaks at e - 1.

        >>> problem = jsr.from_gains(np.eye(2), noise=1, p_max=10)
        >>> print(jsr.max_efficiency(problem, static_power=2).powers.round(3))
        [1.718 1.718]
    """
    problem = single_affine(problem, "max_efficiency")
    utility = efficiency.checked(problem, static_power, inefficiency)
    return maximise(problem, utility, min_rates=min_rates, start=start, effort=effort)


def max_min(problem: AnyProblem) -> Solution:
    """The powers with the best worst SINR, which all who are on then share, whatever the weights.

    They are the eigenvector of the region's eigenproblem for SINRs of 1, and reach one over its
    radius. The solution's residual is the relative spread of its SINRs.

    Example:
        >>> problem = jsr.from_gains([[8, 1], [2, 4]], noise=1, p_max=1)
        >>> solution = jsr.max_min(problem)
        >>> print(solution.powers.round(3), solution.sinr.round(3))
        [0.5 1. ] [2. 2.]
    """
    return _max_min(single(problem, "max_min"))


@functools.partial(jax.jit, static_argnames="method")
def trace(problem: Problem, method: str, start: Array | None = None) -> Trace:
    """The run behind `solve` for "hsd", "hsd-sinr" or "wmmse"."""
    powers = problem.within_limits(problem.p_max if start is None else start)
    if method == "wmmse":
        return wmmse(problem, steps=FIRST_ORDER_STEPS, start=powers)
    return hsd.scaled(problem, DOMAINS[method], hsd.kkt_solution, powers)


def best_of_general(problem: GeneralProblem, start: Array | None, effort: int = 1) -> Solution:
    """An uplink with MMSE receivers and a total power has a solver of its own.

    That loses digits as the SNR grows, and float32 has none to spare.
    """
    if not models.is_mmse_uplink(problem) or effort > 1 or problem.weights.dtype != jnp.float64:
        return cutting_planes.solve(problem, start, effort)
    channels, weights = lax.stop_gradient((models.unit_channels(problem), problem.weights))
    start = None if start is None else lax.stop_gradient(start / problem.p_max)
    shares, *ending = uplink.solve(channels, weights, start)
    return make_solution(problem, problem.within_limits(shares * problem.p_max), *ending)


def best_within(
    problem: Problem,
    reduction: Reduction | None,
    objective: Objective,
    utility: Utility | None = None,
    effort: int = 1,
) -> KktPoint:
    """The best KKT point that it finds for an objective from `rate_limits.objective`.

    The answer without the rate limits is one of the starts, so a limit that it meets costs nothing.
    """
    hint = None
    if (reduction is not None or objective.max_sinr is not None) and not objective.is_concave:
        unlimited = rate_limits.objective(problem, RateLimits(), None, utility)
        powers = best_kkt_point(unlimited, effort=effort).powers
        hint = rate_limits.extra_powers(problem, reduction, powers)
    return best_kkt_point(objective, hint=hint, effort=effort)


@functools.partial(jax.jit, static_argnames="effort")
def _affine(
    problem: Problem, limits: RateLimits, utility: Utility | None, start: Array | None, effort: int
) -> Solution:
    reduction = rate_limits.reduce(problem, limits)
    objective = rate_limits.objective(problem, limits, reduction, utility)
    if start is None:
        point = best_within(*lax.stop_gradient((problem, reduction, objective, utility)), effort)
    else:
        start = rate_limits.extra_powers(problem, reduction, start)
        point = best_kkt_point(*lax.stop_gradient((objective, start)), effort=effort)
    if limits.max_rates is not None:
        uncapped = rate_limits.objective(problem, RateLimits(), reduction, utility)
        room = limits.max_rates - (0 if reduction is None else reduction.granted)
        objective, taken = implicit.past_closed_caps(objective, uncapped, point, room)
    point = implicit.differentiable(objective, point)
    found = kkt_solution(objective, point)
    if utility is None:
        found = found._replace(sum_rate=implicit.optimal_value(objective, point))
    if limits.max_rates is not None:
        found = implicit.with_powers_taken(uncapped.problem, found, taken)
    return rate_limits.restore(problem, reduction, found)


@functools.partial(jax.jit, static_argnames="effort")
def _on_levels(
    problem: Problem,
    shares: Array,
    eps: float,
    limits: RateLimits,
    start: Array | None,
    effort: int,
) -> Solution:
    objective = level_objective.objective(
        problem, shares.astype(problem.weights.dtype), *limits, eps
    )
    return local_search.solve(objective, start, effort)


@functools.partial(jax.jit, static_argnames="effort")
def _on_carriers(
    problem: CarrierProblem, min_rates: Array | None, start: Array | None, effort: int
) -> Solution:
    objective = carrier_objective.objective(problem, min_rates)
    fixed, start = lax.stop_gradient((objective, start))
    return implicit.without_derivatives(carriers.solve(problem, fixed, start, effort)[0])


@functools.partial(jax.jit, static_argnames=("method", "effort"))
def _general(problem: GeneralProblem, method: str, start: Array | None, effort: int) -> Solution:
    if method == "auto":
        return implicit.without_derivatives(best_of_general(problem, start, effort))
    powers = problem.within_limits(problem.p_max if start is None else start)
    run = hsd.scaled(problem, DOMAINS[method], hsd.drift_solution, powers)
    return implicit.without_derivatives(run.solution)


@functools.partial(jax.jit, static_argnames="method")
def _first_order(
    problem: Problem, method: str, limits: RateLimits, start: Array | None
) -> Solution:
    reduction = rate_limits.reduce(problem, limits)
    start = None if start is None else rate_limits.extra_powers(problem, reduction, start)
    found = trace(problem if reduction is None else reduction.problem, method, start).solution
    return implicit.without_derivatives(rate_limits.restore(problem, reduction, found))


@jax.jit
def _max_min(problem: AnyProblem) -> Solution:
    on = problem.p_max != 0
    powers = problem.within_limits(boundary(problem, on.astype(problem.p_max.dtype)).powers)
    reached = sinr(problem, powers)
    spread = jnp.where(on.any(), 1 - reached.min(where=on, initial=jnp.inf) / reached.max(), 0)
    return make_solution(problem, powers, spread, optimality.tolerance(powers.dtype))
