import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dense_radii, paper_drops, pick

import jaxsumrate as jsr

KEY = jax.random.key(0)


@pytest.mark.parametrize("domain", ["rate", "sinr"])
def test_the_direction_curves_downwards_by_finite_differences(domain):
    problem = jsr.make_problem(1 - np.eye(3), 0.01, p_max=1)
    found = jsr.convexity.hessian(KEY, problem, domain=domain, points=100)
    assert not found.holds and found.curvature < 0
    line = [found.point + step * found.direction for step in (-1e-4, 0, 1e-4)]
    radii = [dense_radii(problem, np.expm1(x) if domain == "rate" else x) for x in line]
    assert_allclose(np.diff(radii, 2, axis=0)[0, found.limit] / 1e-8, found.curvature, rtol=1e-3)


@pytest.mark.parametrize("domain", ["rate", "sinr"])
def test_holds_where_convexity_is_proved(domain):
    drops = paper_drops(100)
    convex = [pick(drops, i) for i in np.flatnonzero(jax.vmap(jsr.convexity.is_inverse_z)(drops))]
    for problem in [*convex, jsr.make_problem(np.zeros((3, 3)), 0.1, p_max=1)]:
        assert jsr.convexity.hessian(KEY, problem, domain=domain, points=100).holds
