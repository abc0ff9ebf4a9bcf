"""The Perron root and vectors of a nonnegative matrix, and their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.linalg import (
    SMALL,
    TINY,
    batch_innermost,
    diagonal,
    largest,
    matmul,
    matvec,
    sums,
    total,
    vecmat,
)

# The 2^72nd power separates any two eigenvalues that float64 can tell apart.
MAX_SQUARINGS = 72


class Eigenpair(NamedTuple):
    """`matrix @ right = root * right` and `left @ matrix = root * left`; each vector sums to 1."""

    root: Array
    right: Array
    left: Array
    converged: Array


def perron(matrix: ArrayLike) -> Eigenpair:
    """The spectral radius of a nonnegative matrix, with its nonnegative eigenvectors.

    Power iteration on a shifted matrix, by repeated squaring. It has converged when the ratios
    `(matrix @ x) / x`, which bracket the root, agree to `bracket_tolerance` for both vectors.

    Derivatives of any order exist, in forward and reverse mode, where the root is simple.

    Args:
        matrix: `[N, N]`, nonnegative. It may be periodic or reducible.
    """
    values = checks.nonnegative("matrix", matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.size == 0:
        raise ValueError(f"matrix must be square (vmap a stack), but has shape {values.shape}")
    return _perron(jnp.asarray(values, checks.float_dtype(matrix)))


def bracket_tolerance(size: int, dtype: np.dtype) -> float:
    """The relative width at which a Collatz-Wielandt bracket counts as closed."""
    return float(jnp.finfo(dtype).eps) * (64 + 4 * size**0.5)


@jax.jit
def _perron(matrix: Array) -> Eigenpair:
    return differentiable(matrix, _power_iteration(lax.stop_gradient(matrix)))


@jax.custom_jvp
def differentiable(matrix: Array, pair: Eigenpair) -> Eigenpair:
    """Returns `pair`, which was found for `matrix` by any means, as a function of `matrix`."""
    return pair


@differentiable.defjvp
def _differentiate(
    primals: tuple[Array, Eigenpair], tangents: tuple[Array, Eigenpair]
) -> tuple[Eigenpair, Eigenpair]:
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
    estimate = _estimate_root(matrix)
    scaled = matrix * (1 / jnp.where(estimate > 0, estimate, 1))[None, None]
    identity = jnp.eye(size, dtype=matrix.dtype).reshape(size, size, *[1] * estimate.ndim)

    def unfinished(state: tuple[Array, Array, Eigenpair]) -> Array:
        count, _, pair = state
        return jnp.any(~pair.converged & (estimate > 0) & (count < MAX_SQUARINGS))

    def refine(state: tuple[Array, Array, Eigenpair]) -> tuple[Array, Array, Eigenpair]:
        count, power, pair = state
        count, power = _square_to_rank_one(count, power, ~pair.converged & (estimate > 0))
        return count, power, _read_pair(scaled, power)

    # The shift moves the other eigenvalues of a periodic matrix off the circle of the root.
    start, _ = _normalise(scaled + identity / 8)
    blank = Eigenpair(estimate, matrix[0], matrix[0], jnp.zeros_like(estimate, bool))
    _, _, pair = lax.while_loop(unfinished, refine, (jnp.zeros_like(estimate), start, blank))

    # A matrix without cycles has root 0, and its empty columns and rows are the eigenvectors.
    acyclic = estimate == 0
    null_left, null_right = (_sum_to_one((s == 0).astype(matrix.dtype)) for s in sums(matrix))
    return Eigenpair(
        jnp.where(acyclic, 0, pair.root * estimate),
        jnp.where(acyclic[None], null_right, pair.right),
        jnp.where(acyclic[None], null_left, pair.left),
        (pair.converged | acyclic) & (largest(largest(-matrix)) <= 0),
    )


def _products(size: int) -> int:
    """How often a power is applied to a vector. In a large matrix, many cost less than a square."""
    return 1 if size < 32 else min(size // 4, 32)


def _square_to_rank_one(count: Array, power: Array, wanted: Array) -> tuple[Array, Array]:
    """Squares until `power` looks close enough to rank one, by a test far cheaper than the bracket.

    With a trace of 1, the square's trace tends to 1, unless the root is multiple.
    """
    threshold = jnp.finfo(power.dtype).eps ** (0.5 / _products(len(power)))

    def square(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, wanted = state
        squared = matmul(power, power)
        if len(power) <= SMALL:  # here the bookkeeping costs more than a product
            squared = matmul(squared, squared)
        squared, trace = _normalise(squared)
        more = wanted & (jnp.abs(1 - trace) > threshold) & (count < MAX_SQUARINGS)
        if wanted.ndim:
            squared = jnp.where(wanted[None, None], squared, power)
        return count + wanted.astype(count.dtype), squared, more

    return lax.while_loop(lambda state: state[2].any(), square, (count, power, wanted))[:2]


def _read_pair(matrix: Array, power: Array) -> Eigenpair:
    """Reads both eigenvectors off a high power of the shifted matrix, and judges them."""

    def multiply(_: int, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
        return matvec(power, vectors[0]), vecmat(vectors[1], power)

    right, left = lax.fori_loop(1, _products(len(power)), multiply, sums(power))
    # One product with the unshifted matrix gives exact zeros for empty rows and columns.
    return judge(matrix, matvec(matrix, right), vecmat(left, matrix))


def judge(matrix: Array, right: Array, left: Array) -> Eigenpair:
    """Makes a pair of two candidate vectors; it has converged if both brackets are closed."""
    right, left = _sum_to_one(right), _sum_to_one(left)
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
    cycles = largest(diagonal(matrix))
    if len(matrix) <= TINY:
        square_root = jnp.sqrt(matrix)
        cycles = largest(largest(square_root * square_root.swapaxes(0, 1)))

    def is_loose(estimate: Array, lower: Array) -> Array:
        return estimate > 8 * lower

    def unfinished(state: tuple[int, Array, Array, Array]) -> Array:
        count, _, estimate, lower = state
        return (count < len(matrix) + 256) & jnp.any(is_loose(estimate, lower))

    def multiply(state: tuple[int, Array, Array, Array]) -> tuple[int, Array, Array, Array]:
        count, vector, estimate, lower = state
        vector = vector / largest(vector)[None]
        image = matvec(matrix, vector)
        mean_growth = jnp.exp((count * jnp.log(estimate) + jnp.log(largest(image))) / (count + 1))
        ratio = -largest(jnp.where(vector > 0, -image / vector, -jnp.inf))
        loose = is_loose(estimate, lower)
        estimate = jnp.where(loose, mean_growth, estimate)
        return count + 1, image, estimate, jnp.where(loose, jnp.maximum(lower, ratio), lower)

    rows, _ = sums(matrix)
    start = (1, rows, largest(rows), jnp.maximum(cycles, -largest(-rows)))
    return lax.while_loop(unfinished, multiply, start)[2]


def _normalise(power: Array) -> tuple[Array, Array]:
    """Scales by the trace, which follows the root even where the largest entry does not."""
    trace = total(diagonal(power))
    if len(power) > SMALL:
        # Along a long cycle the diagonal fills late, and its trace would overflow the square.
        trace += power[0].sum() * jnp.finfo(power.dtype).tiny ** (1 / 3)
    return power * (1 / trace)[None, None], trace


def _sum_to_one(vector: Array) -> Array:
    return vector * (1 / total(vector))[None]
