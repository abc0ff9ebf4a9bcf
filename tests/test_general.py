import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from support import CASES, assert_feasible, case_problem, random_problem

import jaxsumrate as jsr
from jaxsumrate import models
from jaxsumrate.region import boundary

KEY = jax.random.key(0)
NAMES = ["three_users_0", "three_users_weighted", "nearly_decoupled", "four_users_mixed_limits"]
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 61) ** 2] * 3), axis=-1).reshape(-1, 3)[1:]


def as_general(problem):
    functions = (
        Partial(method, problem) for method in (jsr.Problem.interference, jsr.Problem.norm)
    )
    return jsr.general_problem(*functions, problem.weights)


@pytest.mark.parametrize("name", [*NAMES, "two_users_periodic"])
def test_an_affine_problem_as_a_general_mapping(name):
    case, problem = CASES[name], as_general(case_problem(name))
    both = jax.jit(jax.value_and_grad(jsr.spectral_radius, 1))
    radius, gradient = both(problem, jnp.array(case["sinr"]))
    assert_allclose(radius, case["radius"], rtol=1e-10)
    assert_allclose(gradient, case["radius_gradient"], rtol=1e-8, atol=1e-14)
    for algorithm in (jsr.hsd_rate, jsr.hsd_sinr)[: 1 + (len(gradient) == 3)]:
        assert_allclose(
            algorithm(problem).iterates, algorithm(case_problem(name)).iterates, rtol=1e-8
        )


def test_the_iteration_converges_over_twelve_decades_and_gives_the_least_powers():
    rng = np.random.default_rng(0)
    for _ in range(200):
        affine = random_problem(rng, 4, 3, decades=12)
        general = jax.jit(as_general)(affine)
        sinr = 10 ** rng.uniform(-3, 3, 4) * [1, 1, 1, rng.integers(2)]
        found, expected = boundary(general, sinr), boundary(affine, sinr)
        assert found.converged
        assert_allclose(found.radius, expected.radius, rtol=1e-10)

        rates = np.log1p(sinr / expected.radius * rng.choice([0.1, 0.99, 1.5]))
        found, expected = jsr.powers_for_rates(general, rates), jsr.powers_for_rates(affine, rates)
        assert found.feasible == expected.feasible
        assert_allclose(found.powers, expected.powers, rtol=1e-7)


def best_receiver(rng):
    gains = rng.uniform(0.005, 0.04, (6, 3)) + np.vstack([np.eye(3)] * 2) * rng.uniform(
        0.3, 1, (6, 1)
    )

    def sinr(p):
        signal = p[:, None] * gains
        return (signal / (signal.sum(axis=2, keepdims=True) - signal + 0.5)).max(axis=1)

    return models.best_receiver(gains, 0.5), sinr, 1


def mmse(rng):
    h = rng.normal(size=(3, 4)) + 1j * rng.normal(size=(3, 4))

    def sinr(p):
        gram = np.sqrt(p[:, :, None] * p[:, None]) * (h.conj() @ h.T) / 2
        return 1 / np.einsum("knn->kn", np.linalg.inv(np.eye(3) + gram)).real - 1

    return models.mmse_receiver(h, 2.0), sinr, 1


def lp_limit(rng):
    affine = jsr.make_problem(0.3 * np.eye(3) + rng.uniform(0.02, 0.05, (3, 3)), 0.3, p_max=1)
    coupling = np.asarray(affine.coupling)
    return Partial(jsr.Problem.interference, affine), lambda p: p / (p @ coupling.T + 0.3), 2.5


@pytest.mark.parametrize("model", [best_receiver, mmse, lp_limit])
def test_models_reach_the_brute_force_optimum_where_they_test_convex(model):
    rng, convex = np.random.default_rng(0), 0
    for _ in range(4):
        interference, sinr, order = model(rng)
        weights = rng.uniform(0.7, 1.3, 3)
        problem = jsr.general_problem(interference, models.lp_norm(order, 2.0), weights)
        assert models.check_interference(KEY, interference, problem.p_max).holds
        if not jsr.convexity.sampled(KEY, problem, pairs=100, alphas=3).holds:
            continue
        convex += 1
        solution = jsr.solve(problem)
        best = (
            np.log1p(sinr(2 * GRID / np.linalg.norm(GRID, order, axis=1)[:, None])) @ weights
        ).max()
        assert solution.status == jsr.Status.CONVERGED
        assert np.linalg.norm(solution.powers, order) <= 2
        assert_allclose(solution.sinr, sinr(np.asarray(solution.powers)[None])[0], atol=1e-12)
        assert best * (1 - 1e-6) <= solution.sum_rate <= best * (1 + 1e-3)
    assert convex


@pytest.mark.quick
def test_the_sampled_test_finds_a_dent_in_a_general_problem():
    problem = as_general(case_problem("two_users_periodic"))
    assert jsr.convexity.sampled(KEY, problem, pairs=100, alphas=3).excess > 1e-3


def test_two_orders_of_derivatives_reach_what_the_mapping_closes_over():
    def radius(sinr, leak):
        problem = jsr.general_problem(
            lambda p: leak * jnp.sqrt(p.sum() * p[::-1]) + 0.1, models.lp_norm(3), np.ones(2)
        )
        return jsr.spectral_radius(problem, sinr)

    check_grads(jax.jit(radius), (jnp.array([1.0, 2]), 0.3), order=2, modes=["rev"])


