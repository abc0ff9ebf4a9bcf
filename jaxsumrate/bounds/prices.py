"""Boxes of powers: their bound from interference prices, how they shrink, and where they split.

Each receiver pays a price β for the interference that it would like to be rid of, and each
transmitter pays for what it causes. The users then decouple, and each maximises in closed form.

The boxes of a batch lie along the last axis of every array, where XLA vectorises; `vmap` would put
them first, which is twice as slow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import diagonal, is_first_largest, largest
from jaxsumrate.logarithm import log1p
from jaxsumrate.optimality import cross_coupling, marginals
from jaxsumrate.problem import Problem

# Keeps the scaling of powers that are all zero finite.
LEAST_LOAD = 1e-300
# Below this, `log(1 + x)` is x in float64, and a secant is the tangent.
LEAST_SPREAD = 1e-16


class PowerBox(NamedTuple):
    """The powers with `low <= p <= high`, each `[N, boxes]`."""

    low: Array
    high: Array


class Relaxation(NamedTuple):
    """The decoupled problem for one set of prices. Shapes leave out the last axis, the boxes.

    Attributes:
        bound: on the sum rate of every feasible point of the box, rounding included.
        interference_prices: β, `[N]`.
        multipliers: ν, `[K]`, those of the budgets.
        costs: c, `[N]`, what each user pays per unit of power.
        powers: `[2, N]`, each user's best reply at its least and at its greatest interference.
        values: `[2, N]`, what those replies earn.
    """

    bound: Array
    interference_prices: Array
    multipliers: Array
    costs: Array
    powers: Array
    values: Array


def rounding(problem: Problem) -> float:
    """A generous bound on the relative error of any sum in this module."""
    return 4 * (problem.noise.size + len(problem.budgets) + 16) * float(jnp.finfo(float).eps)


@jax.jit
def relax(
    problem: Problem,
    box: PowerBox,
    interference_prices: Array,
    multipliers: Array,
    tariff: Array | None = None,
) -> Relaxation:
    """The bound for any nonnegative prices β and multipliers ν, which docs/bounds.md derives.

    It is `Σ ν + Σ_n max [w log(1 + p / (m p + J)) + β (J - u) - c p]` over each user's power p and
    its interference and noise J. Here m is the diagonal of M, F the rest, and `c = Fᵀβ + Aᵀν`,
    plus any tariff on power.
    """
    noise, self_coupling, weights = _columns(problem)
    costs = cross_coupling(problem).T @ interference_prices + problem.budgets.T @ multipliers
    costs = with_tariff(costs, tariff)
    water_level = weights / costs

    def reply(others: Array) -> tuple[Array, Array]:
        # The root of ((1 + m) p + J)(m p + J) = w J / c, in a form that allows m = 0.
        root = jnp.sqrt(
            1 + 4 * self_coupling * (1 + self_coupling) * water_level / (others + noise)
        )
        best = 2 * (water_level - others - noise) / (1 + 2 * self_coupling + root)
        powers = jnp.clip(jnp.where(jnp.isfinite(root), best, jnp.inf), box.low, box.high)
        return powers, _earnings(problem, powers, others, interference_prices, costs)

    powers, values = map(
        jnp.stack, zip(*map(reply, _interference_range(problem, box)), strict=True)
    )
    terms = largest(values) + 4 * rounding(problem) * costs * box.high
    bound = terms.sum(axis=0) + multipliers.sum(axis=0)
    bound = jnp.where(jnp.isnan(bound), jnp.inf, bound + rounding(problem) * jnp.abs(bound))
    return Relaxation(bound, interference_prices, multipliers, costs, powers, values)


def best_relaxation(
    problem: Problem, box: PowerBox, incumbent_multipliers: Array, tariff: Array | None = None
) -> Relaxation:
    """The least bound among a few good guesses at the prices."""
    relaxed = functools.partial(relax, problem, box, tariff=tariff)
    middle = (box.low + box.high) / 2
    at_low, at_middle = _secant(problem, box, box.low), _secant(problem, box, middle)
    known = jnp.tile(incumbent_multipliers[:, None], (1, middle.shape[1]))
    best = _tighter(relaxed(at_low, 0 * known), relaxed(at_middle, known))
    if len(problem.budgets):
        local = _local_multipliers(problem, box, middle, tariff)
        best = _tighter(best, relaxed(at_middle, local))
        best = _tighter(best, relaxed(at_low, local))

    # The price at which a user is indifferent between the two ends of its interference.
    least, greatest = _interference_range(problem, box)
    change = jnp.where(greatest > least, (best.values[0] - best.values[1]) / (greatest - least), 0)
    even = jnp.maximum(best.interference_prices + change, 0)
    return _tighter(best, relaxed(even, best.multipliers))


def best_replies(problem: Problem, relaxation: Relaxation, scaling_helps: bool) -> Array:
    """The powers that attain the bound, scaled to the limits: often good ones."""
    values, replies = relaxation.values, relaxation.powers
    powers = jnp.where(values[0] >= values[1], replies[0], replies[1])
    load = jnp.maximum(_loads(problem, powers).max(axis=0), LEAST_LOAD if scaling_helps else 1)
    return powers * (1 / load)[None]


def shrink(problem: Problem, box: PowerBox, relaxation: Relaxation, threshold: Array) -> PowerBox:
    """Cuts from each interval the powers that would bring the bound down to `threshold`."""
    noise, self_coupling, weights = _columns(problem)
    costs, margin = relaxation.costs, rounding(problem)
    needed = largest(relaxation.values) - (relaxation.bound - threshold)[None]

    def distance(end: Array, inwards: int, others: Array, best: Array) -> Array:
        """Earnings are concave in the power, so they stay below their tangent at an end."""
        missing = needed - _earnings(problem, end, others, relaxation.interference_prices, costs)
        interference = others + noise + self_coupling * end
        gain = weights * (others + noise) / (interference * (interference + end))
        slope = inwards * (gain - costs) + margin * (gain + costs)
        safe = jnp.where((missing > 0) & (slope > 0), missing / slope, 0)
        return jnp.where(best < needed, jnp.inf, jnp.maximum(safe - margin * end, 0))

    def advance(end: Array, inwards: int) -> Array:
        both = zip(_interference_range(problem, box), relaxation.values, strict=True)
        return end + inwards * jnp.minimum(*(distance(end, inwards, *case) for case in both))

    high = jnp.maximum(advance(box.high, -1), box.low)
    return PowerBox(jnp.minimum(advance(box.low, 1), high), high)


def fit_to_limits(problem: Problem, box: PowerBox, scaling_helps: bool) -> tuple[PowerBox, Array]:
    """The part of each box that is feasible, and whether there is any.

    If `scaling_helps`, some optimum has an active limit, and only such powers are kept.
    """
    low, high = box
    rows, margin = problem.budgets[:, :, None], rounding(problem)
    spare = 1 + margin - problem.budgets @ low
    reach = jnp.where(rows > 0, spare[:, None] / rows, jnp.inf).min(axis=0, initial=jnp.inf)
    high = jnp.minimum(high, low + jnp.maximum(reach, 0))
    if not scaling_helps:
        return PowerBox(low, high), (spare >= 0).all(0)

    can_be_active = _loads(problem, high) >= 1 - margin
    candidates = can_be_active.sum(axis=0)
    must_be_active = can_be_active[len(spare) :] & (candidates == 1)[None]
    return PowerBox(jnp.where(must_be_active, high, low), high), (candidates > 0) & (
        spare >= 0
    ).all(0)


def follow_slopes(problem: Problem, box: PowerBox, tariff: Array | None = None) -> PowerBox:
    """Fixes a user at one end of its interval if the value rises that way all over the box."""
    noise, self_coupling, weights = _columns(problem)
    low, high = box
    least, greatest = (others + noise for others in _interference_range(problem, box))
    margin, cross = 1 + rounding(problem), cross_coupling(problem).T

    def interference(others: Array, powers: Array) -> Array:
        return others + self_coupling * powers

    def received(others: Array, powers: Array) -> Array:
        return others + (1 + self_coupling) * powers

    # The gain is w / T times J / I, and the harm per unit of interference w / I times p / T.
    most_gain = weights * greatest / (received(least, low) * interference(greatest, low))
    least_gain = weights * least / (received(greatest, high) * interference(least, high))
    most_harm = cross @ (weights * high / (interference(least, low) * received(least, high)))
    least_harm = cross @ (weights * low / (interference(greatest, high) * received(greatest, low)))

    most_harm, least_harm = with_tariff(most_harm, tariff), with_tariff(least_harm, tariff)
    blocked = problem.budgets.T @ jnp.maximum(problem.budgets @ high * margin - 1, 0) > 0
    rises, falls = (least_gain > margin * most_harm) & ~blocked, margin * most_gain < least_harm
    return PowerBox(jnp.where(rises, high, low), jnp.where(falls, low, high))


def split(problem: Problem, box: PowerBox) -> tuple[PowerBox, PowerBox]:
    """Halves, on a logarithmic scale, the interval that leaves the most harm undecided."""
    noise, self_coupling, _ = _columns(problem)
    harm = cross_coupling(problem).T @ _secant(problem, box, box.high)
    if len(problem.budgets):
        # Without this, a user who disturbs nobody would never be split along a budget.
        gain = jax.vmap(marginals, (None, 1), 1)(problem, box.high).gain
        shared = problem.budgets.T @ jnp.maximum(problem.budgets @ box.high - 1, 0) > 0
        harm += jnp.where(shared, gain, 0)
    width = box.high - box.low
    chosen = is_first_largest(width * (harm + jnp.finfo(float).tiny ** 0.5))

    floor = (_interference_range(problem, box)[0] + noise) / (1 + self_coupling)
    cut = box.low + width / (1 + jnp.sqrt((box.high + floor) / (box.low + floor)))
    lower = PowerBox(box.low, jnp.where(chosen, cut, box.high))
    return lower, PowerBox(jnp.where(chosen, cut, box.low), box.high)


def with_tariff(costs: Array, tariff: Array | None) -> Array:
    """`[N, boxes]` costs of a unit of power, plus an objective's own, if it has any."""
    return costs if tariff is None else costs + tariff[:, None]


