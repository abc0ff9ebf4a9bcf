"""Power levels and schedules: the local search, FPLinQ, and the proofs, against brute force."""

import functools
import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import d2d_drop, pick, random_problem, stack, sum_rates

import jaxsumrate as jsr
from jaxsumrate.bounds import levels as level_bound
from jaxsumrate.bounds.prices import PowerBox
from jaxsumrate.certificates import METHODS, ledger, window_search
from jaxsumrate.objectives import levels as level_objective

ON_OFF = [0, 1]


def every_choice(problem, levels, low=0, high=np.inf):
    """All powers on the levels, and their values: minus infinity where a limit is missed."""
    coupling, noise, p_max, budgets, weights = map(np.asarray, problem)
    powers = np.array(list(itertools.product(levels, repeat=len(noise)))) * p_max
    rates = np.log1p(powers / (powers @ coupling.T + noise))
    feasible = (powers @ budgets.T <= 1).all(axis=1) & (rates >= low).all(axis=1)
    return powers, np.where(feasible, np.minimum(rates, high) @ weights, -np.inf)


def with_limits(rng, problem, levels):
    """Budgets and minimum rates that some choice only just meets, as a rule; and caps."""
    powers = rng.choice(levels, len(problem.noise)) * np.asarray(problem.p_max)
    rates = np.log1p(powers / (np.asarray(problem.coupling) @ powers + np.asarray(problem.noise)))
    low = rates * rng.uniform(0.5, 1.15, len(rates)) * (rng.random(len(rates)) < 0.4)
    loads = np.maximum(np.asarray(problem.budgets) @ powers, 0.1)
    budgets = np.asarray(problem.budgets) / loads[:, None] * rng.uniform(0.5, 1.05)
    return problem._replace(budgets=budgets), low, low + rng.exponential(3, len(rates))


def rows(*proofs):
    return [method for method in METHODS if method.proof in proofs]


@pytest.fixture
def poor_incumbents(monkeypatch):
    """Hides what `solve` found and takes no better powers, so that only the bounds are tested."""
    first = ledger.incumbents.first

    def hidden(tasks, starts):
        solutions, found, bounds = first(tasks, starts)
        return (
            solutions._replace(sum_rate=0 * found.value),
            found._replace(value=0 * found.value),
            bounds,
        )

    monkeypatch.setattr(ledger.incumbents, "first", hidden)
    monkeypatch.setattr(ledger.Ledger, "_offer", lambda *_: None)


@pytest.mark.parametrize(("users", "levels"), [(7, ON_OFF), (4, [0.01, 0.1, 0.3, 0.5, 0.9])])
def test_certify_equals_brute_force_with_weights_budgets_and_rate_limits(users, levels):
    rng = np.random.default_rng(users)
    cases = [with_limits(rng, random_problem(rng, users, 2), levels) for _ in range(80)]
    problems, low, high = stack(cases)
    found = jsr.certify(problems, levels=levels, min_rates=low, max_rates=high)
    choices = [every_choice(problem, levels, *limits) for problem, *limits in cases]
    best = np.array([values.max() for _, values in choices])
    exists = best > -np.inf
    assert 67 <= exists.sum() < 80
    assert_array_equal(found.certified, exists)
    assert_array_equal(found.solution.status_name, np.where(exists, "converged", "infeasible"))
    assert_allclose(found.solution.sum_rate[exists], best[exists], rtol=1e-10)
    assert np.all(found.upper_bound >= best) and np.all(found.upper_bound[~exists] == -np.inf)
    for (powers, values), drop in zip(choices, range(80), strict=True):
        (place, *_) = np.flatnonzero((powers == found.solution.powers[drop]).all(axis=1))
        assert values[place] == pytest.approx(best[drop], rel=1e-10)
    assert np.all(found.solution.rates <= high * (1 + 1e-14))


def test_solve_composes_with_jit_and_vmap_and_decides_whether_a_schedule_exists():
    rng = np.random.default_rng(0)
    cases = [with_limits(rng, random_problem(rng, 7, 2), ON_OFF) for _ in range(100)]

    def solve(problem, low, high, levels):
        return jsr.solve(problem, min_rates=low, max_rates=high, levels=levels)

    found = jax.jit(jax.vmap(solve, (0, 0, 0, None)))(*stack(cases), np.array([1.0, 0]))
    misses = 0
    for (problem, *limits), solution in zip(cases, map(found.drop, range(100)), strict=True):
        powers, values = every_choice(problem, ON_OFF, *limits)
        assert solution.status_name == ("converged" if values.max() > -np.inf else "infeasible")
        value = values[(powers == np.asarray(solution.powers)).all(axis=1)][0]
        assert (
            value == -np.inf
            if values.max() == -np.inf
            else value == pytest.approx(solution.sum_rate)
        )
        misses += value < values.max() * (1 - 1e-9)
    assert misses <= 3


