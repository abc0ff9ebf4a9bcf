import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import case_problem, limit_matrices, paper_drops, pick

import jaxsumrate as jsr
from jaxsumrate.convexity import is_inverse_z, is_region_convex


@pytest.mark.quick
def test_conditions_match_dense_inverses_and_the_first_implies_the_second():
    drops = jax.device_get(paper_drops(100))
    matrices = np.array([limit_matrices(pick(drops, i)) for i in range(100)])
    inverse_z = (np.linalg.inv(matrices)[..., ~np.eye(3, dtype=bool)] <= 0).all(axis=(1, 2))
    convex = (np.eye(3) - np.linalg.inv(np.eye(3) + matrices) >= 0).all(axis=(1, 2, 3))
    assert_array_equal(jax.vmap(is_inverse_z)(drops), inverse_z)
    assert_array_equal(jax.vmap(is_region_convex)(drops), convex)
    assert 0 < inverse_z.sum() < convex.sum() < 100 and convex[inverse_z].all()


def test_a_singular_matrix_is_not_inverse_z():
    problem = jsr.make_problem(np.full((3, 3), 0.3), 0.1, p_max=1)
    assert not is_inverse_z(problem)
    assert is_region_convex(problem)


def test_exact_zeros_of_the_inverse_are_not_lost_to_rounding():
    inverse = np.array([[2.3, -0.7, 0], [-0.3, 1.9, -0.9], [0, -0.1, 1.3]])
    coupling = np.linalg.inv(inverse) - 1e-3
    assert is_inverse_z(jsr.make_problem(coupling, 1e-3, total_power=1))


def test_limits_that_a_budget_implies_do_not_count():
    # With the total budget M_l is inverse-Z; with the implied per-user limits it is not.
    coupling = np.array([[1, 0.3, 0.01], [0.3, 1, 0.3], [0.01, 0.3, 1]])
    assert is_inverse_z(jsr.make_problem(coupling, 1, total_power=1))
    assert not is_inverse_z(jsr.make_problem(coupling, 1, p_max=1))


def test_many_users_and_one():
    assert is_inverse_z(jsr.make_problem(np.eye(40) + 0.1, 0.01, total_power=1))
    assert is_inverse_z(case_problem("one_user"))
