"""The bounds that put small proofs together: overlapping groups, and independent components."""

from unittest import mock

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import assert_feasible, brute_force, d2d_drop, pick, random_problem, stack

import jaxsumrate as jsr
from jaxsumrate.bounds import groups
from jaxsumrate.certificates import (
    METHODS,
    Incumbent,
    Standing,
    components,
    log_sinr_search,
    neighbourhoods,
    portfolio,
    prospects,
)
from jaxsumrate.certificates import groups as by_groups
from jaxsumrate.objectives import Objective

USERS, GROUPS, SIZE = 7, 6, 3
shared = jax.jit(groups.shared)


def random_splits(rng, is_capped):
    """Covers that may leave users out, under splits from even to absurd."""
    for _ in range(60):
        problem = jax.device_get(random_problem(rng, USERS, 4, decades=rng.choice([2, 12])))
        objective = Objective(problem, 10 ** rng.uniform(-2, 2, USERS) if is_capped else None)
        members = np.array([rng.permutation(USERS)[:SIZE] for _ in range(GROUPS)])
        cover = groups.cover(objective, members, rng.random(USERS) < 0.3)
        spread = rng.choice([0, 0.3, 3, 1e3, np.inf, np.nan])
        split = groups.Split(*(spread * rng.normal(size=x.shape) for x in cover[:2]))
        yield objective, cover, split


def values(objective, powers):
    coupling, noise, _, _, weights = objective.problem
    sinr = powers / (powers @ coupling.T + noise)
    caps = np.inf if objective.max_sinr is None else objective.max_sinr
    return np.log1p(np.minimum(sinr, caps)) @ weights


@pytest.mark.quick
@pytest.mark.parametrize("is_capped", [False, True])
def test_any_powers_are_worth_at_least_as_much_to_the_groups(is_capped):
    rng = np.random.default_rng(is_capped)
    for objective, cover, split in random_splits(rng, is_capped):
        problem, parts = objective.problem, jax.device_get(shared(cover, split))
        powers = problem.p_max * np.minimum(10 ** rng.uniform(-6, 2, (200, USERS)), 1)
        powers /= (powers @ problem.budgets.T).max(axis=1, initial=1)[:, None] * (1 + 1e-15)
        own = []
        for group, members in enumerate(cover.members):
            assert_feasible(pick(parts.problem, group), powers[0, members])
            own.append(values(pick(parts, group), powers[:, members]))
        totals = [groups.total_bound(objective, cover.members, x) for x in np.transpose(own)]
        assert np.all(values(objective, powers) <= totals)


def test_groups_that_each_hold_everyone_lose_nothing():
    objective = Objective(jax.device_get(random_problem(np.random.default_rng(0), SIZE)))
    cover = groups.cover(objective, np.tile(np.arange(SIZE), (GROUPS, 1)), np.zeros(SIZE, bool))
    parts = shared(cover, groups.Split(*(np.zeros(x.shape) for x in cover[:2]))).problem
    bounds = np.array([brute_force(pick(parts, group), 5) for group in range(GROUPS)])
    total = groups.total_bound(objective, cover.members, bounds)
    assert_allclose(total, brute_force(objective.problem, 5), rtol=1e-12)


def test_in_exact_arithmetic_no_weight_is_lost_and_nothing_more_is_heard():
    exact = np.vectorize(mpmath.mpf, [object])
    with mpmath.workdps(60):
        for objective, cover, split in random_splits(np.random.default_rng(0), False):
            coupling, noise, _, _, weights = map(exact, objective.problem)
            parts = jax.device_get(shared(cover, split)).problem
            given, heard = exact(np.zeros(USERS)), exact(np.zeros((USERS, USERS + 1)))
            for group, members in enumerate(cover.members):
                own = exact(parts.weights[group])
                given[members] += own
                paths = exact(np.c_[parts.coupling[group], parts.noise[group]])
                heard[np.ix_(members, np.r_[members, USERS])] += own[:, None] * paths
            covered = np.unique(cover.members)
            assert np.all(weights[covered] <= given[covered])
            assert np.all(
                heard <= given[:, None] * np.c_[coupling, noise] * (1 + mpmath.mpf(1e-50))
            )

            bounds = np.random.default_rng(0).random(GROUPS)
            alone = [
                weights[n]
                * mpmath.log1p(1 / (coupling[n, n] + noise[n] / objective.problem.p_max[n]))
                for n in np.setdiff1d(np.arange(USERS), covered)
            ]
            excess = groups.total_bound(objective, cover.members, bounds) - sum(
                [*exact(bounds), *alone]
            )
            assert 0 <= excess < 1e-11


def test_a_group_with_one_user_twice_is_refused():
    with pytest.raises(ValueError, match="one user twice"):
        groups.cover(Objective(d2d_drop(6)), np.array([[0, 1, 0]]), np.zeros(6, bool))


def test_neighbourhoods_hold_every_user_of_some_weight_and_no_other():
    weights = np.arange(50) % 5 > 0
    members = neighbourhoods.choose(d2d_drop(50, weights=weights), 20, 8)
    assert set(members.ravel()) == set(np.flatnonzero(weights))
    assert all(len(set(group)) == 8 for group in members)


@pytest.mark.parametrize(
    ("fields", "limits"),
    [
        ({"weights": np.r_[0, np.linspace(0.5, 2, 13)]}, {"start": 0}),
        ({"total_power": 3e4}, {"min_rates": 0.02, "max_rates": np.tile([2.0, 9.0], 7)}),
    ],
)
def test_groups_bound_what_the_other_methods_reach(fields, limits, monkeypatch):
    monkeypatch.setattr(by_groups, "LARGEST", 8)
    monkeypatch.setattr(by_groups, "FINEST", 0.5)
    problem = d2d_drop(14, **fields)
    best = jsr.solve(problem, **limits | {"start": None}).sum_rate
    found = jsr.certify(
        problem, 0, 30, relative_tolerance=0.15, methods=[by_groups.METHOD], **limits
    )
    assert found.certified and found.proof == "groups" and best <= found.upper_bound
    assert found.solution.sum_rate > 0.95 * best


