"""Energy efficiency, against a closed form, a grid and SLSQP."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_feasible, random_problem, stack, sum_rates

import jaxsumrate as jsr
from jaxsumrate.certificates import dinkelbach, ledger
from jaxsumrate.certificates.certify import Request, proved


def cases(count):
    """Problems with weights and a budget, their costs, and minimum rates that can be met."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        problem = jax.device_get(random_problem(rng, 3, 1))
        powers = np.asarray(problem.within_limits(problem.p_max * rng.random(3) ** 3))
        least = np.log1p(powers / problem.interference(powers)) * (rng.random(3) < 0.4) * 0.9
        yield problem, 10 ** rng.uniform(-3, 1), rng.uniform(0, 5, 3), np.asarray(least)


def best_known(problem, static, costs, least):
    """The best of a grid, polished by SLSQP."""
    coupling, noise, p_max, budgets, _ = problem
    axis = np.r_[0, np.geomspace(1e-6, 1, 36)]
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3) * p_max

    def room(powers):
        rates = np.log1p(powers / (powers @ coupling.T + noise))
        return np.concatenate([rates - least, 1 - powers @ budgets.T], axis=-1)

    def efficiency(powers):
        return sum_rates(problem, powers) / (static + powers @ costs)

    values = np.where((room(grid) >= 0).all(axis=1), efficiency(grid), 0)
    unit = np.maximum(grid[values.argmax()], 1e-6 * p_max)
    limits = {"type": "ineq", "fun": lambda x: room(x * unit) - 1e-12}
    options = {"bounds": [(0, top) for top in p_max / unit], "constraints": limits, "tol": 1e-13}
    found = scipy.optimize.minimize(lambda x: -efficiency(x * unit), np.ones(3), **options)
    return max(values.max(), -found.fun * (room(found.x * unit).min() >= 0))


def test_it_is_found_and_proved_with_weights_budgets_and_minimum_rates():
    given = list(cases(40))
    best, (problems, static, costs, least) = np.array([best_known(*x) for x in given]), stack(given)
    found = jsr.certify_efficiency(
        problems, static, costs, min_rates=least, relative_tolerance=1e-5
    )
    assert found.certified.all() and np.all(found.upper_bound >= best)
    assert np.all(found.efficiency >= best * (1 - 1e-5))
    assert np.mean(found.efficiency < best * (1 + 1e-5)) > 0.8
    assert_array_equal(found.solution.status_name, "converged")
    assert "40 drops" in repr(found) and "efficiency" in repr(found)
    assert np.all(found.solution.rates >= least * (1 - 1e-12))
    for drop, powers in enumerate(found.solution.powers):
        assert_feasible(problems.drop(drop), powers)
        sum_rate = sum_rates(problems.drop(drop), powers)
        assert found.solution.sum_rate[drop] == pytest.approx(sum_rate)
        assert found.efficiency[drop] == pytest.approx(
            sum_rate / (static[drop] + costs[drop] @ powers)
        )


@pytest.mark.parametrize("row", dinkelbach.METHODS, ids=["powers", "SINRs"])
def test_each_search_bounds_it_from_a_poor_incumbent(row, monkeypatch):
    first = ledger.incumbents.first

    def halved(tasks, starts):
        solutions, found, bounds = first(tasks, starts)
        value = found.value / 2
        return solutions._replace(sum_rate=value), found._replace(value=value), bounds

    monkeypatch.setattr(ledger.incumbents, "first", halved)
    monkeypatch.setattr(ledger.Ledger, "_offer", lambda *_: None)
    given = list(cases(16))
    problems, static, costs, least = stack(given)
    request = Request(0, 1e-2, 0.05, min_rates=least, costs=(static, costs))
    bounds = proved(problems, request, False, [row]).upper_bound
    assert np.all(bounds >= [best_known(*case) for case in given])


@pytest.mark.quick
def test_one_link_has_the_closed_form_and_its_derivative():
    @jax.jit
    @jax.value_and_grad
    def power(static):
        return jsr.max_efficiency(jsr.from_gains([[1.0]], 0.2, p_max=1e6), static, 4).powers[0]

    def exact(static):
        shifted = static / (4 * 0.2) - 1
        return 0.2 * (shifted / scipy.special.lambertw(shifted / np.e).real - 1)

    assert_allclose(power(3.0), [exact(3), (exact(3.0001) - exact(2.9999)) / 2e-4], rtol=1e-7)


@pytest.mark.parametrize("function", [jsr.max_efficiency, jsr.certify_efficiency])
@pytest.mark.parametrize(
    ("costs", "cause"),
    [
        ((0,), "static_power is 0: it must be positive"),
        (([1, 2],), "one number for the whole network"),
        ((1, -1), "inefficiency is -1"),
        ((1, [1, 2, 3]), "one entry for each of 2 users"),
    ],
)
def test_bad_costs_are_named(function, costs, cause):
    with pytest.raises(ValueError, match=cause):
        function(jsr.from_gains(np.eye(2), 1, p_max=1), *costs)
