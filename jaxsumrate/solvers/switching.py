"""A local search that switches one user on or off at a time, and lets the others adapt.

No single start gets every part of a large network right. This search mends the parts one by one.
Objectives must be `normalised`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import diagonal, vecmat
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import cross_coupling
from jaxsumrate.solvers import warm_up
from jaxsumrate.trees import select, take

# Up to this many users form a single part, and every pattern of them on and off is a start.
FEW_USERS = 6
# Warm-up steps after a switch. The user is held for half, or it would switch straight back.
STEPS = 16
# Among a few users, each is also tried at this share of its power: some optima have a user
# between its limits, whom neither end leads to.
TURNED_DOWN = 0.25
# A switch has gained if it adds this share of a user's mean rate. Less is the warm-up's error.
LEAST_GAIN = 1e-4
# A switch has moved the users whose rate changed by this share of the largest change.
MOVED = 0.1
# The search ends after trying each user about this often. It rarely needs more than three.
MAX_SWEEPS = 8


class Search(NamedTuple):
    """The best state so far, how often each user was tried, and whether the last round gained."""

    incumbent: warm_up.State
    tries: Array
    gained: Array


class Merger(NamedTuple):
    """The candidates that wait to be merged, the state that they merge into, and its value."""

    waiting: Array
    state: warm_up.State
    value: Array


def improve(objective: Objective, start: warm_up.State, width: int) -> warm_up.State:
    """Tries `width` users in a round, the most promising first, until a round gains nothing."""
    users = len(start.powers)

    def goes_on(search: Search) -> Array:
        return search.gained & (search.tries.min() < MAX_SWEEPS)

    def next_round(search: Search) -> Search:
        incumbent, tries, _ = search
        block, targets = jnp.arange(users), _switched_powers(objective, incumbent)
        if width < users:
            block = jnp.lexsort((-_estimated_gains(objective, incumbent, targets), tries))[:width]
            targets = targets[block]
        elif users <= FEW_USERS:
            block, targets = jnp.tile(block, 2), jnp.append(targets, TURNED_DOWN * incumbent.powers)
        incumbent, gained = _round(objective, incumbent, block, targets)
        return Search(incumbent, tries.at[block].add(1), gained)

    first = Search(start, jnp.zeros(users, int), jnp.array(True))
    return lax.while_loop(goes_on, next_round, first).incumbent


def crossover(
    objective: Objective, incumbent: warm_up.State, others: Array, neighbours: Array
) -> warm_up.State:
    """Takes over each user's whole neighbourhood from any of `[count, N]` powers, where that gains.

    Single switches cannot get from all of a group being on to one being alone, or back.
    """
    powers = jnp.repeat(others, len(neighbours), axis=0)
    parts = jnp.tile(neighbours, (len(others), 1))
    mixed = jax.vmap(objective.feasible)(jnp.where(parts, powers, incumbent.powers[None]))
    values, value = jax.vmap(objective.value)(mixed), objective.value(incumbent.powers)
    first = Merger(values > value * (1 + LEAST_GAIN / len(neighbours)), incumbent, value)
    return _merged(objective, first, powers, parts, values).state


def _round(
    objective: Objective, incumbent: warm_up.State, block: Array, targets: Array
) -> tuple[warm_up.State, Array]:
    """Tries a switch for each user in `block`, and takes the best.

    Others may have gained in another part of the network. The users that those moved are merged in.
    """
    # Row 0 switches nobody, so that what a few more steps gain is not put down to a switch.
    switch = functools.partial(_switched, objective, incumbent)
    found, values = jax.vmap(switch)(jnp.append(-1, block), jnp.pad(targets, (1, 0)))
    rates = jnp.log1p(jax.vmap(objective.sinr)(found.powers))
    changes = jnp.abs(rates - rates[:1])
    gains = (values > values[0] * (1 + LEAST_GAIN / rates.shape[1])) & (
        changes.max(1) > MOVED * rates[0].mean()
    )

    best = jnp.argmax(values)
    merger = Merger(gains.at[best].set(False), *take((found, values), best))
    if len(incumbent.powers) > FEW_USERS:
        moved = changes > MOVED * changes.max(axis=1, keepdims=True)
        merger = _merged(objective, merger, found.powers, moved, values)
    is_better = merger.value >= objective.value(incumbent.powers)
    kept = select(is_better, merger.state, incumbent)
    return kept, gains.any() & is_better


def _merged(
    objective: Objective, first: Merger, powers: Array, parts: Array, values: Array
) -> Merger:
    """Takes from each waiting row of `powers` its part of the users, if that gains; best first."""

    def merge(merger: Merger) -> Merger:
        row = jnp.argmax(jnp.where(merger.waiting, values, -jnp.inf))
        mixed = jnp.where(parts[row], powers[row], merger.state.powers)
        trial = warm_up.scored(objective, warm_up.moved(objective, merger.state, mixed))
        state, value = select(trial[1] > merger.value, trial, (merger.state, merger.value))
        return Merger(merger.waiting.at[row].set(False), state, value)

    return lax.while_loop(lambda merger: merger.waiting.any(), merge, first)


def _switched(
    objective: Objective, incumbent: warm_up.State, user: Array, target: Array
) -> tuple[warm_up.State, Array]:
    """Where the warm-up leads after setting `user` to `target`, and the value there."""
    chosen, quiet = (
        jnp.arange(len(incumbent.powers)) == user,
        warm_up.quiet_powers(objective, incumbent),
    )
    powers = jnp.where(chosen, target, jnp.maximum(incumbent.powers, quiet))
    start = warm_up.moved(objective, incumbent, powers)
    return warm_up.scored(objective, warm_up.run(objective, start, STEPS, chosen))


def _switched_powers(objective: Objective, state: warm_up.State) -> Array:
    """Each user's power once switched: quiet, or as loud as the budgets' multipliers allow."""
    weights, quiet = objective.tangent(state.powers).weights, warm_up.quiet_powers(objective, state)
    loud = jnp.where(state.costs > weights, weights / state.costs, 1)
    return jnp.where(state.powers > jnp.sqrt(quiet * loud), quiet, loud)


def _estimated_gains(objective: Objective, state: warm_up.State, targets: Array) -> Array:
    """What each switch would gain if nobody adapted.

    A user who comes on is taken to be undisturbed, since its neighbours may well make room.
    """
    problem, powers = objective.tangent(state.powers), state.powers
    interference = problem.interference(powers)
    disturbed = interference[:, None] + cross_coupling(problem) * (targets - powers)[None]
    rates = jnp.log1p(powers[:, None] / jnp.maximum(disturbed, problem.noise[:, None]))
    undisturbed = problem.noise + diagonal(problem.coupling) * targets
    own = jnp.log1p(targets / jnp.where(targets > powers, undisturbed, interference))
    rates = jnp.where(jnp.eye(len(powers), dtype=bool), own[None], rates)
    return vecmat(problem.weights, rates) - state.costs * (targets - powers)
