"""Branch and bound on the powers: depth first, in compiled batches of boxes.

A small drop has too few boxes to fill a batch, so the boxes of many drops may share one pile.
Given a stack of problems, the incumbents, the aim's gaps and the outcome have the drops first too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.bounds import prices
from jaxsumrate.bounds.prices import PowerBox
from jaxsumrate.certificates.method import Incumbent
from jaxsumrate.problem import Problem
from jaxsumrate.trees import select, take

# Depth first, few boxes are open at once, so a search that fills this would never end anyway.
MAX_BYTES = 64 << 20
# Each level of depth leaves a batch on the pile, so this is about the depth that it can hold.
DEPTH = 64
# Boxes in a batch. A small one wastes less in a short search, and a full one is quicker per box.
FIRST_BATCH, FULL_BATCH = 32, 256
# Beyond this many users searches are long, and start with the full batch.
LONG_SEARCH_USERS = 16
# Beyond this many users, a batch of this many boxes is work enough.
MANY_USERS, MANY_USERS_BATCH = 64, 16


class OpenBoxes(NamedTuple):
    """The pile of boxes that may still hold better powers.

    Attributes:
        corners: `[capacity, N]` each, of which the first `size` count.
        bounds: `[capacity]`, inherited from each box's parent.
        owners: `[capacity]`, each box's drop.
        size: how many are open.
        closed: `[drops]`, a bound on everything that has been discarded.
    """

    corners: PowerBox
    bounds: Array
    owners: Array
    size: Array
    closed: Array

    @property
    def batch(self) -> int:
        """How many boxes are examined at once."""
        room, users = self.corners.low.shape
        most = FULL_BATCH if users <= MANY_USERS else MANY_USERS_BATCH
        return min((room - len(self.closed)) // DEPTH, most)

    @property
    def is_full(self) -> Array:
        """Whether the halves of a batch might not fit."""
        return self.size + 2 * self.batch > len(self.bounds)


class Aim(NamedTuple):
    """When a box is closed, and when to stop.

    Attributes:
        gap: a box within this of its drop's incumbent is closed.
        share: so is one within this share of the incumbent's value.
        batches: how many to examine at most.
        boxes: a drop that takes this many is given up.
    """

    gap: Any
    share: Any
    batches: int
    boxes: int


class Outcome(NamedTuple):
    """What a call of `advance` has achieved, and why it ended if not by its aim."""

    incumbent: Incumbent
    bound: Array
    examined: Array
    is_finished: Array
    is_full: Array


class _Work(NamedTuple):
    batches: int
    boxes: OpenBoxes
    incumbents: Incumbent
    examined: Array


def init(problem: Problem, bounds: np.ndarray) -> OpenBoxes:
    """A small pile, which most searches never outgrow, with each drop's whole range of powers."""
    # Built by NumPy, which has nothing to compile. A user of no weight is best off.
    high = np.atleast_2d(np.where(np.asarray(problem.weights) > 0, problem.p_max, 0))
    drops, users = high.shape
    room = drops + DEPTH * (FULL_BATCH if LONG_SEARCH_USERS < users <= MANY_USERS else FIRST_BATCH)
    high, owners = np.resize(high, (room, users)), np.arange(room) % drops
    fields = (0 * high, high), np.resize(bounds, room), owners, np.int64(drops), np.zeros(drops)
    corners, *rest = jax.device_put(fields)
    return OpenBoxes(PowerBox(*corners), *rest)


def enlarged(boxes: OpenBoxes) -> OpenBoxes | None:
    """The pile with all the room that `MAX_BYTES` allows, or None if it has that already."""
    room, users = boxes.corners.low.shape
    size = MAX_BYTES // (16 * users + 16)
    if size <= room:
        return None
    grown = jax.tree.map(lambda x: np.resize(x, (size, *x.shape[1:])), boxes[:3])
    return OpenBoxes._make(jax.device_put(grown) + boxes[3:])


