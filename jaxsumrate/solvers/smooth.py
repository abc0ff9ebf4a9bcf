"""Finishing a general problem with Newton's method, where its functions are smooth."""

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
    within_limits,
)

STEPS = 40


def refine(problem: GeneralProblem, solution: Solution) -> Solution:
    """Climbs `sum_rate(p / ‖p‖)` in the logarithms of the powers, keeping only steps that gain.

    At a kink, such as two users at their own limits, nothing gains and HSD's answer stands.
    """

    def value(powers: Array) -> Array:
        return sum_rate(problem, powers / problem.norm(powers))

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, damping = state
        here = value(powers)

        def relative(move: Array) -> Array:
            return value(powers * jnp.exp(move)) / here

        still = jnp.zeros_like(powers)
        system = jnp.diag(damping + still) - jax.hessian(relative)(still)
        trial = powers * jnp.exp(jnp.linalg.solve(system, jax.grad(relative)(still)))
        gains = value(trial) > here
        powers = jnp.where(gains, trial / problem.norm(trial), powers)
        return powers, damping * jnp.where(gains, 0.25, 4).astype(damping.dtype)

    start = (solution.powers, jnp.full_like(solution.sum_rate, 1e-2))
    powers = within_limits(problem, lax.fori_loop(0, STEPS, step, start)[0])

    slope = jax.grad(value)(powers) / solution.sum_rate
    room = jnp.where(slope > 0, problem.p_max - powers, powers)
    residual = jnp.fmin(solution.residual, jnp.max(jnp.abs(slope) * room))
    failed = solution.status == Status.NUMERICAL_FAILURE
    return make_solution(
        problem, powers, jnp.where(failed, jnp.nan, residual), FIRST_ORDER_TOLERANCE
    )
