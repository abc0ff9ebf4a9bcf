"""A local search over power levels: change one user at a time, and switch one to get further.

Each step looks at every change of one user. While a limit is missed it takes the cheapest change
that helps, and else the one that gains most. Where none is left, it goes back to the best powers so
far, switches a user on or off, and lets the others adapt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import matvec
from jaxsumrate.logarithm import log1p, rough_log1p
from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.levels import LevelObjective
from jaxsumrate.solvers import multistart
from jaxsumrate.solvers.solution import Solution, Status, make_solution
from jaxsumrate.trees import select

# A search switches this share of the users, the most promising first, and at least that many
# users or pairs of them.
SWITCHED, LEAST_SWITCHES = 0.6, 30
# A switch is given up unless the changes that gain would make up for it at this many times their
# gain, since one may lead to another.
HOPE = 1.5
# A change must add this many ε of the sum rate. Less may be rounding, and could go in circles.
LEAST_GAIN = 8
# A search ends after this many steps for each user and level, so that rounding cannot trap it.
MAX_STEPS = 40


class Changes(NamedTuple):
    """What each user's other levels would do. Each field is `[L - 1, N]`.

    Attributes:
        powers: the user's own.
        gains: in the sum rate.
        excesses: by how much the limits would be missed, in all.
    """

    powers: Array
    gains: Array
    excesses: Array


class State(NamedTuple):
    """A search under way.

    Attributes:
        powers: where it is.
        held: the user who was switched, and must not simply switch back; or -1.
        best: the best feasible powers so far, and `value` their sum rate.
        switches: from there, each user's power once switched; `losses` is what that costs.
        tries: how often each user has been switched.
        steps: how many were taken.
    """

    powers: Array
    held: Array
    best: Array
    value: Array
    switches: Array
    losses: Array
    tries: Array
    steps: Array


def solve(objective: LevelObjective, start: Array | None = None, effort: int = 1) -> Solution:
    """The best levels that it finds from the usual starts, or from those nearest to `start`."""
    fixed, levels = lax.stop_gradient(objective), objective.levels
    is_possible = fixed.keeps_limits(fixed.levels[:, :1])[0]
    starts = _starts(fixed, effort) if start is None else lax.stop_gradient(start)[None]
    powers, value = best_from(fixed, starts)

    # The levels themselves carry the derivative with respect to `p_max`.
    places = _places(fixed, powers)
    found = jnp.take_along_axis(levels, places[:, None], axis=1)[:, 0]
    changes = _changes(fixed, powers)
    missed = changes.gains.max(where=changes.excesses == 0, initial=0)
    residual = missed / jnp.maximum(value, optimality.floor(powers.dtype))
    # A traced level that is not allowed has become NaN, and must show in the status.
    residual = jnp.where(is_possible, residual, 0) + 0 * fixed.levels.sum()
    solution = make_solution(objective.problem, found, residual, optimality.tolerance(powers.dtype))
    if objective.max_sinr is not None:
        rates = jnp.log1p(jnp.minimum(solution.sinr, objective.max_sinr))
        solution = solution._replace(rates=rates, sum_rate=objective.value(found))
    is_infeasible = ~is_possible & (solution.status != Status.NUMERICAL_FAILURE)
    status = jnp.where(is_infeasible, jnp.int32(Status.INFEASIBLE), solution.status)
    return solution._replace(status=status)


def best_from(objective: LevelObjective, starts: Array) -> tuple[Array, Array]:
    """The best powers and their value, after a search from the levels nearest to each start."""
    users = starts.shape[1]
    switches = max(int(SWITCHED * users), min(users**2, LEAST_SWITCHES))

    def search(start: Array) -> tuple[Array, Array]:
        return _search(objective, _nearest(objective, start), switches, roughly=True)

    powers, values = lax.map(search, starts)
    return _search(objective, powers[jnp.argmax(values)], 0, roughly=False)


def _starts(objective: LevelObjective, effort: int) -> Array:
    """Full power, random levels for more effort, and with over two levels the continuous answer."""
    levels = objective.levels
    draws = jax.random.bernoulli(jax.random.key(0), shape=(effort - 1, len(levels)))
    starts = [levels[:, -1], jnp.where(draws, levels[None, :, -1], levels[None, :, 0])]
    if levels.shape[1] > 2:
        starts.append(multistart.best_kkt_point(Objective(objective.problem)).powers)
    return jnp.vstack(starts)


def _search(
    objective: LevelObjective, start: Array, switches: int, *, roughly: bool
) -> tuple[Array, Array]:
    """The best feasible powers that it finds, or else the lowest levels, and their value."""
    users, least = len(start), objective.levels[:, 0]

    def goes_on(state: State) -> Array:
        has_time = state.steps < MAX_STEPS * objective.levels.size
        return has_time & (state.tries.sum() <= switches)

    nothing, counts = jnp.array(-jnp.inf, start.dtype), jnp.zeros(users, int)
    first = State(start, jnp.array(-1), least, nothing, least, 0 * least, counts, jnp.array(0))
    last = lax.while_loop(goes_on, lambda state: _step(objective, state, roughly), first)
    return last.best, last.value


def _step(objective: LevelObjective, state: State, roughly: bool) -> State:
    powers, users, least = state.powers, jnp.arange(len(state.powers)), objective.levels[:, 0]
    targets, gains, excesses = _changes(objective, powers, roughly)
    value = objective.value(powers)
    loads = matvec(objective.problem.budgets, powers)
    excess = _excess(objective, objective.sinr(powers)[:, None], loads[:, None])[0]
    clearly = LEAST_GAIN * float(jnp.finfo(jnp.float32 if roughly else powers.dtype).eps) * value

    is_record = (excess == 0) & (value > state.value + clearly)
    best, record = select(is_record, (powers, value), (state.best, state.value))
    # A user who is on is switched to its lowest level, and one who is off to its best other one.
    is_switch = (targets != powers[None]) & ((targets == least[None]) | (powers == least)[None])
    worth = jnp.where(is_switch, gains, -jnp.inf)
    switches = jnp.where(worth == worth.max(axis=0)[None], targets, 0).max(axis=0)
    switches = jnp.where(is_record, switches, state.switches)
    losses = jnp.where(is_record, -worth.max(axis=0), state.losses)

    held, fits = jnp.where(is_record, -1, state.held), excesses == 0
    is_free = (users != held)[None] | fits & (value + gains > record + clearly)
    helps = jnp.where(excess == 0, fits & (gains > clearly), excesses < excess) & is_free
    merits = jnp.where(helps, gains / jnp.where(excess == 0, 1, excess - excesses), -jnp.inf)
    hope = value + HOPE * jnp.where(helps, gains, 0).max(axis=0).sum()
    change, is_stuck = jnp.argmax(merits), ~helps.any() | (excess == 0) & (hope < record)
    changed = jnp.where(users == change % len(users), targets.ravel()[change], powers)

    turns = jnp.where(losses < jnp.inf, state.tries, jnp.iinfo(state.tries.dtype).max)
    user = jnp.argmin(jnp.where(turns == turns.min(), losses, jnp.inf))
    # Once every user has had its turn, another goes with it, since a limit may need the two.
    partner = (user + state.tries[user]) % len(users)
    switched = jnp.where((users == user) | (users == partner), switches, best)
    held = jnp.where(is_stuck & (record >= 0), user, held)
    tries = state.tries + is_stuck * (users == user)
    powers = jnp.where(is_stuck, switched, changed)
    return State(powers, held, best, record, switches, losses, tries, state.steps + 1)


def _changes(objective: LevelObjective, powers: Array, roughly: bool = False) -> Changes:
    """The receivers lie along the first axis, and the user who changes along the last."""
    (coupling, noise, _, budgets, weights), count = objective.problem, objective.levels.shape[1]
    places = (_places(objective, powers)[None] + jnp.arange(1, max(count, 2))[:, None]) % count
    targets = jnp.take_along_axis(objective.levels.T, places, axis=0)
    rises, interference = (targets - powers[None])[None], objective.problem.interference(powers)
    heard = jnp.maximum(
        interference[:, None, None] + coupling[:, None] * rises, noise[:, None, None]
    )
    is_own = jnp.eye(len(powers), dtype=bool)[:, None]
    sinr = lax.collapse(jnp.where(is_own, targets[None], powers[:, None, None]) / heard, 1)
    loads = lax.collapse(matvec(budgets, powers)[:, None, None] + budgets[:, None] * rises, 1)

    def rates(sinr: Array) -> Array:
        caps = objective.max_sinr
        sinr = sinr if caps is None else jnp.minimum(sinr, caps[:, None])
        return rough_log1p(sinr) if roughly else log1p(sinr)

    gains = weights @ (rates(sinr) - rates((powers / interference)[:, None]))
    excesses = _excess(objective, sinr, loads)
    return Changes(targets, gains.reshape(targets.shape), excesses.reshape(targets.shape))


def _excess(objective: LevelObjective, sinr: Array, loads: Array) -> Array:
    """For each column, the shares by which the budgets and the minimum SINRs are missed."""
    excess = jnp.maximum(loads - 1, 0).sum(axis=0)
    if objective.min_sinr is None:
        return excess
    needed = objective.min_sinr[:, None]
    return excess + jnp.where(sinr < needed, 1 - sinr / needed, 0).sum(axis=0)


def _places(objective: LevelObjective, powers: Array) -> Array:
    return (objective.levels[:, :-1] < powers[:, None]).sum(axis=1)


def _nearest(objective: LevelObjective, powers: Array) -> Array:
    low, high = (snap(powers[:, None])[:, 0] for snap in (objective.below, objective.above))
    return jnp.where(powers - low <= high - powers, low, high)
