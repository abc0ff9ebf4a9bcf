"""Optima that no single start leads to."""

import jax
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose
from support import brute_force, random_problem

import jaxsumrate as jsr


def test_an_optimum_with_a_user_between_its_limits():
    gains = [[100, 0.3, 0.7], [0.2, 50, 0.9], [0.4, 0.5, 30]]
    problem = jsr.from_gains(gains, 0.05, p_max=[0.8, 5, 5], weights=[5, 2, 6])
    solution = jsr.solve(problem)
    assert_allclose(solution.sum_rate, 52.69943, atol=5e-6)
    assert_allclose(solution.powers[2], 1.462, atol=5e-4)
    assert solution.sum_rate >= brute_force(problem)


def test_sixteen_carriers_reach_the_sum_of_their_certified_optima():
    rng, shortfalls = np.random.default_rng(0), []
    for direct, noise in [(1, 0.1), (1, 1e-3), (10, 0.01), (100, 1e-4)] * 3:
        gains = rng.exponential(size=(16, 4, 4)) * np.where(np.eye(4), direct, 1)
        best = jsr.certify(jsr.from_gains(gains, noise, p_max=1)).upper_bound.sum()
        solution = jsr.solve(jsr.from_gains(scipy.linalg.block_diag(*gains), noise, p_max=1))
        shortfalls.append(1 - solution.sum_rate / best)
    assert min(shortfalls) >= 0 and np.mean(shortfalls) < 1e-3


def test_never_below_the_strongest_user_on_each_carrier_with_water_filling():
    rng = np.random.default_rng(0)
    for noise in [1e-4, 1e-5, 1e-6] * 5:
        gains = rng.exponential(size=(16, 4, 4))
        floors, rule = noise / np.einsum("cii->ci", gains), 0
        for user in set(floors.argmin(axis=1)):
            own = floors[floors.argmin(axis=1) == user, user]
            rule += np.log((1 + own.sum()) / len(own) / own).sum()
        budgets = np.tile(np.eye(4), 16)
        solution = jsr.solve(
            jsr.from_gains(scipy.linalg.block_diag(*gains), noise, budgets=budgets)
        )
        assert solution.status == jsr.Status.CONVERGED and solution.sum_rate >= rule * (1 - 1e-10)


def test_a_warm_start_is_never_made_worse_and_silence_is_left():
    rng = np.random.default_rng(0)
    for _ in range(40):
        problem = random_problem(rng, 9, 5, decades=8)
        best = jsr.solve(problem)
        assert jsr.solve(problem, start=best.powers).sum_rate >= best.sum_rate * (1 - 1e-10)
        from_silence = jsr.solve(problem, start=0)
        assert from_silence.status == jsr.Status.CONVERGED and from_silence.sum_rate > 0


def test_more_effort_never_loses_and_sometimes_gains():
    config, gains = jsr.networks.D2DConfig(users=100, side_m=300), []
    for seed in range(12):
        problem = jsr.networks.d2d(jax.random.key(seed), config)
        longer = jsr.solve(problem, effort=6)
        assert longer.status == jsr.Status.CONVERGED
        gains.append(longer.sum_rate / jsr.solve(problem).sum_rate - 1)
    assert min(gains) > -1e-10 and max(gains) > 1e-4
