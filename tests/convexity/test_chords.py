import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import case_problem, dense_radii, paper_drops, pick

import jaxsumrate as jsr
from jaxsumrate.linalg import radius_is_below

KEY = jax.random.key(0)


@pytest.mark.parametrize("size", [1, 3, 8])
def test_pivots_agree_with_eigenvalues(size):
    rng = np.random.default_rng(size)
    matrix, sinr = rng.random((size, size)), rng.random((size, 200))
    radius = np.abs(np.linalg.eigvals(sinr.T[:, :, None] * matrix)).max(axis=1)
    factor = rng.choice([0.1, 1 - 1e-12, 1 + 1e-12, 10], 200)
    below = jax.jit(radius_is_below)(matrix, sinr, radius * factor)
    assert_array_equal(below, factor > 1)


@pytest.mark.parametrize(("domain", "users"), [("rate", 3), ("sinr", 3), ("sinr", 8)])
def test_a_violation_is_real(domain, users):
    problem = jsr.make_problem(1 - np.eye(users), 0.01, p_max=1)
    found = jsr.convexity.sampled(KEY, problem, domain=domain, pairs=500)
    assert not found.holds

    def radius(point):
        return dense_radii(problem, np.expm1(point) if domain == "rate" else point)[found.limit]

    chord = found.alpha * radius(found.first) + (1 - found.alpha) * radius(found.second)
    assert_allclose(found.point, found.alpha * found.first + (1 - found.alpha) * found.second)
    assert_allclose(found.excess, radius(found.point) - chord, rtol=1e-6)
    assert found.excess > 0


@pytest.mark.parametrize("domain", ["rate", "sinr"])
def test_holds_where_convexity_is_proved(domain):
    drops = paper_drops(100)
    for index in np.flatnonzero(jax.vmap(jsr.convexity.is_inverse_z)(drops)):
        assert jsr.convexity.sampled(KEY, pick(drops, index), domain=domain, pairs=500).holds


def test_rounding_does_not_fail_a_linear_function():
    rank_one = jsr.make_problem(np.zeros((3, 3)), 0.1, p_max=1)
    assert jsr.convexity.sampled(KEY, rank_one, domain="sinr", pairs=500).holds


@pytest.mark.parametrize("keywords", [{"domain": "power"}, {"pairs": 0}, {"limit": 3}])
def test_bad_arguments(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        jsr.convexity.sampled(KEY, case_problem("three_users_0"), **keywords)
