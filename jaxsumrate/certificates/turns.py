"""Whose turn it is: most of the time goes to the method whose pace promises the narrowest gap."""

import bisect
import dataclasses
import math
from typing import Any

from jaxsumrate.certificates.method import Method, Standing, Step

# A method's pace is how its gap has fallen since it had had this share of its time.
RECENTLY = 0.25
# The pace says little until it has run this long, and nothing beyond this many times as long.
TRIAL_SECONDS, HORIZON = 0.1, 1e4
# Beside the leader, a method gets this share of the time if it is on trial or promises to beat the
# bound. If it falls short, by up to the second factor, its share shrinks with the square of that.
RIVALS_SHARE, HOPELESS = 1 / 8, 100
# The bound to beat is never further above the leader's promise than this share of the sum rate.
WIDE = 0.1


@dataclasses.dataclass(eq=False)
class Runner:
    """A method at work on a drop.

    Attributes:
        head_start: None until the method's first turn.
        history: the seconds that it had had at each of its finite bounds, and the best up to then.
        outlook: that of its last step.
    """

    method: Method
    state: Any = None
    head_start: float | None = None
    seconds: float = 0.0
    history: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    outlook: float | None = None

    def record(self, step: Step, seconds: float) -> None:
        """Takes note of a step that lasted that long."""
        self.state, self.outlook = step.state, step.outlook
        self.seconds += max(seconds, 1e-9)
        bound = min(float(step.bound), self.history[-1][1] if self.history else math.inf)
        if bound < math.inf:
            self.history.append((self.seconds, bound))

    def forecast(self, value: float, seconds: float) -> float:
        """Its gap above `value` after that much more time, if it keeps falling as a power of it."""
        if not self.history:
            return math.inf
        now, bound = self.history[-1]
        place = bisect.bisect(self.history, (RECENTLY * now, math.inf))
        then, earlier = self.history[max(place - 1, 0)]
        if bound <= value or then == now:
            return max(bound - value, 0)
        pace = math.log((earlier - value) / (bound - value)) / math.log(now / then)
        return (bound - value) * min(1 + max(seconds, 0) / now, HORIZON) ** -pace

    def prospect(self, standing: Standing) -> float | None:
        """The gap that it would leave with all the time that is left, or None while on trial."""
        value = float(standing.incumbent.value)
        if self.outlook is not None:
            return max(self.outlook - value, 0)
        is_known = self.seconds >= TRIAL_SECONDS and len(self.history) > 1
        return self.forecast(value, standing.seconds) if is_known else None


def whose(runners: list[Runner], standing: Standing, elapsed: float) -> Runner:
    """The first with some head start left, or else the one that is furthest behind its share."""
    for runner in runners:
        if runner.head_start is None or runner.seconds < runner.head_start:
            return runner
    ready = [x for x in runners if (x.head_start or 0) + elapsed >= 0] or runners
    prospects = {runner: runner.prospect(standing) for runner in ready}
    known = {x: max(gap, standing.gap) for x, gap in prospects.items() if gap is not None}
    # Of those that promise to close the gap, the leader is the one with the least left of it.
    value = float(standing.incumbent.value)
    leader = min(known, key=lambda x: (known[x], x.forecast(value, x.seconds)), default=None)
    to_beat = min(standing.bound - value, min(known.values(), default=math.inf) + WIDE * value)
    to_beat = max(to_beat, standing.gap) or math.inf  # zero before there is any incumbent

    def turns_had(runner: Runner) -> float:
        shortfall = min(max(known.get(runner, 0) / to_beat, 1), HOPELESS)
        cost = 1 if runner is leader and shortfall == 1 else shortfall**2 / RIVALS_SHARE
        return (runner.seconds - max(runner.head_start or 0, 0)) * cost

    return min(ready, key=turns_had)
