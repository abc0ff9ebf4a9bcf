"""Branch and bound on schedules: the links are decided along a line, under the window bound."""

import dataclasses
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

_costs_to_go = jit_long(window.costs_to_go, static_argnames="width")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class _Lined(LevelObjective):
    """The objective with its line, the budgets' multipliers, and the costs to go for both."""

    line: window.Line
    multipliers: Array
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
    # More links that go on can only take the powers further from their limits.
    is_feasible = objective.keeps_limits(powers)
    rates = problem.weights[:, None] * log1p(objective.counted(powers))
    incumbent = batches.best_found(incumbent, powers, rates.sum(axis=0))

    # A receiver whose window is decided hears every link that is on, and not its window alone.
    margin = prices.rounding(problem)
    bounds = jnp.where(ends[:, None] < decided[None], rates, 0).sum(axis=0) * (1 + margin)
    bounds += objective.multipliers @ (1 + margin - problem.budgets @ powers)
    bounds += objective.tables[decided, latest]

    is_next = jnp.arange(len(order))[:, None] == order[jnp.minimum(decided, len(order) - 1)][None]
    newest = objective.tables.shape[1] // 2
    off = Prefix(is_on, decided + 1, latest >> 1)
    # A link with one level has no second half. An ended prefix stands in, and is closed at once.
    has_choice = (is_next & (objective.levels[:, :1] < objective.levels[:, -1:])).any(axis=0)
    on = Prefix(
        is_on | is_next, jnp.where(has_choice, decided + 1, len(order)), latest >> 1 | newest
    )
    return (off, on), jnp.where(is_feasible & (decided < len(order)), bounds, -jnp.inf), incumbent


def _lined(objective: LevelObjective, standing: Standing) -> _Lined:
    users, budgets = len(objective.levels), np.asarray(objective.problem.budgets)
    width = max(min(WIDTH, users, int(np.log2(2 * MAX_ENTRIES / (users + 1)))), 2)
    line = lines.choose(objective, standing.incumbent.powers, width)
    low, high = np.asarray(objective.levels).T[[0, -1]]
    multipliers = np.maximum(budgets @ high - 1, 0)
    if multipliers.any():
        narrow = min(TRIAL_WIDTH, width)
        trial = lines.choose(objective, standing.incumbent.powers, narrow)

        def bound(multipliers: np.ndarray) -> float:
            tables = np.asarray(_costs_to_go(objective, trial, multipliers, narrow))
            return tables[0, 0] + multipliers @ (1 - budgets @ low)

        multipliers *= standing.incumbent.value / multipliers.sum()
        multipliers = min((worth * multipliers for worth in WORTHS), key=bound)
    tables = _costs_to_go(objective, line, multipliers, width)
    return jax.device_put(
        _Lined(**vars(objective), line=line, multipliers=multipliers, tables=tables)
    )


def _step(
    objective: Any, standing: Standing, state: tuple[_Lined, search.State] | tuple[()]
) -> Step:
    if not state:
        lined = _lined(objective, standing)
        state = lined, SEARCH.init(lined)
    step = SEARCH.step(state[0], standing, state[1])
    return step if step.state is None else step._replace(state=state)


def _applies(objective: Any) -> bool:
    return objective.levels.shape[1] == 2 and len(objective.levels) > prospects.FEW_LINKS


SEARCH = search.Search(root, examine, short_users=0)
METHOD = Method("window", _step, _applies, head_start=prospects.of_window, kind=LevelObjective)
