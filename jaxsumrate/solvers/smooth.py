"""Finishing a general problem with Newton's method, where its functions are smooth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.general import GeneralProblem
from jaxsumrate.problem import sum_rate
from jaxsumrate.solvers.solution import (
    FIRST_ORDER_TOLERANCE,
    Solution,
    Status,
    make_solution,
)

# Convergence is quadratic, so most of these are room for the damping to adapt.
STEPS = 40
# The Levenberg-Marquardt damping starts light, and is divided or multiplied by this after a step.
FIRST_DAMPING, DAMPING_FACTOR = 1e-2, 4


class State(NamedTuple):
    """Powers of norm 1, and the damping for the next step."""

    powers: Array
    damping: Array


def refine(problem: GeneralProblem, solution: Solution) -> Solution:
    """Maximises `f(p) = sum_rate(p / ‖p‖)` over the logarithms of the powers.

    Each step solves `(δI - ∇²f / f) Δlog p = ∇f / f`, and is kept only if it gains. At a kink, such
    as two users at their own limits, nothing gains and `solution` stands.
    """

    def value(powers: Array) -> Array:
        return sum_rate(problem, powers / problem.norm(powers))

    def step(_: int, state: State) -> State:
        powers, damping = state
        here = value(powers)

        def relative(move: Array) -> Array:
            return value(powers * jnp.exp(move)) / here

        still = jnp.zeros_like(powers)
        system = jnp.diag(damping + still) - jax.hessian(relative)(still)
        trial = powers * jnp.exp(jnp.linalg.solve(system, jax.grad(relative)(still)))
        gains = value(trial) > here
        powers = jnp.where(gains, trial / problem.norm(trial), powers)
        return State(powers, jnp.where(gains, damping / DAMPING_FACTOR, damping * DAMPING_FACTOR))

    start = State(solution.powers, jnp.full_like(solution.sum_rate, FIRST_DAMPING))
    powers = problem.within_limits(lax.fori_loop(0, STEPS, step, start).powers)

    slope = jax.grad(value)(powers) / solution.sum_rate
    room = jnp.where(slope > 0, problem.p_max - powers, powers)
    residual = jnp.fmin(solution.residual, jnp.max(jnp.abs(slope) * room))
    failed = solution.status == Status.NUMERICAL_FAILURE
    return make_solution(
        problem, powers, jnp.where(failed, jnp.nan, residual), FIRST_ORDER_TOLERANCE
    )
