"""Branch and bound on the log SINRs, with the chord bound. It suits high SNRs, and sees caps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.bounds import log_sinr, prices
from jaxsumrate.bounds.log_sinr import Guess, SinrBox
from jaxsumrate.certificates import batches, prospects, ranges
from jaxsumrate.certificates.method import Incumbent, Method
from jaxsumrate.certificates.search import Search
from jaxsumrate.linalg import is_first_largest
from jaxsumrate.logarithm import log1p
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem

# Steps from the parent's guess. With ten times as many, a search needs a tenth fewer boxes.
STEPS = 20
# No multiplier exceeds this many times the largest weight, nor grows by more than the second factor
# in a step. In an infeasible box they would grow without end, and never settle.
MOST_PRESSED, FASTEST = 8.0, 4.0
# A budget's multiplier takes up the first share of an overload for good, and the second for one
# step. Larger ones make it oscillate.
LASTING, AT_ONCE = 0.1, 0.4
# A guess has not settled if the bound is this many times further above it than the chords explain.
# Its box is then examined again, but at most the second number of times before it is split.
UNSETTLED, MOST_TRIES = 3.0, 16
# A silent user's interval is cut at this SINR, or else at this share of its upper end.
FIRST_CUT, LATER_CUT = 0.4, 1 / 7
# Its credit counts by this factor in the choice of the user to split, since a half keeps some.
SILENT_SHARE = 0.6
# Guesses need no more than float32, whose products must stay above this.
TINY = 1e-18
# A search takes about 2^N boxes, which is few up to this many users.
SHORT_USERS = 9


class Box(NamedTuple):
    """The SINRs, the guess so far, and how often the box has been examined without a split."""

    sinrs: SinrBox
    guess: Guess
    tries: Any


def root(objective: Objective) -> Box:
    """All SINRs up to the caps, and no guess. A user of no weight is best off."""
    _, _, _, budgets, weights = map(np.asarray, objective.problem)
    caps = np.inf if objective.max_sinr is None else objective.max_sinr
    high: Any = np.atleast_2d(np.where(weights > 0, caps, 0.0))
    sizes = high.shape[1], high.shape[1], budgets.shape[-2]
    guess = Guess._make(np.zeros((len(high), size), np.float32) for size in sizes)
    return Box(SinrBox(np.zeros_like(high), high), guess, np.zeros(len(high), np.int32))


def examine(
    objective: Objective, boxes: Box, incumbent: Incumbent, gap: Array
) -> tuple[tuple[Box, Box], Array, Incumbent]:
    """Narrows the boxes, improves their guesses, bounds them, tries the guesses, and splits."""
    problem, rough_objective = objective.problem, ranges.roughly(objective)
    rough, tariff = rough_objective.problem, rough_objective.tariff
    box = log_sinr.narrowed(problem, boxes.sinrs)
    rough_box = SinrBox(*map(ranges.clipped, box))
    slopes, sags, cuts = _chords(rough_box)
    guess = improved(rough, rough_box, rough.weights[:, None] * slopes, boxes.guess, tariff)

    powers, weight = guess.powers * objective.unit[:, None], problem.weights.max()
    scaled = Guess(powers, guess.multipliers * weight, guess.budget_multipliers * weight)
    bounds = jnp.minimum(
        log_sinr.chord_bound(problem, box, scaled, objective.tariff),
        problem.weights @ log1p(box.high) * (1 + prices.rounding(problem)),
    )
    powers, values = _tried(objective, powers)
    incumbent = batches.best_found(incumbent, powers, values)

    # Splitting a box whose guess has not settled would only double the work on it. If the guess
    # never does, narrow intervals close the box without it.
    is_unsettled = (bounds - values > UNSETTLED * problem.weights @ sags)[None]
    again = is_unsettled & (boxes.tries < MOST_TRIES)[None]
    widths = jnp.log1p(rough_box.high) - jnp.log1p(rough_box.low)
    chosen = is_first_largest(rough.weights[:, None] * jnp.where(is_unsettled, widths, sags))
    cuts = jnp.where(is_unsettled & (box.low > 0), jnp.sqrt(box.low * box.high), cuts)
    cuts = jnp.clip(cuts, *box)
    lower = SinrBox(box.low, jnp.where(chosen & ~again, cuts, box.high))
    upper = SinrBox(jnp.where(chosen, cuts, box.low), jnp.where(again, -1, box.high))
    # At a high SNR the scale of all powers settles slowest, and as a rule it ends at a limit.
    loads = jnp.vstack([guess.powers, rough.budgets @ guess.powers]).max(axis=0) + TINY
    is_scaled = is_unsettled & objective.scaling_helps
    guess = guess._replace(powers=guess.powers / jnp.where(is_scaled, loads[None], 1))
    tries, is_empty = jnp.where(again[0], boxes.tries + 1, 0), (box.low > box.high).any(axis=0)
    halves = Box(lower, guess, tries), Box(upper, guess, tries)
    return halves, jnp.where(is_empty, -jnp.inf, bounds), incumbent


def improved(
    problem: Problem, box: SinrBox, slopes: Array, guess: Guess, tariff: Array | None = None
) -> Guess:
    """Damped steps towards the best of the chords with these slopes, where every p_max is 1."""
    coupling, noise, _, budgets, _ = problem
    on, noise = box.low > 0, noise[:, None]
    back = jnp.maximum(coupling.T, 0)  # a copy, since XLA multiplies slowly by a transposed view
    high, slopes = jnp.where(on, box.high, 0), jnp.where(on, slopes, 0)

    def step(_: int, guess: Guess) -> Guess:
        powers, multipliers, dues = guess
        interference, loads = coupling @ powers + noise, budgets @ powers + TINY
        # A budget's price follows its load, in units of what would take the excess away.
        give = budgets**2 @ (powers**2 / (slopes + TINY)) / loads**2 + TINY
        push = (jnp.minimum(loads, FASTEST) - 1) / give
        dues = jnp.clip(dues + LASTING * push, 0, MOST_PRESSED * len(noise))
        price = prices.with_tariff(back @ (multipliers / interference) + TINY, tariff)
        price += budgets.T @ (jnp.maximum(dues + AT_ONCE * push, 0) / loads)
        # Each user spends its slope, as far as its interval lets it.
        least, most = box.low * interference, high * interference
        spent = jnp.clip(slopes, jnp.minimum(least * price, MOST_PRESSED), most * price)
        # Where full power is what holds a user back, its multiplier follows its SINR instead.
        held = jnp.clip(slopes, *(multipliers * jnp.minimum(x, FASTEST) for x in (least, most)))
        bid = jnp.maximum(jnp.minimum(spent, price), jnp.minimum(held, MOST_PRESSED))
        return Guess(
            jnp.sqrt(powers * jnp.minimum(spent / price, 1)),
            jnp.sqrt(multipliers * bid),
            dues,
        )

    powers, multipliers, dues = jax.tree.map(lambda x: jnp.where(x < 1 / TINY, x, 0), guess)
    is_new = (powers == 0) | (multipliers == 0)
    powers = jnp.where(is_new, jnp.minimum(box.low * (coupling @ powers + noise), 1), powers)
    multipliers = jnp.where(is_new, slopes, multipliers)
    return lax.fori_loop(0, STEPS, step, Guess(powers, multipliers, dues))


def _chords(box: SinrBox) -> tuple[Array, Array, Array]:
    """Each chord's slope, how far the rate sags below it at most, and the SINR at which to cut."""
    low, high = box
    slopes = jnp.log1p((high - low) / (1 + low)) / jnp.log1p((high - low) / low)
    slopes = jnp.where(high > low, jnp.minimum(slopes, 1), low / (1 + low))
    knees = jnp.clip(slopes / (1 - slopes), low, high)
    sags = slopes * jnp.log1p((knees - low) / low) - jnp.log1p((knees - low) / (1 + low))
    sags = jnp.where(low > 0, sags, SILENT_SHARE * jnp.log1p(high))
    return slopes, sags, jnp.where(low > 0, knees, jnp.minimum(FIRST_CUT, LATER_CUT * high))


def _tried(objective: Objective, powers: Array) -> tuple[Array, Array]:
    """The powers scaled into the budgets, and their values."""
    powers = powers / (objective.problem.budgets @ powers).max(axis=0, initial=1)[None]
    return powers, objective.values(powers)


def _applies(objective: Objective) -> bool:
    return ranges.is_moderate(objective.problem)


SEARCH = Search(root, examine, SHORT_USERS)
METHOD = Method("log-SINR", SEARCH.step, _applies, SEARCH.init, prospects.of_log_sinr_search)