def advance(
    problem: Problem, boxes: OpenBoxes, incumbent: Incumbent, aim: Aim, scaling_helps: bool
) -> tuple[OpenBoxes, Outcome]:
    """Works off batches until none is left, the pile is full, or the aim says to stop."""
    shape, drops = problem.noise.shape[:-1], len(boxes.closed)
    incumbents, gap, share = jax.tree.map(
        lambda x: jnp.reshape(x, (drops, *jnp.shape(x)[len(shape) :])), (incumbent, *aim[:2])
    )
    aim = aim._replace(gap=gap, share=share)

    def goes_on(work: _Work) -> Array:
        return (work.batches < aim.batches) & (work.boxes.size > 0) & ~work.boxes.is_full

    first = _Work(0, boxes, incumbents, jnp.zeros(drops, int))
    _, boxes, incumbents, examined = lax.while_loop(
        goes_on, lambda work: _step(problem, aim, scaling_helps, work), first
    )
    still_open = jnp.where(jnp.arange(len(boxes.bounds)) < boxes.size, boxes.bounds, 0)
    found = incumbents, _at_least(boxes.closed, boxes.owners, still_open), examined
    incumbent, bound, examined = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)
    return boxes, Outcome(incumbent, bound, examined, boxes.size == 0, boxes.is_full)


def examine(
    problem: Problem, box: PowerBox, incumbent: Incumbent, gap: Array | float, scaling_helps: bool
) -> tuple[PowerBox, Array, Incumbent]:
    """The halves `[boxes, 2, N]` and the bound of each box, and the incumbent after trying them.

    The halves leave out only what is within `gap` of that incumbent.
    """
    box, possible = prices.fit_to_limits(problem, prices.follow_slopes(problem, box), scaling_helps)
    relaxed = prices.best_relaxation(problem, box, incumbent.multipliers)
    powers, values = prices.best_replies(problem, relaxed)
    best = jnp.argmax(jnp.where(values > incumbent.value, values, 0))
    found = Incumbent(problem.within_limits(powers[:, best]), values[best], incumbent.multipliers)
    incumbent = select(found.value > incumbent.value, found, incumbent)

    shrunk = prices.shrink(problem, box, relaxed, incumbent.value + gap)
    halves = prices.split(problem, shrunk, relaxed)
    halves = jax.tree.map(lambda lower, upper: jnp.stack([lower.T, upper.T], axis=1), *halves)
    return halves, jnp.where(possible, relaxed.bound, -jnp.inf), incumbent


def _step(problem: Problem, aim: Aim, scaling_helps: bool, work: _Work) -> _Work:
    """Pops a batch, bounds each box for its own drop, and pushes the halves of those still open."""
    boxes, batch = work.boxes, work.boxes.batch
    bottom = jnp.maximum(boxes.size - batch, 0)
    popped, inherited, owners = jax.tree.map(
        lambda field: lax.dynamic_slice_in_dim(field, bottom, batch), boxes[:3]
    )
    live = bottom + jnp.arange(batch) < boxes.size
    gaps = jnp.maximum(aim.gap, aim.share * work.incumbents.value)

    def examined_for(problem: Problem, drop: Any, box: PowerBox) -> Any:
        columns = PowerBox(box.low.T, box.high.T)
        return examine(problem, columns, take(work.incumbents, drop), gaps[drop], scaling_helps)

    if problem.noise.ndim == 1:
        halves, bounds, found = examined_for(problem, 0, popped)
        thresholds = jnp.broadcast_to(found.value + gaps[0], batch)
        incumbents, examined = take(found, None), work.examined + live.sum()
    else:
        rows = take(popped, np.s_[:, None])
        halves, bounds, found = jax.vmap(examined_for)(take(problem, owners), owners, rows)
        halves, bounds = take((halves, bounds), np.s_[:, 0])
        thresholds = found.value + gaps[owners]
        incumbents = _best(work.incumbents, found, owners)
        examined = work.examined.at[owners].add(live)

    bounds = jnp.minimum(bounds, inherited)
    stays_open = live & (bounds > thresholds) & (examined[owners] < aim.boxes)
    discarded = jnp.where(stays_open, thresholds, jnp.maximum(bounds, thresholds))
    closed = _at_least(boxes.closed, owners, jnp.where(live, discarded, 0))
    order = jnp.argsort(~stays_open, stable=True)

    def push(field: Array, pairs: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(field, lax.collapse(pairs[order], 0, 2), bottom, 0)

    twice = (jnp.stack([x, x], axis=1) for x in (bounds, owners))
    pushed = jax.tree.map(push, boxes[:3], (halves, *twice))
    boxes = OpenBoxes._make((*pushed, bottom + 2 * stays_open.sum(), closed))
    return _Work(work.batches + 1, boxes, incumbents, examined)


def _at_least(by_drop: Array, owners: Array, values: Array) -> Array:
    """For each drop, the largest of its own entry and the values that it owns."""
    return (
        jnp.maximum(by_drop, values.max()) if len(by_drop) == 1 else by_drop.at[owners].max(values)
    )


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
