"""The window bound on schedules, which docs/bounds.md derives.

The links stand in a line, and each receiver hears only a window of them. The Viterbi algorithm then
finds the best schedule exactly. Each link is at its lower or its higher level, called off and on.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.bounds.prices import rounding
from jaxsumrate.logarithm import log1p
from jaxsumrate.objectives.levels import LevelObjective


class Line(NamedTuple):
    """Any order is valid, and so is any window that holds its own link. Both fields are `[N]`.

    Attributes:
        order: the link at each place.
        ends: by link, the last place of its window.
    """

    order: Any
    ends: Any


def costs_to_go(objective: LevelObjective, line: Line, multipliers: Array, width: int) -> Array:
    """`[N + 1, 2^(width - 1)]` bounds, for each number of places that are decided.

    A column stands for the latest decisions, the newest as its highest bit. An entry bounds the
    rates of the receivers whose windows are not yet decided, less what the remaining links pay for
    going on, at these `multipliers` of the budgets. The entries are float32, rounded up.
    """
    (coupling, noise, _, budgets, weights), users = objective.problem, len(line.order)
    low, high = objective.levels[:, 0], objective.levels[:, -1]
    margin, floor = rounding(objective.problem), coupling @ low + noise
    costs = (multipliers @ budgets * (high - low))[line.order] * (1 - margin)
    # Silent places before the first one let every window have the same width.
    louder = jnp.pad((coupling * (high - low)[None])[:, line.order], ((0, 0), (width - 1, 0)))
    places, by_end = jnp.argsort(line.order), jnp.argsort(line.ends)
    firsts = jnp.searchsorted(line.ends[by_end], jnp.arange(users + 1), method="compare_all")
    old, new = _bits(width // 2), _bits(width - width // 2)
    shape, states = (len(new), len(old)), 2 ** (width - 1)

    def add_rate(place: Array, turn: Array, totals: Array) -> Array:
        link = by_end[turn]
        older, newer = jnp.split(lax.dynamic_slice_in_dim(louder[link], place, width), [width // 2])
        heard = (new @ newer + floor[link])[:, None] + (old @ older)[None]
        own_bit = (places[link] - place + width - 1).astype(jnp.int32)
        is_on = lax.iota(jnp.int32, 2 * states).reshape(shape) >> own_bit & 1
        sinr = jnp.where(is_on == 1, high[link], low[link]) / heard * (1 + margin)
        is_short = False if objective.min_sinr is None else sinr < objective.min_sinr[link]
        sinr = sinr if objective.max_sinr is None else jnp.minimum(sinr, objective.max_sinr[link])
        return jnp.where(is_short, -jnp.inf, totals + weights[link] * log1p(sinr))

    # No sum on the way is larger than this, so it covers the rounding of them all.
    slack = margin * (weights @ jnp.log1p(high / floor) + costs.sum())

    def decide(count: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        (later, tables), place = carried, users - 1 - count
        totals = jnp.repeat(later, 2).reshape(shape)
        add = functools.partial(add_rate, place)
        off, on = lax.fori_loop(firsts[place], firsts[place + 1], add, totals).reshape(2, -1)
        best = jnp.maximum(off, on - costs[place])
        return best, tables.at[place].set(_rounded_up(best + slack))

    tables = jnp.zeros((users + 1, states), jnp.float32)
    return lax.fori_loop(0, users, decide, (jnp.zeros(states), tables))[1]


def _bits(count: int) -> np.ndarray:
    """The digits of every number of that many bits, the lowest first."""
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)


def _rounded_up(values: Array) -> Array:
    single = jnp.finfo(jnp.float32)
    raised = values * (1 + jnp.sign(values) * float(single.eps)) + 2 * float(single.tiny)
    raised = jnp.where(values > -jnp.inf, jnp.maximum(raised, float(single.min)), values)
    return raised.astype(jnp.float32)
