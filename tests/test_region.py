import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import case_problem, dense_radii, every_case, limit_matrices, random_problem

import jaxsumrate as jsr
from jaxsumrate.region import boundary, regular_boundary

radius_and_gradient = jax.jit(jax.value_and_grad(jsr.spectral_radius, argnums=1))


@every_case
def test_reference_radius_and_gradient(case):
    problem = jsr.make_problem(**case["problem"])
    radius, gradient = radius_and_gradient(problem, jnp.array(case["sinr"]))
    assert_allclose(radius, case["radius"], rtol=1e-12)
    assert_allclose(gradient, case["radius_gradient"], rtol=1e-9)


@pytest.mark.quick
def test_gradient_is_the_papers_closed_form():
    rng = np.random.default_rng(0)
    for _ in range(40):
        problem, sinr = random_problem(rng, 4, budgets=3), rng.uniform(0.1, 3, 4)
        radii = dense_radii(problem, sinr)
        matrix = limit_matrices(problem)[radii.argmax()]
        right, left = (
            np.abs(vectors[:, values.real.argmax()])
            for values, vectors in map(np.linalg.eig, (np.diag(sinr) @ matrix, matrix.T * sinr))
        )
        radius, gradient = radius_and_gradient(problem, sinr)
        assert_allclose(radius, radii.max(), rtol=1e-11)
        assert_allclose(gradient, left * (matrix @ right) / (left @ right), atol=1e-9 * radius)


@pytest.mark.parametrize(("users", "budgets"), [(3, 0), (4, 3), (16, 0)])
def test_boundary_powers_reach_the_scaled_sinrs_whatever_the_guess(users, budgets):
    rng = np.random.default_rng(users)
    for _ in range(100):
        problem = random_problem(rng, users, budgets, decades=12)
        sinr = 10 ** rng.uniform(-3, 3, users) * np.append(rng.random(users - 1) < 0.8, True)
        near, far = sinr * rng.uniform(0.99, 1.01, users), rng.random(users)
        for guess in (None, boundary(problem, near), boundary(problem, far)):
            point = boundary(problem, sinr, guess)
            assert point.converged
            assert_allclose(problem.norm(point.powers), 1, rtol=1e-14)
            assert_allclose(jsr.sinr(problem, point.powers), sinr / point.radius, rtol=1e-11)


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-6, 1e-10])
def test_two_equal_separate_cells_are_each_like_one_alone(noise):
    rng = np.random.default_rng(2)
    for _ in range(30):
        cell = 10 ** rng.uniform(-3, 0, (2, 2))
        one = jsr.make_problem(cell, noise, p_max=1.0)
        twins = jsr.make_problem(np.kron(np.eye(2), cell), noise, p_max=1.0)
        sinr = 10 ** rng.uniform(-1, 1, 2)
        radius, both = dense_radii(one, sinr).max(), np.tile(sinr, 2)
        for guess in (None, boundary(twins, rng.random(4))):
            point = boundary(twins, both, guess)
            assert point.converged
            assert_allclose(point.radius, radius, rtol=1e-12)
            assert_allclose(jsr.sinr(twins, point.powers), both / radius, rtol=1e-11)
        found = jsr.powers_for_rates(twins, np.log1p(0.9 * both / radius))
        assert found.feasible
        assert_allclose(jsr.sinr(twins, found.powers), 0.9 * both / radius, rtol=1e-11)


def test_two_equal_separate_cells_with_minimum_rates_get_twice_the_sum_rate_of_one():
    cell = np.array([[0.41, 0.016, 0.014], [0.091, 0.26, 0.016], [0.0014, 0.0011, 0.5]])
    noise = [0.00023, 0.00053, 2.6e-05]
    one = jsr.solve(jsr.make_problem(cell, noise, p_max=1.0), min_rates=0.2)
    both = jsr.solve(jsr.make_problem(np.kron(np.eye(2), cell), noise * 2, p_max=1), min_rates=0.2)
    assert both.status == jsr.Status.CONVERGED
    assert_allclose(both.sum_rate, 2 * one.sum_rate, rtol=1e-8)


def test_powers_of_equal_cells_have_derivatives_although_their_root_is_repeated():
    cell = np.array([[0.4, 0.02], [0.1, 0.3]])
    twins = jsr.make_problem(np.kron(np.eye(2), cell), 1e-3, p_max=1.0)
    for share in (0.5, 1.0):  # inside the region, and on its boundary
        powers = share * np.array([1, 0.3, 1, 0.3])
        sinr = np.asarray(jsr.sinr(twins, powers))
        slopes = jax.jacrev(lambda r: jsr.powers_for_rates(twins, r).powers)(np.log1p(sinr))
        inverse = np.linalg.inv(np.eye(4) - sinr[:, None] * twins.coupling)
        assert_allclose(slopes, inverse * (powers * (1 + sinr) / sinr)[None], rtol=1e-9)


def test_one_sinr_is_not_silently_given_to_all_users():
    with pytest.raises(AssertionError, match="shape"):
        regular_boundary(case_problem("three_users_0"), jnp.ones(1))


def test_no_sinr_has_radius_zero_and_needs_no_power():
    problem = case_problem("three_users_0")
    radius, gradient = radius_and_gradient(problem, jnp.zeros(3))
    assert radius == 0 and np.isfinite(gradient).all()
    powers, feasible = jsr.powers_for_rates(problem, np.zeros(3))
    assert feasible and not powers.any()


def test_negative_sinr_is_refused():
    with pytest.raises(ValueError, match=r"sinr\[1\] is -1"):
        jsr.spectral_radius(case_problem("three_users_0"), [1, -1, 1])


@pytest.mark.parametrize("load", [0.01, 0.9, 1.0, 1.1])
def test_powers_come_back_from_their_rates(load):
    rng = np.random.default_rng(1)
    for _ in range(30):
        problem = random_problem(rng, 4, budgets=3)
        powers = rng.random(4) * [1, 1, rng.integers(2), 1]
        powers *= load / float(problem.norm(powers))
        found = jsr.powers_for_rates(problem, np.log1p(jsr.sinr(problem, powers)))
        assert_allclose(found.powers, powers, rtol=1e-8)
        assert found.feasible == (load <= 1)


def test_boundary_rates_of_an_interference_limited_network_give_feasible_powers():
    problem = case_problem("three_users_0")._replace(noise=jnp.full(3, 1e-18))
    powers = np.array([0.1, 1, 0.3])
    found = jsr.powers_for_rates(problem, np.log1p(jsr.sinr(problem, powers)))
    assert found.feasible and found.powers.max() <= 1
    assert_allclose(jsr.sinr(problem, found.powers), jsr.sinr(problem, powers), rtol=1e-10)


def test_rates_that_no_powers_reach():
    powers, feasible = jsr.powers_for_rates(case_problem("three_users_0"), [5, 0, 1000])
    assert not feasible
    assert powers.tolist() == [np.inf, 0, np.inf]
