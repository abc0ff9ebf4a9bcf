"""Several carriers, and power at a price: against water-filling, dense matrices and grids."""

import jax
import jax.extend
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from support import pick, random_problem, stack, sum_rates

import jaxsumrate as jsr
from jaxsumrate import linalg
from jaxsumrate.certificates import METHODS, Incumbent, Standing, log_sinr_search, power_search
from jaxsumrate.objectives import Objective

TWO_CARRIERS = [
    [[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]],
    [[0.5, 0.15, 0.8], [0.2, 0.35, 0.02], [0.3, 0.01, 1.8]],
]
BY_PRICES = [method for method in METHODS if method.proof == "carriers"]


def small_network(rng):
    """Two carriers of three users, with some gains missing and every kind of limit."""
    gains = 10 ** rng.uniform(-2, 1, (2, 3, 3)) * (rng.random((2, 3, 3)) < 0.85)
    gains[0, 0, 0] += 1
    limits = {"p_max": rng.uniform(0.5, 2, 3), "total_power": rng.uniform(1, 4)}
    weights, leak = np.r_[1, rng.uniform(0, 2, 2) * (rng.random(2) < 0.9)], 0.03 * rng.integers(2)
    noise = 10 ** (rng.uniform(-4, 0) + rng.random((2, 3)))
    return jsr.from_carriers(gains, noise, self_interference=leak, weights=weights, **limits)


def written_out(problem):
    """One matrix, with each user on each carrier as a user."""
    coupling, noise, p_max, budgets, weights = map(np.asarray, problem)
    own = np.diag(1 / np.where(p_max > 0, p_max, 1))
    rows, most = np.tile(np.vstack([budgets, own]), len(noise)), np.where(noise < 1e300, p_max, 0)
    fields = {"p_max": most.ravel(), "budgets": rows, "weights": np.tile(weights, len(noise))}
    return jsr.make_problem(scipy.linalg.block_diag(*coupling), noise.ravel(), **fields)


def water_filled(floors, power):
    level = scipy.optimize.brentq(
        lambda x: np.maximum(x - floors, 0).sum() - power, 0, 1e9, xtol=1e-15
    )
    return np.maximum(level - floors, 0)


def assert_feasible(problem, powers):
    sums = np.asarray(powers).sum(axis=0)
    assert np.all(np.asarray(powers) >= 0) and np.all(sums <= np.asarray(problem.p_max))
    assert np.all(np.asarray(problem.budgets) @ sums <= 1)


@pytest.mark.quick
def test_two_carriers():
    problem = jsr.from_carriers(TWO_CARRIERS, 0.01, p_max=1)
    found = jsr.certify(problem, 1e-6)
    assert found.certified and found.solution.sum_rate == pytest.approx(13.465745, abs=1e-6)
    powers = found.solution.powers
    assert powers.shape == found.solution.rates.shape == (2, 3)
    assert_allclose(jsr.sinr(problem, powers), found.solution.sinr)
    assert_allclose(sum_rates(written_out(problem), powers.ravel()), jsr.sum_rate(problem, powers))


def test_solve_and_the_bound_from_prices_agree_with_the_matrix_written_out():
    rng = np.random.default_rng(0)
    problems = [small_network(rng) for _ in range(15)]
    best = jsr.certify(stack(list(map(written_out, problems))), 1e-7).solution.sum_rate
    solved = jax.jit(jax.vmap(jsr.solve))(stack(problems))
    assert_array_equal(solved.status_name, "converged")
    assert np.all(solved.sum_rate <= best + 1e-7) and np.sum(solved.sum_rate < best - 1e-6) <= 1
    for problem, powers in zip(problems, solved.powers, strict=True):
        assert_feasible(problem, powers)

    priced = jsr.certify(stack(problems), 1e-5, methods=BY_PRICES)
    assert np.all(priced.upper_bound >= best) and np.median(priced.relative_gap) < 1e-3
    # On so few carriers, prices alone can leave a gap.
    hard = np.argmax(priced.gap)
    closed = jsr.certify(problems[hard], 1e-5)
    assert priced.gap[hard] > 0.01 and closed.certified and closed.proof == "joined"
    assert closed.solution.sum_rate == pytest.approx(best[hard], abs=1e-5)


