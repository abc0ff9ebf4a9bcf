"""Searches many small objectives whose bounds are added up, where that lowers the sum most."""

import numpy as np

from jaxsumrate.certificates.method import Incumbent, Standing
from jaxsumrate.certificates.search import Search, State
from jaxsumrate.objectives import Objective
from jaxsumrate.trees import take

# This many are searched at a time, each in this share of a search's memory.
AT_ONCE, MEMORY_SHARE = 48, 1 / 12
# Of more than this many, only that many are at a time, since a large network needs memory too.
MANY, FEW_AT_ONCE = 192, 16


class Portfolio:
    """The searches of a stack of objectives. Each array has one entry for each.

    Attributes:
        values: the best that are known. A bound holds whatever value it is told to beat.
        powers: where a search found its value, or else those that were given with it.
        bounds: what has been proved.
        boxes: how many have been examined.
    """

    def __init__(
        self,
        objectives: Objective,
        values: np.ndarray,
        search: Search,
        powers: np.ndarray | None = None,
    ) -> None:
        self.powers = np.zeros(objectives.problem.noise.shape) if powers is None else powers
        self.values, self.bounds = values, np.full(len(values), np.inf)
        self.boxes = np.zeros(len(values), int)
        self._objectives = objectives
        self._search = search._replace(memory_share=MEMORY_SHARE)
        self._running: dict[int, State] = {}
        self._begun, self._seconds = 0, 0.0

    @property
    def is_done(self) -> bool:
        """Whether every search has ended."""
        return not self._running and self._begun == len(self.values)

    def step(self, gap: float, seconds: float) -> int:
        """A step of one search, to that gap, with those seconds left for all. Returns its boxes."""
        self._seconds = max(self._seconds, seconds)
        running, count = self._running, len(self.values)
        at_once = AT_ONCE if count <= MANY else FEW_AT_ONCE
        # The later ones get their share of the time, even if the earlier ones are not done.
        is_late = seconds < self._seconds * (1 - (self._begun - at_once / 2) / count)
        if self._begun < count and len(running) == at_once and is_late:
            del running[min(running, key=self._promise)]
        if self._begun < count and len(running) < at_once:
            running[self._begun] = self._search.init(take(self._objectives, self._begun))
            self._begun += 1

        index = max(running, key=self._promise)
        objective, state = take(self._objectives, index), running[index]
        multipliers = np.zeros(len(objective.problem.budgets))
        known = Incumbent(self.powers[index], self.values[index], multipliers)
        step = self._search.step(objective, Standing(known, np.inf, gap, 0.0), state)
        self.values[index], self.boxes[index] = state.best.value.item(), state.examined.item()
        self.powers[index] = state.best.powers[0]
        self.bounds[index] = min(self.bounds[index], step.bound)
        if step.state is None:
            del running[index]
        return int(step.boxes)

    def _promise(self, index: int) -> float:
        """A gap falls about as the inverse of the boxes, so this is what one more gains."""
        return (self.bounds[index] - self.values[index]) / (self.boxes[index] + 1)
