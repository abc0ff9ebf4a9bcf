"""Branch and bound on schedules: the links are decided along a line, under the window bound."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds import prices, window
from jaxsumrate.bounds.levels import WORTHS
from jaxsumrate.certificates import batches, lines, prospects, search
from jaxsumrate.certificates.compiling import jit_long
from jaxsumrate.certificates.method import Incumbent, Method, Standing, Step
from jaxsumrate.logarithm import log1p
from jaxsumrate.objectives.levels import LevelObjective

# Each further place in a window doubles the tables, and about halves the search. At this width the
# two take as long as each other on 50 device-to-device links.
WIDTH = 18
# The tables have at most this many entries, so a longer line has narrower windows.
MAX_ENTRIES = 1 << 25
# The budgets' multipliers are chosen with windows of this width.
TRIAL_WIDTH = 10
# Lines that look alike can leave gaps of 2 % and 10 %. So another is tried after this many boxes,
# which take about as long, up to that many lines. One that leaves this share of the gap takes over.
BOXES_PER_LINE, MOST_LINES, NARROWER = 40_000, 16, 0.8

_costs_to_go = jit_long(window.costs_to_go, static_argnames="width")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Lined(LevelObjective):
    """The objective with its line, the budgets' multipliers, and the costs to go for both."""

    line: window.Line
    multipliers: Any
    tables: Array


class Prefix(NamedTuple):
    """The schedules that begin alike.

    Attributes:
        is_on: by link; false for those that are not decided.
        decided: how many places are.
        latest: their latest decisions, as a column of the tables.
    """

    is_on: Any
    decided: Any
    latest: Any


def root(objective: Any) -> Prefix:
    """Nothing is decided."""
    return Prefix(np.zeros((1, len(objective.levels)), bool), *np.zeros((2, 1), np.int32))


def examine(
    objective: Any, boxes: Prefix, incumbent: Incumbent, gap: Array
) -> tuple[tuple[Prefix, Prefix], Array, Incumbent]:
    """Tries each prefix with the other links off, bounds it, and decides the next link."""
    problem, (order, ends), (is_on, decided, latest) = objective.problem, objective.line, boxes
    powers = jnp.where(is_on, objective.levels[:, -1:], objective.levels[:, :1])
    sinr = powers / (heard := problem.coupling @ powers + problem.noise[:, None])
    counted = sinr if objective.max_sinr is None else jnp.minimum(sinr, objective.max_sinr[:, None])
    rates = problem.weights[:, None] * log1p(counted)
    values = jnp.where(objective.keeps_limits(powers), rates.sum(axis=0), 0)
    incumbent = batches.best_found(incumbent, powers, values)

    # The links that are still to go on can only add load, and only raise their own SINRs.
    margin, is_feasible = prices.rounding(problem), (problem.budgets @ powers <= 1).all(axis=0)
    if objective.min_sinr is not None:
        is_open = jnp.argsort(order)[:, None] >= decided[None]
        reach = jnp.where(is_open, objective.levels[:, -1:] / heard, sinr) * (1 + margin)
        is_feasible &= (reach >= objective.min_sinr[:, None]).all(axis=0)

    # A receiver whose window is decided hears every link that is on, and not its window alone.
    bounds = jnp.where(ends[:, None] < decided[None], rates, 0).sum(axis=0) * (1 + margin)
    bounds += objective.multipliers @ (1 + margin - problem.budgets @ powers)
    bounds += objective.tables[decided, latest]

    is_next = jnp.arange(len(order))[:, None] == order[jnp.minimum(decided, len(order) - 1)][None]
    newest = objective.tables.shape[1] // 2
    off = Prefix(is_on, decided + 1, latest >> 1)
    # A link with one level has no second half. An ended prefix stands in, and is closed at once.
    has_choice = (is_next & (objective.levels[:, :1] < objective.levels[:, -1:])).any(axis=0)
    following = jnp.where(has_choice, decided + 1, len(order))
    on = Prefix(is_on | is_next, following, latest >> 1 | newest)
    return (off, on), jnp.where(is_feasible & (decided < len(order)), bounds, -jnp.inf), incumbent


@dataclasses.dataclass
class _State:
    """The search along the best line so far, how many lines were tried, and the boxes in all."""

    objective: _Lined
    search: search.State
    attempts: int = 1
    boxes: int = 0


def _lined(objective: LevelObjective, standing: Standing, attempt: int) -> _Lined:
    users, budgets = len(objective.levels), np.asarray(objective.problem.budgets)
    width = max(min(WIDTH, users, int(np.log2(2 * MAX_ENTRIES / (users + 1)))), 2)

    def lined(multipliers: np.ndarray, line: window.Line, width: int) -> _Lined:
        tables = _costs_to_go(objective, line, multipliers, width)
        return _Lined(**vars(objective), line=line, multipliers=multipliers, tables=tables)

    choose = functools.partial(lines.choose, objective, standing.incumbent.powers, attempt=attempt)
    multipliers = np.maximum(budgets @ np.asarray(objective.levels)[:, -1] - 1, 0)
    if multipliers.any():
        line = choose(narrow := min(TRIAL_WIDTH, width))
        multipliers *= standing.incumbent.value / multipliers.sum()
        trials = (lined(worth * multipliers, line, narrow) for worth in WORTHS)
        multipliers = min(trials, key=_root_bound).multipliers
    return jax.device_put(lined(multipliers, choose(width), width))


def _root_bound(objective: _Lined) -> float:
    spare = 1 - np.asarray(objective.problem.budgets) @ np.asarray(objective.levels)[:, 0]
    return float(np.asarray(objective.tables)[0, 0] + np.asarray(objective.multipliers) @ spare)


def _step(objective: Any, standing: Standing, state: _State | tuple[()]) -> Step:
    if not isinstance(state, _State):
        lined = _lined(objective, standing, 0)
        state = _State(lined, SEARCH.init(lined))
    elif state.boxes > BOXES_PER_LINE * state.attempts and state.attempts < MOST_LINES:
        lined, value = _lined(objective, standing, state.attempts), standing.incumbent.value
        state.attempts += 1
        if _root_bound(lined) - value < NARROWER * (_root_bound(state.objective) - value):
            state.objective, state.search = lined, SEARCH.init(lined)
    step = SEARCH.step(state.objective, standing, state.search)
    state.boxes += step.boxes
    return step if step.state is None else step._replace(state=state)


def _applies(objective: Any) -> bool:
    return objective.levels.shape[1] == 2 and len(objective.levels) > prospects.FEW_LINKS


SEARCH = search.Search(root, examine, short_users=0)
METHOD = Method("window", _step, _applies, head_start=prospects.of_window, kind=LevelObjective)
