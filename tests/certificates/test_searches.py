"""The two searches on one mechanism: every node, every moment, and with little memory."""

import dataclasses

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import brute_force, d2d_drop, random_problem

import jaxsumrate as jsr
from jaxsumrate.bounds import log_sinr
from jaxsumrate.bounds.log_sinr import Guess, SinrBox
from jaxsumrate.certificates import Incumbent, Standing, log_sinr_search, pile, power_search, search
from jaxsumrate.logarithm import log
from jaxsumrate.objectives import Objective

BOXES = 64
examine = jax.jit(log_sinr_search.examine)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NoPromise(Objective):
    scaling_helps = False


def nothing(problem):
    return Incumbent(0 * np.asarray(problem.p_max), np.zeros(()), np.zeros(len(problem.budgets)))


def steps(kind, objective, gap, **standing):
    standing = Standing(nothing(objective.problem), np.inf, gap, 0.0, **standing)
    state = kind.init(objective)
    while state:
        assert state.examined < 200_000
        step = kind.step(objective, standing, state)
        state = step.state
        yield step


@pytest.mark.parametrize(
    ("kind", "budgets", "promise"),
    [
        (power_search, 0, Objective),
        (power_search, 1, Objective),
        (power_search, 1, NoPromise),
        (log_sinr_search, 0, Objective),
        (log_sinr_search, 1, Objective),
    ],
)
def test_a_search_alone_finds_the_optimum_from_no_incumbent(kind, budgets, promise):
    rng, gap = np.random.default_rng(budgets), 1e-4 if kind is power_search else 1e-2
    for _ in range(40):
        problem = random_problem(rng, 3, budgets, decades=rng.choice([2, 12]))
        best = max(brute_force(problem, 21), jsr.solve(problem).sum_rate)
        *earlier, last = steps(kind.SEARCH, promise(problem), gap)
        assert all(step.bound >= best for step in earlier)
        assert best <= last.bound <= jsr.sum_rate(problem, last.powers) + gap * (1 + 1e-9)


def boxes_around_points(rng, budgets):
    """Problems, and boxes of every width that each hold the SINRs of some feasible powers."""
    for _ in range(40):
        problem = jax.device_get(random_problem(rng, 5, budgets, decades=rng.choice([2, 12])))
        shape = (5, BOXES)
        powers = problem.p_max[:, None] * np.minimum(10 ** rng.uniform(-6, 2, shape), 1)
        powers *= rng.random(shape) < 0.8
        powers /= (problem.budgets @ powers).max(axis=0, initial=1)[None] * (1 + 1e-15)
        sinr = powers / (problem.coupling @ powers + problem.noise[:, None])
        widths = 1 + 1e-15 + 10 ** rng.uniform(-9, 2, BOXES) * rng.random((2, *shape))
        box = SinrBox(sinr / widths[0] * (rng.random(shape) < 0.8), sinr * widths[1])
        yield problem, box, powers, sinr


@pytest.mark.parametrize("budgets", [0, 2])
def test_no_node_is_beaten_whatever_its_guess(budgets):
    rng, tightest = np.random.default_rng(budgets), []
    for problem, box, powers, sinr in boxes_around_points(rng, budgets):
        values = problem.weights @ np.log1p(sinr)
        zeros = (np.zeros((size, BOXES), np.float32) for size in (5, 5, budgets))
        halves, bounds, _ = examine(
            Objective(problem),
            log_sinr_search.Box(box, Guess(*zeros), np.full(BOXES, rng.choice([0, 99]), np.int32)),
            nothing(problem),
            0.0,
        )
        assert np.all(values <= bounds)
        inside = [np.all((x.low <= sinr) & (sinr <= x.high), axis=0) for x, *_ in halves]
        assert np.all(inside[0] | inside[1])

        good = Guess(powers, *(np.float64(x) * problem.weights.max() for x in halves[0][1][1:]))
        for spread in (0, 1e-3, 1, 30):
            spoilt = Guess(*(x * np.exp(spread * rng.normal(size=x.shape)) for x in good))
            assert np.all(values <= log_sinr.chord_bound(problem, box, spoilt))
        wild = Guess(*(rng.choice([0, -1, 1, np.nan, np.inf], x.shape) for x in good))
        assert np.all(values <= log_sinr.chord_bound(problem, box, wild))
        tightest.append(np.min(bounds - values))
    assert np.median(tightest) < 1e-6