def test_one_user_is_water_filling_and_is_proved_without_a_search():
    rng = np.random.default_rng(1)
    gains = rng.exponential(size=(2, 400)) * (rng.random((2, 400)) < 0.9)
    noise = np.array([1e-3, 0.5])
    problems = jsr.from_carriers(gains[..., None, None], noise[:, None, None], p_max=2)
    found = jsr.certify(problems, 1e-7)
    assert found.certified.all() and set(found.proof) == {"water-filling"} and not found.boxes.any()
    for powers, own, level in zip(found.solution.powers, gains, noise, strict=True):
        assert_allclose(powers[:, 0], water_filled(level / np.maximum(own, 1e-30), 2), atol=1e-9)


def test_many_carriers_beat_iterative_water_filling_and_are_proved():
    rng = np.random.default_rng(2)
    for cross, noise in [(1, 1e-3), (1, 1e-7), (1e-3, 1e-3), (1, 1)]:
        gains = rng.exponential(size=(16, 4, 4)) * np.where(np.eye(4), 1, cross)
        problem, powers = jsr.from_carriers(gains, noise, p_max=1), np.zeros((16, 4))
        for user in list(range(4)) * 20:
            powers[:, user] = water_filled(np.asarray(problem.interference(powers))[:, user], 1)
        found = jsr.certify(problem, relative_tolerance=0.01)
        assert found.certified and found.solution.status_name == "converged"
        assert found.solution.sum_rate >= jsr.sum_rate(problem, powers)
        assert_feasible(problem, found.solution.powers)


def test_no_array_grows_faster_than_the_carriers():
    def largest(jaxpr):
        inner = [largest(x) for x in jax.extend.core.subjaxprs(jaxpr)]
        return max([0, *inner, *(x.aval.size for eqn in jaxpr.eqns for x in eqn.outvars)])

    problem = jsr.from_carriers(np.ones((1024, 8, 8)), 1, p_max=1)
    traced = jax.make_jaxpr(lambda problem: jsr.solve(problem, min_rates=0.1))(problem)
    assert problem.coupling.size <= largest(traced.jaxpr) <= 20 * problem.coupling.size


def test_minimum_rates_hold_for_the_sum_over_the_carriers():
    problem = jsr.from_carriers(TWO_CARRIERS, 0.01, p_max=1, weights=[1, 0, 0.2])
    coupling, noise, _, _, weights = map(np.asarray, problem)
    low = np.array([0, 2.5, 3.0])

    def totals(flat):
        powers = flat.reshape(2, 3)
        return np.log1p(powers / (np.einsum("cij,cj->ci", coupling, powers) + noise)).sum(axis=0)

    limits = {"type": "ineq", "fun": lambda x: np.r_[totals(x) - low, 1 - x[:3] - x[3:]]}
    options = {"method": "SLSQP", "bounds": [(0, 1)] * 6, "constraints": limits, "tol": 1e-12}
    starts = np.random.default_rng(3).random((40, 6)) ** 3
    runs = [scipy.optimize.minimize(lambda x: -weights @ totals(x), x, **options) for x in starts]
    best = max(-run.fun for run in runs if run.success)

    # Alone, user 1 reaches 6.5 nats. Two carriers cannot give each of the three users 5.
    found = jsr.certify(
        stack([problem] * 3), 1e-3, min_rates=[low, [0, 7, 0], [5, 5, 5]], methods=BY_PRICES
    )
    assert found.solution.status_name.tolist() == ["converged", "infeasible", "not_found"]
    assert found.stopped_by[1:].tolist() == ["infeasible", "no feasible powers found"]
    assert not found.certified[1:].any()
    met = found.drop(0)
    assert np.all(met.solution.rates.sum(axis=0) >= low)
    assert met.solution.sum_rate == pytest.approx(best, rel=1e-7)
    assert best <= met.upper_bound < 1.25 * best


def test_a_carrier_that_a_user_cannot_use_adds_nothing_to_its_minimum():
    gains = np.array([np.eye(3) + 1, np.diag([0, 1, 1])])
    problem = jsr.from_carriers(gains, 1, p_max=[1, 1, 0], weights=[1, 9, 9])
    found = jsr.solve(problem, min_rates=[1, 0, 0])
    assert found.status_name == "converged" and found.rates[:, 0].sum() >= 1
    assert found.powers[1, 0] == 0
    assert_feasible(problem, found.powers)


