"""`time_share`, against programs over a grid of powers."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import assert_feasible, d2d_drop, paper_drops

import jaxsumrate as jsr


def network(rng):
    """Three links that disturb each other strongly, with weights and a total power."""
    gains, weights = rng.exponential(size=(3, 3)) + np.eye(3), rng.uniform(0.3, 2, 3)
    noise, total = 10 ** rng.uniform(-3, 0), rng.uniform(1, 3)
    return jsr.from_gains(gains, noise, p_max=1, total_power=total, weights=weights)


def rates_of(problem, powers):
    return np.log1p(powers / (powers @ np.asarray(problem.coupling).T + np.asarray(problem.noise)))


def grid_rates(problem, levels):
    powers = np.array(list(itertools.product(levels, repeat=3)))
    return rates_of(problem, powers[powers @ np.asarray(problem.budgets)[0] <= 1])


def assert_consistent(problem, found):
    assert 1 <= len(found.shares) <= len(found.rates) + 1 and np.all(found.shares > 0)
    assert found.shares.sum() == pytest.approx(1, abs=1e-12)
    assert_allclose(found.rates, found.shares @ rates_of(problem, found.powers), atol=1e-12)
    for powers in found.powers:
        assert_feasible(problem, powers)


@pytest.mark.parametrize("levels", [None, [0, 1]])
def test_with_minimum_rates_it_is_never_below_a_linear_program_over_a_grid(levels):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(15):
        problem = network(rng)
        rates = grid_rates(problem, levels or np.r_[0, np.geomspace(1e-3, 1, 15)])
        least = rates.max(axis=0) * rng.uniform(0, 0.7, 3)
        ones = np.ones((1, len(rates)))
        grid = scipy.optimize.linprog(-rates @ problem.weights, -rates.T, -least, ones, [1])
        found = jsr.time_share(problem, min_rates=least, levels=levels)
        assert_consistent(problem, found)
        outcomes.add(found.status_name)
        if grid.success:
            assert found.certified and np.all(found.rates >= least)
            assert -grid.fun - 1e-7 <= found.utility <= found.upper_bound
            assert found.utility <= -grid.fun * (1 + 1e-7 if levels else 1.05)
        elif levels:
            assert found.status_name == "infeasible" and found.upper_bound == -np.inf
    assert outcomes == {"converged", "infeasible"}


@pytest.mark.parametrize("alpha", [0.4, 1, 3])
def test_fair_schedules_agree_with_a_direct_search_over_the_shares(alpha):
    rng = np.random.default_rng(1)
    for _ in range(5):
        problem = network(rng)
        rates, weights = grid_rates(problem, [0, 1]), np.asarray(problem.weights)
        least = np.array([0.4 * rates[:, 0].max(), 0, 0])

        def utility(shares, rates=rates, weights=weights):
            means = np.maximum(shares @ rates, 1e-9)
            return weights @ (np.log(means) if alpha == 1 else means ** (1 - alpha) / (1 - alpha))

        limits = [
            scipy.optimize.LinearConstraint(np.ones(len(rates)), 1, 1),
            scipy.optimize.LinearConstraint(rates.T, least),
        ]
        options = {"constraints": limits, "bounds": [(0, 1)] * len(rates), "tol": 1e-12}
        start = np.ones(len(rates)) / len(rates)
        best = -scipy.optimize.minimize(lambda x: -utility(x), start, **options).fun
        found = jsr.time_share(problem, alpha=alpha, min_rates=least, levels=[0, 1])
        assert_consistent(problem, found)
        assert found.certified and found.status_name == "converged"
        assert found.utility == pytest.approx(best, abs=1e-6) and found.upper_bound >= best - 1e-9


def test_it_gains_nothing_where_the_rate_region_is_convex():
    drops = paper_drops(12)
    convex = [x for x in map(drops.drop, range(12)) if jsr.convexity.is_region_convex(x)]
    assert len(convex) >= 3
    for problem in convex:
        found, plain = jsr.time_share(problem, alpha=1), jsr.alpha_fair(problem, 1)
        best = float(np.log(plain.rates).sum())
        assert best - 1e-6 <= found.utility <= best + 1e-10 <= found.upper_bound + 2e-10


def test_strongly_coupled_links_gain_much_from_sharing_time():
    problem = d2d_drop(13)
    found = jsr.time_share(problem, alpha=1, levels=[0, 1])
    assert_consistent(problem, found)
    assert found.certified and len(found.shares) > 2
    assert found.utility > np.log(rates_of(problem, np.asarray(problem.p_max))).sum() + 1


@pytest.mark.quick
def test_users_who_are_off_or_of_no_weight_are_left_out():
    gains = np.array([[1, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 1]])
    problem = jsr.from_gains(gains, 0.1, p_max=1, total_power=2, weights=[1, 1, 0])
    found = jsr.time_share(problem, alpha=1)
    assert found.certified and found.utility == pytest.approx(np.log(np.log(11)))
    assert jsr.time_share(problem, min_rates=0.1).status_name == "infeasible"


@pytest.mark.parametrize("alpha", [0, 1])
def test_minimum_rates_on_the_edge_or_next_to_nothing_are_met(alpha):
    problem = network(np.random.default_rng(2))
    solo = np.log1p(problem.solo_sinr()[0]) * np.eye(3)[0]
    edges = jsr.solve(problem).rates, jsr.time_share(problem, alpha=2).rates
    for least in (*edges, 0.9999 * solo, np.full(3, 1e-9)):
        found = jsr.time_share(problem, alpha=alpha, min_rates=least, max_seconds=2)
        assert_consistent(problem, found)
        assert found.status_name == "converged" and np.all(found.rates >= least * (1 - 1e-6))
    assert "infeasible" in repr(jsr.time_share(problem, alpha=alpha, min_rates=1e20))


def test_with_no_time_everyone_still_has_a_rate():
    found = jsr.time_share(network(np.random.default_rng(2)), alpha=20, max_seconds=0)
    assert (
        found.status_name == "iteration_limit" and -np.inf < found.utility <= found.upper_bound < 0
    )


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"alpha": -1}, "alpha is -1"),
        ({"alpha": 1e4}, "the utility leaves float64"),
        ({"relative_tolerance": 0}, "relative_tolerance is 0"),
        ({"min_rates": [1, 2]}, "one entry for each of 3 users"),
        ({"levels": [0.9, 1]}, "even the lowest levels exceed a budget"),
    ],
)
def test_bad_arguments_are_named(given, cause):
    with pytest.raises(ValueError, match=cause):
        jsr.time_share(jsr.from_gains(np.eye(3), 1, p_max=1, total_power=2), **given)


def test_a_stack_gets_advice_that_works_on_the_host():
    with pytest.raises(ValueError, match=r"call it for each \.drop\(i\)"):
        jsr.time_share(jsr.from_gains(np.ones((2, 3, 3)), 1, p_max=1))
