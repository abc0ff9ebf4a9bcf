"""What docs/extending.md describes, done from outside the package and in this one file."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import assert_feasible, limit_rows, random_problem

import jaxsumrate as jsr
from jaxsumrate.certificates import METHODS, Method, Step


class Priced(jsr.Utility):
    """The sum rate less the cost of the powers. It promises nothing."""

    price: jax.Array

    def value(self, weights, rates, powers):
        return weights @ rates - self.price * powers.sum()


def best_of_slsqp(rng, problem, price, low, high):
    coupling, noise, p_max, _, weights = map(np.asarray, problem)
    rows = limit_rows(problem)

    def rates(logs):
        return np.log1p(np.exp(logs) / (coupling @ np.exp(logs) + noise))

    def room(logs):
        return np.r_[1 - rows @ np.exp(logs), rates(logs) - low, high - rates(logs)]

    ends = [
        scipy.optimize.minimize(
            lambda logs: price * np.exp(logs).sum() - weights @ rates(logs),
            np.log(p_max) + rng.uniform(-6, -1, len(noise)),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(-30, np.log(p_max)),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-12, "maxiter": 300},
        )
        for _ in range(8)
    ]
    return max(-end.fun for end in ends if room(end.x).min() > -1e-9)


def test_priced_power_on_separate_links_is_water_filling_with_its_derivative():
    noise, weights = np.array([0.1, 0.5, 3]), np.array([1, 2, 1])
    problem = jsr.make_problem(np.zeros((3, 3)), noise, p_max=2, weights=weights)
    solve = jax.jit(
        lambda price: jax.jvp(lambda x: jsr.maximise(problem, Priced(x)), [price], [1.0])
    )
    # From all on, through nobody at a limit, to all off.
    for price in (0.1, 0.6, 2.0, 5.0, 20.0):
        solution, change = solve(price)
        powers = np.clip(weights / price - noise, 0, 2)
        assert solution.status == jsr.Status.CONVERGED
        assert_allclose(solution.powers, powers, rtol=1e-9)
        free = (powers > 0) & (powers < 2)
        assert_allclose(change.powers, free * -weights / price**2, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("users", "limited"), [(5, True), (9, False)])
def test_priced_power_matches_slsqp(users, limited):
    rng, inside = np.random.default_rng(users), 0
    for _ in range(10):
        problem, price = random_problem(rng, users, 2, decades=3), 10 ** rng.uniform(-1, 1)
        low = 0.3 * np.asarray(jsr.max_min(problem).rates) if limited else 0
        high = low + rng.uniform(0.5, 3, users) if limited else 100
        limits = {"min_rates": low, "max_rates": high} if limited else {}
        ours = jsr.maximise(problem, Priced(price), **limits)
        assert ours.status == jsr.Status.CONVERGED
        assert_feasible(problem, ours.powers)
        assert np.all((ours.rates >= low * (1 - 1e-12)) & (ours.rates <= high * (1 + 1e-12)))
        theirs = best_of_slsqp(rng, problem, price, low, high)
        assert ours.sum_rate - price * ours.powers.sum() >= theirs - 1e-4 * abs(theirs) - 1e-8
        inside += problem.norm(ours.powers) < 0.9
    assert inside, "no optimum that scaling up would spoil"


def test_a_promise_may_be_a_field():
    class Rates(jsr.Utility):
        scaling_helps: bool = True

        def value(self, weights, rates, powers):
            return weights @ rates

    problem = jsr.make_problem(np.zeros((2, 2)), [0.1, 0.5], total_power=1.4)
    assert_allclose(jsr.maximise(problem, Rates()).powers, [0.9, 0.5], rtol=1e-9)


@pytest.mark.parametrize("utility", [Priced, jnp.sum])
def test_only_an_instance_of_a_utility_is_taken(utility):
    with pytest.raises(ValueError, match="instance of a subclass of Utility"):
        jsr.maximise(jsr.from_gains([[1]], 1, p_max=1), utility)


def bound_from_the_product_of_two_sinrs(objective, standing, state):
    coupling, noise, p_max, _, weights = map(np.asarray, objective.problem)
    product, alone = 1 / (coupling[0, 1] * coupling[1, 0]), p_max / noise
    ends = [alone[0], product / alone[0]], [product / alone[1], alone[1]]
    return Step(None, np.max(np.log1p(ends) @ weights) * (1 + 1e-12))


def test_a_bound_from_outside_proves_stacks_and_leaves_the_rest_to_the_table():
    gains = np.random.default_rng(0).exponential(size=(20, 2, 2))
    problems = jsr.from_gains(gains, 1e-2, p_max=1.0)
    pair = Method("two users", bound_from_the_product_of_two_sinrs)
    alone = jsr.certify(problems, 0.01, methods=[pair])
    best = jsr.certify(problems, 1e-8).solution.sum_rate
    assert np.all(alone.upper_bound >= best) and 5 < alone.certified.sum() < 20
    assert set(alone.proof[alone.certified]) == {"two users"}
    assert jsr.certify(problems, 0.01, methods=[pair, *METHODS]).certified.all()