def test_fifty_links_are_proved_to_one_percent():
    found = jsr.certify(d2d_drop(50), relative_tolerance=0.01, max_seconds=600)
    assert found.certified and found.proof == "groups"


def test_with_too_little_time_for_groups_the_transport_bound_goes_first():
    problem = jax.device_get(d2d_drop(50))
    powers, _, _, value, *_ = jax.device_get(jsr.certify(problem, max_seconds=0).solution)
    standing = Standing(Incumbent(powers, value, np.zeros(0)), np.inf, 1e-4, 0)
    waits = [
        prospects.of_transport(Objective(problem), standing._replace(seconds=s)) < 0
        for s in (0.1, 20)
    ]
    assert waits == [False, True]


def test_groups_grow_and_take_turns(monkeypatch):
    monkeypatch.setattr(by_groups, "SMALLEST", 6)
    monkeypatch.setattr(by_groups, "LARGEST", 8)
    monkeypatch.setattr(portfolio, "AT_ONCE", 3)
    problem, bounds, stages = d2d_drop(14), [], mock.Mock(wraps=neighbourhoods.choose)
    monkeypatch.setattr(neighbourhoods, "choose", stages)
    found = jsr.certify(
        problem,
        methods=[by_groups.METHOD],
        progress=lambda now: now.certificate and bounds.append(now.certificate.upper_bound[0]),
    )
    assert found.stopped_by == "no method left" and 0 < found.relative_gap < 0.1
    assert [call.args[-1] for call in stages.call_args_list] == [6, 8]
    # The first bound needs no groups, and each size lowers it. How often varies by machine.
    assert len(set(bounds)) >= 3 and np.all(np.diff(bounds) <= 0)


def test_a_portfolio_that_is_short_of_time_gives_each_its_turn(monkeypatch):
    monkeypatch.setattr(portfolio, "AT_ONCE", 2)
    problem = d2d_drop(12)
    scales = np.arange(1.0, 7)
    objectives = Objective(stack([problem._replace(weights=x * problem.weights) for x in scales]))
    searches = portfolio.Portfolio(jax.device_get(objectives), 0 * scales, log_sinr_search.SEARCH)
    for seconds in range(8, 0, -1):
        searches.step(1e-3, seconds)
    assert not searches.is_done and np.all(searches.boxes > 0)
    assert np.all(scales * jsr.solve(problem).sum_rate <= searches.bounds)


def side_by_side(rng, sizes, budgets):
    """Independent networks as one, with its users shuffled, and the networks themselves."""
    parts = [jax.device_get(random_problem(rng, size, budgets)) for size in sizes]
    coupling, noise, p_max, rows, weights = zip(*parts, strict=True)
    order = rng.permutation(sum(sizes))
    vectors = [np.concatenate(field)[order] for field in (noise, p_max, weights)]
    matrices = scipy.linalg.block_diag(*coupling)[order], scipy.linalg.block_diag(*rows)
    coupling, rows = (matrix[:, order] for matrix in matrices)
    return jsr.Problem(coupling, *vectors[:2], rows, vectors[2]), parts


@pytest.mark.parametrize(
    ("sizes", "budgets", "limits"),
    [([3] * 5 + [2], 1, {}), ([3] * 6, 0, {"min_rates": 1e-3, "max_rates": 2.0})],
)
def test_components_prove_the_sum_of_their_optima(sizes, budgets, limits):
    rng = np.random.default_rng(budgets)
    problem, parts = side_by_side(rng, sizes, budgets)
    alone = [jsr.certify(part, 1e-5, **limits) for part in parts]
    found = jsr.certify(problem, 1e-3, start=0, **limits)
    assert found.certified and found.proof == "components"
    assert sum(x.solution.sum_rate for x in alone) <= found.upper_bound
    assert found.solution.sum_rate <= sum(x.upper_bound for x in alone)
    assert_feasible(problem, found.solution.powers)


def test_a_budget_or_a_one_way_path_joins_two_parts_and_a_user_of_no_weight_does_not():
    def sizes(coupling, **fields):
        problem = jsr.make_problem(coupling, 1.0, p_max=1.0, **fields)
        return sorted(map(len, components.parts_of(problem)))

    assert sizes(np.eye(4)) == [1, 1, 1, 1] and sizes(np.eye(4, k=2)) == [2, 2]
    assert sizes(np.eye(4), budgets=[[1, 1, 0, 0], [0, 1, 0, 1]]) == [1, 3]
    assert sizes(np.eye(4, k=1), weights=[1, 0, 1, 1]) == [1, 2]
    assert sizes(scipy.linalg.block_diag(np.ones((3, 3)), 1)) == [1, 3]


def test_hard_parts_start_again_with_more_time(monkeypatch):
    monkeypatch.setattr(components, "TRIAL_SECONDS", 1e-4)
    hard = jax.device_get(d2d_drop(12))
    coupling = scipy.linalg.block_diag(hard.coupling, hard.coupling, np.ones((3, 3)))
    noise = np.r_[hard.noise, hard.noise, 1, 1, 1]
    problem = jsr.make_problem(coupling, noise, p_max=np.r_[hard.p_max, hard.p_max, 1, 1, 1])
    (row,) = [method for method in METHODS if method.proof == "components"]
    assert jsr.certify(problem, 0.1, methods=[row]).certified
