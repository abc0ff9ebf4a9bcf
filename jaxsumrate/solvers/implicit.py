"""Derivatives of the optimum, from the KKT conditions and not from the steps that found it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint
from jaxsumrate.problem import Problem, sum_rate
from jaxsumrate.solvers.solution import Solution

# Stands in for a sum rate of zero. Its reciprocal is still a float32.
LEAST_VALUE = 1e-30
# The ridge on the multipliers is ε to this power: above the rounding, and below the KKT tolerance.
RIDGE_EXPONENT = 0.8


@jax.custom_jvp
def differentiable(objective: Objective, point: KktPoint) -> KktPoint:
    """Returns a KKT point, found by any means, as a function of the objective."""
    return point


@differentiable.defjvp
def _differentiate(
    primals: tuple[Objective, KktPoint], tangents: tuple[Objective, KktPoint]
) -> tuple[KktPoint, KktPoint]:
    """The implicit function theorem, `dx = -(∂K/∂x)⁻¹ ∂K/∂θ dθ`, for the KKT conditions K.

    The active set is held: users who are off stay off, active limits stay active, and the other
    users stay stationary.
    """
    objective, point = primals[0], differentiable(*primals)
    fixed, (powers, multipliers) = lax.stop_gradient((objective, point))
    here, users = fixed.constrained(powers), len(powers)
    off, full = powers == 0, _is_full(here, powers)

    # Unknowns and equations are scaled so that the system's entries are of order 1.
    value = jnp.maximum(optimality.scale(here, powers), LEAST_VALUE)
    sizes = optimality.budget_sizes(here, powers)
    slacks = (1 - here.budgets @ powers) / sizes
    active = slacks <= _active_slack(powers) + multipliers * sizes / value
    scales = jnp.concatenate([jnp.where(off, fixed.unit, powers), value / sizes])

    def conditions(objective: Objective, unknowns: Array) -> Array:
        powers, multipliers = jnp.split(unknowns * scales, [users])
        problem = objective.constrained(powers)
        gain, harm = objective.marginals(problem, powers)
        slope = (harm + multipliers @ problem.budgets - gain) * scales[:users] / value
        at_bound = (powers - jnp.where(full, problem.p_max, 0)) / scales[:users]
        budgets = jnp.where(active, (problem.budgets @ powers - 1) / sizes, -unknowns[users:])
        return jnp.concatenate([jnp.where(off | full, at_bound, slope), budgets])

    unknowns = jnp.concatenate(point) / scales
    system = jax.jacfwd(conditions, argnums=1)(objective, unknowns)
    _, push = jax.jvp(lambda given: conditions(given, unknowns), (objective,), (tangents[0],))
    # A repeated budget, or one with no free user, would leave its multiplier undetermined.
    leverage = ((here.budgets * jnp.where(full, 0, powers)[None] / sizes[:, None]) ** 2).sum(axis=1)
    ridge = jnp.where(leverage > 0, jnp.finfo(powers.dtype).eps ** RIDGE_EXPONENT * leverage, 1)
    change = -jnp.linalg.solve(system - jnp.diag(jnp.pad(ridge, (users, 0))), push) * scales
    return point, KktPoint(jnp.where(off, 0, change[:users]), change[users:])


@jax.custom_jvp
def optimal_value(objective: Objective, point: KktPoint) -> Array:
    """The sum rate at a KKT point, whose derivative needs no linear solve: the envelope theorem."""
    return sum_rate(objective.problem, point.powers)


@optimal_value.defjvp
def _envelope(
    primals: tuple[Objective, KktPoint], tangents: tuple[Objective, KktPoint]
) -> tuple[Array, Array]:
    """The optimal value changes as the Lagrangian does, with powers and multipliers held."""
    objective, (powers, multipliers) = primals
    here = objective.constrained(powers)
    gain, harm = objective.marginals(here, powers)
    on_limits = jnp.where(_is_full(here, powers), gain - harm - multipliers @ here.budgets, 0)

    def lagrangian(objective: Objective) -> Array:
        problem = objective.constrained(powers)
        spent = multipliers @ (problem.budgets @ powers)
        return sum_rate(problem, powers) - spent + on_limits @ problem.p_max

    return optimal_value(*primals), jax.jvp(lagrangian, (objective,), (tangents[0],))[1]


def past_closed_caps(
    capped: Objective, uncapped: Objective, point: KktPoint, room: Array
) -> tuple[Objective, Array]:
    """The objective, and powers of zero, with the derivatives of caps that leave no `room`.

    Such a cap can only rise. A user who wants the room takes it, which to the others is more noise.
    """
    here, free, (powers, multipliers) = lax.stop_gradient((capped, uncapped, point))
    tangent = here.constrained(powers)
    cost = here.marginals(tangent, powers).harm + multipliers @ tangent.budgets
    wants = (free.marginals(free.tangent(powers), powers).gain > cost) | (free.may_be_off == 0)
    wants &= (here.problem.weights == 0) & (free.problem.weights > 0)
    rates = jnp.where(wants, room - lax.stop_gradient(room), 0)
    taken, problem = rates * tangent.interference(powers), capped.problem
    budgets = problem.budgets / (1 - problem.budgets @ taken)[:, None]
    problem = problem._replace(noise=problem.interference(taken), budgets=budgets)
    return dataclasses.replace(capped, problem=problem), taken


def with_powers_taken(problem: Problem, found: Solution, taken: Array) -> Solution:
    """Adds those powers of zero. To first order, a rate near zero is its SINR."""
    sinr = taken / problem.interference(found.powers)
    value = found.sum_rate + problem.weights @ sinr
    return Solution(found.powers + taken, found.sinr + sinr, found.rates + sinr, value, *found[4:])


def _is_full(problem: Problem, powers: Array) -> Array:
    return powers >= (1 - _active_slack(powers)) * problem.p_max


def _active_slack(powers: Array) -> float:
    """A limit with less slack than this counts as active."""
    return optimality.SAFETY * optimality.tolerance(powers.dtype)


@jax.custom_jvp
def without_derivatives(solution: Solution) -> Solution:
    """Marks the answer of a first-order method, which is too inexact to differentiate."""
    return solution


@without_derivatives.defjvp
def _refuse(*_: object) -> tuple[Solution, Solution]:
    raise ValueError(
        "an optimum has derivatives only for an affine Problem with method='auto': "
        "not for other methods, general problems, carriers or beams"
    )
