"""The search for the right local optimum, in rounds that all run one compiled warm-up.

A round makes a batch of trials, each of which gives some users other powers: all of them (a start),
one user's neighbourhood (a crossover), or one user (a switch). No single start gets every part of a
large network right, and the other two mend the parts. Objectives must be `normalised`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.linalg import diagonal, vecmat
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import cross_coupling
from jaxsumrate.solvers import warm_up
from jaxsumrate.trees import select, take

# Up to this many users form a single part, and every pattern of them on and off is a start.
FEW_USERS = 6
# Among a few users, each is also tried at this share of its power: some optima have a user
# between its limits, whom neither end leads to.
TURNED_DOWN = 0.25
# A trial has gained if it adds this share of a user's mean rate. Less is the warm-up's error.
LEAST_GAIN = 1e-4
# A trial has moved the users whose rate changed by this share of the largest change.
MOVED = 0.1
# The search ends after trying each user about this often. It rarely needs more than three.
MAX_SWEEPS = 8


class Plan(NamedTuple):
    """How hard the global optimum is looked for.

    Attributes:
        width: trials in a round.
        starts: at least.
        start_steps: of the warm-up after a start.
        switch_steps: likewise. The user is held for half, or it would switch straight back.
        patience: rounds of switches in a row that may gain nothing.
        crossover: whether the best start takes over parts of the first two, at N³ work.
        settling: warm-up steps for the winner, which save far dearer steps of Newton's method.
        runs: of the whole search, for each unit of `effort`.
    """

    width: int
    starts: int
    start_steps: int
    switch_steps: int = 16
    patience: int = 1
    crossover: bool = True
    settling: int = 0
    runs: int = 1


class Search(NamedTuple):
    """The best state and its value, where the first starts led, and how often each user was tried.

    `chances` counts the rounds that may still gain nothing.
    """

    state: warm_up.State
    value: Array
    donors: Array
    tries: Array
    chances: Array


class Stage(NamedTuple):
    """Rounds of one kind. Unless it switches, trial i takes one of the `parts` from a `source`."""

    sources: Any
    parts: Any
    steps: Any = 0
    patience: Any = 1
    switches: Any = False


def run(
    objective: Objective, plan: Plan, starts: Array, given: Array, neighbours: Array
) -> warm_up.State:
    """The best that it finds from `[count, N]` starts. The powers `given` compete as they are."""
    users = len(neighbours)
    # Each user's neighbourhood, then nobody, and then everyone.
    all_parts = jnp.vstack([neighbours, np.zeros(users, bool), np.ones(users, bool)])

    def run_stage(search: Search, stage: Stage) -> tuple[Search, None]:
        parts, sources = all_parts[stage.parts], jnp.vstack([starts, given, search.donors])
        prepared = jnp.where(parts, sources[stage.sources], search.state.powers[None]), parts
        is_start = (stage.steps > 0) & ~stage.switches

        def switched(search: Search) -> tuple[Array, Array]:
            return _switches(objective, search, plan.width)

        def next_round(search: Search) -> Search:
            powers, parts = lax.cond(stage.switches, switched, lambda _: prepared, search)
            trials = lax.cond(
                is_start,
                jax.vmap(lambda row: warm_up.init(objective, row)),
                jax.vmap(lambda row: warm_up.moved(objective, search.state, row)),
                powers,
            )
            held = parts & stage.switches
            warm = jax.vmap(warm_up.run, (None, 0, None, 0))
            found, values = warm(objective, trials, stage.steps, held)
            state, value, gained = _merged(objective, found, values, parts)
            is_better = value >= search.value
            return Search(
                *select(is_better, (state, value), (search.state, search.value)),
                jnp.where(search.value == -jnp.inf, found.powers[:2], search.donors),
                search.tries + held.any(axis=0),
                jnp.where(stage.switches & gained & is_better, stage.patience, search.chances - 1),
            )

        def goes_on(search: Search) -> Array:
            return (search.chances > 0) & (search.tries.min() < MAX_SWEEPS)

        return lax.while_loop(goes_on, next_round, search._replace(chances=stage.patience)), None

    state = jax.tree.map(jnp.zeros_like, warm_up.init(objective, starts[0]))
    worst, donors = jnp.array(-jnp.inf, starts.dtype), jnp.zeros((2, users), starts.dtype)
    first = Search(state, worst, donors, jnp.zeros(users, int), jnp.array(0))
    stages = jax.tree.map(lambda *rows: np.array(rows), *_stages(plan, len(starts), users))
    state, value, *_ = lax.scan(run_stage, first, stages)[0]
    if not plan.settling:
        return state
    settled, reached = warm_up.run(objective, state, plan.settling)
    return select(reached > value, settled, state)


def _stages(plan: Plan, count: int, users: int) -> list[Stage]:
    """The starts, the powers as given, the crossovers and the switches."""
    rows, everyone = np.arange(plan.width), np.full(plan.width, users + 1)
    batches = [(first + rows) % count for first in range(0, count, plan.width)]
    stages = [Stage(batch, everyone, plan.start_steps) for batch in batches]
    stages += [Stage(count + batch, everyone) for batch in batches]
    for first in range(0, 2 * users * plan.crossover, plan.width - 1):
        donors, centres = np.divmod((first + rows - 1) % (2 * users), users)
        stages.append(Stage(2 * count + donors, np.where(rows, centres, users)))
    return [*stages, Stage(rows * 0, everyone, plan.switch_steps, plan.patience, switches=True)]


def _merged(
    objective: Objective, found: warm_up.State, values: Array, parts: Array
) -> tuple[warm_up.State, Array, Array]:
    """The best trial, with the users that others moved if that gains; and whether any has gained.

    That is measured against a first trial that changes nobody, so that what a few more steps add
    is not put down to a switch. Starts have no such trial, and are not merged.
    """
    rates = jnp.log1p(jax.vmap(objective.sinr)(found.powers))
    changes, best = jnp.abs(rates - rates[:1]), jnp.argmax(values)
    least = values[0] + LEAST_GAIN * objective.size(found.powers[0]) / rates.shape[1]
    gains = ~parts[0].any() & (values > least) & (changes.max(axis=1) > MOVED * rates[0].mean())

    def merge(merger: tuple[warm_up.State, Array, Array]) -> tuple[warm_up.State, Array, Array]:
        state, value, waiting = merger
        row = jnp.argmax(jnp.where(waiting, values, -jnp.inf))
        part = parts[row] | (changes[row] > MOVED * changes[row].max())
        mixed = jnp.where(part, found.powers[row], state.powers)
        trial = warm_up.scored(objective, warm_up.moved(objective, state, mixed))
        return *select(trial[1] > value, trial, (state, value)), waiting.at[row].set(False)

    merger = take(found, best), values[best], gains & (jnp.arange(len(values)) != best)
    if rates.shape[1] > FEW_USERS:
        merger = lax.while_loop(lambda merger: merger[2].any(), merge, merger)
    return merger[0], merger[1], gains.any()


def _switches(objective: Objective, search: Search, width: int) -> tuple[Array, Array]:
    """Each trial's powers, and whom it switches: to quiet, or as loud as the multipliers allow."""
    state, users = search.state, len(search.tries)
    weights, quiet = objective.tangent(state.powers).weights, warm_up.quiet_powers(objective, state)
    loud = jnp.where(state.costs > weights, weights / state.costs, 1)
    targets = jnp.where(state.powers > jnp.sqrt(quiet * loud), quiet, loud)
    order = np.arange(width - 1)
    block = jnp.asarray(order % users)
    if width <= users:
        block = jnp.lexsort((-_estimated_gains(objective, state, targets), search.tries))[order]
    parts = jnp.append(-1, block)[:, None] == jnp.arange(users)[None]
    is_again = np.arange(width)[:, None] > users
    targets = jnp.where(is_again, TURNED_DOWN * state.powers[None], targets[None])
    return jnp.where(parts, targets, jnp.maximum(state.powers, quiet)[None]), parts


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
