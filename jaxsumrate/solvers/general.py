"""`solve` for a general problem: the affine solver, on the tangents that autodiff gives.

At given powers, F has the tangent `J p + (F - J p)`, whose coupling and noise are nonnegative since
F is standard. A gradient g of the norm gives the budget `g·p <= 1`, which all feasible powers keep.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxsumrate import optimality
from jaxsumrate.general import Function, GeneralProblem
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint
from jaxsumrate.problem import Problem
from jaxsumrate.solvers import barrier, hsd, multistart, smooth, switching
from jaxsumrate.solvers.solution import (
    FIRST_ORDER_TOLERANCE,
    Solution,
    Status,
    make_solution,
)
from jaxsumrate.trees import select

# A polyhedral norm needs about one new cut for each active facet. A round one is left to `smooth`.
ROUNDS_PER_USER = 6
# One tangent may mistake who disturbs whom, so up to here every on/off pattern is evaluated.
MAX_EXHAUSTIVE_USERS = 12
# HSD's first step at a kink, in nats: short, so that it stays at the optimum that was found.
KINK_STEP = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneralObjective(Objective):
    """The sum rate of a general problem with `p_max = 1`. Its `problem` is one tangent of it.

    Attributes:
        general: the problem.
        cuts: `[K, N]`, budgets that stand in for the norm.
        follows_norm: whether the first cut is replaced by the norm's gradient at each point.
    """

    general: GeneralProblem
    cuts: Array
    follows_norm: bool = dataclasses.field(default=False, metadata={"static": True})

    def sinr(self, powers: Array) -> Array:
        """By F itself."""
        return powers / self.general.interference(powers)

    def tangent(self, powers: Array) -> Problem:
        """The affine problem with the same SINRs and gradient at `powers`."""
        problem = _tangent(self.general, powers)
        cuts = self.cuts.at[0].set(problem.budgets[0]) if self.follows_norm else self.cuts
        return problem._replace(budgets=cuts)

    def curvature(self, tangent: Problem, powers: Array) -> tuple[Array, Array]:
        """That of the tangent, plus F's own, weighted by what interference costs each user."""
        matrix, scale = optimality.curvature(tangent, powers)
        interference = tangent.interference(powers)
        costs = tangent.weights * (powers / interference) / (interference + powers)
        return matrix + jax.hessian(lambda p: costs @ self.general.interference(p))(powers), scale

    def feasible(self, powers: Array) -> Array:
        """Nearby powers within the norm."""
        return self.general.within_limits(powers)


class Cutting(NamedTuple):
    """The cuts so far, the KKT point within them, and the best feasible solution of all rounds."""

    cuts: Array
    point: KktPoint
    best: Solution
    rounds: Array


class Fallback(NamedTuple):
    """The solution, and whether HSD has yet to try to improve it."""

    pending: Array
    solution: Solution


def solve(problem: GeneralProblem, start: Array | None) -> Solution:
    """Starts and search as for an affine problem, and then the methods that its functions allow."""
    scaled = _normalised(problem)
    # The first cuts are those at full power, with each user alone, and with each user left out.
    alone = jnp.eye(len(scaled.p_max), dtype=scaled.p_max.dtype)
    corners = jnp.vstack([scaled.p_max, alone, 1 - alone]) + optimality.floor(alone.dtype)
    cuts = jax.vmap(jax.grad(scaled.norm))(corners)
    at_full = _tangent(scaled, scaled.p_max)
    objective = GeneralObjective(at_full, general=scaled, cuts=cuts, follows_norm=True)
    exhaustive = switching.FEW_USERS < len(alone) <= MAX_EXHAUSTIVE_USERS
    shares = None if start is None else start / problem.p_max
    found = multistart.search(objective, shares, exhaustive)
    solution = _cutting_planes(objective, KktPoint(found.powers, found.multipliers))
    solution = _past_kinks(scaled, smooth.refine(scaled, solution))
    powers = problem.within_limits(solution.powers * problem.p_max)
    return make_solution(problem, powers, solution.residual, FIRST_ORDER_TOLERANCE)


def _cutting_planes(objective: GeneralObjective, start: KktPoint) -> Solution:
    """Kelley's method: maximises within the cuts, and adds one wherever the norm is exceeded."""
    problem, tolerance = objective.general, optimality.tolerance(start.powers.dtype)

    def unfinished(state: Cutting) -> Array:
        is_outside = problem.norm(state.point.powers) > 1 + tolerance
        has_time = state.rounds < ROUNDS_PER_USER * len(start.powers)
        return (state.rounds == 0) | is_outside & has_time

    def next_round(state: Cutting) -> Cutting:
        powers, multipliers = state.point
        loosest = jnp.argmin(state.cuts @ powers)
        cuts = state.cuts.at[loosest].set(_tangent(problem, powers).budgets[0])
        within = dataclasses.replace(objective, cuts=cuts, follows_norm=False)
        point = barrier.maximise(within, KktPoint(objective.feasible(powers), multipliers))
        excess = problem.norm(point.powers) - 1
        residual = jnp.maximum(barrier.residual(within, point), excess)
        found = make_solution(problem, objective.feasible(point.powers), residual, tolerance)
        gains = found.sum_rate >= state.best.sum_rate * (1 - tolerance)
        best = select(gains, found, state.best)
        return Cutting(cuts, point, best, state.rounds + 1)

    unchecked = make_solution(problem, start.powers, jnp.ones_like(start.powers[0]), tolerance)
    first = Cutting(objective.tangent(start.powers).budgets, start, unchecked, jnp.array(0))
    return lax.while_loop(unfinished, next_round, first).best


def _past_kinks(problem: GeneralProblem, solution: Solution) -> Solution:
    """Algorithm 1, if Newton's method has stalled: it needs no smoothness. It can only gain."""

    def descend(state: Fallback) -> Fallback:
        found = hsd.scaled(
            problem, hsd.RATE, hsd.drift_solution, solution.powers, KINK_STEP
        ).solution
        # If HSD ends just below the powers that it started from, they are as good as its own.
        residual = jnp.maximum(found.residual, 1 - found.sum_rate / solution.sum_rate)
        sound = found.status != Status.NUMERICAL_FAILURE
        gains = sound & (found.sum_rate > solution.sum_rate)
        best = select(gains, found, solution)
        residual = jnp.where(sound, residual, solution.residual)
        return Fallback(~state.pending, best._replace(residual=residual))

    # Unlike a `cond`, a loop is skipped under `vmap` too if no drop needs it.
    stalled = solution.status == Status.ITERATION_LIMIT
    return lax.while_loop(
        lambda state: state.pending, descend, Fallback(stalled, solution)
    ).solution


def _tangent(problem: GeneralProblem, powers: Array) -> Problem:
    # Roots and norms have no derivative at zero.
    powers = jnp.maximum(powers, optimality.floor(powers.dtype))
    interference, coupling = problem.interference(powers), jax.jacfwd(problem.interference)(powers)
    coupling = jnp.maximum(coupling, 0)
    noise = jnp.maximum(
        interference - coupling @ powers, jnp.finfo(powers.dtype).eps * interference
    )
    return Problem(
        coupling, noise, problem.p_max, jax.grad(problem.norm)(powers)[None], problem.weights
    )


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
