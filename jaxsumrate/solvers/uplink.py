"""The powers of an uplink with MMSE receivers under a total power, which also solve its downlink.

Its sum rate is smooth and its only limit is flat. So it needs none of the general solver's cuts,
and compiles in a fraction of the time. Powers are shares of the total, and add up to 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate import mmse, optimality
from jaxsumrate.linalg import solve_definite
from jaxsumrate.logarithm import log1p
from jaxsumrate.optimality import KktPoint
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.barrier import DAMPING_FALL, DAMPING_RISE, FIRST_DAMPING, MAX_STEPS
from jaxsumrate.solvers.switching import FEW_USERS, LEAST_GAIN
from jaxsumrate.solvers.warm_up import MAX_CHANGE, QUIET
from jaxsumrate.trees import select

# Steps of the warm-up. A user who was switched is held for the second number of them.
STEPS, HELD_STEPS = 24, 8
# With every set of users as a start, this many tell which is best.
FEW_STEPS = 12
# A user is on if its SINR is above this.
ON = 0.1
# The gradient's error is at most about this many ε times the SNR of the strongest user.
ROUNDING = 8
# Beyond this error, the search itself can go wrong, so nothing counts as converged.
COARSEST = 0.03


class Point(NamedTuple):
    """Powers, their sum rate and KKT residual, and what a step of Newton's method needs.

    Attributes:
        slope: the gradient, less the price of the total power.
        curvature: minus the Hessian, and `scale` a positive diagonal of its size.
    """

    powers: Array
    value: Array
    residual: Array
    slope: Array
    curvature: Array
    scale: Array


def solve(
    channels: Array, weights: Array, start: Array | None = None
) -> tuple[Array, Array, Array]:
    """The best KKT point that it finds, its residual, and the least that rounding allows there.

    The `channels` are `[N, antennas]`, for a noise and a total power of 1.
    """
    gram, weights = mmse.gram(channels), weights / optimality.weight_scale(weights)
    noise = ROUNDING * jnp.finfo(weights.dtype).eps * (1 + jnp.diagonal(gram).real.max())
    powers = _searched(gram, weights)
    if start is not None:
        both = jnp.stack([powers, start], axis=1)
        powers = _best_warmed(gram, weights, both, False, steps=1)[0]
    last = _finished(gram, weights, powers, noise)
    tolerance = jnp.clip(noise, optimality.tolerance(weights.dtype), COARSEST)
    residual = jnp.where(noise > COARSEST, jnp.maximum(last.residual, noise), last.residual)
    return last.powers * (weights > 0), residual, tolerance


def _searched(gram: Array, weights: Array) -> Array:
    """Every set of a few users is a start. With more, each is switched while that gains."""
    users, dtype = len(weights), weights.dtype
    if users <= FEW_USERS:
        patterns = np.arange(1, 2**users)[None] >> np.arange(users)[:, None] & 1
        return _best_warmed(gram, weights, patterns.astype(dtype), False, FEW_STEPS)[0]
    quiet = QUIET / (users + jnp.diagonal(gram).real)[:, None]
    is_own, is_last = np.eye(users, users + 1, dtype=bool), np.arange(users + 1)[None] == users

    def again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, sinr, value, _ = state
        switched = jnp.where((sinr > ON)[:, None], quiet, best.max())
        starts = jnp.where(is_own, switched, jnp.maximum(best[:, None], quiet))
        # The first round has each user alone, and everyone.
        starts = jnp.where(value < 0, jnp.where(is_own | is_last, 1, quiet), starts)
        found = _best_warmed(gram, weights, starts, is_own, STEPS)
        gains = found[2] > value * (1 + LEAST_GAIN / users)
        return *select(found[2] > value, found, (best, sinr, value)), gains

    first: tuple[Array, ...] = (
        jnp.ones_like(weights),
        weights,
        -jnp.ones((), dtype),
        jnp.array(True),
    )
    return lax.while_loop(lambda state: state[3], again, first)[0]


def _best_warmed(
    gram: Array, weights: Array, starts: Any, held: Any, steps: int
) -> tuple[Array, ...]:
    """The step of `warm_up` on `[N, starts]` powers. Returns the best, its SINRs and sum rate."""
    least, column = optimality.floor(weights.dtype), weights[:, None]

    def step(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        powers, previous, _ = state
        interference, coupling = mmse.tangents(mmse.overlaps(gram, powers), powers)
        gain, sinr = column / (interference + powers), powers / interference
        harm = ((gain * sinr)[:, None] * coupling).sum(axis=0)
        price = jnp.maximum((powers * (gain - harm)).sum(axis=0, keepdims=True), least)
        momentum = jnp.clip(powers / previous, 1 / MAX_CHANGE, MAX_CHANGE)
        root = jnp.sqrt(gain / (harm + price) * momentum)
        factor = jnp.where(held & (count < HELD_STEPS), 1, root * jnp.sqrt(root))
        moved = powers * factor + least
        return moved / moved.sum(axis=0, keepdims=True), powers, sinr

    starts = starts * (column > 0) + least
    starts /= starts.sum(axis=0, keepdims=True)
    _, powers, sinr = lax.fori_loop(0, steps, step, (starts, starts, starts))
    values = jnp.nan_to_num(weights @ log1p(sinr))
    best = jnp.argmax(values)
    return powers[:, best], sinr[:, best], values[best]


def _finished(gram: Array, weights: Array, powers: Array, noise: Array) -> Point:
    """Damped Newton steps. The first only examines the start, so that is compiled once."""

    def step(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point, damping, steps = state
        trial = _examined(
            gram, weights, jnp.where(steps == 0, powers, _moved(point, weights, damping))
        )
        gains = (steps == 0) | (trial.value >= point.value * (1 - noise))
        damping = jnp.where(gains, damping / DAMPING_FALL, DAMPING_RISE * damping + FIRST_DAMPING)
        return select(gains, trial, point), damping, steps + 1

    def goes_on(state: tuple[Point, Array, Array]) -> Array:
        return (state[0].residual > jnp.maximum(optimality.tolerance(powers.dtype), noise)) & (
            state[2] < MAX_STEPS
        )

    one = jnp.ones((), powers.dtype)
    unknown = Point(powers, one, jnp.inf * one, powers, jnp.diag(powers), powers)
    return lax.while_loop(goes_on, step, (unknown, FIRST_DAMPING * one, jnp.array(0)))[0]


def _examined(gram: Array, weights: Array, powers: Array) -> Point:
    parts = mmse.overlaps(gram, powers[:, None])
    interference, coupling = (x[..., 0] for x in mmse.tangents(parts, powers[:, None]))
    ones, sinr = jnp.ones_like(powers), powers / interference
    tangent = Problem(coupling, interference - coupling @ powers, ones, ones[None], weights)
    gain, harm = marginals = optimality.marginals(tangent, powers)
    price, value = powers @ (gain - harm), weights @ jnp.log1p(sinr)
    residual = optimality.kkt_residual(tangent, KktPoint(powers, price[None]), marginals, value)
    curvature, scale = optimality.curvature(tangent, powers)
    curvature += mmse.hessian(lax.complex(*parts)[..., 0], gain * sinr)
    return Point(powers, value, residual, gain - harm - price, curvature, scale)


def _moved(point: Point, weights: Array, damping: Array) -> Array:
    """Newton's step along the total. Users who would fall to zero by themselves give up all."""
    powers, _, _, slope, curvature, scale = point
    stays = (powers * (1 + damping) * scale + slope > 0) & (weights > 0)
    free = (stays | (powers == powers.max())).astype(powers.dtype)
    # Across the total the curvature does not matter, so a constant makes it positive there.
    system = curvature + jnp.diag(damping * scale) + powers @ (scale * powers) + scale.min()
    system = free[:, None] * system * free[None] + jnp.diag(1 - free)
    move, shift = jax.vmap(solve_definite, (None, 0))(system, jnp.stack([slope * free, free]))
    move += shift * ((1 - free) @ powers - move.sum()) / shift.sum()
    moved = jnp.maximum(powers + move, 0) * free
    return moved / moved.sum()
