"""Minimum and maximum rates. A problem with minimum rates is an ordinary one in other variables.

For SINR targets γ, let `R = (1 - diag(γ) M)⁻¹` and `p₀ = R (γ ∘ u)`, the least powers that meet
them. The powers that meet them are `p₀ + R q` for `q >= 0`, and each rate exceeds its minimum by
`log(1 + q / (M' q + u'))`, where `M' = diag(1 + γ) M R` and `u' = (1 + γ) ∘ (M p₀ + u)`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks
from jaxsumrate.carriers import CarrierProblem, by_user
from jaxsumrate.eigenpair import bracket_tolerance
from jaxsumrate.linalg import largest, matmul, matvec, total
from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.utility import Utility, UtilityObjective
from jaxsumrate.problem import AnyProblem, Problem, refuse_general, tightened, with_stand_ins
from jaxsumrate.region import boundary, sinr_for_rates
from jaxsumrate.solvers.solution import Solution, Status, make_solution

# 2⁶⁴ terms sum any series whose ratio float64 can tell from 1.
MAX_DOUBLINGS = 64


class RateLimits(NamedTuple):
    """Each user's least and greatest rate in nats, `[N]`, or None where there is no such limit."""

    min_rates: Any = None
    max_rates: Any = None


class Reduction(NamedTuple):
    """A problem with minimum rates, as one without.

    Attributes:
        problem: in the extra powers q. Its budgets are the old ones and the old per-user limits.
        least_powers: p₀.
        spread: R, the powers that each unit of q calls for.
        granted: the rates at p₀: the minimum, or what can be had of it.
        feasible: whether the minimum can be met.
    """

    problem: Problem
    least_powers: Array
    spread: Array
    granted: Array
    feasible: Array


class _Series(NamedTuple):
    """The sum of the first `2^doublings` terms, the next term, and what the last doubling added."""

    doublings: int
    total: Array
    power: Array
    added: Array


def checked(
    problem: AnyProblem | CarrierProblem, min_rates: ArrayLike | None, max_rates: ArrayLike | None
) -> RateLimits:
    """The limits in the shape and dtype of the weights, also for a stack. A cap may be infinite."""
    if min_rates is not None or max_rates is not None:
        refuse_general(problem, "a rate limit")
    shape, dtype = problem.weights.shape, problem.weights.dtype
    given = arguments.in_one_order({"min_rates": min_rates, "max_rates": max_rates})

    def array(name: str, value: ArrayLike | None) -> Any:
        if value is None:
            return None
        rates = checks.real_array(name, arguments.in_nats(name, value))
        if name == "max_rates" and not checks.is_traced(rates):
            rates = np.minimum(rates, np.finfo(dtype).max)
        if isinstance(problem, CarrierProblem):
            if name == "max_rates":
                raise ValueError("max_rates cannot be set on several carriers; min_rates can")
            rates = by_user(name, rates, problem.noise.shape)
        return arguments.shaped_like(name, rates, shape).astype(dtype)

    low, high = limits = RateLimits(*(array(*item) for item in given.items()))
    if low is not None and high is not None and not checks.is_traced(limits):
        checks.refuse("min_rates", low, low > high, "it is above that user's max_rates")
    return limits


def reduce(problem: Problem, limits: RateLimits, *, optimistic: bool = False) -> Reduction | None:
    """The reduction, or None without minimum rates.

    Targets that cannot be met are scaled down to the edge of the region. If `optimistic`, every
    rounding goes in favour of the sum rate, so that a bound on the reduced problem is a true one.
    """
    if limits.min_rates is None:
        return None
    off = problem.p_max == 0
    coupling, noise, _, budgets, weights = problem = with_stand_ins(problem)
    consistent = limits.max_rates is None or jnp.all(limits.min_rates <= limits.max_rates)
    consistent &= ~jnp.any(off & (limits.min_rates > 0))
    rates = jnp.where(off, 0, limits.min_rates)
    if limits.max_rates is not None:
        rates = jnp.where(rates > limits.max_rates, limits.max_rates, rates)
    targets = sinr_for_rates(rates)

    # Targets on the edge move in by their rounding, which leaves every limit some room.
    margin = 2 * bracket_tolerance(len(noise), noise.dtype)
    edge = boundary(tightened(problem), targets)
    radius = jnp.where(edge.converged, edge.radius, jnp.nan)
    feasible = ~(radius > 1 + margin)
    radius = jnp.where(feasible, lax.stop_gradient(radius), radius)
    targets = targets / jnp.maximum(radius * (1 + margin), 1)

    # Only sums of nonnegative terms follow, so each has a relative error below this.
    down = 1 - optimistic * (len(noise) + 8) * float(jnp.finfo(noise.dtype).eps)
    targets *= down
    feedback = targets[:, None] * coupling * down
    spread = _geometric_series(feedback, down)
    if not optimistic:
        # One step of iterative refinement makes the targets hold to rounding, near the edge too.
        error = jnp.eye(len(noise), dtype=noise.dtype) - spread + matmul(feedback, spread)
        spread = _with_derivative_of(spread, jnp.abs(spread + matmul(spread, error)))
    least = matvec(spread, targets * noise) * down
    rows = jnp.vstack([budgets, jnp.diag(1 / tightened(problem).p_max)])
    room = jnp.maximum(1 - matvec(rows, least) * down, jnp.finfo(noise.dtype).eps)
    rows = matmul(rows, spread) / room[:, None] * down
    reduced = Problem(
        (1 + targets)[:, None] * matmul(coupling, spread) * down,
        (1 + targets) * problem.interference(least) * down,
        lax.stop_gradient(2 / largest(rows)),  # loose, so that only the budgets ever bind
        rows,
        weights,
    )
    return Reduction(reduced, least, spread, jnp.log1p(targets), feasible & consistent)


