"""What a row of `certify`'s table is. docs/extending.md shows how to add one."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxsumrate.objectives import Objective

# A method that predicts nothing about itself runs this many seconds before the later rows do.
HEAD_START = 0.25


class Incumbent(NamedTuple):
    """The best that a proof has found so far.

    Attributes:
        powers: `[N]`, feasible.
        value: the objective's value there, such as the sum rate.
        multipliers: `[K]`, those of the budgets near these powers.
    """

    powers: Any
    value: Any
    multipliers: Any


class Standing(NamedTuple):
    """Where a proof stands.

    Attributes:
        incumbent: the best that any method has found.
        bound: the least that any has proved.
        gap: a bound within this of the incumbent's value ends the proof.
        share: the gap is at least this share of that value, however the value grows.
        seconds: how many are left.
        spent: how many this method has had.
        forecast: the gap that this method would leave after that many more seconds, at its pace.
    """

    incumbent: Incumbent
    bound: Any
    gap: Any
    share: Any
    seconds: float = float("inf")
    spent: float = 0
    forecast: Callable[[float], float] = lambda seconds: 0

    @property
    def threshold(self) -> Any:
        """A box whose bound is no higher needs no more work."""
        return self.incumbent.value + self.gap


class Step(NamedTuple):
    """The outcome of a short piece of work: about a tenth of a second, or less.

    Attributes:
        state: what the next step starts from, or None if the method can do no more.
        bound: on the objective's value at all feasible powers, rounding included; or infinity.
        powers: `[N]`, which may be better than the incumbent's. They need not be feasible.
        boxes: how many were examined in this step.
        stopped_by: what kept a method that has ended from going on, if anything did.
        outlook: the bound that it is working towards, if its pace so far does not show that.
    """

    state: Any
    bound: Any
    powers: Any = None
    boxes: Any = 0
    stopped_by: str | None = None
    outlook: float | None = None


class Method(NamedTuple):
    """A way to bound an objective. Each function's first argument is that `Objective`.

    The objective's `problem` has no minimum rates, since those are reduced away, and its users who
    are off have no weight. `certify` takes a sequence of methods, by default `METHODS`.

    Attributes:
        proof: the name that a certificate gives for its bounds.
        step: from the standing and its own state, to a `Step`.
        applies: whether it is of use for the objective.
        init: its first state.
        head_start: given the standing, the seconds that it gets before any later row has a turn.
            If negative, it waits for that long, or until no other is left.
        together: one `Step` for a whole stack of objectives and standings, or None to decline.
        kind: the class of the objectives that it is for. Levels and carriers each have their own.
    """

    proof: str
    step: Callable[[Objective, Standing, Any], Step]
    applies: Callable[[Objective], bool] = lambda objective: True
    init: Callable[[Objective], Any] = lambda objective: ()
    head_start: Callable[[Objective, Standing], float] = lambda *_: HEAD_START
    together: Callable[[Objective, Standing], Step | None] = lambda *_: None
    kind: type[Objective] = Objective


def to_the_end(*_: Any) -> float:
    """The head start of a method that takes polynomial time."""
    return float("inf")