@pytest.mark.parametrize(
    "search", [power_search.SEARCH, log_sinr_search.SEARCH], ids=["powers", "SINRs"]
)
def test_searches_prove_power_at_a_price(search):
    rng, axis = np.random.default_rng(4), np.r_[0, np.geomspace(1e-5, 1, 70)]
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    for _ in range(25):
        problem = jax.device_get(random_problem(rng, 3, 1))
        tariff, powers = 10 ** rng.uniform(-1.5, 1.5, 3) / problem.p_max, grid * problem.p_max
        powers = powers[powers @ problem.budgets[0] <= 1]
        best = np.max(sum_rates(problem, powers) - powers @ tariff)
        objective = Objective(problem, tariff=tariff)
        nothing = Incumbent(np.zeros(3), np.zeros(()), np.zeros(1))
        standing, state = Standing(nothing, np.inf, 1e-3, 0.0), search.init(objective)
        while (step := search.step(objective, standing, state)).state is not None:
            pass
        reached = sum_rates(problem, step.powers) - step.powers @ tariff
        assert best <= step.bound <= reached + 1.001e-3


@pytest.mark.parametrize("shift", [3, 0, -3])
def test_the_blocks_are_solved_exactly_if_definite_and_else_give_an_ascent(shift):
    rng = np.random.default_rng(5)
    blocks = rng.normal(size=(4, 3, 3))
    blocks = blocks @ blocks.swapaxes(1, 2) + np.eye(3) + np.diag([shift, 0, 0])
    rows, side = rng.normal(size=(2, 4, 3)), rng.normal(size=(4, 3))
    # One negative direction, which only a row holds.
    blocks[0], rows[0, 0, 0] = np.diag([-1.0, 2, 3]), 30
    whole = scipy.linalg.block_diag(*blocks) + rows.reshape(2, -1).T @ rows.reshape(2, -1)
    move = np.ravel(linalg.solve_blocks(blocks, rng.uniform(1, 5, (4, 3)), rows, side))
    is_definite = np.linalg.eigvalsh(whole).min() > 0
    assert is_definite == (shift >= 0) == np.allclose(whole @ move, side.ravel(), atol=1e-10)
    assert move @ side.ravel() > 0


def test_noise_may_be_by_user_by_carrier_or_both():
    gains, build = np.ones((2, 3, 3)), lambda *given: jsr.from_carriers(*given, p_max=1).noise
    assert_array_equal(build(gains, [1, 2, 3]), [[1, 2, 3]] * 2)
    assert_array_equal(build(gains, [1, 2]), [[1] * 3, [2] * 3])
    assert_array_equal(build(np.ones((2, 2, 2)), [[1], [2]]), [[1, 1], [2, 2]])
    assert_allclose(jsr.from_carriers(gains, "0dBm", p_max="1W").noise, 1e-3)
    drops = jsr.from_carriers(
        np.ones((5, 2, 3, 3)), 1, p_max=[1, 2, 3], total_power=np.arange(1, 6)
    )
    assert drops.drops == 5 and pick(drops, 3).budgets.tolist() == [[0.25] * 3]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("shape", "given", "cause"),
    [
        ((3, 3), {}, r"gains must be \[carriers, N, N\]"),
        ((3, 3, 2), {}, "if the carriers come last"),
        ((3, 3, 3), {"noise": [1, 2, 3]}, "as many carriers as users"),
        ((2, 2, 3, 3), {"noise": np.ones((2, 3))}, "as many drops as carriers"),
        ((2, 3, 3), {"noise": np.ones((3, 2))}, "does not fit 2 carriers of 3 users"),
        ((2, 3, 3), {"noise": 0}, "it must be positive"),
        ((2, 3, 3), {"p_max": np.ones((2, 3))}, "p_max holds for all carriers together"),
        ((2, 3, 3), {"total_power": [1, 2]}, "hold for all carriers together"),
        ((2, 3, 3), {"p_max": None}, "a power limit is needed"),
    ],
)
def test_ambiguous_and_wrong_axes_are_named(shape, given, cause):
    with pytest.raises(ValueError, match=cause):
        jsr.from_carriers(np.ones(shape), **({"noise": 1, "p_max": 1} | given))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: jsr.solve(x, max_rates=1), "max_rates cannot be set on several carriers"),
        (lambda x: jsr.certify(x, levels=[0, 1]), "levels need an affine Problem on one carrier"),
        (lambda x: jsr.solve(x, min_rates=np.ones((2, 3))), "holds for all carriers together"),
        (lambda x: jsr.solve(x, method="wmmse"), "carriers need method='auto'"),
        (jsr.max_min, "max_min works on one carrier"),
        (jsr.upper_bound, "upper_bound works on one carrier"),
    ],
)
def test_what_carriers_do_not_take_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(jsr.from_carriers(TWO_CARRIERS, 0.01, p_max=1))
