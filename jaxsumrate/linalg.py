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

# Beyond this many rows, the written-out programs take longer to compile than they save.
TINY = 4
# Up to here a product of matrices is still quicker written out than as a call.
SMALL = 16
# OpenBLAS starts threads for larger triangles, which on a busy machine is several times slower.
PANEL = 24
# In `solve_blocks`, this many ε of the rows' squares are added to the diagonal.
WOODBURY_FLOOR = 16


def total(array: Array) -> Array:
    """Sum over the first axis."""
    return functools.reduce(jnp.add, array) if 0 < len(array) <= TINY else array.sum(axis=0)


def largest(array: Array) -> Array:
    """Maximum over the first axis."""
    return functools.reduce(jnp.maximum, array) if len(array) <= TINY else array.max(axis=0)


def is_first_largest(array: Array) -> Array:
    """Marks one largest entry in each column. `argmax` is several times slower."""
    rows = jnp.arange(len(array), dtype=array.dtype)[:, None]
    places = jnp.where(array < array.max(axis=0, keepdims=True), len(array), rows)
    return rows == places.min(axis=0, keepdims=True)


def sum_to_one(vector: Array) -> Array:
    """`vector` over its sum."""
    return vector * (1 / total(vector))[None]


def rounding_margin(vector: Array) -> float:
    """A factor just above 1, which covers the rounding in a sum over `vector`."""
    return 1 + (2 + len(vector) ** 0.5) * float(jnp.finfo(vector.dtype).eps)


# The solvers call these two dozens of times. With `jit`, each shape is traced only once.
@jax.jit
def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`."""
    if len(vector) > TINY:
        return jnp.matmul(matrix, vector, precision="highest")
    return functools.reduce(jnp.add, (matrix[:, k] * x[None] for k, x in enumerate(vector)))


@jax.jit
def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix`."""
    if not 0 < len(vector) <= TINY:
        return jnp.matmul(vector, matrix, precision="highest")
    return functools.reduce(jnp.add, (x[None] * matrix[k] for k, x in enumerate(vector)))


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`."""
    if not 0 < len(right) <= SMALL:
        return jnp.matmul(left, right, precision="highest")
    return functools.reduce(jnp.add, (left[:, k, None] * row[None] for k, row in enumerate(right)))


def sums(matrix: Array) -> tuple[Array, Array]:
    """The row sums and the column sums. As products they are many times faster than reductions."""
    ones = jnp.ones_like(matrix[0])
    return matvec(matrix, ones), vecmat(ones, matrix)


def diagonal(matrix: Array) -> Array:
    """The diagonal as a strided slice, which XLA fuses where it would not a gather."""
    return lax.slice_in_dim(lax.collapse(matrix, 0, 2), 0, len(matrix) ** 2, len(matrix) + 1)


def heaviest_short_cycle(matrix: Array) -> Array:
    """The largest diagonal entry or, if tiny, `sqrt(A_ij A_ji)`. No Perron root is below it."""
    if len(matrix) > TINY:
        return largest(diagonal(matrix))
    square_root = jnp.sqrt(matrix)
    return largest(largest(square_root * square_root.swapaxes(0, 1)))


def _factorise(matrix: list[list[Array]]) -> tuple[list[list[Array]], Array]:
    """Unpivoted LU factors of a tiny matrix, and whether all of its pivots are positive."""
    rows = [list(row) for row in matrix]
    for k, pivot_row in enumerate(rows):
        reciprocal = 1 / pivot_row[k]
        for row in rows[k + 1 :]:
            row[k] = row[k] * reciprocal
            for j in range(k + 1, len(rows)):
                row[j] = row[j] - row[k] * pivot_row[j]
    return rows, functools.reduce(jnp.logical_and, (row[k] > 0 for k, row in enumerate(rows)))


def solve_definite(matrix: Array, vector: Array) -> Array:
    """Solves one symmetric system. The result is NaN unless the matrix is positive definite."""
    if len(matrix) > TINY:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((lower, True), vector)
    rows, definite = _factorise([list(row) for row in matrix])
    x, indices = list(vector), range(len(vector))
    for i in indices:
        x[i] = functools.reduce(jnp.subtract, (rows[i][j] * x[j] for j in indices[:i]), x[i])
    for i in reversed(indices):
        x[i] = functools.reduce(jnp.subtract, (rows[i][j] * x[j] for j in indices[i + 1 :]), x[i])
        x[i] = x[i] * (1 / rows[i][i])
    return jnp.stack([jnp.where(definite, entry, jnp.nan) for entry in x])


