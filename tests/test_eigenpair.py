import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from support import LITERATURE

import jaxsumrate as jsr


def cycle(weights):
    return np.roll(np.diag(weights), 1, axis=1)


def rescaled(matrix, scales):
    return np.outer(scales, 1 / np.array(scales)) * matrix


def precise_root(matrix):
    with mpmath.workdps(80):
        values = mpmath.eig(mpmath.matrix(matrix.tolist()), left=False, right=False)
        return float(max(abs(value) for value in values))


DENSE = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]])
HARD = {
    "periodic": (cycle([1.0, 2, 4]), 2),
    "periodic and badly scaled": (cycle([1e30, 1e-40, 8e10]), 2),
    "long cycle": (cycle(np.tile([0.25, 16], 20)), 2),
    "nearly periodic": (cycle([1.0, 2, 4]) + 1e-14, None),
    "nearly decoupled": (np.diag([1, 1 - 1e-9, 1 - 2e-9]) + 1e-11 * DENSE, None),
    "isolated cells": (np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 3.001]]), 3.001),
    "triangular": (np.triu(DENSE), 10),
    "triangular, root first": (np.triu(DENSE[::-1, ::-1]), 10),
    "zero row": (DENSE * [[1], [0], [1]], None),
    "identity": (np.eye(3), 1),
    "defective": (np.eye(3) + np.diag([1.0, 1], 1), 1),
    "nilpotent": (np.triu(DENSE, 1), 0),
    "zero": (np.zeros((3, 3)), 0),
    "badly scaled": (rescaled(DENSE, [1e-60, 1, 1e60]), precise_root(DENSE)),
    "tiny": (1e-250 * DENSE, 1e-250 * precise_root(DENSE)),
    "huge": (1e250 * DENSE, 1e250 * precise_root(DENSE)),
    "one by one": (np.array([[0.3]]), 0.3),
}


def assert_is_pair(matrix, pair, root, tolerance=1e-12):
    assert pair.converged
    assert_allclose(pair.root, root, rtol=tolerance)
    for side, vector in ((matrix, np.asarray(pair.right)), (matrix.T, np.asarray(pair.left))):
        assert vector.min() >= 0
        assert_allclose(vector.sum(), 1, rtol=tolerance)
        assert_allclose(side @ vector, root * vector, rtol=tolerance, atol=1e-280 * root)


@pytest.mark.parametrize("name", HARD)
def test_hard_matrices(name):
    matrix, root = HARD[name]
    assert_is_pair(matrix, jsr.perron(matrix), precise_root(matrix) if root is None else root)


def test_hard_matrices_do_not_disturb_each_other_in_a_batch():
    matrices = np.array([matrix for matrix, _ in HARD.values() if len(matrix) == 3])
    pairs = jax.vmap(jax.vmap(jsr.perron))(matrices[None])
    assert pairs.converged.all()
    assert_allclose(pairs.root[0], [jsr.perron(matrix).root for matrix in matrices], rtol=1e-13)


@pytest.mark.quick
def test_published_root():
    example = LITERATURE["perron_root"]
    assert_allclose(jsr.perron(example["matrix"]).root, example["root"], rtol=1e-8)


@pytest.mark.parametrize("size", [3, 7])
def test_sparse_matrices_over_twelve_decades_match_mpmath(size):
    rng = np.random.default_rng(size)
    shape = (40, size, size)
    for matrix in 10 ** rng.uniform(-6, 6, shape) * (rng.random(shape) < 0.6):
        root = precise_root(matrix) if np.linalg.matrix_power(matrix, size).any() else 0
        assert_is_pair(matrix, jsr.perron(matrix), root)


def test_large_matrices_match_lapack():
    matrices = np.random.default_rng(0).random((3, 40, 40)) ** 30
    roots = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
    assert_allclose(jax.vmap(jsr.perron)(matrices).root, roots, rtol=1e-12)


@pytest.mark.parametrize("name", ["periodic", "nearly decoupled", "isolated cells", "long cycle"])
def test_float32(name):
    matrix = HARD[name][0]
    pair = jsr.perron(matrix.astype(np.float32))
    assert pair.converged and pair.root.dtype == pair.right.dtype == jnp.float32
    assert_allclose(pair.root, jsr.perron(matrix).root, rtol=1e-5)


def test_two_orders_of_derivatives_match_finite_differences():
    pair = jax.jit(lambda matrix: jsr.perron(matrix)[:3])
    check_grads(pair, (jnp.array(DENSE),), order=2, modes=("fwd", "rev"), rtol=1e-6, atol=1e-6)


def test_hessian_of_a_periodic_root_matches_its_closed_form():
    def root(weights):
        return jsr.perron(jnp.roll(jnp.diag(weights), 1, axis=1)).root

    weights = jnp.array([1.0, 2, 4])
    expected = jax.hessian(lambda weights: jnp.cbrt(weights.prod()))(weights)
    assert_allclose(jax.jit(jax.hessian(root))(weights), expected, rtol=1e-11)


@pytest.mark.parametrize("entry", [np.nan, np.inf, -1.0])
def test_bad_entries_raise_or_are_reported(entry):
    matrix = DENSE.copy()
    matrix[1, 2] = entry
    with pytest.raises(ValueError, match=r"matrix\[1, 2\]"):
        jsr.perron(matrix)
    assert not jax.jit(jsr.perron)(matrix).converged


def test_refuses_a_matrix_that_is_not_square():
    with pytest.raises(ValueError, match="square"):
        jsr.perron(np.ones((2, 3)))
