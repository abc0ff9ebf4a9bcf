"""Branch and bound: a depth-first stack of boxes, worked off in compiled batches."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.certificates import boxes
from jaxsumrate.certificates.boxes import Box
from jaxsumrate.problem import Problem, sum_rate
from jaxsumrate.solvers.solution import within_limits

STACK_BYTES = 128 << 20


class Incumbent(NamedTuple):
    """The best feasible powers so far, their sum rate, and the budgets' prices near them."""

    powers: Array
    value: Array
    prices: Array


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


def batch_size(users: int) -> int:
    """Small searches seldom fill a large batch, and for many users a box is work enough."""
    return 64 if users <= 12 else 256 if users <= 64 else 16


def capacity(users: int) -> int:
    """The stack grows by at most a batch for each level of the tree."""
    batch = batch_size(users)
    return max(4 * batch, min(batch * (256 + 16 * users), STACK_BYTES // (16 * users + 8)))


@functools.partial(jax.jit, static_argnames="room")
def init(problem: Problem, room: int) -> Stack:
    """A stack that holds the whole range of powers."""
    low = jnp.zeros((room, len(problem.p_max)))
    whole = Box(low, low.at[0].set(problem.p_max))
    return Stack(whole, jnp.full(room, jnp.inf, float), jnp.array(1, int), jnp.zeros(()))


@functools.partial(jax.jit, donate_argnames="stack")
def advance(
    problem: Problem, stack: Stack, incumbent: Incumbent, tolerance: float, rounds: int
) -> tuple[Stack, Incumbent, Progress]:
    """Works off up to `rounds` batches. Boxes within `tolerance` of the incumbent are closed."""
    batch = batch_size(len(problem.p_max))

    def is_full(stack: Stack) -> Array:
        return stack.size + 2 * batch > len(stack.bounds)

    def unfinished(state: tuple[int, Array, Stack, Incumbent]) -> Array:
        count, _, stack, _ = state
        return (count < rounds) & (stack.size > 0) & ~is_full(stack)

    def work(state: tuple[int, Array, Stack, Incumbent]) -> tuple[int, Array, Stack, Incumbent]:
        count, examined, stack, incumbent = state
        examined += jnp.minimum(stack.size, batch)
        return count + 1, examined, *step(problem, stack, incumbent, tolerance)

    start = (0, jnp.array(0), stack, incumbent)
    _, examined, stack, incumbent = lax.while_loop(unfinished, work, start)
    bound = stack.bounds.max(where=jnp.arange(len(stack.bounds)) < stack.size, initial=stack.closed)
    progress = Progress(bound, incumbent.value, examined, stack.size == 0, is_full(stack))
    return stack, incumbent, progress


def step(
    problem: Problem, stack: Stack, incumbent: Incumbent, tolerance: float
) -> tuple[Stack, Incumbent]:
    """Pops a batch, bounds it, and pushes the two halves of each box that stays open."""
    batch = batch_size(len(problem.p_max))
    bottom = jnp.maximum(stack.size - batch, 0)
    popped, inherited = jax.tree.map(
        lambda field: lax.dynamic_slice_in_dim(field, bottom, batch), (stack.boxes, stack.bounds)
    )
    popped, possible = jax.vmap(boxes.fit_to_limits, (None, 0))(problem, popped)
    live = possible & (bottom + jnp.arange(batch) < stack.size)

    relaxed = jax.vmap(boxes.best_relaxation, (None, 0, None))(problem, popped, incumbent.prices)
    incumbent = _improve(problem, incumbent, jax.vmap(boxes.best_reply)(relaxed))
    threshold = incumbent.value + tolerance
    bounds = jnp.minimum(relaxed.bound, inherited)
    stays_open = live & (bounds > threshold)

    shrunk = jax.vmap(boxes.shrink, (None, 0, 0, None))(problem, popped, relaxed, threshold)
    halves = jax.vmap(boxes.split, (None, 0, 0))(problem, shrunk, relaxed)
    order = jnp.flatnonzero(stays_open, size=batch)

    def push(field: Array, lower: Array, upper: Array) -> Array:
        children = lax.collapse(jnp.stack([lower[order], upper[order]], axis=1), 0, 2)
        return lax.dynamic_update_slice_in_dim(field, children, bottom, axis=0)

    pushed = jax.tree.map(push, stack.boxes, *halves), push(stack.bounds, bounds, bounds)
    return Stack(*pushed, bottom + 2 * stays_open.sum(), threshold), incumbent


def _improve(problem: Problem, incumbent: Incumbent, candidates: Array) -> Incumbent:
    def scaled_to_limits(powers: Array) -> Array:
        return within_limits(problem, powers / jnp.maximum(problem.norm(powers), 1e-300))

    candidates = jax.vmap(scaled_to_limits)(candidates)
    values = jax.vmap(sum_rate, (None, 0))(problem, candidates)
    best = jnp.nanargmax(values)
    better = values[best] > incumbent.value
    powers = jnp.where(better, candidates[best], incumbent.powers)
    return Incumbent(powers, jnp.where(better, values[best], incumbent.value), incumbent.prices)
