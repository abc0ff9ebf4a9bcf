"""Runs the branch and bound on the powers in short calls, so that the clock is seen between.

It knows nothing of caps. They only lower the optimum, so its bound holds with them too.
"""

import dataclasses
import itertools
import time

import jax

from jaxsumrate.certificates import search
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.certificates.search_state import Report, Search, SearchState
from jaxsumrate.problem import Problem

# A call is long enough to hide its overhead, and short enough for the time limit and Ctrl-C.
SECONDS_PER_CALL = 0.05
# The first call takes this over N² batches. Later calls double that until they are long enough.
FIRST_WORK = 10_000
# Depth first, the bound falls only near the end. So after `PATIENCE` calls, one in `LOOSE_PERIOD`
# goes to a second search, which aims only for the share `LOOSER` of the present gap.
PATIENCE, LOOSE_PERIOD, LOOSER = 20, 5, 0.7
# It is of use only while the gap is this many times the tolerance, or more.
FAR = 4
# A search of this many boxes is worth compiling again, for a larger stack and batch.
LONG = 1_000_000


def branch(problem: Problem, shared: SearchState) -> Search:
    """Searches until every box is closed or the stack is full. Returns which it was."""
    main, loose = _DepthFirst(problem), None
    loose_gap, loose_is_next = 0.0, False
    for call in itertools.count():
        loose_is_next |= call > PATIENCE and call % LOOSE_PERIOD == 0
        if loose_is_next and shared.certificate.gap > FAR * shared.closing_gap:
            if loose is None or loose.over:
                loose, loose_gap = _DepthFirst(problem), LOOSER * shared.certificate.gap
            yield loose.advance(shared, loose_gap)
            # While they are this easy, one follows another.
            loose_is_next = bool(loose.stack.size == 0)
            continue
        yield main.advance(shared, shared.closing_gap)
        if main.over:
            break
    return "rounding" if main.stack.size == 0 else "memory limit"


@dataclasses.dataclass
class _DepthFirst:
    """One stack of boxes, and how many batches of it fit into a call."""

    problem: Problem
    examined: int = 0
    over: bool = False
    best: Incumbent | None = None
    value: float = -1.0

    def __post_init__(self) -> None:
        users = len(self.problem.p_max)
        self.stack = search.init(self.problem)
        self.rounds = max(1, FIRST_WORK // users**2)

    def advance(self, shared: SearchState, gap: float) -> Report:
        began = time.monotonic()
        known = float(shared.incumbent.value)
        best = shared.incumbent if self.best is None or known >= self.value else self.best
        self.stack, self.best, progress = search.advance(
            self.problem, self.stack, best, gap, self.rounds
        )
        progress = jax.device_get(progress)
        if time.monotonic() - began < SECONDS_PER_CALL / 2:
            self.rounds *= 2
        self.examined += int(progress.examined)
        larger = search.enlarged(self.stack) if progress.full or self.examined > LONG else None
        self.stack = larger or self.stack
        self.over = bool(progress.finished or (progress.full and not larger))
        if progress.value > max(known, self.value):
            shared.update_incumbent(self.best)
        self.value = float(progress.value)
        return Report(float(progress.upper_bound), int(progress.examined))