def _columns(problem: Problem) -> tuple[Array, Array, Array]:
    """Noise, self-interference and weights, as columns."""
    return problem.noise[:, None], diagonal(problem.coupling)[:, None], problem.weights[:, None]


def _loads(problem: Problem, powers: Array) -> Array:
    return jnp.concatenate([problem.budgets @ powers, powers * (1 / problem.p_max)[:, None]])


def _interference_range(problem: Problem, box: PowerBox) -> tuple[Array, Array]:
    """The least and the greatest interference from other users."""
    return cross_coupling(problem) @ box.low, cross_coupling(problem) @ box.high


def _earnings(
    problem: Problem, powers: Array, others: Array, interference_prices: Array, costs: Array
) -> Array:
    noise, self_coupling, weights = _columns(problem)
    rate = log1p(powers / (others + noise + self_coupling * powers))
    return weights * rate + interference_prices * others - costs * powers


def _secant(problem: Problem, box: PowerBox, powers: Array) -> Array:
    """The weighted rate that each user loses per unit of interference, across the box."""
    noise, self_coupling, weights = _columns(problem)
    least, greatest = _interference_range(problem, box)
    own = noise + self_coupling * powers
    slope = powers / ((least + own) * (greatest + own + powers))
    spread = slope * (greatest - least)
    return weights * jnp.where(spread > LEAST_SPREAD, log1p(spread) / (greatest - least), slope)


def _local_multipliers(
    problem: Problem, box: PowerBox, middle: Array, tariff: Array | None
) -> Array:
    """The fullest budget's multiplier that cancels the gradient along the box's long sides."""
    gain, harm = jax.vmap(marginals, (None, 1), 1)(problem, middle)
    fullest, width = jnp.argmax(problem.budgets @ box.high, axis=0), box.high - box.low
    spend = problem.budgets.T[:, fullest] * width
    fitted = (spend * (gain - with_tariff(harm, tariff)) * width).sum(axis=0) / (spend**2).sum(
        axis=0
    )
    is_fullest = jnp.arange(len(problem.budgets))[:, None] == fullest[None]
    return jnp.where(is_fullest & (fitted > 0)[None], fitted[None], 0)


def _tighter(one: Relaxation, other: Relaxation) -> Relaxation:
    first = one.bound <= other.bound
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(first, a.shape), a, b), one, other)
