"""Dense linear algebra that stays fast on tiny matrices.

A library call costs more than the arithmetic of a 3 x 3 product. Up to `TINY` rows these
functions are written out term by term, so that XLA fuses them and vectorises over the batch.
Matrix axes come first; tiny operands may have batch axes after them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

TINY = 6


def total(array: Array) -> Array:
    """Sum over the first axis."""
    return functools.reduce(jnp.add, array) if 0 < len(array) <= TINY else array.sum(axis=0)


def largest(array: Array) -> Array:
    """Maximum over the first axis."""
    return functools.reduce(jnp.maximum, array) if len(array) <= TINY else array.max(axis=0)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if len(vector) > TINY:
        return jnp.matmul(matrix, vector, precision="highest")
    return functools.reduce(jnp.add, (matrix[:, k] * x[None] for k, x in enumerate(vector)))


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if not 0 < len(vector) <= TINY:
        return jnp.matmul(vector, matrix, precision="highest")
    return functools.reduce(jnp.add, (x[None] * matrix[k] for k, x in enumerate(vector)))


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`."""
    if not 0 < len(right) <= TINY:
        return jnp.matmul(left, right, precision="highest")
    return functools.reduce(jnp.add, (left[:, k, None] * row[None] for k, row in enumerate(right)))


def batch_innermost(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Chooses how `vmap` batches an iteration on one square matrix.

    Tiny matrices get the batch as a last axis, which `function` must allow for. Larger ones run
    one after another, so that each stays in cache and none waits for the slowest.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(_size: int, _in_batched: Any, matrices: Array) -> tuple[Any, Any]:
        if matrices.shape[1] > TINY:
            results = lax.map(wrapped, matrices)
        else:
            results = wrapped(jnp.moveaxis(matrices, 0, -1))
            results = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
