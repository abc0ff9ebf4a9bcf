import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import CASES, LITERATURE, assert_feasible, case_problem, dense_radii, published

import jaxsumrate as jsr


@pytest.mark.parametrize("method", ["hsd", "hsd-sinr", "wmmse"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_first_order_methods_ignore_the_scale_of_weights_and_powers(method, scale):
    fields = CASES["three_users_1"]["problem"]
    noise = np.array(fields["noise"]) / scale
    problem = jsr.make_problem(fields["coupling"], noise, p_max=1 / scale, weights=scale)
    solution = jsr.solve(problem, method=method)
    assert solution.status == jsr.Status.CONVERGED
    assert_allclose(solution.sum_rate / scale, CASES["three_users_1"]["best_sum_rate"], rtol=1e-7)


@pytest.mark.parametrize("noise", [1e-9, 1e6])
def test_hsd_at_very_high_and_very_low_sinr(noise):
    noise = noise * np.array([1, 2, 3])
    problem = jsr.make_problem(np.zeros((3, 3)), noise, total_power=1)
    water_filling = (1 + noise.sum()) / 3 - noise if noise[0] < 1 else np.array([1, 0, 0])
    expected = np.log1p(water_filling / noise).sum()
    assert_allclose(jsr.solve(problem, method="hsd").sum_rate, expected, rtol=1e-5)


def test_hsd_on_the_published_two_links():
    solution = jsr.solve(jsr.from_gains(**published("two_links")), method="hsd")
    assert round(float(solution.sum_rate), 4) == LITERATURE["two_links"]["sum_rate_nats"]


@pytest.mark.parametrize("name", ["three_users_0", "four_users_mixed_limits", "one_user"])
def test_max_min(name):
    problem = case_problem(name)
    solution = jsr.max_min(problem)
    assert solution.status == jsr.Status.CONVERGED
    assert_feasible(problem, solution.powers)
    assert_allclose(solution.sinr, 1 / dense_radii(problem, np.ones(len(problem.noise))).max())


def test_unknown_method():
    with pytest.raises(ValueError, match="method must be one of"):
        jsr.solve(case_problem("one_user"), method="newton-raphson")