def objective(
    problem: Problem,
    limits: RateLimits,
    reduction: Reduction | None,
    utility: Utility | None = None,
) -> Objective:
    """What is left to maximise once the minimum rates are granted: by default, the sum rate."""
    left, caps = with_stand_ins(problem), None
    weights, zeros = left.weights, jnp.zeros_like(left.noise)
    left, least, spread, granted, *_ = reduction or (left, zeros, jnp.diag(zeros + 1), zeros)
    if limits.max_rates is not None:
        # A cap beyond a user's reach stands for none. A user at its cap already wants no power.
        beyond = 2 * lax.stop_gradient(tightened(left).solo_sinr())
        allowed = jnp.where(pinned(limits), 0, sinr_for_rates(limits.max_rates - granted))
        caps = jnp.where((allowed > 0) & (allowed < beyond), allowed, beyond)
        left = left._replace(weights=jnp.where(allowed > 0, weights, 0))
        weights = jnp.where(limits.max_rates > 0, weights, 0)
    if utility is None:
        return Objective(left, caps)
    return UtilityObjective(
        left, caps, utility=utility, weights=weights, granted=granted, least=least, spread=spread
    )


def pinned(limits: RateLimits) -> Array | bool:
    """The users whose two limits leave them one rate."""
    if limits.min_rates is None or limits.max_rates is None:
        return False
    return limits.max_rates <= limits.min_rates


def extra_powers(problem: Problem, reduction: Reduction | None, powers: Array) -> Array:
    """The q of given powers: by how much each exceeds what its target needs, or zero."""
    powers = jnp.where(problem.p_max == 0, 0, powers)
    if reduction is None:
        return powers
    return jnp.maximum(powers - jnp.expm1(reduction.granted) * problem.interference(powers), 0)


def restore(problem: Problem, reduction: Reduction | None, found: Solution) -> Solution:
    """The solution of the reduced problem as one of the problem itself."""
    if reduction is None:
        return found
    extra = jnp.where(reduction.feasible, found.powers, 0)
    powers = reduction.least_powers + matvec(reduction.spread, extra)
    powers = _with_derivative_of(powers, problem.within_limits(powers))
    solution = make_solution(problem, powers, found.residual, 0)
    # The reduced sum rate has the cheaper and safer derivative.
    value = total(problem.weights * reduction.granted)
    value += jnp.where(reduction.feasible, found.sum_rate, 0)
    failed = solution.status == Status.NUMERICAL_FAILURE
    status = jnp.where(reduction.feasible, found.status, jnp.int32(Status.INFEASIBLE))
    return solution._replace(
        sum_rate=_with_derivative_of(value, solution.sum_rate),
        status=jnp.where(failed, solution.status, status),
    )


def _with_derivative_of(source: Array, value: Array) -> Array:
    """`value`, which equals `source` but for rounding."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


@jax.custom_jvp
def _geometric_series(matrix: Array, down: float) -> Array:
    """`1 + B + B² + ...` by doubling, with each product multiplied by `down`.

    Unlike an elimination it never subtracts. So zeros stay exact, small entries stay accurate,
    and with `down` below 1 by the rounding no entry is too large.
    """

    def unfinished(series: _Series) -> Array:
        grows = jnp.any(series.added > jnp.finfo(matrix.dtype).eps * series.total)
        return (series.doublings < MAX_DOUBLINGS) & grows

    def double(series: _Series) -> _Series:
        added = matmul(series.power, series.total) * down
        squared = matmul(series.power, series.power) * down
        return _Series(series.doublings + 1, series.total + added, squared, added)

    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    last = lax.while_loop(unfinished, double, _Series(0, identity, matrix, identity))
    return last.total * down**MAX_DOUBLINGS


@_geometric_series.defjvp
def _differentiate(
    primals: tuple[Array, float], tangents: tuple[Array, float]
) -> tuple[Array, Array]:
    series = _geometric_series(*primals)
    return series, matmul(series, matmul(tangents[0], series))
