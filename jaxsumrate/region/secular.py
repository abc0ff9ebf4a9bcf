"""A shortcut to the region's eigenproblem for a few users, when a nearby answer is known.

The powers `z(λ) = inv(λI - S M) S u` reach the SINRs `s / λ`, so the radius solves the secular
equation `‖z(λ)‖ = 1`. Each load `a_l·z` is close to a single pole in λ, which makes Newton's
method on its reciprocal nearly exact. Nothing guards the steps: the caller checks the result.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import TINY, Rows, factorise, scaled_entries, shifted, substitute
from jaxsumrate.problem import Problem

# The elimination is written out entry by entry.
MAX_USERS = TINY
# A good guess needs three to six steps. After this many, the general method is the better bet.
MAX_STEPS = 12
# Convergence is quadratic, so a step below ε to this power leaves an error below ε.
LAST_STEP_EXPONENT = 0.7


class _Iterate(NamedTuple):
    """λ, and what it was a step earlier."""

    steps: int
    radius: Array
    previous: Array


class _Newton(NamedTuple):
    """At some λ: the step that each limit asks for, the factors of `λI - S M`, z, and `-dz/dλ`."""

    steps: list[Array]
    factors: Rows
    powers: list[Array]
    slopes: list[Array]


def perron_vectors(problem: Problem, sinr: Array, guess: Array) -> tuple[Array, Array, Array]:
    """The active limit l, and right and left Perron vectors of `diag(sinr) M_l`, unless it fails.

    Args:
        problem: with at most `MAX_USERS` users.
        sinr: `[N]`.
        guess: `[N]`, powers of norm 1 that reach nearby SINRs.
    """
    # Lists of scalars, which vmap turns into contiguous vectors over the drops.
    gains = scaled_entries(sinr, problem.coupling)
    alone = list(sinr * problem.noise)
    budgets, own = [list(row) for row in problem.budgets], list(1 / problem.p_max)

    def loads(powers: list[Array]) -> list[Array]:
        return [_dot(row, powers) for row in budgets] + list(map(operator.mul, own, powers))

    def newton(radius: Array) -> _Newton:
        factors = factorise(shifted(radius, gains))
        powers = substitute(factors, alone)
        slopes = substitute(factors, powers)
        steps = [_pole_step(*load) for load in zip(loads(powers), loads(slopes), strict=True)]
        return _Newton(steps, factors, powers, slopes)

    def unfinished(state: _Iterate) -> Array:
        last_step = jnp.finfo(sinr.dtype).eps ** LAST_STEP_EXPONENT * state.radius
        return (state.steps < MAX_STEPS) & ~(jnp.abs(state.radius - state.previous) <= last_step)

    def advance(state: _Iterate) -> _Iterate:
        step = functools.reduce(jnp.maximum, newton(state.radius).steps)
        return _Iterate(state.steps + 1, state.radius + step, state.radius)

    images = [_dot(row, list(guess)) + noise for row, noise in zip(gains, alone, strict=True)]
    upper = functools.reduce(jnp.fmax, map(operator.truediv, images, guess))
    radius = lax.while_loop(unfinished, advance, _Iterate(0, upper, jnp.zeros_like(upper))).radius

    steps, factors, powers, slopes = newton(radius)
    step, limit = steps[0], jnp.array(0)
    for index, other in enumerate(steps[1:], 1):
        step, limit = jnp.maximum(step, other), jnp.where(other > step, index, limit)
    # So near a pole, a last step too small to change the radius still changes the powers.
    right = [
        jnp.where(p == 0, 0, p * p / (p + step * q)) for p, q in zip(powers, slopes, strict=True)
    ]
    left = substitute(factors, list(problem.limit(limit)), transposed=True)
    return limit, jnp.stack(right), jnp.stack(left)


def _pole_step(load: Array, slope: Array) -> Array:
    """How far λ must rise for a load that behaves like `c / (λ - pole)` to be 1."""
    return jnp.where(load == 0, -jnp.inf, (load - 1) * load / slope)


def _dot(these: list[Array], those: list[Array]) -> Array:
    return functools.reduce(operator.add, map(operator.mul, these, those))