@pytest.mark.quick
def test_no_levels_of_a_box_beat_its_bound():
    rng, levels = np.random.default_rng(1), np.array([0, 0.02, 0.4, 1])

    @jax.jit
    def bounds(problem, low, high, ends):
        objective = level_objective.objective(problem, levels, low, high, 0)
        box = PowerBox(*(jax.numpy.take_along_axis(objective.levels, end, 1) for end in ends))
        return box, level_bound.total(*level_bound.earnings(objective, box), 1e-14)

    tight = 0
    for _ in range(60):
        problem, *limits = with_limits(rng, random_problem(rng, 4, 2, decades=6), levels)
        powers, values = every_choice(problem, levels, *limits)
        (low, high), found = jax.device_get(
            bounds(problem, *limits, np.sort(rng.integers(4, size=(2, 4, 30)), 0))
        )
        inside = ((powers[..., None] >= low) & (powers[..., None] <= high)).all(axis=1)
        best = np.where(inside, values[:, None], -np.inf).max(axis=0)
        assert np.all(found >= best)
        tight += np.sum(found < 1.2 * best)
    assert tight > 500


@pytest.mark.parametrize("proof", ["window", "levels", "groups"])
def test_each_method_alone_bounds_strongly_coupled_schedules(proof, poor_incumbents, monkeypatch):
    monkeypatch.setattr(window_search, "WIDTH", 5)
    rng, checked = np.random.default_rng(2), 0
    for levels in [ON_OFF, ON_OFF, [0.05, 0.8]] * (1 if proof == "groups" else 4):
        drop = d2d_drop(13, weights=rng.uniform(0, 2, 13), budgets=rng.random((2, 13)))
        drop = drop._replace(coupling=drop.coupling * 10 ** rng.uniform(0, 1.5, (13, 13)))
        problem, low, high = with_limits(rng, drop, levels)
        best = every_choice(problem, levels, 0.8 * low, high)[1].max()
        limits = {"levels": levels, "min_rates": 0.8 * low, "max_rates": high}
        found = jsr.certify(problem, max_seconds=30, methods=rows(proof), **limits)
        if best > -np.inf:
            assert found.proof == proof
            assert best <= found.upper_bound <= best * (1.2 if proof == "groups" else 1 + 1e-9)
            checked += 1
    assert checked >= 2


def test_a_link_that_is_not_yet_decided_may_still_rise_to_its_minimum(poor_incumbents):
    rng, levels = np.random.default_rng(3), [0.5, 1]
    for _ in range(20):
        gains = np.where(np.eye(13), 1, 0.1 * rng.exponential(size=(13, 13)))
        weights, budgets = 10 ** rng.uniform(-1, 1, 13), np.zeros((2, 13))
        problem = jsr.from_gains(gains, 1, p_max=1, weights=weights, budgets=budgets)
        low, high = 0.99 * np.log1p(jsr.sinr(problem, 0.5)), np.full(13, 9)
        limits = {"levels": levels, "min_rates": low, "max_rates": high}
        found = jsr.certify(problem, methods=rows("window"), **limits)
        best = every_choice(problem, levels, low)[1].max()
        assert best <= found.upper_bound <= best * (1 + 1e-9)


def test_fifty_links_are_proved_exactly_and_the_baselines_fall_short():
    problem = d2d_drop(50)
    found = jsr.certify(problem, levels=ON_OFF)
    assert found.certified and found.proof == "window" and found.relative_gap < 1e-9
    powers, p_max = np.asarray(found.solution.powers), np.asarray(problem.p_max)
    assert set(powers / p_max) == {0, 1}
    flips = np.maximum(np.eye(50)[:, None], np.eye(50)).reshape(-1, 50)
    assert sum_rates(problem, np.abs(powers - flips * p_max)).max() < found.solution.sum_rate
    assert jsr.fplinq(problem).solution.sum_rate < found.solution.sum_rate


def test_with_ten_levels_solve_beats_rounding_and_no_single_change_gains():
    problem, levels = d2d_drop(100), np.linspace(0, 1, 10)
    found, p_max = jsr.solve(problem, levels=levels), np.asarray(problem.p_max)
    rounded = np.round(9 * np.asarray(jsr.solve(problem).powers) / p_max) / 9 * p_max
    assert found.status_name == "converged" and found.sum_rate > sum_rates(problem, rounded)
    changed = np.where(np.eye(100), levels[:, None, None] * p_max, np.asarray(found.powers))
    assert sum_rates(problem, changed).max() <= found.sum_rate * (1 + 1e-12)


