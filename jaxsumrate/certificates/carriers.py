"""The proof of several carriers: put a price on each limit, and prove each carrier by itself.

Any prices give a bound. Better ones come from the best mixture of the powers found so far.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxsumrate.bounds.prices import rounding
from jaxsumrate.certificates import log_sinr_search, mixtures, power_search, prospects
from jaxsumrate.certificates.method import Incumbent, Method, Standing, Step
from jaxsumrate.certificates.portfolio import Portfolio
from jaxsumrate.objectives.carriers import CarrierObjective
from jaxsumrate.trees import take

# The carriers' searches together end within this share of the gap to prove. If that is out of reach
# as yet, it is the second share of the gap that is left, but at most the third of the sum rate.
OF_THE_AIM, OF_THE_GAP, COARSE = 0.5, 0.05, 0.002
# The next prices lie this far from the best so far towards the mixture's, which jump about; but
# all the way while the best are no better than another bound.
STRIDE = 0.5
# The prices are good enough once the bound is this share of its gap above the best mixture.
SETTLED = 0.15
# Each set of powers joins the columns at these scales, to show how they would adapt.
SCALES = np.array([1, 0.8, 1.25])


@dataclasses.dataclass
class _State:
    """Prices under trial, and what is known.

    Attributes:
        powers: `[columns, C, N]`, all that have been found.
        bound: the least so far, and `best` the prices that gave it.
    """

    prices: np.ndarray
    searches: Portfolio
    powers: np.ndarray
    best: np.ndarray
    bound: float = np.inf


def _step(objective: Any, standing: Standing, state: _State | tuple[()]) -> Step:
    powers, value, prices = standing.incumbent
    if not isinstance(state, _State):
        known = np.stack([powers, 0 * powers])
        state = _State(prices, _searches(objective, standing, prices, known), known, prices)
    aim = min(OF_THE_GAP * (standing.bound - value), COARSE * value)
    aim = max(aim, OF_THE_AIM * standing.gap)
    searches = state.searches
    boxes = searches.step(aim / len(powers), standing.seconds)
    terms = np.r_[searches.bounds, state.prices * _supplies(objective)]
    # A price is rounded where it is summed into a tariff, but no carrier spends more than a limit.
    allowance = 2 * rounding(objective.problem) + 2 * len(state.prices) * np.finfo(float).eps
    bound = terms.sum() + allowance * np.abs(terms).sum()
    if not searches.is_done or bound <= standing.threshold:
        return Step(state, bound, None, boxes)

    if bound < state.bound:
        state.bound, state.best = bound, state.prices
    found = np.minimum(np.multiply.outer(SCALES, searches.powers), objective.problem.p_max)
    state.powers = np.concatenate([state.powers, found, powers[None]])
    mixture = mixtures.best(_columns(objective, state.powers), _supplies(objective))
    if mixture is None:
        return Step(None, bound, None, boxes)
    shares = mixture.shares.reshape(state.powers.shape[:2])
    likeliest = state.powers[shares.argmax(axis=0), np.arange(len(powers))]
    if state.bound - mixture.value <= max(SETTLED * (state.bound - value), 0):
        return Step(None, bound, likeliest, boxes)
    stride = STRIDE if state.bound <= standing.bound else 1
    state.prices = state.best + stride * (mixture.prices - state.best)
    state.searches = _searches(objective, standing, state.prices, state.powers)
    return Step(state, bound, likeliest, boxes, outlook=mixture.value)


def _searches(
    objective: CarrierObjective, standing: Standing, prices: np.ndarray, known: np.ndarray
) -> Portfolio:
    """Of each carrier at these prices, starting from the best of the `known` powers."""
    carriers, (_, values, uses) = objective.priced(prices), _columns(objective, known)
    values = (values - uses @ prices).reshape(known.shape[:2])
    best = known[values.argmax(axis=0), np.arange(known.shape[1])]
    # The carriers of one network are alike enough for one of them to choose the search.
    place = int(values.max(axis=0).argmax())
    typical = Incumbent(best[place], standing.incumbent.value / len(best), None)
    suits = prospects.suits_log_sinrs(take(carriers, place), standing._replace(incumbent=typical))
    search = (log_sinr_search if suits else power_search).SEARCH
    return Portfolio(carriers, values.max(axis=0), search, best)


def _columns(objective: CarrierObjective, powers: np.ndarray) -> mixtures.Columns:
    coupling, noise, _, _, weights = map(np.asarray, objective.problem)
    powers = powers * (weights > 0)
    rates = np.log1p(powers / (np.einsum("cij,kcj->kci", coupling, powers) + noise))
    uses = powers @ np.asarray(objective.limits).T
    uses = uses if objective.min_rates is None else np.concatenate([uses, -rates], axis=2)
    owners = np.tile(np.arange(len(noise)), len(powers))
    return mixtures.Columns(owners, (weights * rates).sum(axis=2).ravel(), np.vstack(list(uses)))


def _supplies(objective: CarrierObjective) -> np.ndarray:
    """All of each limit; and a minimum rate is a limit on minus the rate."""
    ones = np.ones(len(objective.limits))
    return ones if objective.min_rates is None else np.r_[ones, -np.asarray(objective.min_rates)]


METHOD = Method("carriers", _step, head_start=prospects.of_carriers, kind=CarrierObjective)
