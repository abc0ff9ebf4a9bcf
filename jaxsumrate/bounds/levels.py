"""The bound from interference prices on a box of power levels, which docs/bounds.md derives.

It is that of `prices`, but each user's best reply is one of its levels. So it is far tighter, and
it can see caps and minimum rates. The boxes of a batch lie along the last axis of every array.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds.prices import PowerBox, rounding
from jaxsumrate.linalg import diagonal
from jaxsumrate.logarithm import log1p
from jaxsumrate.objectives.levels import LevelObjective
from jaxsumrate.optimality import cross_coupling

# What the budgets' spare power is tried at, as shares of the bound that leaves the budgets out.
WORTHS = np.array([0, 0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8])


def earnings(objective: LevelObjective, box: PowerBox) -> tuple[Array, Array]:
    """What each level earns its user, `[L, N, boxes]`, and what the budgets add to each box.

    No feasible levels of a box have a higher sum rate than their earnings and that addition. A
    level that is outside the box, or that must miss its minimum rate, earns minus infinity.
    """
    problem, (low, high) = objective.problem, box
    cross, margin = cross_coupling(problem), rounding(problem)
    # All that follows is `[L, N, boxes]`, or broadcasts to that.
    levels, leak = objective.levels.T[..., None], _by_user(diagonal(problem.coupling))
    least, most = ((cross @ end)[None] + _by_user(problem.noise) for end in (low, high))
    caps = jnp.inf if objective.max_sinr is None else _by_user(objective.max_sinr)

    def rate(powers: Array, others: Array) -> Array:
        sinr = jnp.minimum(powers / (others + leak * powers), caps)
        return _by_user(problem.weights) * log1p(sinr)

    # Whatever a user loses at its lowest level, it charges to those who disturb it.
    lost = jnp.maximum(rate(low[None], least) - rate(low[None], most), 0)
    prices = jnp.where(most > least, lost / (most - least), 0)
    costs = (cross.T @ prices[0])[None] * (levels - low[None])

    first, last, is_allowed = least, most, (levels >= low[None]) & (levels <= high[None])
    if objective.min_sinr is not None:
        needed = _by_user(objective.min_sinr)
        bearable = jnp.where(needed > 0, levels * (1 + margin) / needed - leak * levels, most)
        is_allowed, last = is_allowed & (bearable >= least), jnp.clip(bearable, least, most)
    # Earnings rise with the interference while a cap holds the rate, and are convex from there on.
    if objective.max_sinr is not None:
        first = jnp.fmax(jnp.minimum(levels / caps - leak * levels, last), least)

    ends = (rate(levels, end) * (1 + margin) + prices * (end - least) for end in (first, last))
    earned = jnp.maximum(*ends) + margin * prices * (most + leak * levels) - (1 - margin) * costs
    earned = jnp.where(is_allowed, jnp.where(jnp.isnan(earned), jnp.inf, earned), -jnp.inf)
    if not len(problem.budgets):
        return earned, jnp.zeros(low.shape[1])
    return _with_budgets(objective, box, earned)


def total(earned: Array, added: Array, margin: float) -> Array:
    """The bound of each box."""
    best = earned.max(axis=0)
    is_empty = jnp.isneginf(best).any(axis=0)
    return jnp.where(is_empty, -jnp.inf, (best + margin * jnp.abs(best)).sum(axis=0) + added)


def _with_budgets(objective: LevelObjective, box: PowerBox, earned: Array) -> tuple[Array, Array]:
    """Puts a price on the budgets that the box can exceed: the best of a few."""
    budgets, margin = objective.problem.budgets, rounding(objective.problem)
    excess = jnp.maximum(budgets @ box.high - 1, 0)
    spare = (excess * jnp.maximum(1 + margin - budgets @ box.low, margin)).sum(axis=0)
    free = jnp.nan_to_num(earned.max(axis=0).sum(axis=0), posinf=0, neginf=0)
    free = jnp.where(spare > 0, jnp.maximum(free, 0), 0)
    rises = objective.levels.T[..., None] - box.low[None]
    scale = (1 - margin) * free / jnp.where(spare > 0, spare, 1)
    costs = jnp.maximum(rises, 0) * ((budgets.T @ excess) * scale[None])[None]
    tried = (earned[None] - WORTHS[:, None, None, None] * costs[None]).max(axis=1).sum(axis=1)
    worth = jnp.asarray(WORTHS)[jnp.argmin(tried + WORTHS[:, None] * free[None], axis=0)]
    return earned - worth[None, None] * costs, worth * free * (1 + margin)


def _by_user(vector: Array) -> Array:
    return vector[None, :, None]
