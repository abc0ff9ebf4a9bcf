"""Minimum rates, caps and fairness, against SciPy's SLSQP from many starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import assert_feasible, dense_radii, edge_of_region, limit_rows, random_problem, stack

import jaxsumrate as jsr

USERS = 5
NO_MINIMUM, NO_CAP = np.zeros(USERS), np.full(USERS, np.inf)


def draws(count, decades=3):
    rng = np.random.default_rng(0)
    return ((rng, random_problem(rng, USERS, 2, decades)) for _ in range(count))


def utility(problem, rates, alpha):
    weights = np.asarray(problem.weights)
    rates, weights = np.asarray(rates)[weights > 0], weights[weights > 0]
    return weights @ (np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha))


def best_of_slsqp(rng, problem, low, high, alpha):
    """In log powers, with the limits on the rates as they stand. It uses nothing of ours."""
    coupling, noise, p_max, _, _ = map(np.asarray, problem)
    rows, high = limit_rows(problem), np.minimum(high, 100)

    def rates(logs):
        powers = p_max * np.exp(logs)
        return np.log1p(powers / (coupling @ powers + noise))

    def room(logs):
        return np.r_[1 - rows @ (p_max * np.exp(logs)), rates(logs) - low, high - rates(logs)]

    ends = [
        scipy.optimize.minimize(
            lambda logs: -utility(problem, rates(logs), alpha),
            rng.uniform(-6, -1, USERS),
            method="SLSQP",
            bounds=[(-30, 0)] * USERS,
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-12, "maxiter": 300},
        ).x
        for _ in range(8)
    ]
    return max(utility(problem, rates(x), alpha) for x in ends if room(x).min() > -1e-9)


def assert_within(problem, solution, low, high):
    assert solution.status == jsr.Status.CONVERGED
    assert_feasible(problem, solution.powers)
    rates = np.log1p(jsr.sinr(problem, solution.powers))
    assert np.all(rates >= low * (1 - 1e-12)) and np.all(rates <= high * (1 + 1e-12))


@pytest.mark.parametrize("alpha", [0, 0.5, 1, 2])
@pytest.mark.parametrize("limits", ["", "min", "max", "min max"])
def test_matches_slsqp(alpha, limits):
    matched = 0
    for rng, problem in draws(4):
        low = 0.5 * edge_of_region(rng, problem) if "min" in limits else NO_MINIMUM
        high = low + rng.uniform(0.1, 1.5, USERS) if "max" in limits else NO_CAP
        keywords = {"min_rates": low, "max_rates": high}
        ours = (
            jsr.alpha_fair(problem, alpha, **keywords) if alpha else jsr.solve(problem, **keywords)
        )
        assert_within(problem, ours, low, high)
        theirs = best_of_slsqp(rng, problem, low, high, alpha)
        lead = utility(problem, ours.rates, alpha) - theirs
        assert lead > -1e-7 * (1 + abs(theirs))
        matched += lead < 1e-5 * (1 + abs(theirs))
    assert matched >= 3


@pytest.mark.parametrize("share", [0, 0.5, 1 - 1e-9, 1])
def test_limits_hold_to_rounding_up_to_the_edge_over_twelve_decades(share):
    for rng, problem in draws(60, decades=12):
        low = np.log1p(share * np.expm1(edge_of_region(rng, problem)))
        assert_within(problem, jsr.solve(problem, min_rates=low), low, NO_CAP)


@pytest.mark.quick
def test_equal_limits_fix_a_rate_and_a_cap_of_zero_switches_off():
    for rng, problem in draws(10):
        low = 0.5 * edge_of_region(rng, problem) * [1, 1, 0, 1, 1]
        high = np.where([True, False, True, False, False], low, np.inf)
        solution = jsr.solve(problem, min_rates=low, max_rates=high)
        assert_within(problem, solution, low, high)
        assert solution.powers[2] == 0


def test_targets_beyond_reach_get_their_largest_common_share():
    for rng, problem in draws(20):
        targets = np.expm1(edge_of_region(rng, problem)) * rng.choice([1 + 1e-9, 3, 1e6])
        solution = jsr.solve(problem, min_rates=np.log1p(targets))
        assert solution.status == jsr.Status.INFEASIBLE
        assert_feasible(problem, solution.powers)
        assert_allclose(solution.sinr, targets / dense_radii(problem, targets).max(), rtol=1e-10)


@pytest.mark.parametrize("method", ["hsd", "wmmse"])
def test_the_first_order_methods_take_minimum_rates(method):
    problem = jsr.make_problem(0.2 * np.eye(2) + 0.1, [0.1, 2], p_max=1, weights=[5, 1])
    solution, best = (jsr.solve(problem, method=m, min_rates=0.3) for m in (method, "auto"))
    assert best.rates[1] == pytest.approx(0.3) and solution.rates.min() >= 0.3 * (1 - 1e-12)
    assert_allclose(solution.sum_rate, best.sum_rate, rtol=1e-5)


def outputs(low, high, alpha, problem):
    plain = jsr.solve(problem, min_rates=low, max_rates=high)
    fair = jsr.alpha_fair(problem, alpha, min_rates=low, max_rates=high)
    return jnp.r_[plain.sum_rate, plain.rates, fair.rates]


def test_gradients_match_finite_differences():
    jacobian, step = jax.jit(jax.jacrev(outputs, (0, 1, 2, 3))), 1e-6
    for rng, problem in draws(8):
        problem = problem._replace(weights=problem.weights + 0.1)
        low = 0.5 * edge_of_region(rng, problem)
        point = (low, low + rng.uniform(0.1, 3, USERS), np.float64(1.5))
        # A target of zero can only rise.
        moves = [np.abs(rng.normal(size=np.shape(x))) for x in point]
        here, near, far = (
            outputs(*(x + h * d for x, d in zip(point, moves, strict=True)), problem)
            for h in (0, step, 2 * step)
        )
        *matrices, of_problem = jacobian(*point, problem)
        assert all(np.isfinite(field).all() for field in of_problem)
        pairs = zip(matrices, moves, strict=True)
        slope = sum(np.dot(matrix, move) for matrix, move in pairs)
        assert_allclose(slope, (4 * near - 3 * here - far) / (2 * step), rtol=1e-3, atol=1e-4)


def test_fairness_under_vmap_runs_from_the_sum_rate_to_equal_rates():
    problem = jsr.networks.cellless(jax.random.key(1))
    solutions = jax.jit(jax.vmap(jsr.alpha_fair, (None, 0)))(problem, jnp.array([0, 1e-3, 1, 300]))
    assert np.all(solutions.status == jsr.Status.CONVERGED) and solutions.residual.max() < 1e-10
    assert_allclose(solutions.sum_rate[:2], jsr.solve(problem).sum_rate, rtol=1e-5)
    assert_allclose(solutions.rates[-1].min(), jsr.max_min(problem).rates[0], rtol=0.01)


@pytest.mark.parametrize("limits", ["min", "max", "min max"])
def test_certify_bounds_what_slsqp_reaches_from_a_poor_start(limits):
    cases = list(draws(6))
    low = np.array([0.6 * edge_of_region(*case) for case in cases]) * ("min" in limits)
    high = low + (1 if "max" in limits else np.inf)
    problems = stack([problem for _, problem in cases])
    proved = jsr.certify(problems, 1e-3, start=0, min_rates=low, max_rates=high)
    assert proved.certified.all() and np.all(proved.gap <= 1e-3)
    assert np.all(proved.solution.rates >= low * (1 - 1e-12))
    assert np.all(proved.solution.rates <= high * (1 + 1e-12))
    for drop, (rng, problem) in enumerate(cases):
        best = best_of_slsqp(rng, problem, low[drop], high[drop], 0)
        assert best - 1e-7 <= proved.upper_bound[drop] <= best + 0.01


def test_certify_keeps_a_zero_cap_and_a_fixed_rate_from_any_start():
    problem = jsr.from_gains(10 * np.eye(USERS), 1, p_max=1, budgets=np.full((2, USERS), 0.1))
    limits = {"min_rates": [1, 0, 0, 0, 0], "max_rates": [1, 0, np.inf, np.inf, np.inf]}
    proved = jsr.certify(problem, start=1, **limits)
    assert proved.certified and proved.gap >= 0
    assert_allclose(proved.solution.rates, [1, 0, *[np.log(11)] * 3])


def test_a_large_alpha_still_gives_strong_users_what_costs_nobody():
    problem = jsr.from_gains(
        np.diag([1e-3, 0.1, 1, 10, 1e3]), 1, p_max=1, budgets=np.full((2, USERS), 0.1)
    )
    for alpha in (4, 10):
        solution = jsr.alpha_fair(problem, alpha, min_rates=NO_MINIMUM, max_rates=NO_CAP)
        assert_allclose(solution.powers, 1, rtol=1e-9)


def test_certify_at_the_edge_and_beyond():
    for rng, problem in draws(10, decades=8):
        edge = edge_of_region(rng, problem)
        proved = jsr.certify(problem, start=0, min_rates=edge, max_rates=NO_CAP)
        assert proved.certified
        assert proved.upper_bound >= jsr.solve(problem, min_rates=edge).sum_rate
        beyond = jsr.certify(problem, start=0, min_rates=1.1 * edge, max_rates=NO_CAP)
        assert beyond.solution.status == jsr.Status.INFEASIBLE and not beyond.certified
        assert (beyond.upper_bound, beyond.stopped_by) == (-np.inf, "infeasible")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"min_rates": -1}, "min_rates is -1"),
        ({"max_rates": np.nan}, "max_rates is nan"),
        ({"min_rates": [1, 2]}, "one entry for each of 5 users"),
        ({"min_rates": np.ones((2, 5))}, r"min_rates .*has shape \(2, 5\)"),
        ({"min_rates": 2, "max_rates": 1}, "above that user's max_rates"),
        ({"max_rates": 1, "method": "wmmse"}, "needs method='auto'"),
        ({"effort": 2, "method": "hsd"}, "effort needs method='auto'"),
        ({"effort": 0}, "effort"),
        ({"alpha": -1}, "alpha is -1"),
        ({"alpha": [1, 2]}, "alpha must be a scalar"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        (jsr.alpha_fair if "alpha" in keywords else jsr.solve)(next(draws(1))[1], **keywords)
