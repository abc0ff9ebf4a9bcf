"""One box of powers: its bound from interference prices, how it shrinks, and where it splits.

Each receiver pays a price β for the interference J that it would like to be rid of, and each
transmitter pays for what it causes. The users then decouple, and each maximises in closed form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import largest, matvec, total, vecmat
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.optimality import cross_coupling, marginals


class Box(NamedTuple):
    """The powers with `low <= p <= high`."""

    low: Array
    high: Array


class Relaxation(NamedTuple):
    """The decoupled problem for one set of prices.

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
    heard = _heard(problem, box)
    foreign, leak = heard + problem.noise[None], jnp.diagonal(problem.coupling)[None]
    costs = vecmat(receiver_prices, cross_coupling(problem))
    costs += vecmat(budget_prices, problem.budgets)

    # The root of ((1 + m) p + J)(m p + J) = w J / c, in a form that allows m = 0.
    level = (problem.weights / costs)[None]
    root = jnp.sqrt(1 + 4 * leak * (1 + leak) * level / foreign)
    replies = jnp.where(jnp.isfinite(root), 2 * (level - foreign) / (1 + 2 * leak + root), jnp.inf)
    powers = jnp.clip(replies, box.low[None], box.high[None])

    values = _earnings(problem, powers, heard, receiver_prices, costs)
    bound = total(largest(values)) + total(budget_prices)
    bound += rounding(problem) * (jnp.abs(bound) + 4 * total(costs * box.high))
    bound = jnp.where(jnp.isnan(bound), jnp.inf, bound)
    return Relaxation(bound, receiver_prices, budget_prices, costs, powers, values)


def best_relaxation(problem: Problem, box: Box, incumbent_prices: Array) -> Relaxation:
    """The least bound among a few good guesses at the prices."""
    middle = (box.low + box.high) / 2
    at_low, at_middle = _secant(problem, box, box.low), _secant(problem, box, middle)
    best = _tighter(
        relax(problem, box, at_low, jnp.zeros_like(incumbent_prices)),
        relax(problem, box, at_middle, incumbent_prices),
    )
    if len(problem.budgets):
        local = _local_prices(problem, box, middle)
        best = _tighter(best, relax(problem, box, at_middle, local))
        best = _tighter(best, relax(problem, box, at_low, local))

    # The price at which a user is indifferent between the two ends of its interference.
    least, greatest = _heard(problem, box)
    change = jnp.where(greatest > least, (best.values[0] - best.values[1]) / (greatest - least), 0)
    even = jnp.maximum(best.receiver_prices + change, 0)
    return _tighter(best, relax(problem, box, even, best.budget_prices))


def best_reply(relaxation: Relaxation) -> Array:
    """The powers that attain the bound: often a good solution."""
    values, powers = relaxation.values, relaxation.powers
    return jnp.where(values[0] >= values[1], powers[0], powers[1])


def shrink(problem: Problem, box: Box, relaxation: Relaxation, threshold: Array) -> Box:
    """Cuts from each interval the powers that would bring the bound down to `threshold`."""
    heard = _heard(problem, box)
    needed = (largest(relaxation.values) - (relaxation.bound - threshold))[None]
    foreign, leak = heard + problem.noise[None], jnp.diagonal(problem.coupling)[None]

    def advance(end: Array, inwards: int) -> Array:
        """Earnings are concave in the power, so they stay below their tangent at an end."""
        powers, costs = end[None], relaxation.costs
        missing = needed - _earnings(problem, powers, heard, relaxation.receiver_prices, costs)
        interference = foreign + leak * powers
        gain = problem.weights[None] * (foreign / interference) / (interference + powers)
        slope = inwards * (gain - costs[None]) + rounding(problem) * (gain + costs[None])
        distance = jnp.where((missing > 0) & (slope > 0), missing / slope, 0)
        distance = -largest(jnp.where(relaxation.values < needed, -jnp.inf, -distance))
        return jnp.maximum(distance - rounding(problem) * end, 0)

    high = jnp.maximum(box.high - advance(box.high, -1), box.low)
    return Box(jnp.minimum(box.low + advance(box.low, 1), high), high)


