"""The open boxes of a search, which wait on the host between its compiled calls."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate.trees import put, take

# A pile grows by this factor when it must, up to that size.
GROWTH, MAX_BYTES = 3, 256 << 20


class Boxes(NamedTuple):
    """Each leaf has the boxes first.

    Attributes:
        contents: whatever a search keeps of a box.
        bounds: inherited from each box's parent.
        owners: each box's drop.
    """

    contents: Any
    bounds: Any
    owners: Any


class Pile:
    """Boxes in the order in which they came, as far as `pop_highest` leaves it."""

    def __init__(self, first: Boxes, share: float = 1) -> None:
        self.size = len(first.bounds)
        row_bytes = sum(leaf[:1].nbytes for leaf in jax.tree.leaves(first))
        self.room = max(int(share * MAX_BYTES) // row_bytes, self.size)
        self._all = first

    @property
    def boxes(self) -> Boxes:
        """All of them, as views."""
        return take(self._all, np.s_[: self.size])

    def push(self, boxes: Boxes) -> bool:
        """Adds the boxes, or else says that there is no room."""
        end = self.size + len(boxes.bounds)
        if end > self.room:
            return False
        if end > len(self._all.bounds):
            old, rows = self.boxes, min(GROWTH * end, self.room)
            self._all = jax.tree.map(lambda x: np.empty((rows, *x.shape[1:]), x.dtype), old)
            put(self._all, np.s_[: self.size], old)
        put(self._all, np.s_[self.size : end], boxes)
        self.size = end
        return True

    def pop_newest(self, count: int) -> Boxes:
        """Removes and returns up to `count` boxes."""
        end, self.size = self.size, max(self.size - count, 0)
        return take(self._all, np.arange(self.size, end))

    def pop_highest(self, count: int) -> Boxes:
        """Removes and returns up to `count` boxes, by their bounds."""
        left = self.size - count
        if left <= 0:
            return self.pop_newest(count)
        order = np.argpartition(self._all.bounds[: self.size], left)
        stay, leave = order[:left], order[left:]
        popped, self.size = take(self._all, leave), left
        put(self._all, leave[leave < left], take(self._all, stay[stay >= left]))
        return popped
