import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr

pytestmark = pytest.mark.quick

GAINS = np.array([[2.0, 0.5], [0.1, 4.0]])


def test_gains_are_from_column_to_row():
    problem = jsr.from_gains(
        GAINS, [0.1, 0.2], self_interference=[0.25, 0], p_max=1, weights=[1, 3]
    )
    expected = [2 * 1 / (0.5 * 3 + 0.25 * 2 * 1 + 0.1), 4 * 3 / (0.1 * 1 + 0.2)]
    assert_allclose(jsr.sinr(problem, [1, 3]), expected)
    assert_allclose(jsr.sum_rate(problem, [1, 3]), np.log1p(expected) @ [1, 3])


def test_limits_mix_and_imply_p_max():
    problem = jsr.make_problem(GAINS, 1, total_power=4, budgets=[[0.5, 0]])
    assert_array_equal(problem.budgets, [[0.5, 0], [0.25, 0.25]])
    assert_array_equal(problem.p_max, [2, 4])
    assert jsr.make_problem(GAINS, 1, p_max=1).budgets.shape == (0, 2)


def test_batch_axes_broadcast():
    problem = jsr.from_gains(np.stack([GAINS] * 5), 0.1, total_power=np.arange(1, 6))
    assert [field.shape for field in problem] == [(5, 2, 2), (5, 2), (5, 2), (5, 1, 2), (5, 2)]
    assert_allclose(problem.p_max[3], 4)
    with pytest.raises(ValueError, match="vmap"):
        jsr.solve(problem)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": [[1, np.nan], [0, 1]]}, r"gains\[0, 1\] is nan"),
        ({"gains": [[1, 0], [-3, 1]]}, r"gains\[1, 0\] is -3"),
        ({"gains": [[1, 0], [1j, 1]]}, r"gains\[1, 0\].*real"),
        ({"gains": [[0, 1], [1, 0]]}, r"gains\[0, 0\].*no user has a direct gain"),
        ({"p_max": 0}, r"p_max\[0\] is 0: it must be positive for a user"),
        ({"gains": [[1, 0], [1, 0]], "p_max": [0, 1]}, "positive for a user with a direct gain"),
        ({"gains": [[1, 0], [1]]}, "gains must be a number or a rectangular"),
        ({"gains": [[1, None], [1, 1]]}, "gains must be a number"),
        ({"gains": np.ones((2, 3))}, "gains must be a square"),
        ({"noise": "0.1"}, "noise must be a number"),
        ({"noise": [1, 0]}, r"noise\[1\] is 0"),
        ({"noise": [1, 1, 1]}, "noise must be a scalar or have one entry for each of 2"),
        ({"noise": np.ones((3, 2)), "weights": np.ones((4, 2))}, "batch axes"),
        ({"p_max": [1, np.inf]}, r"p_max\[1\] is inf"),
        ({"p_max": None}, "a power limit is needed"),
        ({"p_max": None, "budgets": [[1, 0]]}, "no limit bounds user 1"),
        ({"budgets": [[1, 1, 1]]}, r"budgets must have shape \[K, 2\]"),
        ({"total_power": 0}, "total_power is 0"),
        ({"weights": [1, -1]}, r"weights\[1\] is -1"),
        ({"self_interference": -1}, "self_interference is -1"),
        ({"gains": np.float32(GAINS), "noise": 1e-60}, r"noise\[0\].*range of float32"),
    ],
)
def test_refusals_name_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        jsr.from_gains(**{"gains": GAINS, "noise": 0.1, "p_max": 1} | change)


def test_traced_values_give_the_same_problem_and_keep_shape_checks():
    def build(gains, noise, total):
        return jsr.from_gains(gains, noise, total_power=total, weights=[1, 2])

    for traced, plain in zip(jax.jit(build)(GAINS, 0.1, 3.0), build(GAINS, 0.1, 3.0), strict=True):
        assert_allclose(traced, plain)
    with pytest.raises(ValueError, match="noise"):
        jax.jit(build)(GAINS, jnp.ones(3), 3.0)


def test_tiny_gains_survive_float32():
    with jax.enable_x64(False):
        problem = jsr.from_gains(GAINS * 1e-50, 1e-51, p_max=1)
    assert problem.noise.dtype == jnp.float32
    assert_allclose(problem.noise, [0.05, 0.025], rtol=1e-6)
