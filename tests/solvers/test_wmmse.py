import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import CASES, assert_feasible, case_problem, random_problem

import jaxsumrate as jsr


@pytest.mark.parametrize("name", ["three_users_total_power", "four_users_mixed_limits"])
def test_reaches_the_optimum_under_budgets(name):
    solution = jsr.solve(case_problem(name), method="wmmse")
    assert solution.status == jsr.Status.CONVERGED
    assert_allclose(solution.sum_rate, CASES[name]["best_sum_rate"], rtol=1e-10)


def test_water_filling_with_a_total_budget_and_a_cap():
    problem = jsr.make_problem(np.zeros((3, 3)), [0.1, 0.5, 5], total_power=2, p_max=[1, 9, 9])
    assert_allclose(jsr.wmmse(problem).solution.powers, [1, 1, 0], atol=1e-9)


def test_climbs_and_stays_feasible():
    rng = np.random.default_rng(0)
    for _ in range(10):
        problem = random_problem(rng, 4, budgets=3)
        trace = jsr.wmmse(problem)
        assert np.diff(trace.sum_rates).min() > -1e-9
        for powers in np.asarray(trace.iterates):
            assert_feasible(problem, powers)


def test_a_user_who_starts_off_stays_off_and_the_status_says_so():
    solution = jsr.wmmse(case_problem("three_users_0"), start=[1, 0, 1]).solution
    assert solution.powers[1] == 0
    assert solution.status == jsr.Status.ITERATION_LIMIT


def test_refuses_an_infeasible_start():
    with pytest.raises(ValueError, match="start is 2 times"):
        jsr.wmmse(case_problem("three_users_0"), start=[1, 2, 1])


def test_unrolled_steps_have_finite_gradients_with_a_user_off():
    problem = case_problem("three_users_0")._replace(weights=np.array([1.0, 0, 1]))
    gradient = jax.jit(jax.grad(lambda problem: jsr.wmmse(problem, steps=5).sum_rates[-1]))(problem)
    assert np.isfinite(gradient.coupling).all() and gradient.coupling[0, 0] < 0
