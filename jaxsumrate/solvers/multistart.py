"""The default solver: many cheap starts, a search from the best, and then Newton's method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.linalg import largest
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint, cross_coupling, kkt_residual, tolerance
from jaxsumrate.solvers import barrier, switching, warm_up
from jaxsumrate.solvers.solution import Solution, make_solution
from jaxsumrate.solvers.switching import FEW_USERS, Plan
from jaxsumrate.trees import select


def plan_for(objective: Objective) -> Plan:
    """The table of tuned plans.

    A warm-up step costs N (N + K) for N users and K budgets, so larger problems get fewer. More
    gained little on the problems of `experiments/benchmarks/global_optima.py`.
    """
    budgets, users = objective.problem.budgets.shape
    is_plain = not budgets and objective.max_sinr is None and type(objective) is Objective
    if objective.is_concave:
        return Plan(width=2, starts=2, start_steps=40, patience=0, crossover=False)
    if users <= FEW_USERS:
        steps = 20 if is_plain and users <= 4 else 40
        plan = Plan(2 * users + 1, starts=2**users - 1, start_steps=steps, crossover=False)
    elif budgets > max(32, 2 * users):
        plan = Plan(width=8, starts=8, start_steps=16, crossover=False)
    elif users <= 32:
        plan = Plan(users + 2, starts=users + 2, start_steps=40 if users <= 12 else 20)
    elif users <= 64:
        plan = Plan(users // 2 + 2, starts=32, start_steps=20, patience=2)
    elif not is_plain:
        plan = Plan(width=33, starts=33, start_steps=40, patience=3, crossover=users <= 256)
    elif users <= 128:
        plan = Plan(width=32, starts=32, start_steps=20, settling=users // 2)
    else:
        plan = Plan(width=16, starts=32, start_steps=12, crossover=False, settling=users // 2)
    if objective.max_sinr is None:
        return plan
    # Under caps the warm-up is slower to settle, and there are more local optima.
    return plan._replace(start_steps=60, switch_steps=48, runs=2 if FEW_USERS < users <= 32 else 1)


def best_kkt_point(
    objective: Objective, start: Array | None = None, hint: Array | None = None, effort: int = 1
) -> KktPoint:
    """Feasible powers and the multipliers there, from the usual starts and `hint`, or `start`."""
    start, hint = jax.tree.map(lambda powers: powers / objective.unit, (start, hint))
    found = search(objective.normalised(), start, hint, effort, barrier.maximise)
    return _in_own_units(objective, found)


def polish(objective: Objective, powers: Array) -> KktPoint:
    """The KKT point above feasible `powers`, with no search."""
    scaled = objective.normalised()
    state = warm_up.init(scaled, powers / objective.unit)
    found = barrier.maximise(scaled, KktPoint(state.powers, state.multipliers))
    return _in_own_units(objective, found)


def best_of(objective: Objective, starts: Array) -> Array:
    """The best feasible powers among `[count, N]` starts, before and after a warm-up."""
    scaled, steps = objective.normalised(), plan_for(objective).start_steps
    shares = jnp.nan_to_num(starts / objective.unit[None])
    warmed = jax.vmap(lambda p: warm_up.run(scaled, warm_up.init(scaled, p), steps)[0].powers)
    found = jax.vmap(scaled.feasible)(jnp.vstack([warmed(shares), shares]))
    best = found[jnp.nanargmax(jax.vmap(scaled.value)(found))]
    return objective.capped(objective.feasible(best * objective.unit))


def search(
    objective: Objective,
    start: Array | None,
    hint: Array | None,
    effort: int,
    finish: Callable[[Objective, KktPoint], KktPoint],
) -> KktPoint:
    """The best of some searches, each with its `finish`, for a `normalised` objective."""
    plan, problem = plan_for(objective), objective.problem
    ratios = cross_coupling(problem) / problem.noise[:, None]
    # The pairs of users of whom one hears the other at full power above its noise.
    conflicts = jnp.maximum(ratios, ratios.T) > 1
    neighbours = conflicts | jnp.eye(len(ratios), dtype=bool)

    def audible(patterns: Array) -> Array:
        """Those who are off become so quiet that the others hear them below the noise."""
        return jnp.maximum(patterns, warm_up.QUIET / jnp.maximum(patterns @ ratios, 1))

    if start is None:
        given = _patterns(objective, plan, conflicts)
        given = given if hint is None else jnp.vstack([given, hint])
        starts = audible(given)
    else:
        state, plan = warm_up.init(objective, start), plan._replace(crossover=False, runs=1)
        given = start[None]
        starts = jnp.maximum(state.powers, warm_up.quiet_powers(objective, state))[None]

    def once(given: Array, starts: Array) -> KktPoint:
        state = switching.run(objective, plan, starts, given, neighbours)
        return finish(objective, KktPoint(state.powers, state.multipliers))

    if effort * plan.runs == 1 or objective.is_concave:
        return once(given, starts)

    def again(count: Array, best: KktPoint) -> KktPoint:
        first, second = jax.random.split(jax.random.key(count))
        on = jax.random.uniform(first, starts.shape) < jax.random.uniform(second) ** 2
        drawn = on.astype(starts.dtype)
        found = once(*select(count == 0, (given, starts), (drawn, audible(drawn))))
        gains = objective.value(found.powers) > objective.value(best.powers)
        return select((count == 0) | gains, found, best)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(once, given, starts))
    return lax.fori_loop(0, effort * plan.runs, again, nothing)


def kkt_solution(objective: Objective, point: KktPoint) -> Solution:
    """The solution at feasible powers, held to the tolerance of Newton's method."""
    fixed, here = lax.stop_gradient((objective, point))
    problem, size = fixed.constrained(here.powers), fixed.size(here.powers)
    residual = kkt_residual(problem, here, fixed.marginals(problem, here.powers), size)
    return make_solution(objective.problem, point.powers, residual, tolerance(size.dtype))


def every_pattern(objective: Objective) -> Array:
    """All ways for some of the users to be at full power, and the others off."""
    users = len(objective.problem.noise)
    on = np.arange(1, 2**users)[:, None] >> np.arange(users) & 1
    return jnp.asarray(on, objective.problem.noise.dtype)


def _patterns(objective: Objective, plan: Plan, conflicts: Array) -> Array:
    """Who is on in each start.

    The first has everyone on, and the second those who are in conflict with no stronger user. Each
    of the others has one of the strongest users alone.
    """
    problem, users, count = objective.problem, len(conflicts), plan.starts - 2
    if users <= FEW_USERS and not objective.is_concave:
        return every_pattern(objective)
    solo = problem.weights * jnp.log1p(problem.solo_sinr())
    dominant = ~(conflicts & (solo[None] > solo[:, None])).any(axis=1)
    leaders = lax.top_k(solo, count)[1] if users > count else jnp.arange(users)
    alone = leaders[:, None] == jnp.arange(users)[None]
    return jnp.vstack([jnp.ones(users, bool), dominant, alone]).astype(solo.dtype)


def _in_own_units(objective: Objective, point: KktPoint) -> KktPoint:
    powers = objective.capped(objective.feasible(point.powers * objective.unit))
    return KktPoint(powers, point.multipliers * largest(objective.problem.weights))
