import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    CASES,
    LITERATURE,
    ROOT,
    assert_feasible,
    brute_force,
    case_problem,
    every_case,
    published,
    random_problem,
    stack,
    sum_rates,
)

import jaxsumrate as jsr
from jaxsumrate import optimality


@every_case
def test_reference_optimum(case):
    problem = jsr.make_problem(**case["problem"])
    solution = jsr.solve(problem)
    assert solution.status == jsr.Status.CONVERGED and solution.residual < 1e-10
    assert_feasible(problem, solution.powers)
    assert_allclose(solution.sum_rate, case["best_sum_rate"], rtol=1e-8)
    assert_array_equal(solution.powers == 0, np.array(case["best_powers"]) < 1e-12)


@pytest.mark.quick
def test_published_optima():
    four, two = (jsr.solve(jsr.from_gains(**published(n))) for n in ("four_links", "two_links"))
    assert_allclose(four.sum_rate / np.log(2), LITERATURE["four_links"]["sum_rate_bits"], rtol=1e-8)
    assert_allclose(four.powers, LITERATURE["four_links"]["powers"], rtol=1e-6)
    assert_allclose(two.sum_rate, LITERATURE["two_links"]["sum_rate_nats"], atol=5e-5)
    assert_allclose(two.powers, LITERATURE["two_links"]["powers"], atol=5e-4)


@pytest.mark.quick
def test_gradient_and_hessian_match_autodiff():
    problem, powers = case_problem("three_users_weighted"), jnp.array([0.3, 0.8, 0.1])
    gain, harm = optimality.marginals(problem, powers)
    assert_allclose(gain - harm, jax.jit(jax.grad(jsr.sum_rate, 1))(problem, powers))
    hessian = jax.jit(jax.hessian(jsr.sum_rate, 1))(problem, powers)
    assert_allclose(-optimality.curvature(problem, powers)[0], hessian)


@pytest.mark.parametrize(("users", "budgets"), [(3, 0), (3, 1), (4, 3), (16, 0), (9, 5)])
def test_converges_on_random_problems_over_twelve_decades(users, budgets):
    rng = np.random.default_rng(users + budgets)
    for _ in range(100):
        problem = random_problem(rng, users, budgets, decades=12)
        solution = jsr.solve(problem)
        assert solution.status == jsr.Status.CONVERGED
        assert_feasible(problem, solution.powers)
        assert_allclose(solution.sum_rate, sum_rates(problem, np.asarray(solution.powers)))
        assert not np.asarray(solution.powers)[problem.weights == 0].any()


@pytest.mark.quick
def test_matches_brute_force_for_two_users():
    rng = np.random.default_rng(0)
    for _ in range(50):
        problem = random_problem(rng, 2)
        assert jsr.solve(problem).sum_rate >= brute_force(problem, 101) * (1 - 1e-12)


def test_water_filling_with_a_repeated_budget():
    budgets = [[0.5] * 4, [0.5] * 4, [0] * 4]
    problem = jsr.make_problem(np.zeros((4, 4)), [0.1, 0.5, 0.9, 5], budgets=budgets, p_max=1)
    assert_allclose(jsr.solve(problem).powers, [1, 0.7, 0.3, 0], rtol=1e-9)


@pytest.mark.parametrize("name", ["three_users_0", "four_users_mixed_limits"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_units_and_weights_do_not_matter(name, dtype, tolerance):
    problem = case_problem(name)
    expected = jsr.solve(problem).powers
    for unit, weight in ((1e-13, 1e9), (1e13, 1e-9)):
        coupling, noise, p_max, budgets, weights = problem
        scaled = (coupling, noise * unit, p_max * unit, budgets / unit, weights * weight)
        solution = jsr.solve(jsr.Problem(*(jnp.asarray(field, dtype) for field in scaled)))
        assert solution.status == jsr.Status.CONVERGED and solution.powers.dtype == dtype
        assert_allclose(solution.powers / unit, expected, rtol=tolerance)


def test_jit_and_vmap():
    names = [f"three_users_{n}" for n in range(6)]
    solutions = jax.jit(jax.vmap(jsr.solve))(stack([case_problem(name) for name in names]))
    assert_allclose(solutions.sum_rate, [CASES[n]["best_sum_rate"] for n in names], rtol=1e-10)


def test_all_weights_zero():
    solution = jsr.solve(case_problem("three_users_0")._replace(weights=jnp.zeros(3)))
    assert solution.status == jsr.Status.CONVERGED and solution.sum_rate == 0


def test_nan_that_slipped_past_the_constructors_is_a_status():
    problem = case_problem("three_users_0")._replace(noise=jnp.array([1, jnp.nan, 1]))
    assert jsr.solve(problem).status == jsr.Status.NUMERICAL_FAILURE


@pytest.mark.parametrize(("name", "optimum"), [("central", 219.0922), ("local", 144.7400)])
def test_downlinks_with_a_hundred_budgets(name, optimum):
    """One drop from the code of Demir, Björnson and Sanguinetti's cell-free book (2021)."""
    problem = jsr.load_problem(ROOT / f"tests/data/book_downlink_{name}.npz")
    solution = jsr.solve(problem)
    assert solution.status == jsr.Status.CONVERGED
    assert_feasible(problem, solution.powers)
    assert_allclose(solution.sum_rate, optimum, atol=5e-5)
