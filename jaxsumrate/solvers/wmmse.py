"""The weighted minimum mean-square error method (Shi, Razaviyayn, Luo and He, 2011)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.linalg import vecmat
from jaxsumrate.optimality import KktPoint, kkt_residual, marginals
from jaxsumrate.problem import Problem, single_affine, sinr, sum_rate, user_vector, with_stand_ins
from jaxsumrate.region import regular_boundary
from jaxsumrate.solvers.bisection import budget_multipliers
from jaxsumrate.solvers.solution import (
    FIRST_ORDER_TOLERANCE,
    Solution,
    Trace,
    make_solution,
)

# A start may exceed its limits by this share, as powers that were stored in float32 do.
START_SLACK = 1e-6


class State(NamedTuple):
    """Powers, and the budgets' multipliers that led to them."""

    powers: Array
    multipliers: Array


def wmmse(problem: Problem, *, steps: int = 200, start: ArrayLike | None = None) -> Trace:
    """Runs WMMSE, which ascends to a stationary point. The iterates are powers.

    Args:
        problem: with any mix of limits.
        steps: the number of iterates, the start included.
        start: feasible powers; by default `p_max`, scaled down to the budgets. A user who starts
            at zero stays there.

    Example:
        It climbs from the 3 bits of full power to the 4 bits of user 0 alone.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> trace = jsr.wmmse(problem, steps=100)
        >>> print(f"{trace.sum_rates[0] / np.log(2):.3f} {trace.solution.sum_rate_bits:.3f}")
        3.000 4.000
    """
    problem = single_affine(problem, "WMMSE")
    checks.require_count("steps", steps)
    if start is None:
        return _run(problem, problem.within_limits(problem.p_max), steps)
    powers = jnp.where(problem.p_max == 0, 0, user_vector(problem, "start", start))
    if not checks.is_traced(problem, powers) and problem.norm(powers) > 1 + START_SLACK:
        raise ValueError(f"start is {problem.norm(powers):g} times what the power limits allow")
    return _run(problem, powers, steps)


def init(problem: Problem, powers: Array) -> State:
    """The state at `powers`."""
    return State(powers, jnp.zeros(len(problem.budgets), powers.dtype))


def step(problem: Problem, state: State) -> State:
    """Updates the receivers, the error weights and then the powers, each in closed form.

    With `I = M p + u` and `c = w p / (I (I + p))`, the three come to
    `p <- min(p_max, p (w / I)² / (c + Mᵀc + Aᵀν)²)`, where ν makes the powers fit the budgets A.
    """
    interference = problem.interference(state.powers)
    numerator = jnp.where(state.powers > 0, problem.weights / interference, 0)
    cost = problem.weights * (state.powers / interference) / (interference + state.powers)
    cost = cost + vecmat(cost, problem.coupling)

    def demand(budget_cost: Array) -> Array:
        growth = numerator / jnp.where(numerator > 0, cost + budget_cost, 1)
        return jnp.minimum(problem.p_max, state.powers * growth * growth)

    rows = problem.budgets
    ceiling = jnp.linalg.norm(
        jnp.where(rows > 0, numerator[None] * jnp.sqrt(state.powers[None] / rows), 0), axis=1
    )
    multipliers = budget_multipliers(demand, rows, ceiling, state.multipliers)
    return State(problem.within_limits(demand(vecmat(multipliers, rows))), multipliers)


def first_order_solution(problem: Problem, powers: Array) -> Solution:
    """The solution for powers that come without multipliers: a WMMSE step supplies them."""
    powers = problem.within_limits(powers)
    point = KktPoint(powers, step(problem, init(problem, powers)).multipliers)
    residual = kkt_residual(problem, point, marginals(problem, powers), sum_rate(problem, powers))
    return make_solution(problem, powers, residual, FIRST_ORDER_TOLERANCE)


@functools.partial(jax.jit, static_argnames="steps")
def _run(problem: Problem, start: Array, steps: int) -> Trace:
    problem = with_stand_ins(problem)

    def advance(state: State, _: None) -> tuple[State, Array]:
        return step(problem, state), state.powers

    _, iterates = lax.scan(advance, init(problem, start), length=steps)
    sum_rates = jax.vmap(sum_rate, (None, 0))(problem, iterates)
    radii = lax.map(lambda p: regular_boundary(problem, sinr(problem, p)).radius, iterates)
    return Trace(iterates, sum_rates, radii, first_order_solution(problem, iterates[-1]))
