"""`solve` for a general problem: the affine solver, within cuts that close in on the norm."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsumrate import optimality
from jaxsumrate.general import Function, GeneralProblem
from jaxsumrate.objectives.mapping import MappingObjective, affine_at
from jaxsumrate.optimality import KktPoint
from jaxsumrate.solvers import barrier, hsd, multistart, switching
from jaxsumrate.solvers.solution import FIRST_ORDER_TOLERANCE, Solution, Status, make_solution
from jaxsumrate.trees import select

# A polyhedral norm needs about one new cut for each active facet. After that it counts as round.
ROUNDS_PER_USER = 6
# One tangent may mistake who disturbs whom, so up to here every on/off pattern is evaluated.
MAX_EXHAUSTIVE_USERS = 12
# HSD's first step at a kink, in nats: short, so that it stays at the optimum that was found.
KINK_STEP = 0.05


class Cutting(NamedTuple):
    """The cuts so far, the KKT point within them, and the best feasible solution of all rounds."""

    cuts: Array
    point: KktPoint
    best: Solution
    rounds: Array


def solve(problem: GeneralProblem, start: Array | None, effort: int) -> Solution:
    """Starts and search as for an affine problem, and then the methods that its functions allow."""
    scaled = _normalised(problem)
    # The first cuts are those at full power, with each user alone, and with each user left out.
    alone = jnp.eye(len(scaled.p_max), dtype=scaled.p_max.dtype)
    corners = jnp.vstack([scaled.p_max, alone, 1 - alone]) + optimality.floor(alone.dtype)
    cuts = jax.vmap(jax.grad(scaled.norm))(corners)
    objective = MappingObjective(
        affine_at(scaled, scaled.p_max)._replace(budgets=cuts), general=scaled
    )
    hint, shares = None, None if start is None else start / problem.p_max
    if switching.FEW_USERS < len(alone) <= MAX_EXHAUSTIVE_USERS:
        every = jax.vmap(objective.feasible)(multistart.every_pattern(objective))
        hint = jnp.sign(every[jnp.nanargmax(jax.vmap(objective.value)(every))])
    found = multistart.search(objective, shares, hint, effort, lambda _, point: point)
    solution = _past_kinks(scaled, _cutting_planes(objective, found))
    powers = problem.within_limits(solution.powers * problem.p_max)
    return make_solution(problem, powers, solution.residual, FIRST_ORDER_TOLERANCE)


def _cutting_planes(objective: MappingObjective, start: KktPoint) -> Solution:
    """Kelley's method: maximises within the cuts, and adds one wherever the norm is exceeded.

    Cuts never close in on a round norm, so a last round follows the norm itself.
    """
    last = ROUNDS_PER_USER * len(start.powers)
    problem, tolerance = objective.general, optimality.tolerance(start.powers.dtype)

    def unfinished(state: Cutting) -> Array:
        is_outside = problem.norm(state.point.powers) > 1 + tolerance
        return (state.rounds == 0) | is_outside & (state.rounds <= last)

    def next_round(state: Cutting) -> Cutting:
        powers, multipliers = state.point
        loosest = jnp.argmin(state.cuts @ powers)
        cuts = state.cuts.at[loosest].set(affine_at(problem, powers).budgets[0])
        tangent = objective.problem._replace(budgets=cuts)
        within = dataclasses.replace(objective, problem=tangent, follows_norm=state.rounds == last)
        point = barrier.maximise(within, KktPoint(objective.feasible(powers), multipliers))
        excess = problem.norm(point.powers) - 1
        residual = jnp.maximum(barrier.residual(within, point), excess)
        found = make_solution(
            problem, objective.feasible(point.powers), residual, FIRST_ORDER_TOLERANCE
        )
        gains = found.sum_rate >= state.best.sum_rate * (1 - tolerance)
        best = select(gains, found, state.best)
        return Cutting(cuts, point, best, state.rounds + 1)

    unchecked = make_solution(problem, start.powers, jnp.ones_like(start.powers[0]), tolerance)
    first = Cutting(objective.tangent(start.powers).budgets, start, unchecked, jnp.array(0))
    return lax.while_loop(unfinished, next_round, first).best


def _past_kinks(problem: GeneralProblem, solution: Solution) -> Solution:
    """Algorithm 1, if Newton's method has stalled: it needs no smoothness. It can only gain."""

    def descend(_: object) -> tuple[Array, Solution]:
        run = hsd.scaled(problem, hsd.RATE, hsd.drift_solution, solution.powers, KINK_STEP)
        found = run.solution
        # If HSD ends just below the powers that it started from, they are as good as its own.
        residual = jnp.maximum(found.residual, 1 - found.sum_rate / solution.sum_rate)
        sound = found.status != Status.NUMERICAL_FAILURE
        gains = sound & (found.sum_rate > solution.sum_rate)
        best = select(gains, found, solution)
        residual = jnp.where(sound, residual, solution.residual)
        return jnp.array(False), best._replace(residual=residual)

    # Unlike a `cond`, a loop is skipped under `vmap` too if no drop needs it.
    stalled = solution.status == Status.ITERATION_LIMIT
    return lax.while_loop(lambda state: state[0], descend, (stalled, solution))[1]


def _normalised(problem: GeneralProblem) -> GeneralProblem:
    """The same with each power in units of its `p_max`, and a largest weight of 1."""

    def interference(function: Function, unit: Array, shares: Array) -> Array:
        return function(shares * unit) / unit

    def norm(function: Function, unit: Array, shares: Array) -> Array:
        return function(shares * unit)

    unit = problem.p_max
    return GeneralProblem(
        Partial(interference, problem.interference, unit),
        Partial(norm, problem.norm, unit),
        jnp.ones_like(unit),
        problem.weights / optimality.weight_scale(problem.weights),
    )
