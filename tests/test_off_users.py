"""A user with no direct gain or no power is off: the others fare as if it were not there."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr

ON, OFF = np.array([0, 2, 3]), np.array([1, 4])
RNG = np.random.default_rng(3)
GAINS = RNG.exponential(size=(5, 5)) * 0.4 + np.eye(5)
GAINS[1, 1] = 0
P_MAX, WEIGHTS, ROWS = np.array([1, 2, 0.5, 3, 0]), RNG.uniform(1, 3, 5), RNG.random((2, 5))
MINIMUM = np.array([0.2, 0, 0.1, 0, 0])


def build(gains=GAINS, p_max=P_MAX, users=slice(None), budgets=True):
    """User 1 has no direct gain and user 4 no power, yet both have weights and cross gains."""
    rows = ROWS[:, users] if budgets else None
    given = {"p_max": p_max[users], "weights": WEIGHTS[users], "budgets": rows}
    return jsr.from_gains(gains[users][:, users], 0.05, **given)


def assert_as_without(found, alone, rtol=1e-7):
    assert found.status == alone.status
    assert_allclose(found.sum_rate, alone.sum_rate, rtol=rtol)
    assert_allclose(found.powers[ON], alone.powers, rtol=rtol, atol=rtol)
    for field in found[:3]:
        assert_array_equal(field[OFF], 0)


def test_a_blocked_user_and_one_without_power():
    gains = np.array([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]])
    blocked = jsr.from_gains(gains - np.diag([0, 0.7, 0]), 0.01, p_max=1)
    for problem in (blocked, jsr.from_gains(gains, 0.01, p_max=[1, 0, 1])):
        certificate = jsr.certify(problem)
        assert certificate.certified and problem.p_max[1] == 0
        assert_allclose(certificate.solution.sum_rate, np.log(91))
    # If it sends all the same, it disturbs the others and gains nothing.
    assert_allclose(jsr.sinr(blocked, [1, 1, 1]), [0.9 / 0.33, 0, 0.5 / 0.71])
    again = jsr.make_problem(blocked.coupling, blocked.noise, p_max=blocked.p_max)
    assert all(np.array_equal(*pair) for pair in zip(again, blocked, strict=True))


SOLVERS = {
    "auto": lambda problem, users: jsr.solve(problem),
    "start": lambda problem, users: jsr.solve(problem, start=np.ones(5)[users]),
    "limits": lambda problem, users: jsr.solve(problem, min_rates=MINIMUM[users], max_rates=1),
    "fair": lambda problem, users: jsr.alpha_fair(problem, 1),
    "max-min": lambda problem, users: jsr.max_min(problem),
    "wmmse": lambda problem, users: jsr.wmmse(problem, start=np.full(5, 0.1)[users]).solution,
    "hsd": lambda problem, users: jsr.solve(problem, method="hsd"),
    "paper": lambda problem, users: jsr.hsd_sinr(problem, steps=30).solution,
}


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_solvers(solver):
    assert_as_without(solver(build(), slice(None)), solver(build(users=ON), ON), rtol=1e-6)


@pytest.mark.parametrize("limits", [{}, {"min_rates": MINIMUM, "max_rates": np.full(5, 2.0)}])
def test_certificates(limits):
    found = jsr.certify(build(), **limits)
    alone = jsr.solve(build(users=ON), **{name: x[ON] for name, x in limits.items()})
    assert found.certified and found.upper_bound >= alone.sum_rate
    assert_as_without(found.solution, alone)


def test_the_transport_bound():
    assert_allclose(jsr.upper_bound(build()), jsr.upper_bound(build(users=ON)), rtol=1e-6)


@pytest.mark.parametrize("user", OFF)
def test_any_minimum_rate_is_infeasible(user):
    minimum = 1e-30 * (np.arange(5) == user)
    assert jsr.solve(build(), min_rates=minimum, max_rates=1).status == jsr.Status.INFEASIBLE
    certificate = jsr.certify(build(), min_rates=minimum, max_rates=2)
    assert (certificate.stopped_by, certificate.upper_bound) == ("infeasible", -np.inf)
    powers, feasible = jsr.powers_for_rates(build(), minimum)
    assert not feasible and powers[user] == np.inf
    assert jsr.spectral_radius(build(), minimum) == np.inf


def test_the_region_and_its_convexity():
    problem, alone, key = build(), build(users=ON), jax.random.key(0)
    assert_allclose(jsr.spectral_radius(problem, MINIMUM), jsr.spectral_radius(alone, MINIMUM[ON]))
    powers, feasible = jsr.powers_for_rates(problem, MINIMUM)
    assert feasible and np.allclose(powers[ON], jsr.powers_for_rates(alone, MINIMUM[ON]).powers)
    assert not jsr.convexity.is_region_convex(problem) and not jsr.convexity.is_inverse_z(problem)

    convex = jsr.make_problem(0.1 + np.eye(5), 0.01, p_max=[1, 0, 1, 1, 0], budgets=[[1] * 5])
    assert jsr.convexity.is_inverse_z(convex) and jsr.convexity.is_region_convex(convex)
    assert jsr.convexity.sampled(key, convex, pairs=50).holds
    assert jsr.convexity.hessian(key, convex, points=20).holds
    assert jsr.certify(convex).proof == "convexity"


def test_gradients_are_those_of_the_others():
    def outcome(gains, p_max, users=slice(None)):
        found = jsr.solve(build(gains, p_max, users))
        return found.sum_rate + found.powers.sum()

    gradient = jax.jit(jax.grad(outcome, (0, 1)))
    found, alone = gradient(GAINS, P_MAX), jax.grad(outcome, (0, 1))(GAINS, P_MAX, ON)
    for one, other in zip(found, alone, strict=True):
        assert np.abs(other).max() > 0.01
        assert_allclose(one, other, atol=1e-7)


@pytest.mark.parametrize("limit", ["p_max", "total_power"])
def test_networks_of_different_sizes_padded_with_zeros(limit):
    sizes, rng = [1, 2, 3], np.random.default_rng(0)
    real = np.arange(3) < np.array(sizes)[:, None]
    gains = rng.exponential(size=(3, 3, 3)) * (real[:, None] & real[..., None])

    def problem(gains, real):
        limits = {limit: 2.0 * real if limit == "p_max" else 2.0}
        return jsr.from_gains(gains, 0.1 * real, weights=1.0 * real, **limits)

    traced = jax.jit(jax.vmap(lambda *given: jsr.solve(problem(*given))))(gains, real)
    certificate = jsr.certify(problem(gains, real))
    assert certificate.certified.all() and np.all(traced.status == jsr.Status.CONVERGED)
    for drop, size in enumerate(sizes):
        small = jsr.from_gains(gains[drop, :size, :size], 0.1, **{limit: 2.0})
        # On a grid with no users off.
        axis = np.linspace(0, 2, 41)
        grid = np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)
        grid = grid if limit == "p_max" else grid[grid.sum(1) <= 2 + 1e-12]
        best = np.log1p(grid / (grid @ np.asarray(small.coupling).T + np.asarray(small.noise)))
        for found in (traced, certificate.solution):
            assert_allclose(found.sum_rate[drop], best.sum(1).max(), rtol=1e-3)
            assert_array_equal(found.powers[drop, size:], 0)


def test_under_jit_everyone_may_be_off():
    def solved(gains):
        problem = jsr.from_gains(gains, 0.1, p_max=1)
        return jsr.solve(problem), jsr.max_min(problem)

    for found in jax.jit(solved)(np.zeros((2, 2))):
        assert (found.sum_rate, found.status, found.powers.max()) == (0, jsr.Status.CONVERGED, 0)