def fit_to_limits(problem: Problem, box: Box) -> tuple[Box, Array]:
    """Keeps the part that is feasible and has a tight limit, as some optimum does, if any."""
    low, high = box
    margin = rounding(problem)
    spare = 1 + margin - matvec(problem.budgets, low)
    reach = jnp.where(problem.budgets > 0, spare[:, None] / problem.budgets, jnp.inf)
    high = jnp.minimum(high, low + reach.min(axis=0, initial=jnp.inf))

    can_be_tight = problem.loads(high) >= 1 - margin
    must_be_tight = can_be_tight[len(spare) :] & (can_be_tight.sum() == 1)
    return Box(jnp.where(must_be_tight, high, low), high), can_be_tight.any() & (spare >= 0).all()


def split(problem: Problem, box: Box, relaxation: Relaxation) -> tuple[Box, Box]:
    """Halves, on a logarithmic scale, the interval that leaves the most harm undecided."""
    harm = vecmat(_secant(problem, box, box.high), cross_coupling(problem))
    if len(problem.budgets):
        # Without this, a user who disturbs nobody would never be split along a budget.
        gain = marginals(problem, box.high).gain
        overspent = (matvec(problem.budgets, box.high) > 1).astype(gain.dtype)
        shared = vecmat(overspent, problem.budgets) > 0
        harm += jnp.where(shared, jnp.abs(gain - relaxation.costs).clip(max=gain), 0)
    width = box.high - box.low
    chosen = jnp.arange(len(width)) == jnp.argmax(width * (harm + jnp.finfo(float).tiny ** 0.5))

    floor = (_heard(problem, box)[0] + problem.noise) / (1 + jnp.diagonal(problem.coupling))
    ratio = jnp.sqrt((box.high + floor) / (box.low + floor))
    cut = box.low + width / (1 + ratio)
    lower = Box(box.low, jnp.where(chosen, cut, box.high))
    return lower, Box(jnp.where(chosen, cut, box.low), box.high)


def _heard(problem: Problem, box: Box) -> Array:
    """`[2, N]`: the least and the greatest interference from other users."""
    return jnp.stack([matvec(cross_coupling(problem), corner) for corner in box])


def _earnings(
    problem: Problem, powers: Array, heard: Array, receiver_prices: Array, costs: Array
) -> Array:
    interference = heard + problem.noise[None] + jnp.diagonal(problem.coupling)[None] * powers
    rate = problem.weights[None] * jnp.log1p(powers / interference)
    return rate + receiver_prices[None] * heard - costs[None] * powers


def _secant(problem: Problem, box: Box, powers: Array) -> Array:
    """The weighted rate that each user loses per unit of interference, across the box."""
    least, greatest = _heard(problem, box)
    own = problem.noise + jnp.diagonal(problem.coupling) * powers
    slope = powers / (least + own) / (greatest + own + powers)
    # Any price gives a valid bound, so the faster single-precision logarithm will do.
    spread = jnp.clip(slope * (greatest - least), 1e-30, 1e30).astype(jnp.float32)
    return problem.weights * slope * (jnp.log1p(spread) / spread).astype(slope.dtype)


def _local_prices(problem: Problem, box: Box, middle: Array) -> Array:
    """Prices the fullest budget so as to cancel the gradient along the box's long sides."""
    gain, harm = marginals(problem, middle)
    fullest = jnp.argmax(matvec(problem.budgets, box.high))
    spend = problem.budgets[fullest] * (box.high - box.low)
    price = total(spend * (gain - harm) * (box.high - box.low)) / total(spend**2)
    return jnp.where((jnp.arange(len(problem.budgets)) == fullest) & (price > 0), price, 0)


def _tighter(one: Relaxation, other: Relaxation) -> Relaxation:
    return jax.tree.map(lambda a, b: jnp.where(one.bound <= other.bound, a, b), one, other)
