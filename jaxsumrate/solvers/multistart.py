"""The default solver: many cheap starts, a search from the best, and then Newton's method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.linalg import largest
from jaxsumrate.solvers import barrier, newton, switching, warm_up
from jaxsumrate.solvers.objective import Objective
from jaxsumrate.solvers.optimality import KktPoint, cross_coupling, kkt_residual, tolerance
from jaxsumrate.solvers.solution import Solution, make_solution

# Up to this many users, every pattern of users on and off is a start.
FEW_USERS = 6
# Warm-up steps for each user before a plain problem goes to Newton's method. One Newton step costs
# about as much as N of them, and they save several.
SETTLING_STEPS = 2


class Effort(NamedTuple):
    """How many starts there are, their warm-up steps, and the switches in a round of the search."""

    starts: int
    steps: int
    switches: int


def effort(objective: Objective) -> Effort:
    """A warm-up step costs N (N + K), so larger problems get fewer. More gained little."""
    budgets, users = objective.problem.budgets.shape
    if users <= 12:
        return Effort(starts=32, steps=40, switches=64)
    if budgets > 32:
        return Effort(starts=4, steps=20, switches=7)
    return Effort(32, 20, 64) if users <= 64 else Effort(8, 20, 31)


def best_kkt_point(objective: Objective, start: Array | None = None) -> KktPoint:
    """Feasible powers and the multipliers there, from the usual starts or from `start`."""
    scaled = objective.normalised()
    found = search(scaled, None if start is None else start / objective.unit)
    return _in_own_units(objective, _climb(scaled, found))


def polish(objective: Objective, powers: Array) -> KktPoint:
    """The KKT point above feasible `powers`, with no search."""
    scaled = objective.normalised()
    return _in_own_units(objective, _climb(scaled, warm_up.init(scaled, powers / objective.unit)))


def most_promising(objective: Objective, starts: Array) -> Array:
    """The best feasible powers among `[count, N]` starts, before and after a warm-up."""
    shares = jnp.nan_to_num(starts / objective.unit[None])
    best = _best_start(objective.normalised(), shares, shares)
    return objective.capped(objective.feasible(best.powers * objective.unit))


def search(objective: Objective, start: Array | None) -> warm_up.State:
    """Powers near the best local optimum that it finds, for a `normalised` objective."""
    if start is None:
        patterns = _patterns(objective)
        heard = _heard(objective)
        # The others are quiet enough for those who are on to hear them below the noise.
        starts = jnp.where(patterns > 0, 1, warm_up.QUIET / jnp.maximum(patterns @ heard, 1))
        best = _best_start(objective, patterns, starts)
    else:
        given = warm_up.init(objective, start)
        audible = jnp.maximum(given.powers, warm_up.quiet(objective, given))
        best = _best_start(objective, start[None], audible[None])
    return switching.improve(objective, best, effort(objective).switches)


def kkt_solution(objective: Objective, point: KktPoint) -> Solution:
    """The solution at feasible powers, held to the tolerance of Newton's method."""
    fixed, (powers, prices) = lax.stop_gradient((objective, point))
    value = fixed.utility(fixed.sinr(powers))
    residual = kkt_residual(fixed.constrained(powers), powers, prices, value)
    return make_solution(objective.problem, point.powers, residual, tolerance(powers.dtype))


def _best_start(objective: Objective, given: Array, starts: Array) -> warm_up.State:
    """The best of `starts` after a warm-up, unless one of `given` is better as it is."""

    def warmed(start: Array) -> tuple[warm_up.State, Array]:
        state = warm_up.run(objective, warm_up.init(objective, start), effort(objective).steps)
        return warm_up.scored(objective, state)

    states, values = jax.vmap(warmed)(starts)
    best = jax.tree.map(lambda field: field[jnp.argmax(values)], states)
    given = jax.vmap(objective.feasible)(given)
    powers = given[jnp.argmax(jnp.nan_to_num(jax.vmap(objective.value)(given)))]
    is_better = objective.value(powers) > values.max()
    as_given = warm_up.moved(objective, best, powers)
    return jax.tree.map(functools.partial(jnp.where, is_better), as_given, best)


def _patterns(objective: Objective) -> Array:
    """Who is on in each start: all, those with no stronger rival, and the strongest each alone."""
    problem, count = objective.problem, effort(objective).starts - 2
    users, dtype = len(problem.noise), problem.noise.dtype
    if users <= FEW_USERS:
        return jnp.asarray(np.arange(1, 2**users)[:, None] >> np.arange(users) & 1, dtype)
    solo = problem.weights * jnp.log1p(problem.solo_sinr())
    rivals = (_heard(objective) > 1) | (_heard(objective).T > 1)
    unrivalled = ~(rivals & (solo[None] > solo[:, None])).any(axis=1)
    leaders = lax.top_k(solo, count)[1] if users > count else jnp.arange(users)
    alone = leaders[:, None] == jnp.arange(users)[None]
    return jnp.vstack([jnp.ones(users, bool), unrivalled, alone]).astype(dtype)


def _heard(objective: Objective) -> Array:
    """Each receiver's interference from each other user at full power, over its noise."""
    return cross_coupling(objective.problem) / objective.problem.noise[:, None]


def _climb(objective: Objective, state: warm_up.State) -> KktPoint:
    if not objective.is_plain:
        return barrier.climb(objective, KktPoint(state.powers, state.prices))
    settled = warm_up.run(objective, state, SETTLING_STEPS * len(state.powers)).powers
    start = jnp.where(
        objective.value(settled) > objective.value(state.powers), settled, state.powers
    )
    return KktPoint(newton.climb(objective.problem, start), state.prices)


def _in_own_units(objective: Objective, point: KktPoint) -> KktPoint:
    powers = objective.capped(objective.feasible(point.powers * objective.unit))
    return KktPoint(powers, point.prices * largest(objective.problem.weights))
