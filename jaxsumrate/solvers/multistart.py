"""The default solver: many cheap starts, a search from the best, and then Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.linalg import largest
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint, cross_coupling, kkt_residual, tolerance
from jaxsumrate.solvers import barrier, newton, switching, warm_up
from jaxsumrate.solvers.solution import Solution, make_solution
from jaxsumrate.trees import select, take

# Warm-up steps for each user before a plain problem goes to Newton's method, whose steps cost far
# more. Half a step was the quickest in total, from 16 to 256 users.
SETTLING_STEPS = 0.5


class Effort(NamedTuple):
    """How hard the global optimum is looked for.

    Attributes:
        starts: at most, beyond `switching.FEW_USERS`.
        steps: of the warm-up, for each start.
        switches: at most, in a round of the search.
        crossover: whether the best start takes over parts of the first two, at N³ work.
    """

    starts: int
    steps: int
    switches: int
    crossover: bool


def effort(objective: Objective) -> Effort:
    """The table of tuned efforts, by size.

    A warm-up step costs N (N + K) for N users and K budgets, so larger problems get fewer. More
    gained little on the problems of `experiments/benchmarks/global_optima.py`.
    """
    budgets, users = objective.problem.budgets.shape
    if users <= 4 and objective.is_plain:
        return Effort(starts=32, steps=20, switches=64, crossover=False)
    if users <= 12:
        return Effort(starts=32, steps=40, switches=64, crossover=users > switching.FEW_USERS)
    if budgets > 32:
        return Effort(starts=4, steps=16, switches=7, crossover=False)
    if users <= 64:
        return Effort(starts=32, steps=20, switches=64, crossover=True)
    if users <= 128 and objective.is_plain:
        return Effort(starts=32, steps=20, switches=31, crossover=True)
    if objective.is_plain:
        return Effort(starts=32, steps=12, switches=15, crossover=False)
    # The interior-point method takes longer here, which leaves room for a wider search.
    return Effort(starts=32, steps=40, switches=95, crossover=users <= 256)


def best_kkt_point(objective: Objective, start: Array | None = None) -> KktPoint:
    """Feasible powers and the multipliers there, from the usual starts or from `start`."""
    scaled = objective.normalised()
    found = search(scaled, None if start is None else start / objective.unit)
    return _in_own_units(objective, _finish(scaled, found))


def polish(objective: Objective, powers: Array) -> KktPoint:
    """The KKT point above feasible `powers`, with no search."""
    scaled = objective.normalised()
    return _in_own_units(objective, _finish(scaled, warm_up.init(scaled, powers / objective.unit)))


def best_of(objective: Objective, starts: Array) -> Array:
    """The best feasible powers among `[count, N]` starts, before and after a warm-up."""
    shares = jnp.nan_to_num(starts / objective.unit[None])
    best, _ = _best_start(objective.normalised(), shares, shares)
    return objective.denormalised(best.powers)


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
        ratios = _interference_to_noise(objective)
        # The others are quiet enough for those who are on to hear them below the noise.
        starts = jnp.where(patterns > 0, 1, warm_up.QUIET / jnp.maximum(patterns @ ratios, 1))
        best, warmed = _best_start(objective, patterns, starts)
        if effort(objective).crossover:
            neighbours = _conflicts(objective) | jnp.eye(len(ratios), dtype=bool)
            best = switching.crossover(objective, best, warmed[:2], neighbours)
    else:
        given = warm_up.init(objective, start)
        audible = jnp.maximum(given.powers, warm_up.quiet_powers(objective, given))
        best, _ = _best_start(objective, start[None], audible[None])
    return switching.improve(objective, best, effort(objective).switches)


def kkt_solution(objective: Objective, point: KktPoint) -> Solution:
    """The solution at feasible powers, held to the tolerance of Newton's method."""
    fixed, (powers, multipliers) = lax.stop_gradient((objective, point))
    value = fixed.utility(fixed.sinr(powers))
    residual = kkt_residual(fixed.constrained(powers), powers, multipliers, value)
    return make_solution(objective.problem, point.powers, residual, tolerance(powers.dtype))


def _best_start(objective: Objective, given: Array, starts: Array) -> tuple[warm_up.State, Array]:
    """Warms up each of `starts`, and compares them with the powers `given` as they are.

    Returns:
        The best of all, and the powers that each start led to.
    """

    def warmed(start: Array) -> tuple[warm_up.State, Array]:
        state = warm_up.run(objective, warm_up.init(objective, start), effort(objective).steps)
        return warm_up.scored(objective, state)

    states, values = jax.vmap(warmed)(starts)
    best = take(states, jnp.argmax(values))
    given = jax.vmap(objective.feasible)(given)
    powers = given[jnp.argmax(jnp.nan_to_num(jax.vmap(objective.value)(given)))]
    is_better = objective.value(powers) > values.max()
    as_given = warm_up.moved(objective, best, powers)
    return select(is_better, as_given, best), states.powers


def _patterns(objective: Objective) -> Array:
    """Who is on in each start.

    The first has everyone on, and the second those who are in conflict with no stronger user. Each
    of the others has one of the strongest users alone.
    """
    problem, count = objective.problem, effort(objective).starts - 2
    users, dtype = len(problem.noise), problem.noise.dtype
    if users <= switching.FEW_USERS:
        return _every_pattern(objective)
    solo = problem.weights * jnp.log1p(problem.solo_sinr())
    dominant = ~(_conflicts(objective) & (solo[None] > solo[:, None])).any(axis=1)
    leaders = lax.top_k(solo, count)[1] if users > count else jnp.arange(users)
    alone = leaders[:, None] == jnp.arange(users)[None]
    return jnp.vstack([jnp.ones(users, bool), dominant, alone]).astype(dtype)


def _every_pattern(objective: Objective) -> Array:
    users = len(objective.problem.noise)
    on = np.arange(1, 2**users)[:, None] >> np.arange(users) & 1
    return jnp.asarray(on, objective.problem.noise.dtype)


def _interference_to_noise(objective: Objective) -> Array:
    """Each receiver's interference from each other user at full power, over its noise."""
    return cross_coupling(objective.problem) / objective.problem.noise[:, None]


def _conflicts(objective: Objective) -> Array:
    """The conflict graph: the pairs of users of whom one hears the other above its noise."""
    return jnp.maximum(_interference_to_noise(objective), _interference_to_noise(objective).T) > 1


def _finish(objective: Objective, state: warm_up.State) -> KktPoint:
    """Newton's method: projected if there are only per-user limits, and else with a barrier."""
    if not objective.is_plain:
        return barrier.maximise(objective, KktPoint(state.powers, state.multipliers))
    settled = warm_up.run(objective, state, int(SETTLING_STEPS * len(state.powers))).powers
    gains = objective.value(settled) > objective.value(state.powers)
    start = jnp.where(gains, settled, state.powers)
    return KktPoint(newton.maximise(objective.problem, start), state.multipliers)


def _in_own_units(objective: Objective, point: KktPoint) -> KktPoint:
    multipliers = point.multipliers * largest(objective.problem.weights)
    return KktPoint(objective.denormalised(point.powers), multipliers)