def solve_blocks(blocks: Array, scale: Array, rows: Array, side: Array) -> Array:
    """Solves `(B + Uᵀ U) x = side` by Woodbury's identity, for a symmetric block-diagonal B.

    If the system is not positive definite, B's eigenvalues are taken by their size, which makes it
    so. It is exactly if B has as many negative ones as `1 + U B⁻¹ Uᵀ`.

    Args:
        blocks: B, `[C, N, N]`.
        scale: `[C, N]`, positive, about the size of B's diagonal.
        rows: U, `[R, C, N]`.
        side: `[C, N]`.
    """
    # The identity cancels where B is far smaller than Uᵀ U, so B stays above the latter's rounding.
    least = WOODBURY_FLOOR * jnp.finfo(side.dtype).eps * (rows * rows).sum(axis=0)
    unit, blocks = lax.rsqrt(scale + least), blocks + jax.vmap(jnp.diag)(least)
    values, vectors = jnp.linalg.eigh(unit[:, :, None] * blocks * unit[:, None])
    vectors = unit[:, :, None] * vectors
    rows = jnp.einsum("rcn,cnm->rcm", rows, vectors).reshape(len(rows), -1)
    side = jnp.einsum("cn,cnm->cm", side, vectors).ravel()

    def solved(values: Array) -> tuple[Array, Array]:
        unit = lax.rsqrt(1 + (rows * rows) @ (1 / jnp.abs(values)))
        scaled = unit[:, None] * rows
        own, axes = jnp.linalg.eigh(jnp.diag(unit**2) + (scaled / values[None]) @ scaled.T)

        def applied(side: Array) -> Array:
            return (side - axes @ (axes.T @ (scaled @ (side / values)) / own) @ scaled) / values

        move = applied(side)
        move += applied(side - values * move - rows @ move @ rows)  # iterative refinement
        return move, (values < 0).sum() == (own < 0).sum()

    sizes = jnp.maximum(jnp.abs(values.ravel()), jnp.finfo(side.dtype).eps)
    moves, is_definite = jax.vmap(solved)(jnp.stack([jnp.copysign(sizes, values.ravel()), sizes]))
    move = jnp.where(is_definite[0], moves[0], moves[1])
    return jnp.einsum("cnm,cm->cn", vectors, move.reshape(scale.shape))


def radius_is_below(matrix: Array, row_scales: Array, bound: Array) -> Array:
    """Whether `ρ(A) < t`, for a batch of nonnegative `A = diag(s) matrix`, with no eigenvalue.

    That holds exactly when `tI - A` is an M-matrix: when its elimination has only positive pivots.

    Args:
        matrix: `[N, N]`.
        row_scales: s, `[N, batch]`.
        bound: t, `[batch]`.
    """
    size = len(matrix)
    if size <= TINY:
        rows = [[-scale * a for a in row] for scale, row in zip(row_scales, matrix, strict=True)]
        for k, row in enumerate(rows):
            row[k] += bound
        return _factorise(rows)[1]

    def eliminate(k: Array, entries: Array) -> Array:
        below = jnp.arange(size)[:, None] > k
        factor = jnp.where(below, entries[:, k] / (bound - entries[k, k])[None], 0)
        return entries + factor[:, None] * entries[k][None]

    entries = lax.fori_loop(0, size - 1, eliminate, row_scales[:, None] * matrix[:, :, None])
    return jnp.all(diagonal(entries) < bound[None], axis=0)


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹, for the positive definite matrix `L Lᵀ`; NaN for any other.

    It eliminates a panel of rows at a time, in place: the columns to the left of the panel hold
    L⁻¹ so far, and those to the right what remains of the matrix.
    """
    panels = -(-len(matrix) // PANEL)
    width = -(-len(matrix) // panels)

    def invert(block: Array) -> Array:
        lower = lax.linalg.cholesky(block, symmetrize_input=False)
        identity = jnp.eye(width, dtype=block.dtype)
        return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)

    if panels == 1:
        return invert(matrix)
    index = jnp.arange(panels * width)

    def eliminate(panel: Array, work: Array) -> Array:
        first, place = panel * width, index // width - panel
        rows = lax.dynamic_slice_in_dim(work, first, width)
        pivot = invert(lax.dynamic_slice_in_dim(rows, first, width, axis=1))
        rows = lax.dynamic_update_slice_in_dim(pivot @ rows, pivot, first, axis=1)
        work = jnp.where(place[None] == 0, 0, work) - jnp.where(place[None] > 0, rows, 0).T @ rows
        return lax.dynamic_update_slice_in_dim(work, jnp.where(place[None] > 0, 0, rows), first, 0)

    padding = jnp.diag(index >= len(matrix)).astype(matrix.dtype)
    padded = jnp.pad(matrix, (0, len(index) - len(matrix))) + padding
    return lax.fori_loop(0, panels, eliminate, padded)[: len(matrix), : len(matrix)]


def map_batch(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """Applies `function` to each of a batch of problems with `size` rows.

    Tiny ones gain from vector instructions, and larger ones from not waiting for each other.
    """
    return jax.vmap(function)(batch) if size <= TINY else lax.map(function, batch)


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