def test_a_mapping_that_fails_is_reported():
    def broken(p):
        return jnp.where(p[0] < 0.9 * p[1], jnp.nan, 1 + p[::-1])

    problem = jsr.general_problem(broken, models.lp_norm(np.inf), np.ones(2))
    assert not boundary(problem, jnp.array([1.0, 100])).converged
    with pytest.raises(ArithmeticError, match="did not converge"):
        jsr.spectral_radius(problem, [1, 100])


@pytest.mark.parametrize(
    ("violated", "mapping", "is_counter_example"),
    [
        ("positive", lambda p: p[::-1], lambda f, p, q, n: f(p)[n] <= 0),
        (
            "monotone",
            lambda p: 1 + 1 / (1 + p),
            lambda f, p, q, n: (q >= p).all() and f(q)[n] < f(p)[n],
        ),
        (
            "scalable",
            lambda p: 0.1 + p**2,
            lambda f, p, q, n: f(q)[n] > q.sum() / p.sum() * f(p)[n],
        ),
    ],
)
def test_the_check_returns_a_counter_example(violated, mapping, is_counter_example):
    found = models.check_interference(KEY, mapping, np.ones(2))
    assert not found.holds and found.violated == violated
    assert is_counter_example(mapping, found.powers, found.larger, found.user)


def test_what_needs_an_affine_problem_says_so():
    problem = as_general(case_problem("three_users_0"))
    for function in (jsr.certify, jsr.wmmse, jsr.convexity.is_inverse_z):
        with pytest.raises(ValueError, match="needs an affine Problem"):
            function(problem)


@pytest.mark.parametrize(
    ("interference", "norm", "message"),
    [
        (jnp.sum, jnp.sum, "interference must return float64 of shape"),
        (jnp.exp, jnp.exp, "norm must return"),
        (jnp.exp, lambda p: p[0], r"norm\(e_n\)\[1\] is inf"),
        (jnp.negative, jnp.sum, r"interference\(p_max\)\[0\] is -1"),
    ],
)
def test_bad_functions_are_refused(interference, norm, message):
    with pytest.raises(ValueError, match=message):
        jsr.general_problem(interference, norm, np.ones(2))


solve_as_general = jax.jit(lambda problem: jsr.solve(as_general(problem)))


def device_to_device(rng):
    """Six short links at an SNR of about 60 dB, with one budget that nothing uses up."""
    senders = rng.uniform(0, rng.choice([100, 400]), (1, 6, 2))
    receivers = senders.swapaxes(0, 1) + rng.uniform(-40, 40, (6, 1, 2))
    gains = np.linalg.norm(receivers - senders, axis=2) ** -2.0
    return jsr.from_gains(gains, 1e-9, p_max=1, budgets=np.full((2, 6), 0.1))


@pytest.mark.parametrize("draw", [device_to_device, lambda rng: random_problem(rng, 6, 2)])
def test_solve_finds_the_certified_optimum_of_an_affine_mapping(draw):
    rng = np.random.default_rng(0)
    for problem in (draw(rng) for _ in range(15)):
        solution, proved = (
            solve_as_general(problem),
            jsr.certify(problem, 0, relative_tolerance=1e-3),
        )
        assert solution.status == jsr.Status.CONVERGED
        assert_feasible(problem, solution.powers)
        assert 0.99 * proved.upper_bound <= solution.sum_rate <= proved.upper_bound


@pytest.mark.parametrize("decibels", [0, 30, 70, 90])
def test_the_mmse_receiver_converges_and_beats_every_pattern(decibels):
    rng, patterns = np.random.default_rng(decibels), np.array(list(np.ndindex(2, 2, 2, 2)), float)
    for _ in range(5):
        channels = rng.normal(size=(4, 2)) + 1j * rng.normal(size=(4, 2))
        receiver = models.mmse_receiver(channels, 10 ** (-decibels / 10))
        problem = jsr.general_problem(receiver, models.lp_norm(np.inf), np.ones(4))
        solution = jsr.solve(problem)
        assert solution.status == jsr.Status.CONVERGED and solution.residual < 1e-9
        best = jax.vmap(jsr.sum_rate, (None, 0))(problem, patterns).max()
        assert solution.sum_rate >= best * (1 - 1e-12)


def test_the_mmse_receiver_is_accurate_at_90_db():
    rng = np.random.default_rng(0)
    channels, powers = rng.normal(size=(4, 2)), np.array([1, 0.5, 0, 0])
    with mpmath.workdps(50):
        rows = [mpmath.matrix(row) for row in channels]
        covariance = mpmath.eye(2) * mpmath.mpf(1e-9) + 0.5 * rows[1] * rows[1].T
        expected = float(1 / (rows[0].T * covariance**-1 * rows[0])[0])
    assert_allclose(models.mmse_receiver(channels, 1e-9)(powers)[0], expected, rtol=1e-12)


def test_an_optimum_at_a_kink_of_the_mapping_converges():
    def worst_case(p):
        return jnp.stack([jnp.maximum(0.1, 2 * p[1]) + 0.01, jnp.full_like(p[0], 0.05)])

    problem = jsr.general_problem(worst_case, models.lp_norm(np.inf), np.array([2.0, 1]))
    solution = jsr.solve(problem)
    assert solution.status == jsr.Status.CONVERGED
    assert_allclose(solution.powers, [1, 0.05], rtol=1e-3)
