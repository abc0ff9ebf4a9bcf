"""Branch and bound on the powers: a depth-first stack of boxes, worked off in compiled batches."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.bounds import boxes
from jaxsumrate.bounds.boxes import Box
from jaxsumrate.certificates.compiling import jit_by_size
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.problem import Problem
from jaxsumrate.trees import select

# Depth first, few boxes are open at once, so a search that fills this would never end anyway.
STACK_BYTES = 64 << 20
# Each level of depth leaves a batch on the stack, so this is about the depth that it can hold.
BATCHES_PER_STACK = 64
# Boxes in a batch. A small one wastes less in a short search, and a full one is quicker per box.
FIRST_BATCH, FULL_BATCH = 32, 256
# Beyond this many users searches are long, and start with the full batch.
LONG_SEARCH_USERS = 16
# Beyond this many users, a batch of this many boxes is work enough.
MANY_USERS, MANY_USERS_BATCH = 64, 16


class Stack(NamedTuple):
    """The boxes that are still open.

    Attributes:
        boxes: `[capacity, N]` each, of which the first `size` count.
        bounds: `[capacity]`, inherited from each box's parent.
        size: how many are open.
        closed: a bound on everything that has been discarded.
    """

    boxes: Box
    bounds: Array
    size: Array
    closed: Array


class Progress(NamedTuple):
    """What a call of `advance` has achieved."""

    upper_bound: Array
    value: Array
    examined: Array
    finished: Array
    full: Array


class _Work(NamedTuple):
    """The state of a call of `advance`, with the batches and the boxes that it has examined."""

    rounds: int
    examined: Array
    stack: Stack
    incumbent: Incumbent


def batch_size(stack: Stack) -> int:
    """How many boxes are examined at once."""
    room, users = stack.boxes.low.shape
    return min(room // BATCHES_PER_STACK, FULL_BATCH if users <= MANY_USERS else MANY_USERS_BATCH)


def init(problem: Problem) -> Stack:
    """A small stack, which most searches never outgrow, holding the whole range of powers."""
    is_long = LONG_SEARCH_USERS < len(problem.p_max) <= MANY_USERS
    room = BATCHES_PER_STACK * (FULL_BATCH if is_long else FIRST_BATCH)
    # Built by NumPy, which has nothing to compile. A user of no weight is best off.
    high = np.tile(np.where(np.asarray(problem.weights) > 0, problem.p_max, 0), (room, 1))
    whole = Box(*jax.device_put((np.zeros_like(high), high)))
    return Stack(whole, *jax.device_put((np.full(room, np.inf), np.array(1), np.zeros(()))))


def enlarged(stack: Stack) -> Stack | None:
    """The stack with all the room that `STACK_BYTES` allows, or None if it has that already."""
    room, users = stack.boxes.low.shape
    extra = STACK_BYTES // (16 * users + 8) - room
    if extra <= 0:
        return None
    box = Box(*(jnp.pad(corner, ((0, extra), (0, 0))) for corner in stack.boxes))
    return stack._replace(boxes=box, bounds=jnp.pad(stack.bounds, (0, extra)))


@functools.partial(jit_by_size, donate_argnames="stack")
def advance(
    problem: Problem, stack: Stack, incumbent: Incumbent, tolerance: float, rounds: int
) -> tuple[Stack, Incumbent, Progress]:
    """Works off up to `rounds` batches. Boxes within `tolerance` of the incumbent are closed."""
    batch = batch_size(stack)

    def is_full(stack: Stack) -> Array:
        return stack.size + 2 * batch > len(stack.bounds)

    def unfinished(state: _Work) -> Array:
        return (state.rounds < rounds) & (state.stack.size > 0) & ~is_full(state.stack)

    def work(state: _Work) -> _Work:
        examined = state.examined + jnp.minimum(state.stack.size, batch)
        stack, incumbent = step(problem, state.stack, state.incumbent, tolerance)
        return _Work(state.rounds + 1, examined, stack, incumbent)

    start = _Work(0, jnp.array(0), stack, incumbent)
    _, examined, stack, incumbent = lax.while_loop(unfinished, work, start)
    bound = stack.bounds.max(where=jnp.arange(len(stack.bounds)) < stack.size, initial=stack.closed)
    progress = Progress(bound, incumbent.value, examined, stack.size == 0, is_full(stack))
    return stack, incumbent, progress


def step(
    problem: Problem, stack: Stack, incumbent: Incumbent, tolerance: float
) -> tuple[Stack, Incumbent]:
    """Pops a batch, bounds it, and pushes the two halves of each box that stays open."""
    batch = batch_size(stack)
    bottom = jnp.maximum(stack.size - batch, 0)
    popped, inherited = jax.tree.map(
        lambda field: lax.dynamic_slice_in_dim(field, bottom, batch), (stack.boxes, stack.bounds)
    )
    parents = Box(popped.low.T, popped.high.T)
    halves, bounds, incumbent = examine(problem, parents, inherited, incumbent, tolerance)
    threshold = incumbent.value + tolerance
    stays_open = (bounds > threshold) & (bottom + jnp.arange(batch) < stack.size)
    order = jnp.argsort(~stays_open, stable=True)

    def push(field: Array, lower: Array, upper: Array) -> Array:
        children = lax.collapse(jnp.stack([lower.T[order], upper.T[order]], axis=1), 0, 2)
        return lax.dynamic_update_slice_in_dim(field, children, bottom, axis=0)

    pushed = jax.tree.map(push, stack.boxes, *halves), push(stack.bounds, bounds, bounds)
    closed = jnp.maximum(stack.closed, threshold)
    return Stack(*pushed, bottom + 2 * stays_open.sum(), closed), incumbent


def examine(
    problem: Problem, box: Box, inherited: Array, incumbent: Incumbent, tolerance: Array | float
) -> tuple[tuple[Box, Box], Array, Incumbent]:
    """The halves and the bound of each box, and the incumbent after trying a point of each.

    The halves leave out only what is within `tolerance` of that incumbent.
    """
    box, possible = boxes.fit_to_limits(problem, boxes.follow_slopes(problem, box))
    relaxed = boxes.best_relaxation(problem, box, incumbent.multipliers)
    incumbent = _improve(problem, incumbent, *boxes.best_replies(problem, relaxed))
    shrunk = boxes.shrink(problem, box, relaxed, incumbent.value + tolerance)
    bounds = jnp.where(possible, jnp.minimum(relaxed.bound, inherited), -jnp.inf)
    return boxes.split(problem, shrunk, relaxed), bounds, incumbent


def _improve(problem: Problem, incumbent: Incumbent, powers: Array, values: Array) -> Incumbent:
    best = jnp.argmax(jnp.where(values > incumbent.value, values, 0))
    found = Incumbent(problem.within_limits(powers[:, best]), values[best], incumbent.multipliers)
    return select(found.value > incumbent.value, found, incumbent)
