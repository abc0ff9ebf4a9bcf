"""The Perron root and vectors of a nonnegative matrix, and their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.checks import chex
from jaxsumrate.linalg import (
    SMALL,
    batch_innermost,
    diagonal,
    heaviest_short_cycle,
    largest,
    matmul,
    matvec,
    sum_to_one,
    sums,
    total,
    vecmat,
)

# The 2^72nd power separates any two eigenvalues that float64 can tell apart.
MAX_SQUARINGS = 72
# Adding this share of the root to the diagonal moves the other eigenvalues of a periodic matrix off
# the root's circle. A larger shift would bring them all closer together.
SHIFT = 1 / 8
# The shift needs the root only to within this factor.
ESTIMATE_FACTOR = 8
# That estimate may take this many products beyond N, enough for entries of any size in float64.
ESTIMATE_STEPS = 256
# From this size on, up to as many products with a vector take the place of the last squarings.
VECTOR_PRODUCTS = 32


class Eigenpair(NamedTuple):
    """The outcome of `perron`.

    Attributes:
        root: the spectral radius.
        right: `[N]`, with `matrix @ right = root * right`. It sums to 1.
        left: `[N]`, with `left @ matrix = root * left`. It sums to 1.
        converged: whether the root is known to within rounding.
    """

    root: Array
    right: Array
    left: Array
    converged: Array


class _Squaring(NamedTuple):
    """A power of the shifted matrix with a trace of 1, and whether it needs another squaring."""

    squarings: Array
    power: Array
    unfinished: Array


class _Bracket(NamedTuple):
    """Bounds on the root, from `vector`, which is a multiple of `matrix^products @ 1`."""

    products: int
    vector: Array
    upper: Array
    lower: Array


def perron(matrix: ArrayLike) -> Eigenpair:
    """The spectral radius of a nonnegative matrix, with its nonnegative eigenvectors.

    This is the power method on a shifted matrix, by repeated squaring. By the Collatz-Wielandt
    formula, `min (A x / x) <= ρ(A) <= max (A x / x)` for any positive x. The method has converged
    when that bracket is down to rounding for both vectors.

    Derivatives of any order exist, in forward and reverse mode, where the root is simple.

    Args:
        matrix: `[N, N]`, nonnegative. It may be periodic or reducible.

    Example:
        >>> pair = jsr.perron([[0, 9], [1, 0]])
        >>> print(pair.root.round(3), pair.right.round(3), pair.left.round(3))
        3.0 [0.75 0.25] [0.25 0.75]
    """
    values = checks.nonnegative("matrix", matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.size == 0:
        raise ValueError(f"matrix must be square (vmap a stack), but has shape {values.shape}")
    return _perron(jnp.asarray(values, checks.float_dtype(matrix)))


def bracket_tolerance(size: int, dtype: np.dtype) -> float:
    """The relative width at which a Collatz-Wielandt bracket counts as closed.

    It allows for the rounding in the squarings, and in a sum of `size` terms.
    """
    return float(jnp.finfo(dtype).eps) * (64 + 4 * size**0.5)


@jax.jit
def _perron(matrix: Array) -> Eigenpair:
    return differentiable(matrix, _power_iteration(lax.stop_gradient(matrix)))


@jax.custom_jvp
def differentiable(matrix: Array, pair: Eigenpair) -> Eigenpair:
    """Returns `pair`, which was found for `matrix` by any means, as a function of `matrix`."""
    chex.assert_shape([pair.right, pair.left], matrix.shape[:1])
    return pair


@differentiable.defjvp
def _differentiate(
    primals: tuple[Array, Eigenpair], tangents: tuple[Array, Eigenpair]
) -> tuple[Eigenpair, Eigenpair]:
    """`dρ = ηᵀ dA ξ / ηᵀξ`, and `(ρI - A) dξ = (dA - dρ) ξ` with the like for η.

    The first is behind the paper's closed-form subgradient.
    """
    matrix, d_matrix = primals[0], tangents[0]
    # Going through the wrapped function again is what makes higher derivatives right.
    root, right, left, _ = pair = differentiable(*primals)
    overlap = total(left * right)
    pushed = matvec(d_matrix, right)
    d_root = total(left * pushed) / overlap

    # root I - A is singular along the eigenvector; the rank-one border takes that direction out.
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    bordered = root * (identity + jnp.outer(right, left) / overlap) - matrix
    d_right = jnp.linalg.solve(bordered, pushed - d_root * right)
    d_left = jnp.linalg.solve(bordered.T, vecmat(left, d_matrix) - d_root * left)
    return pair, Eigenpair(
        d_root,
        d_right - right * d_right.sum(),
        d_left - left * d_left.sum(),
        np.zeros((), jax.dtypes.float0),  # type: ignore[arg-type]
    )


@batch_innermost
def _power_iteration(matrix: Array) -> Eigenpair:
    size = len(matrix)
    chex.assert_shape(matrix, (size, size, ...))
    estimate = _estimate_root(matrix)
    scaled = matrix * (1 / jnp.where(estimate > 0, estimate, 1))[None, None]
    identity = jnp.eye(size, dtype=matrix.dtype).reshape(size, size, *[1] * estimate.ndim)

    def unfinished(carry: tuple[_Squaring, Eigenpair]) -> Array:
        return jnp.any(carry[0].unfinished & (carry[0].squarings < MAX_SQUARINGS))

    def refine(carry: tuple[_Squaring, Eigenpair]) -> tuple[_Squaring, Eigenpair]:
        last = _square_to_rank_one(carry[0])
        pair = _read_pair(scaled, last.power)
        return last._replace(unfinished=~pair.converged & (estimate > 0)), pair

    power, _ = _normalise(scaled + SHIFT * identity)
    blank = Eigenpair(estimate, matrix[0], matrix[0], jnp.zeros_like(estimate, bool))
    first = _Squaring(jnp.zeros_like(estimate), power, estimate > 0)
    _, pair = lax.while_loop(unfinished, refine, (first, blank))

    # A matrix without cycles has root 0, and its empty columns and rows are the eigenvectors.
    acyclic = estimate == 0
    null_left, null_right = (sum_to_one((s == 0).astype(matrix.dtype)) for s in sums(matrix))
    return Eigenpair(
        jnp.where(acyclic, 0, pair.root * estimate),
        jnp.where(acyclic[None], null_right, pair.right),
        jnp.where(acyclic[None], null_left, pair.left),
        (pair.converged | acyclic) & (largest(largest(-matrix)) <= 0),
    )


def _products(size: int) -> int:
    """How often a power is applied to a vector. In a large matrix, many cost less than a square."""
    return 1 if size < VECTOR_PRODUCTS else min(size // 4, VECTOR_PRODUCTS)


def _square_to_rank_one(first: _Squaring) -> _Squaring:
    """Squares until the power looks close to rank one, by a test far cheaper than the bracket.

    With a trace of 1, the square's trace tends to 1, unless the root is multiple.
    """
    threshold = jnp.finfo(first.power.dtype).eps ** (0.5 / _products(len(first.power)))

    def square(state: _Squaring) -> _Squaring:
        count, power, unfinished = state
        squared = matmul(power, power)
        if len(power) <= SMALL:  # here the bookkeeping costs more than a product
            squared = matmul(squared, squared)
        squared, trace = _normalise(squared)
        more = unfinished & (jnp.abs(1 - trace) > threshold) & (count < MAX_SQUARINGS)
        if unfinished.ndim:
            squared = jnp.where(unfinished[None, None], squared, power)
        return _Squaring(count + unfinished.astype(count.dtype), squared, more)

    return lax.while_loop(lambda state: state.unfinished.any(), square, first)


def _read_pair(matrix: Array, power: Array) -> Eigenpair:
    """Reads both eigenvectors off a high power of the shifted matrix, and checks their brackets."""

    def multiply(_: int, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
        return matvec(power, vectors[0]), vecmat(vectors[1], power)

    right, left = lax.fori_loop(1, _products(len(power)), multiply, sums(power))
    # One product with the unshifted matrix gives exact zeros for empty rows and columns.
    right, left = sum_to_one(matvec(matrix, right)), sum_to_one(vecmat(left, matrix))
    right_image, left_image = matvec(matrix, right), vecmat(left, matrix)
    root = total(left * right_image) / total(left * right)

    tolerance = bracket_tolerance(len(matrix), matrix.dtype)
    underflow = jnp.finfo(matrix.dtype).tiny / tolerance

    def is_open(vector: Array, image: Array) -> Array:
        expected = root[None] * vector
        return largest(~(jnp.abs(image - expected) <= tolerance * expected + underflow))

    return Eigenpair(root, right, left, ~(is_open(right, right_image) | is_open(left, left_image)))


def _estimate_root(matrix: Array) -> Array:
    """An upper bound on the root that is right within a small factor, however bad the scaling.

    The mean growth of `matrix^k @ 1` falls to the root. The shortest cycles and the smallest
    ratio `(matrix @ x) / x` bound it from below, and say when to stop.
    """

    def is_loose(state: _Bracket) -> Array:
        return state.upper > ESTIMATE_FACTOR * state.lower

    def unfinished(state: _Bracket) -> Array:
        return (state.products < len(matrix) + ESTIMATE_STEPS) & jnp.any(is_loose(state))

    def multiply(state: _Bracket) -> _Bracket:
        count, vector, upper, lower = state
        vector = vector / largest(vector)[None]
        image = matvec(matrix, vector)
        mean_growth = jnp.exp((count * jnp.log(upper) + jnp.log(largest(image))) / (count + 1))
        least_ratio = -largest(jnp.where(vector > 0, -image / vector, -jnp.inf))
        upper = jnp.where(is_loose(state), mean_growth, upper)
        lower = jnp.where(is_loose(state), jnp.maximum(lower, least_ratio), lower)
        return _Bracket(count + 1, image, upper, lower)

    rows, _ = sums(matrix)
    lower = jnp.maximum(heaviest_short_cycle(matrix), -largest(-rows))
    return lax.while_loop(unfinished, multiply, _Bracket(1, rows, largest(rows), lower)).upper


def _normalise(power: Array) -> tuple[Array, Array]:
    """Scales by the trace, which follows the root even where the largest entry does not."""
    trace = total(diagonal(power))
    if len(power) > SMALL:
        # Along a long cycle the diagonal fills late, and its trace would overflow the square.
        trace += power[0].sum() * jnp.finfo(power.dtype).tiny ** (1 / 3)
    return power * (1 / trace)[None, None], trace
