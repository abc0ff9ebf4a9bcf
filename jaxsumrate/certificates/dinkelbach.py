"""The proof of an energy efficiency: the sum rate less power at that price leaves no surplus."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate.bounds.prices import rounding
from jaxsumrate.certificates import log_sinr_search, power_search
from jaxsumrate.certificates.method import Incumbent, Method, Standing, Step
from jaxsumrate.certificates.search import Search, State
from jaxsumrate.objectives.efficiency import EfficiencyObjective

# The price lies this share of the gap above the incumbent. The search has the rest for its own gap.
ABOVE = 0.9
# Efficient powers are low, which suits the search on the powers. It starts this many seconds ahead.
HEAD_START = 1.0


class _State(NamedTuple):
    """A search at one price, which stands for that efficiency."""

    efficiency: float
    search: State


def _step(search: Search, objective: Any, standing: Standing, state: _State | tuple[()]) -> Step:
    efficiency = float(standing.incumbent.value + ABOVE * standing.gap)
    priced = objective.priced(efficiency)
    if not isinstance(state, _State) or state.efficiency != efficiency:
        state = _State(efficiency, search.init(priced))
    # Whatever beats the allowance is more efficient than the price, and so than the incumbent.
    allowance = np.maximum(objective.allowance(efficiency), 0)
    to_beat = Incumbent(0 * priced.tariff, allowance, standing.incumbent.multipliers)
    gap = (1 - ABOVE) / 2 * standing.gap * objective.consumed
    step = search.step(priced, Standing(to_beat, np.inf, gap, 0.0, standing.seconds), state.search)

    # A ratio of sums lies between the ratios of their terms.
    bound = max((step.bound + objective.granted) / objective.consumed, efficiency)
    is_better = step.powers is not None and (step.powers.any() or not allowance)
    following = state if step.state is not None or is_better else None
    bound *= 1 + rounding(objective.problem)
    return Step(following, bound, step.powers if is_better else None, step.boxes, step.stopped_by)


def _row(search: Search, head_start: float) -> Method:
    step = functools.partial(_step, search)
    return Method("Dinkelbach", step, head_start=lambda *_: head_start, kind=EfficiencyObjective)


METHODS = (
    _row(power_search.SEARCH, HEAD_START),
    _row(log_sinr_search.SEARCH, 0)._replace(applies=log_sinr_search.METHOD.applies),
)
