"""Derivatives of the optimum, from the KKT conditions and not from the steps that found it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.problem import Problem, sum_rate
from jaxsumrate.solvers import newton
from jaxsumrate.solvers.optimality import marginals
from jaxsumrate.solvers.solution import Solution


@jax.custom_jvp
def differentiable(problem: Problem, powers: Array, prices: Array) -> tuple[Array, Array]:
    """Returns a KKT point of `problem`, found by any means, as a function of the problem."""
    return powers, prices


@differentiable.defjvp
def _differentiate(
    primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Users who are off stay off, tight limits stay tight, and the others stay stationary."""
    problem, users = primals[0], len(primals[1])
    powers, prices = differentiable(*primals)
    nearly_one = 1 - 8 * newton.tolerance(powers.dtype)
    off, full = powers == 0, _is_full(problem, powers)

    # Unknowns and equations are scaled so that the system's entries are of order 1.
    value = jnp.maximum(problem.weights @ (powers / (powers + problem.interference(powers))), 1e-30)
    tight = problem.budgets @ powers >= nearly_one - prices / value
    unit = jnp.where(off, problem.p_max, powers)
    scales = lax.stop_gradient(jnp.concatenate([unit, jnp.full_like(prices, value)]))

    def conditions(problem: Problem, unknowns: Array) -> Array:
        powers, prices = jnp.split(unknowns * scales, [users])
        gain, harm = marginals(problem, powers)
        slope = (harm + prices @ problem.budgets - gain) * scales[:users] / lax.stop_gradient(value)
        at_bound = (powers - jnp.where(full, problem.p_max, 0)) / scales[:users]
        budgets = jnp.where(tight, problem.budgets @ powers - 1, -unknowns[users:])
        return jnp.concatenate([jnp.where(off | full, at_bound, slope), budgets])

    point = jnp.concatenate([powers, prices]) / scales
    system = jax.jacfwd(conditions, argnums=1)(problem, point)
    _, push = jax.jvp(lambda problem: conditions(problem, point), (problem,), (tangents[0],))
    # A repeated budget, or one with no free user, would leave its price undetermined.
    leverage = ((problem.budgets * jnp.where(full, 0, powers)[None]) ** 2).sum(axis=1)
    ridge = jnp.where(leverage > 0, jnp.finfo(point.dtype).eps ** 0.8 * leverage, 1)
    change = -jnp.linalg.solve(system - jnp.diag(jnp.pad(ridge, (users, 0))), push) * scales
    return (powers, prices), (jnp.where(off, 0, change[:users]), change[users:])


@jax.custom_jvp
def optimal_value(problem: Problem, powers: Array, prices: Array) -> Array:
    """The sum rate at a KKT point, whose derivative needs no linear solve: the envelope theorem."""
    return sum_rate(problem, powers)


@optimal_value.defjvp
def _envelope(
    primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
) -> tuple[Array, Array]:
    problem, powers, prices = primals
    gain, harm = marginals(problem, powers)
    limit_prices = jnp.where(_is_full(problem, powers), gain - harm - prices @ problem.budgets, 0)

    def lagrangian(problem: Problem) -> Array:
        spent = prices @ (problem.budgets @ powers)
        return sum_rate(problem, powers) - spent + limit_prices @ problem.p_max

    return optimal_value(*primals), jax.jvp(lagrangian, (problem,), (tangents[0],))[1]


def _is_full(problem: Problem, powers: Array) -> Array:
    return powers >= (1 - 8 * newton.tolerance(powers.dtype)) * problem.p_max


@jax.custom_jvp
def without_derivatives(solution: Solution) -> Solution:
    """Marks the answer of a first-order method, which is too rough to differentiate."""
    return solution


@without_derivatives.defjvp
def _refuse(*_: object) -> tuple[Solution, Solution]:
    raise ValueError("solve has derivatives only for an affine Problem with method='auto'")