def exact_chord_bound(problem, box, guess):
    coupling, noise, p_max, budgets, weights = (
        np.vectorize(mpmath.mpf, [object])(x) for x in problem
    )
    low, high, powers, multipliers, dues = (np.vectorize(mpmath.mpf)(x) for x in (*box, *guess))
    on = low > 0
    powers, multipliers = powers * on, multipliers * on
    interference, loads, least = coupling @ powers + noise, budgets @ powers, low * noise
    for _ in range(log_sinr.LEAST_POWER_STEPS):
        least = low * (coupling @ least + noise)
    used = loads > 0
    price = coupling.T @ (multipliers / interference) + budgets[used].T @ (dues[used] / loads[used])
    total = -sum(due * mpmath.log(load) for due, load in zip(dues[used], loads[used], strict=True))
    total += sum(weights[n] * mpmath.log1p(high[n]) for n in np.flatnonzero(~on))
    for n in np.flatnonzero(on):
        sinr, unpaid = powers[n] / interference[n], multipliers[n] - powers[n] * price[n]
        total += max(
            weights[n] * mpmath.log1p(end) + multipliers[n] * mpmath.log(sinr / end)
            for end in (low[n], high[n])
        )
        total += max(unpaid * mpmath.log(end / powers[n]) for end in (least[n], p_max[n]))
    return total


@pytest.mark.quick
def test_the_allowance_for_rounding_covers_the_exact_chord_bound():
    rng = np.random.default_rng(0)
    with mpmath.workdps(50):
        for problem, box, powers, _ in boxes_around_points(rng, 2):
            sizes = 10 ** rng.uniform(-3, 3, (7, BOXES))
            guess = Guess(powers + 1e-9, sizes[:5], sizes[5:])
            bounds = np.asarray(log_sinr.chord_bound(problem, box, guess))
            for k in range(4):
                exact = exact_chord_bound(
                    problem, *jax.tree.map(lambda x, k=k: x[:, k], (box, guess))
                )
                assert 0 <= bounds[k] - exact <= 1e-10 * (abs(exact) + sizes[:, k].sum())


def test_the_logarithm_is_right_to_the_last_places():
    rng = np.random.default_rng(0)
    x = np.r_[10 ** rng.uniform(-300, 300, 500), rng.uniform(0.5, 2, 500), 1 + 1e-9, 1]
    assert_allclose(log(x), [float(mpmath.log(v)) for v in x], rtol=4 * np.finfo(float).eps)
    assert_allclose(log(np.array([0, np.inf, np.nan])), [-np.inf, np.inf, np.nan])


@pytest.mark.parametrize("limits", [{}, {"min_rates": 0.05, "max_rates": 3.0}])
def test_the_searches_agree_on_device_to_device_links(limits):
    problem = d2d_drop(6, weights=np.r_[0, np.linspace(0.5, 2, 5)])
    by_logs = jsr.certify(problem, 0.01, start=0, methods=[log_sinr_search.METHOD], **limits)
    others = [method for method in jsr.certificates.METHODS if method.proof != "log-SINR"]
    by_others = jsr.certify(problem, 0.01, **limits, methods=others)
    assert by_logs.certified and by_logs.proof == "log-SINR" and by_others.certified
    assert by_others.solution.sum_rate <= by_logs.upper_bound
    assert by_logs.solution.sum_rate <= by_others.upper_bound


def test_the_bound_falls_steadily_and_little_memory_costs_no_proof(monkeypatch):
    monkeypatch.setattr(search, "BATCHES_PER_CALL", 2)
    problem = d2d_drop(12)
    best, kind = jsr.solve(problem).sum_rate, log_sinr_search.SEARCH
    roomy = [step.bound for step in steps(kind, Objective(problem), 0.01)]
    assert len(roomy) > 4 and np.all(np.diff(roomy) < 0) and best <= roomy[-1] <= best + 0.02

    monkeypatch.setattr(pile, "MAX_BYTES", 1 << 21)
    monkeypatch.setattr(search, "FULL", 0.02)
    tight = list(steps(kind, Objective(problem), 0.01, forecast=lambda _: 3.0))
    reached = np.minimum.accumulate([step.bound for step in tight])
    assert best <= reached[-1] <= best + 0.02 and any(step.outlook for step in tight)
    assert np.any((best + 1 < reached) & (reached < best + 3.1))
