"""Branch and bound on the powers of many small drops at once.

A small drop has too few boxes to fill a batch, so the boxes of all drops share one stack.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.bounds.boxes import Box
from jaxsumrate.certificates import search
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.problem import Problem
from jaxsumrate.trees import take

# Boxes examined at once. More would be mostly empty when only a few drops are left.
BATCH = 32
# The stack has room for each drop's first box, and for this many batches more.
DEPTH = 128
# A drop that takes more boxes than this fills batches by itself, and is left to its own search.
MAX_BOXES = 2048
# A call ends after this many batches, a second or two, so that the clock and Ctrl-C are seen.
MAX_STEPS = 8192


class Pool(NamedTuple):
    """The open boxes of all drops, and what is known of each drop.

    Attributes:
        boxes: `[capacity, N]` each, of which the first `size` count.
        bounds: `[capacity]`, inherited from each box's parent.
        owners: `[capacity]`, each box's drop.
        size: how many are open.
        incumbents: `[drops, ...]`.
        closed: `[drops]`, a bound on everything that has been discarded.
        examined: `[drops]`, how many boxes have been examined.
        steps: how many batches have.
    """

    boxes: Box
    bounds: Array
    owners: Array
    size: Array
    incumbents: Incumbent
    closed: Array
    examined: Array
    steps: int


@jax.jit
def run(
    problems: Problem, incumbents: Incumbent, bounds: Array, gaps: Array, share: float
) -> tuple[Incumbent, Array, Array]:
    """Tightens each drop's bound to within its gap of its incumbent, or gives up on the drop.

    A gap widens to `share` of the incumbent's sum rate, if that is more.

    Returns:
        For each drop the incumbent, the bound, and the number of boxes examined.
    """
    drops, room = len(bounds), DEPTH * BATCH
    high = jnp.pad(jnp.where(problems.weights > 0, problems.p_max, 0), ((0, room), (0, 0)))
    owners = jnp.pad(jnp.arange(drops), (0, room))
    pool = Pool(
        boxes=Box(0 * high, high),
        bounds=jnp.pad(bounds, (0, room)),
        owners=owners,
        size=jnp.array(drops),
        incumbents=incumbents,
        closed=jnp.zeros(drops),
        examined=jnp.zeros(drops, int),
        steps=0,
    )

    def goes_on(pool: Pool) -> Array:
        return (pool.size > 0) & (pool.size + 2 * BATCH <= drops + room) & (pool.steps < MAX_STEPS)

    pool = lax.while_loop(goes_on, lambda pool: _step(problems, gaps, share, pool), pool)
    still_open = jnp.where(jnp.arange(drops + room) < pool.size, pool.bounds, 0)
    return pool.incumbents, pool.closed.at[pool.owners].max(still_open), pool.examined


def _step(problems: Problem, gaps: Array, share: float, pool: Pool) -> Pool:
    """Pops a batch, bounds each box for its own drop, and pushes the halves of those still open."""
    gaps = jnp.maximum(gaps, share * pool.incumbents.value)
    bottom = jnp.maximum(pool.size - BATCH, 0)
    popped, inherited, owners = jax.tree.map(
        lambda field: lax.dynamic_slice_in_dim(field, bottom, BATCH), pool[:3]
    )
    live = bottom + jnp.arange(BATCH) < pool.size

    def examine(owner: Array, box: Box, inherited: Array) -> tuple[Box, Array, Incumbent]:
        problem, incumbent = take((problems, pool.incumbents), owner)
        column = Box(box.low[:, None], box.high[:, None])
        halves, bound, found = search.examine(
            problem, column, inherited[None], incumbent, gaps[owner]
        )
        return jax.tree.map(lambda *half: jnp.hstack(half).T, *halves), bound[0], found

    halves, bounds, found = jax.vmap(examine)(owners, popped, inherited)
    thresholds = found.value + gaps[owners]
    examined = pool.examined.at[owners].add(live)
    stays_open = live & (bounds > thresholds) & (examined[owners] < MAX_BOXES)
    discarded = jnp.where(stays_open, thresholds, jnp.maximum(bounds, thresholds))
    closed = pool.closed.at[owners].max(jnp.where(live, discarded, 0))

    incumbents = _best(pool.incumbents, found, owners)
    order = jnp.argsort(~stays_open, stable=True)

    def push(field: Array, pairs: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(field, lax.collapse(pairs[order], 0, 2), bottom, 0)

    twice = (jnp.stack([x, x], axis=1) for x in (bounds, owners))
    stacked, bounds, owners = jax.tree.map(push, pool[:3], (halves, *twice))
    size = bottom + 2 * stays_open.sum()
    return Pool(stacked, bounds, owners, size, incumbents, closed, examined, pool.steps + 1)


def _best(incumbents: Incumbent, found: Incumbent, owners: Array) -> Incumbent:
    """For each drop, the best that its boxes found."""
    values = incumbents.value.at[owners].max(found.value)
    # Of equally good boxes only one may write, or their powers could be mixed.
    rank = jnp.where(found.value == values[owners], jnp.arange(len(owners)), -1)
    wins = rank == jnp.zeros(len(values), int).at[owners].max(rank)[owners]
    powers = incumbents.powers.at[jnp.where(wins, owners, len(values))].set(
        found.powers, mode="drop"
    )
    return Incumbent(powers, values, incumbents.multipliers)
