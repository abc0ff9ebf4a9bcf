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

# Warm-up steps for each user before a plain problem goes to Newton's method, whose steps cost far
# more. Half a step was the quickest in total, from 16 to 256 users.
SETTLING_STEPS = 0.5


class Effort(NamedTuple):
    """How hard the global optimum is looked for.

    Attributes:
        starts: at most, beyond `switching.FEW_USERS`.
        steps: of the warm-up, for each start.
        switches: at most, in a round of the search.
        crosses: whether the best start takes over parts of the first two, at N³ work.
    """

    starts: int
    steps: int
    switches: int
    crosses: bool


def effort(objective: Objective) -> Effort:
    """A warm-up step costs N (N + K), so larger problems get fewer. More gained little."""
    budgets, users = objective.problem.budgets.shape
    if users <= 4 and objective.is_plain:
        return Effort(starts=32, steps=20, switches=64, crosses=False)
    if users <= 12:
        return Effort(starts=32, steps=40, switches=64, crosses=users > switching.FEW_USERS)
    if budgets > 32:
        return Effort(starts=4, steps=16, switches=7, crosses=False)
    if users <= 64:
        return Effort(starts=32, steps=20, switches=64, crosses=True)
    if objective.is_plain:
        return Effort(32, 20, 31, True) if users <= 128 else Effort(32, 12, 15, False)
    # The interior-point method takes longer here, which leaves room for a wider search.
    return Effort(starts=32, steps=40, switches=95, crosses=users <= 256)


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
    best, _ = _best_start(objective.normalised(), shares, shares)
    return objective.capped(objective.feasible(best.powers * objective.unit))


def search(objective: Objective, start: Array | None, exhaustive: bool = False) -> warm_up.State:
    """Powers near the best local optimum that it finds, for a `normalised` objective.

    If `exhaustive`, the best of all 2ᴺ patterns of users on and off is one more start.
    """
    if start is None:
        patterns = _patterns(objective)
        if exhaustive:
            every = jax.vmap(objective.feasible)(_every_pattern(objective))
            chosen = every[jnp.nanargmax(jax.vmap(objective.value)(every))] > 0
            patterns = jnp.vstack([patterns, chosen])
        heard = _heard(objective)
        # The others are quiet enough for those who are on to hear them below the noise.
        starts = jnp.where(patterns > 0, 1, warm_up.QUIET / jnp.maximum(patterns @ heard, 1))
        best, warmed = _best_start(objective, patterns, starts)
        if effort(objective).crosses:
            neighbours = _rivals(objective) | jnp.eye(len(heard), dtype=bool)
            best = switching.crossed(objective, best, warmed[:2], neighbours)
    else:
        given = warm_up.init(objective, start)
        audible = jnp.maximum(given.powers, warm_up.quiet(objective, given))
        best, _ = _best_start(objective, start[None], audible[None])
    return switching.improve(objective, best, effort(objective).switches)


def kkt_solution(objective: Objective, point: KktPoint) -> Solution:
    """The solution at feasible powers, held to the tolerance of Newton's method."""
    fixed, (powers, prices) = lax.stop_gradient((objective, point))
    value = fixed.utility(fixed.sinr(powers))
    residual = kkt_residual(fixed.constrained(powers), powers, prices, value)
    return make_solution(objective.problem, point.powers, residual, tolerance(powers.dtype))


def _best_start(objective: Objective, given: Array, starts: Array) -> tuple[warm_up.State, Array]:
    """The best of `given` as they are and of `starts` after a warm-up, and all of the latter."""

    def warmed(start: Array) -> tuple[warm_up.State, Array]:
        state = warm_up.run(objective, warm_up.init(objective, start), effort(objective).steps)
        return warm_up.scored(objective, state)

    states, values = jax.vmap(warmed)(starts)
    best = jax.tree.map(lambda field: field[jnp.argmax(values)], states)
    given = jax.vmap(objective.feasible)(given)
    powers = given[jnp.argmax(jnp.nan_to_num(jax.vmap(objective.value)(given)))]
    is_better = objective.value(powers) > values.max()
    as_given = warm_up.moved(objective, best, powers)
    return jax.tree.map(functools.partial(jnp.where, is_better), as_given, best), states.powers


def _patterns(objective: Objective) -> Array:
    """Who is on in each start: all, those with no stronger rival, and the strongest each alone."""
    problem, count = objective.problem, effort(objective).starts - 2
    users, dtype = len(problem.noise), problem.noise.dtype
    if users <= switching.FEW_USERS:
        return _every_pattern(objective)
    solo = problem.weights * jnp.log1p(problem.solo_sinr())
    unrivalled = ~(_rivals(objective) & (solo[None] > solo[:, None])).any(axis=1)
    leaders = lax.top_k(solo, count)[1] if users > count else jnp.arange(users)
    alone = leaders[:, None] == jnp.arange(users)[None]
    return jnp.vstack([jnp.ones(users, bool), unrivalled, alone]).astype(dtype)


def _every_pattern(objective: Objective) -> Array:
    users = len(objective.problem.noise)
    on = np.arange(1, 2**users)[:, None] >> np.arange(users) & 1
    return jnp.asarray(on, objective.problem.noise.dtype)


def _heard(objective: Objective) -> Array:
    """Each receiver's interference from each other user at full power, over its noise."""
    return cross_coupling(objective.problem) / objective.problem.noise[:, None]


def _rivals(objective: Objective) -> Array:
    """The pairs of users of whom one hears the other above its noise."""
    return jnp.maximum(_heard(objective), _heard(objective).T) > 1


def _climb(objective: Objective, state: warm_up.State) -> KktPoint:
    if not objective.is_plain:
        return barrier.climb(objective, KktPoint(state.powers, state.prices))
    settled = warm_up.run(objective, state, int(SETTLING_STEPS * len(state.powers))).powers
    gains = objective.value(settled) > objective.value(state.powers)
    start = jnp.where(gains, settled, state.powers)
    return KktPoint(newton.climb(objective.problem, start), state.prices)


def _in_own_units(objective: Objective, point: KktPoint) -> KktPoint:
    powers = objective.capped(objective.feasible(point.powers * objective.unit))
    return KktPoint(powers, point.prices * largest(objective.problem.weights))
