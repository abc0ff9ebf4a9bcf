"""A shortcut to the region's eigenproblem for a few users, when a nearby answer is known.

The powers `z(λ) = inv(λI - S M) S u` reach the SINRs `s / λ`, so the radius solves the scalar
equation `‖z(λ)‖ = 1`. Each load `a_l·z` is close to a single pole in λ, which makes Newton's
method on its reciprocal nearly exact. Nothing guards the steps: the caller checks the result.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import Rows, factorise, substitute
from jaxsumrate.problem import Problem

MAX_STEPS = 12


def perron_vectors(problem: Problem, sinr: Array, guess: Array) -> tuple[Array, Array, Array]:
    """The tight limit l, and right and left Perron vectors of `diag(sinr) M_l`, unless it fails.

    Args:
        problem: with at most `linalg.TINY` users.
        sinr: `[N]`.
        guess: `[N]`, powers of norm 1 that reach nearby SINRs.
    """
    # Lists of scalars, which vmap turns into contiguous vectors over the drops.
    gains = [[s * m for m in row] for s, row in zip(sinr, problem.coupling, strict=True)]
    alone = list(sinr * problem.noise)
    budgets, own = [list(row) for row in problem.budgets], list(1 / problem.p_max)

    def loads(powers: list[Array]) -> list[Array]:
        return [_dot(row, powers) for row in budgets] + list(map(operator.mul, own, powers))

    def newton(radius: Array) -> tuple[list[Array], Rows, list[Array], list[Array]]:
        system = [[-gain for gain in row] for row in gains]
        for n, row in enumerate(system):
            row[n] += radius
        factors = factorise(system)
        powers = substitute(factors, alone)
        slopes = substitute(factors, powers)
        steps = [_pole_step(*load) for load in zip(loads(powers), loads(slopes), strict=True)]
        return steps, factors, powers, slopes

    def unfinished(state: tuple[int, Array, Array]) -> Array:
        count, radius, previous = state
        settled = jnp.abs(radius - previous) <= jnp.finfo(radius.dtype).eps ** 0.7 * radius
        return (count < MAX_STEPS) & ~settled

    def advance(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, radius, _ = state
        return count + 1, radius + functools.reduce(jnp.maximum, newton(radius)[0]), radius

    images = [_dot(row, list(guess)) + noise for row, noise in zip(gains, alone, strict=True)]
    upper = functools.reduce(jnp.fmax, map(operator.truediv, images, guess))
    _, radius, _ = lax.while_loop(unfinished, advance, (0, upper, jnp.zeros_like(upper)))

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