def test_the_continuous_bound_holds_for_levels():
    problem = jsr.from_gains(np.eye(3) + 0.05, 0.1, total_power=2, p_max=1)
    limits = {"min_rates": [1.5, 0, 0], "max_rates": [9, 1, 9]}
    found = jsr.certify(problem, 1e-3, levels=[0, 0.5, 1], methods=rows("continuous"), **limits)
    best = every_choice(problem, [0, 0.5, 1], *limits.values())[1].max()
    assert found.proof == "continuous" and best < found.upper_bound < 1.1 * best


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_limits_that_are_met_exactly_count_as_met(dtype):
    problem = jsr.from_gains(np.eye(7, dtype=dtype), 1, p_max=0.1, total_power=0.3)
    found = jsr.solve(problem, levels=ON_OFF, min_rates=np.log1p(0.1) * (np.arange(7) > 4))
    assert found.powers.dtype == dtype and found.status_name == "converged"
    assert np.count_nonzero(found.powers) == 3 and found.powers[5:].all()
    problem = problem._replace(p_max=np.ones(7, dtype))
    found = jsr.solve(problem, levels=np.float32([0, 0.1]), min_rates=0)
    assert np.count_nonzero(found.powers) == 3


@pytest.mark.quick
def test_levels_are_shares_of_p_max_as_given_and_users_who_are_off_stay_so():
    problem = jsr.from_gains(np.diag([1.0, 0, 2]), 1, p_max=100, total_power=12)
    for found in (
        jsr.solve(problem, levels=[0.01, 0.1]),
        jsr.certify(problem, levels=[0.01, 0.1]).solution,
    ):
        assert_array_equal(found.powers, [1, 0, 10])


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ([], "levels is empty"),
        ([-0.5, 1], r"levels\[0\] is -0.5: it must not be negative"),
        ([0, 10], r"levels\[1\] is 10: it is above 1"),
        ([0, np.nan], "must be finite"),
        (4, "is one number"),
        (np.ones((2, 2)), r"has shape \(2, 2\)"),
    ],
)
@pytest.mark.parametrize("function", [jsr.solve, jsr.certify])
def test_bad_levels_are_named(function, levels, cause):
    with pytest.raises(ValueError, match=cause):
        function(d2d_drop(13), levels=levels)


def test_levels_refuse_other_methods():
    with pytest.raises(ValueError, match="levels needs method='auto'"):
        jsr.solve(d2d_drop(13), levels=ON_OFF, method="wmmse")


@pytest.mark.quick
def test_fplinq_follows_the_three_updates_of_fractional_programming():
    problem = d2d_drop(13, weights=np.linspace(0.5, 2, 13))
    coupling, noise, p_max, _, weights = map(np.asarray, problem)
    gains, shares = (coupling + np.eye(13)) * p_max, np.ones(13)
    for _ in range(29):
        sinr = shares * p_max / (coupling @ (shares * p_max) + noise)
        worth = weights * (1 + sinr) * p_max
        aids = np.sqrt(worth * shares) / (gains @ shares + noise)
        shares = np.minimum(1, worth * (aids / (aids**2 @ gains)) ** 2)
    trace = jsr.fplinq(problem, steps=30)
    assert_allclose(trace.iterates[-1], shares * p_max, rtol=1e-8, atol=1e-100)
    assert_array_equal(trace.solution.powers, p_max * (np.sqrt(shares) > 0.5))
    assert 0 < np.count_nonzero(trace.solution.powers) < 13

    limited = jsr.fplinq(d2d_drop(13, weights=weights, total_power=3 * p_max[0]), steps=30)
    kept = np.argsort(weights * trace.solution.rates)[-3:]
    assert set(np.flatnonzero(limited.solution.powers)) == set(kept)


def test_fplinq_reaches_the_mean_rates_of_the_published_code():
    """Cui, Shen and Yu's code gives these in Mbit/s, each with a standard error of 4 to 8."""
    keys, gap = jax.random.split(jax.random.key(0), 100), 10**0.6

    @jax.jit
    def rate(problem):
        # Their code leaves the SNR gap out while it optimises.
        seen = problem._replace(coupling=problem.coupling / gap, noise=problem.noise / gap)
        return jsr.sum_rate(problem, jsr.fplinq(seen).solution.powers) * 5 / np.log(2)

    for side, published in {500: 389, 1000: 760}.items():
        draw = functools.partial(jsr.networks.d2d, config=jsr.networks.D2DConfig(side_m=side))
        drops = jax.device_get(jax.vmap(draw)(keys))
        rates = np.array([rate(pick(drops, drop)) for drop in range(100)])
        assert abs(rates.mean() - published) < 3 * np.sqrt(2) * rates.std() / 10
