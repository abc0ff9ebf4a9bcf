"""The compiled part of a branch and bound: it works off a queue of boxes, a batch at a time.

A small drop has too few boxes to fill a batch, so the boxes of a stack of drops may share a queue.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.certificates.method import Incumbent
from jaxsumrate.certificates.pile import Boxes
from jaxsumrate.objectives import Objective
from jaxsumrate.trees import select, take

Examine = Callable[[Objective, Any, Incumbent, Array], tuple[tuple[Any, Any], Array, Incumbent]]
"""From boxes, an incumbent and a gap to each box's two halves, its bound, and the incumbent.

The boxes lie along the last axis of every array, where XLA vectorises. The halves may leave out
what is within the gap of the incumbent that is returned.
"""


class Queue(NamedTuple):
    """The boxes from `head` to `tail` are open. The other fields have the drops first.

    Attributes:
        closed: a bound on everything that has been discarded.
        examined: how many boxes have been.
    """

    boxes: Boxes
    head: Any
    tail: Any
    incumbents: Incumbent
    closed: Array
    examined: Array


def work_off(
    objective: Objective,
    boxes: Boxes,
    count: int,
    most: int,
    incumbents: Incumbent,
    gaps: Array,
    shares: Array,
    examine: Examine,
    batch: int,
) -> Queue:
    """Examines the first `count` boxes, and then their halves: up to `most`, while there is room.

    A box is closed once it is within its drop's gap of the incumbent, or that share of its value.
    """
    spare = 2 * len(boxes.bounds) + 2 * batch
    boxes = jax.tree.map(lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)), boxes)

    def goes_on(queue: Queue) -> Array:
        has_room = queue.tail + 2 * batch <= len(boxes.bounds)
        return (queue.head < queue.tail) & (queue.head < most) & has_room

    first = Queue(boxes, 0, count, incumbents, jnp.zeros_like(gaps), jnp.zeros(len(gaps), int))
    step = functools.partial(_step, objective, gaps, shares, examine, batch)
    return lax.while_loop(goes_on, step, first)


def best_found(incumbent: Incumbent, powers: Array, values: Array) -> Incumbent:
    """The incumbent after trying `[N, boxes]` feasible powers, which have these values."""
    best = jnp.argmax(jnp.where(values > incumbent.value, values, 0))
    found = Incumbent(powers[:, best], values[best], incumbent.multipliers)
    return select(found.value > incumbent.value, found, incumbent)


def _step(
    objective: Objective, gaps: Array, shares: Array, examine: Examine, batch: int, queue: Queue
) -> Queue:
    contents, inherited, owners = jax.tree.map(
        lambda field: lax.dynamic_slice_in_dim(field, queue.head, batch), queue.boxes
    )
    live = queue.head + jnp.arange(batch) < queue.tail
    gaps = jnp.maximum(gaps, shares * queue.incumbents.value)

    def examined_for(objective: Objective, drop: Any, rows: Any) -> Any:
        columns, incumbent = jax.tree.map(jnp.transpose, rows), take(queue.incumbents, drop)
        halves, bounds, found = examine(objective, columns, incumbent, gaps[drop])
        return jax.tree.map(lambda a, b: jnp.stack([a.T, b.T], axis=1), *halves), bounds, found

    if objective.problem.noise.ndim == 1:
        halves, bounds, found = examined_for(objective, 0, contents)
        incumbents, examined = take(found, None), queue.examined + live.sum()
    else:
        rows = take(contents, np.s_[:, None])
        halves, bounds, found = jax.vmap(examined_for)(take(objective, owners), owners, rows)
        halves, bounds = take((halves, bounds), np.s_[:, 0])
        incumbents = _best(queue.incumbents, found, owners)
        examined = queue.examined.at[owners].add(live)

    # What `examine` left out was below a threshold, and no threshold of the drop is above this.
    thresholds = incumbents.value + gaps
    closed = jnp.where(examined > queue.examined, thresholds, queue.closed)
    bounds = jnp.fmin(bounds, inherited)
    is_open = live & (bounds > thresholds[owners])
    order = jnp.argsort(~is_open, stable=True)

    def push(field: Array, pairs: Array) -> Array:
        rows = lax.collapse(pairs[order], 0, 2)
        return lax.dynamic_update_slice_in_dim(field, rows, queue.tail, 0)

    pairs = Boxes(halves, *(jnp.stack([x, x], axis=1) for x in (bounds, owners)))
    head, tail = jnp.minimum(queue.head + batch, queue.tail), queue.tail + 2 * is_open.sum()
    return Queue(jax.tree.map(push, queue.boxes, pairs), head, tail, incumbents, closed, examined)


def _best(incumbents: Incumbent, found: Incumbent, owners: Array) -> Incumbent:
    """For each drop, the best that its boxes found."""
    values = incumbents.value.at[owners].max(found.value)
    # Of equally good boxes only one may write, or their powers could be mixed.
    rank = jnp.where(found.value == values[owners], jnp.arange(len(owners)), -1)
    wins = rank == jnp.zeros(len(values), int).at[owners].max(rank)[owners]
    places = jnp.where(wins, owners, len(values))
    powers = incumbents.powers.at[places].set(found.powers, mode="drop")
    return Incumbent(powers, values, incumbents.multipliers)
