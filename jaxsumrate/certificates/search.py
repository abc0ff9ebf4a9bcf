"""A branch and bound in short steps, for any kind of box that can be examined in batches.

It splits the boxes with the highest bounds first, so that its bound falls steadily. When they no
longer fit in memory it goes depth first, towards the gap that it can close in the time left.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate.certificates import batches, compiling
from jaxsumrate.certificates.batches import Examine
from jaxsumrate.certificates.method import Standing, Step
from jaxsumrate.certificates.pile import Boxes, Pile
from jaxsumrate.objectives import Objective
from jaxsumrate.trees import take

# A short search has small batches, which waste less while there are few boxes. A long one has about
# the second number of values in each array, which then stay in the processor's cache.
SHORT_BATCH, BATCH_VALUES = 32, 4096
# A batch has at least the first number of boxes and at most the second. A call takes so many.
BATCH_RANGE, BATCHES_PER_CALL = (16, 256), 8
# A call has a fixed cost, so it takes this many times as many small batches.
MORE_SHORT_BATCHES = 4
# A search that has taken this many boxes is worth compiling again, as a long one.
LONG = 300_000
# Up to this many users, a drop's whole search takes a millisecond and is not worth optimising.
TINY_USERS = 4
# A step examines at most this over N (N + K + 40) boxes, which takes about a twentieth of a second.
WORK_PER_STEP = 20_000_000
# Until then, each step adds this share to the boxes examined, so that the pace shows early.
GROWTH = 0.25
# Finding the highest bounds takes a pass over the pile, so at least this share of it is taken.
POPPED = 1 / 32
# From this share of its room on, the pile is full: the rest is for going depth first.
FULL = 0.9
# Depth first, it aims for the proof if its pace would get there in this many times the time left,
# since a search speeds up near its end. If not, for what it would reach in this share of that time.
HOPE, CAUTION = 8, 0.4
# It aims for at most this share of the gap that has been proved, and starts again once it is there.
NARROWER = 0.8
# Up to this many users, a drop has too few boxes to fill a batch, so drops are searched together.
# One that takes more than the second number fills batches by itself, and is left to do so.
MAX_POOLED_USERS, MAX_POOLED_BOXES = 8, 2048

_work_off_tiny = compiling.jit_once(batches.work_off, static_argnames=("examine", "batch"))
_work_off = compiling.jit_long(batches.work_off, static_argnames=("examine", "batch"))


@dataclasses.dataclass
class State:
    """A search under way. The arrays have the drops first.

    Attributes:
        closed: a bound on everything that has been discarded.
        best: its own best powers, which may be worth more to it than to other methods.
        aim: depth first, the gap at which it discards a box.
        outlook: what its pace promised before that, since its bound now stands still.
    """

    pile: Pile
    closed: np.ndarray
    examined: np.ndarray
    best: Any = None
    aim: float | None = None
    outlook: float | None = None


class _Program(NamedTuple):
    """A compiled `work_off`, the size of its batches, and how many boxes a call takes."""

    work_off: Callable[..., batches.Queue]
    batch: int
    boxes: int


class Search(NamedTuple):
    """One kind of box. Its three functions are those of a `Method`.

    Attributes:
        root: the box that holds everything, for one objective or a stack, with the drops first.
        examine: how boxes are bounded and split.
        short_users: up to this many users, a search is expected to be short.
        memory_share: how much of `pile.MAX_BYTES` it may take.
    """

    root: Callable[[Objective], Any]
    examine: Examine
    short_users: int
    memory_share: float = 1

    def init(self, objective: Objective) -> State:
        """A pile that holds each drop's root."""
        drops = len(np.atleast_2d(objective.problem.noise))
        roots = Boxes(self.root(objective), np.full(drops, np.inf), np.arange(drops))
        return State(Pile(roots, self.memory_share), np.zeros(drops), np.zeros(drops, int))

    def step(self, objective: Objective, standing: Standing, state: State) -> Step:
        """Works on one drop."""
        budgets, users = objective.problem.budgets.shape
        pile, before = state.pile, state.examined.item()
        program = _program(users, is_long=users > self.short_users or before > LONG)
        if state.best is None or state.best.value.item() < standing.incumbent.value:
            state.best = jax.tree.map(lambda x: np.asarray(x)[None], standing.incumbent)
        most = min(GROWTH * before + 1, WORK_PER_STEP / (users * (users + budgets + 40)))
        while pile.size and state.examined.item() < before + most:
            if state.aim is None and pile.size > FULL * pile.room:
                _go_deep(state, standing, standing.bound - standing.incumbent.value)
            if state.aim is None:
                calls = np.clip(POPPED * pile.size // program.boxes, 1, 1 + most // program.boxes)
                boxes = pile.pop_highest(int(calls) * program.boxes)
            else:
                boxes = pile.pop_newest(program.boxes)
            gaps, shares = np.array([[max(standing.gap, state.aim or 0)], [standing.share]])
            if not self._examine(program, objective, state, boxes, gaps, shares):
                return Step(None, np.inf, stopped_by="memory limit")

        bound = pile.boxes.bounds.max(initial=state.closed.item())
        if not pile.size and state.aim and state.aim > standing.gap:
            pile.push(self.init(objective).pile.boxes)
            state.closed = np.zeros(1)
            _go_deep(state, standing, state.aim)
        found = bound, state.best.powers[0], state.examined.item() - before
        return Step(state if pile.size else None, *found, outlook=state.outlook)

    def together(self, objectives: Objective, standing: Standing) -> Step | None:
        """Searches a stack of small drops to the end, with all their boxes on one pile."""
        users = objectives.problem.noise.shape[1]
        if users > MAX_POOLED_USERS:
            return None
        state = dataclasses.replace(self.init(objectives), best=standing.incumbent)
        state.pile = Pile(take(state.pile.boxes, standing.bound > standing.threshold))
        program = _program(users, is_long=True)
        while state.pile.size:
            gaps = np.where(state.examined < MAX_POOLED_BOXES, standing.gap, np.inf)
            boxes = state.pile.pop_newest(program.boxes)
            if not self._examine(program, objectives, state, boxes, gaps, standing.share):
                return None
        bounds = np.where(state.examined > 0, state.closed, np.inf)
        return Step(None, bounds, state.best.powers, state.examined)

    def _examine(
        self, program: _Program, objective: Objective, state: State, boxes: Boxes, *aims: Any
    ) -> bool:
        """Puts what stays open of the boxes on the pile, or says that there is no room."""
        work_off, batch, chunk = program
        # While higher boxes may be waiting, the halves wait too.
        most = chunk if state.pile.size else np.iinfo(np.int32).max
        for first in range(0, len(boxes.bounds), chunk):
            count = min(chunk, len(boxes.bounds) - first)
            places = np.s_[first : first + chunk]
            given = take(boxes, places if count == chunk else first + np.arange(chunk) % count)
            queue = work_off(objective, given, count, most, state.best, *aims, self.examine, batch)
            queue = jax.tree.map(np.asarray, queue)
            state.best, state.examined = queue.incumbents, state.examined + queue.examined
            state.closed = np.maximum(state.closed, queue.closed)
            if not state.pile.push(take(queue.boxes, np.s_[queue.head : queue.tail])):
                return False
        return True


def _program(users: int, *, is_long: bool) -> _Program:
    if is_long:
        batch = int(np.clip(2 ** round(np.log2(BATCH_VALUES / users)), *BATCH_RANGE))
        return _Program(_work_off, batch, batch * BATCHES_PER_CALL)
    boxes = SHORT_BATCH * BATCHES_PER_CALL
    if users <= TINY_USERS:
        return _Program(_work_off_tiny, SHORT_BATCH, boxes)
    return _Program(_work_off, SHORT_BATCH, boxes * MORE_SHORT_BATCHES)


def _go_deep(state: State, standing: Standing, proved: float) -> None:
    may_close = standing.forecast(HOPE * standing.seconds) <= standing.gap
    in_reach = min(standing.forecast(CAUTION * standing.seconds), NARROWER * proved)
    state.aim = 0 if may_close else in_reach
    state.outlook = standing.incumbent.value + standing.forecast(standing.seconds)
