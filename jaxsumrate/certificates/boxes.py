"""Boxes of powers: their bound from interference prices, how they shrink, and where they split.

Each receiver pays a price β for the interference that it would like to be rid of, and each
transmitter pays for what it causes. The users then decouple, and each maximises in closed form.

The boxes of a batch lie along the last axis of every array, where XLA vectorises; `vmap` would put
them first, which is twice as slow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.certificates.logarithm import log1p
from jaxsumrate.linalg import diagonal, largest
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.optimality import cross_coupling, marginals


class Box(NamedTuple):
    """The powers with `low <= p <= high`, each `[N, boxes]`."""

    low: Array
    high: Array


class Relaxation(NamedTuple):
    """The decoupled problem for one set of prices. Shapes leave out the last axis, the boxes.

    Attributes:
        bound: on the sum rate of every feasible point of the box, rounding included.
        receiver_prices: β, `[N]`.
        budget_prices: ν, `[K]`.
        costs: c, `[N]`, what each user pays per unit of power.
        powers: `[2, N]`, each user's best reply at its least and at its greatest interference.
        values: `[2, N]`, what those replies earn.
    """

    bound: Array
    receiver_prices: Array
    budget_prices: Array
    costs: Array
    powers: Array
    values: Array


def rounding(problem: Problem) -> float:
    """A generous bound on the relative error of any sum in this module."""
    return 4 * (len(problem.noise) + len(problem.budgets) + 16) * float(jnp.finfo(float).eps)


def relax(problem: Problem, box: Box, receiver_prices: Array, budget_prices: Array) -> Relaxation:
    """The bound for any nonnegative prices."""
    noise, leak, weights = _columns(problem)
    costs = cross_coupling(problem).T @ receiver_prices + problem.budgets.T @ budget_prices
    level = weights / costs

    def reply(heard: Array) -> tuple[Array, Array]:
        # The root of ((1 + m) p + J)(m p + J) = w J / c, in a form that allows m = 0.
        root = jnp.sqrt(1 + 4 * leak * (1 + leak) * level / (heard + noise))
        best = 2 * (level - heard - noise) / (1 + 2 * leak + root)
        powers = jnp.clip(jnp.where(jnp.isfinite(root), best, jnp.inf), box.low, box.high)
        return powers, _earnings(problem, powers, heard, receiver_prices, costs)

    powers, values = map(jnp.stack, zip(*map(reply, _heard(problem, box)), strict=True))
    terms = largest(values) + 4 * rounding(problem) * costs * box.high
    bound = terms.sum(axis=0) + budget_prices.sum(axis=0)
    bound = jnp.where(jnp.isnan(bound), jnp.inf, bound + rounding(problem) * jnp.abs(bound))
    return Relaxation(bound, receiver_prices, budget_prices, costs, powers, values)


def best_relaxation(problem: Problem, box: Box, incumbent_prices: Array) -> Relaxation:
    """The least bound among a few good guesses at the prices."""
    middle = (box.low + box.high) / 2
    at_low, at_middle = _secant(problem, box, box.low), _secant(problem, box, middle)
    known = jnp.tile(incumbent_prices[:, None], (1, middle.shape[1]))
    best = _tighter(relax(problem, box, at_low, 0 * known), relax(problem, box, at_middle, known))
    if len(problem.budgets):
        local = _local_prices(problem, box, middle)
        best = _tighter(best, relax(problem, box, at_middle, local))
        best = _tighter(best, relax(problem, box, at_low, local))

    # The price at which a user is indifferent between the two ends of its interference.
    least, greatest = _heard(problem, box)
    change = jnp.where(greatest > least, (best.values[0] - best.values[1]) / (greatest - least), 0)
    even = jnp.maximum(best.receiver_prices + change, 0)
    return _tighter(best, relax(problem, box, even, best.budget_prices))


def best_replies(problem: Problem, relaxation: Relaxation) -> tuple[Array, Array]:
    """The powers that attain the bound, scaled to the limits, and their sum rate: often good."""
    noise, _, weights = _columns(problem)
    values, replies = relaxation.values, relaxation.powers
    powers = jnp.where(values[0] >= values[1], replies[0], replies[1])
    powers = powers * (1 / jnp.maximum(_loads(problem, powers).max(axis=0), 1e-300))[None]
    return powers, (weights * log1p(powers / (problem.coupling @ powers + noise))).sum(axis=0)


def shrink(problem: Problem, box: Box, relaxation: Relaxation, threshold: Array) -> Box:
    """Cuts from each interval the powers that would bring the bound down to `threshold`."""
    noise, leak, weights = _columns(problem)
    costs, margin = relaxation.costs, rounding(problem)
    needed = largest(relaxation.values) - (relaxation.bound - threshold)[None]

    def distance(end: Array, inwards: int, heard: Array, best: Array) -> Array:
        """Earnings are concave in the power, so they stay below their tangent at an end."""
        missing = needed - _earnings(problem, end, heard, relaxation.receiver_prices, costs)
        interference = heard + noise + leak * end
        gain = weights * (heard + noise) / (interference * (interference + end))
        slope = inwards * (gain - costs) + margin * (gain + costs)
        safe = jnp.where((missing > 0) & (slope > 0), missing / slope, 0)
        return jnp.where(best < needed, jnp.inf, jnp.maximum(safe - margin * end, 0))

    def advance(end: Array, inwards: int) -> Array:
        both = zip(_heard(problem, box), relaxation.values, strict=True)
        return end + inwards * jnp.minimum(*(distance(end, inwards, *case) for case in both))

    high = jnp.maximum(advance(box.high, -1), box.low)
    return Box(jnp.minimum(advance(box.low, 1), high), high)


def fit_to_limits(problem: Problem, box: Box) -> tuple[Box, Array]:
    """Keeps the part that is feasible and has a tight limit, as some optimum does, if any."""
    low, high = box
    rows, margin = problem.budgets[:, :, None], rounding(problem)
    spare = 1 + margin - problem.budgets @ low
    reach = jnp.where(rows > 0, spare[:, None] / rows, jnp.inf).min(axis=0, initial=jnp.inf)
    high = jnp.minimum(high, low + jnp.maximum(reach, 0))

    can_be_tight = _loads(problem, high) >= 1 - margin
    candidates = can_be_tight.sum(axis=0)
    must_be_tight = can_be_tight[len(spare) :] & (candidates == 1)[None]
    return Box(jnp.where(must_be_tight, high, low), high), (candidates > 0) & (spare >= 0).all(0)


def follow_slopes(problem: Problem, box: Box) -> Box:
    """Fixes a user at one end of its interval if the sum rate rises that way all over the box."""
    noise, leak, weights = _columns(problem)
    low, high = box
    least, greatest = (heard + noise for heard in _heard(problem, box))
    margin, cross = 1 + rounding(problem), cross_coupling(problem).T

    # The gain is w / T times J / I, and the harm per unit of interference w / I times p / T.
    most_gain = weights * greatest / ((least + (1 + leak) * low) * (greatest + leak * low))
    least_gain = weights * least / ((greatest + (1 + leak) * high) * (least + leak * high))
    most_harm = cross @ (weights * high / ((least + leak * low) * (least + (1 + leak) * high)))
    least_harm = cross @ (
        weights * low / ((greatest + leak * high) * (greatest + (1 + leak) * low))
    )

    blocked = problem.budgets.T @ jnp.maximum(problem.budgets @ high * margin - 1, 0) > 0
    rises, falls = (least_gain > margin * most_harm) & ~blocked, margin * most_gain < least_harm
    return Box(jnp.where(rises, high, low), jnp.where(falls, low, high))


def split(problem: Problem, box: Box, relaxation: Relaxation) -> tuple[Box, Box]:
    """Halves, on a logarithmic scale, the interval that leaves the most harm undecided."""
    noise, leak, _ = _columns(problem)
    harm = cross_coupling(problem).T @ _secant(problem, box, box.high)
    if len(problem.budgets):
        # Without this, a user who disturbs nobody would never be split along a budget.
        gain = jax.vmap(marginals, (None, 1), 1)(problem, box.high).gain
        shared = problem.budgets.T @ jnp.maximum(problem.budgets @ box.high - 1, 0) > 0
        harm += jnp.where(shared, gain, 0)
    width = box.high - box.low
    worst = jnp.argmax(width * (harm + jnp.finfo(float).tiny ** 0.5), axis=0)
    chosen = jnp.arange(len(width))[:, None] == worst[None]

    floor = (_heard(problem, box)[0] + noise) / (1 + leak)
    cut = box.low + width / (1 + jnp.sqrt((box.high + floor) / (box.low + floor)))
    lower = Box(box.low, jnp.where(chosen, cut, box.high))
    return lower, Box(jnp.where(chosen, cut, box.low), box.high)


def _columns(problem: Problem) -> tuple[Array, Array, Array]:
    """Noise, self-interference and weights, as columns."""
    return problem.noise[:, None], diagonal(problem.coupling)[:, None], problem.weights[:, None]


def _loads(problem: Problem, powers: Array) -> Array:
    return jnp.concatenate([problem.budgets @ powers, powers * (1 / problem.p_max)[:, None]])


def _heard(problem: Problem, box: Box) -> tuple[Array, Array]:
    """The least and the greatest interference from other users."""
    return cross_coupling(problem) @ box.low, cross_coupling(problem) @ box.high


def _earnings(
    problem: Problem, powers: Array, heard: Array, receiver_prices: Array, costs: Array
) -> Array:
    noise, leak, weights = _columns(problem)
    rate = log1p(powers / (heard + noise + leak * powers))
    return weights * rate + receiver_prices * heard - costs * powers


def _secant(problem: Problem, box: Box, powers: Array) -> Array:
    """The weighted rate that each user loses per unit of interference, across the box."""
    noise, leak, weights = _columns(problem)
    least, greatest = _heard(problem, box)
    own = noise + leak * powers
    slope = powers / ((least + own) * (greatest + own + powers))
    spread = slope * (greatest - least)
    return weights * jnp.where(spread > 1e-16, log1p(spread) / (greatest - least), slope)


def _local_prices(problem: Problem, box: Box, middle: Array) -> Array:
    """Prices the fullest budget so as to cancel the gradient along the box's long sides."""
    gain, harm = jax.vmap(marginals, (None, 1), 1)(problem, middle)
    fullest, width = jnp.argmax(problem.budgets @ box.high, axis=0), box.high - box.low
    spend = problem.budgets.T[:, fullest] * width
    price = (spend * (gain - harm) * width).sum(axis=0) / (spend**2).sum(axis=0)
    is_fullest = jnp.arange(len(problem.budgets))[:, None] == fullest[None]
    return jnp.where(is_fullest & (price > 0)[None], price[None], 0)


def _tighter(one: Relaxation, other: Relaxation) -> Relaxation:
    first = one.bound <= other.bound
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(first, a.shape), a, b), one, other)
