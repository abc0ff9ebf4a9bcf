import itertools
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    CASES,
    LITERATURE,
    assert_feasible,
    book_drop,
    brute_force,
    case_problem,
    paper_drops,
    pick,
    published,
    random_problem,
)

import jaxsumrate as jsr
from jaxsumrate.bounds.half_spaces import half_space
from jaxsumrate.certificates import (
    Incumbent,
    Method,
    Standing,
    Step,
    compiling,
    pile,
    power_search,
    progress,
    prospects,
    search,
    sinr_search,
    tangents,
)
from jaxsumrate.certificates.certify import narrow
from jaxsumrate.objectives import Objective


def hard_problem(users=70):
    return jsr.from_gains(np.random.default_rng(0).exponential(size=(users, users)), 0.01, p_max=1)


@pytest.mark.quick
@pytest.mark.parametrize(("users", "budgets"), [(2, 0), (3, 0), (3, 1), (3, 3)])
def test_brute_force_never_beats_a_certificate(users, budgets):
    rng, proofs = np.random.default_rng(10 * users + budgets), set()
    for _ in range(40):
        problem = random_problem(rng, users, budgets, decades=rng.choice([2, 12]))
        certificate, best = jsr.certify(problem, tolerance=1e-5), brute_force(problem, 21)
        assert certificate.certified and 0 <= certificate.gap <= 1e-5
        assert best <= certificate.upper_bound
        assert_feasible(problem, certificate.solution.powers)
        proofs.add(certificate.proof)
    assert "branch-and-bound" in proofs and ("convexity" in proofs or users > 2)


@pytest.mark.quick
def test_a_poor_start_is_improved_to_the_published_optimum():
    certificate = jsr.certify(jsr.from_gains(**published("four_links")), 1e-7, start=[0.7, 0, 0, 0])
    assert certificate.certified and certificate.solution.status == jsr.Status.CONVERGED
    bits = certificate.solution.sum_rate / np.log(2)
    assert_allclose(bits, LITERATURE["four_links"]["sum_rate_bits"], rtol=1e-10)


def test_convex_regions_need_no_search_and_their_half_spaces_hold():
    drops, rng = jax.device_get(paper_drops(100)), np.random.default_rng(0)
    for index in np.flatnonzero(jax.vmap(jsr.convexity.is_region_convex)(drops))[:20]:
        problem = pick(drops, index)
        certificate = jsr.certify(problem, tolerance=1e-8)
        assert certificate.certified and certificate.proof == "convexity"
        valid, normal, offset = half_space(problem, rng.uniform(0, 2, 3), np.int64(index % 3))
        powers = problem.p_max * rng.random((2000, 3)) ** 5
        rates = np.log1p(powers / (powers @ problem.coupling.T + problem.noise))
        assert valid and np.all(rates @ normal <= offset)


def convexity_bound(problem, powers):
    objective, state = Objective(problem), tangents.METHOD.init(None)
    standing = Standing(Incumbent(np.asarray(powers), None, None), None, None, None)
    while state is not None:
        state, bound, *_ = tangents.METHOD.step(objective, standing, state)
    return bound


def test_the_convexity_bound_holds_with_weights_and_a_budget_and_away_from_the_optimum():
    drops, rng, closed = jax.device_get(paper_drops(100)), np.random.default_rng(0), 0
    for coupling, noise in zip(drops.coupling[:40], drops.noise, strict=False):
        limits = {"p_max": 100, "total_power": rng.uniform(50, 200), "weights": rng.random(3)}
        problem = jsr.make_problem(coupling, noise, **limits)
        best, optimal, other = brute_force(problem, 21), jsr.solve(problem), jsr.max_min(problem)
        tight, loose = (convexity_bound(problem, at.powers) for at in (optimal, other))
        assert best <= tight and best <= loose
        closed += tight <= optimal.sum_rate + 1e-8
    assert closed >= 15


def test_the_bound_is_valid_at_every_moment():
    optimum = CASES["six_users"]["best_sum_rate"]
    stages = list(narrow(case_problem("six_users"), 1e-7, 60, start=np.ones(6)))
    assert len(stages) >= 3 and stages[-1].certified and not stages[0].certified
    for stage, following in itertools.pairwise(stages):
        assert stage.upper_bound >= following.upper_bound >= optimum
        assert stage.solution.sum_rate <= following.solution.sum_rate <= optimum + 1e-7


def test_a_time_limit_gives_the_gap_so_far():
    certificate = jsr.certify(hard_problem(), max_seconds=0)
    assert not certificate.certified and certificate.stopped_by == "time limit"
    assert 1e-4 < certificate.gap < np.inf


@pytest.mark.parametrize(("kind", "users"), [(power_search, 70), (sinr_search, 10)])
def test_full_memory_gives_the_gap_so_far(kind, users, monkeypatch):
    monkeypatch.setattr(pile, "MAX_BYTES", 0)
    monkeypatch.setattr(sinr_search, "MAX_BOXES", 3)
    certificate = jsr.certify(hard_problem(users), methods=[kind.METHOD])
    assert not certificate.certified and certificate.stopped_by == "memory limit"
    assert 0 < certificate.gap < np.inf


def test_either_tolerance_is_enough():
    problem = case_problem("six_users")
    loose = jsr.certify(problem, 1e-9, relative_tolerance=0.05)
    assert loose.certified and 1e-3 < loose.relative_gap <= 0.05
    assert loose.relative_gap == loose.gap / loose.solution.sum_rate
    assert jsr.certify(problem, 0, relative_tolerance=1e-6).relative_gap <= 1e-6
    absolute = jsr.certify(problem, 0.5, relative_tolerance=1e-9)
    assert absolute.certified and 1e-3 < absolute.gap <= 0.5
    assert loose.upper_bound >= CASES["six_users"]["best_sum_rate"] <= absolute.upper_bound


def test_a_network_of_real_size_closes_without_a_search(monkeypatch):
    for module, name in [(search, "Pile"), (tangents, "_half_space")]:
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("compiled in vain"))
    certificate = jsr.certify(book_drop(), relative_tolerance=0.005)
    assert certificate.certified and (certificate.proof, certificate.boxes) == ("transport", 0)


def test_compiling_is_announced_and_does_not_count_as_time():
    seen = []

    @jax.jit
    def slow_to_trace(value):
        time.sleep(1)
        return value

    def step(objective, standing, count):
        bound = slow_to_trace(standing.threshold) if count == 0 else np.inf
        return Step(count + 1, standing.threshold if count == 4 else bound + 1)

    late = Method("a name that is longer than seventeen letters", step, init=lambda _: 0)
    drops = pick(paper_drops(2), np.s_[:1])
    certificate = jsr.certify(drops, max_seconds=0.9, methods=[late], progress=seen.append)
    assert certificate.certified[0] and certificate.proof[0] == late.proof
    activities = [name for name, _ in itertools.groupby(now.activity for now in seen)]
    assert activities[0] == "solving" and activities[-2:] == ["compiling", late.proof]


def test_nested_compilations_are_taken_off_the_clock_once():
    inner = jax.jit(lambda x: time.sleep(0.3) or x)
    with compiling.stopwatch(bool) as clock:
        began = clock()
        jax.jit(lambda x: inner(x))(1.0)
        assert clock() >= began - 0.01


def test_a_bar_is_shown_on_request_and_says_when_it_compiles(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)

    def step(objective, standing, state):
        return Step(None, jax.jit(lambda x: x)(standing.bound))

    for wanted in (True, None, False):
        found = jsr.certify(paper_drops(2), methods=[Method("idle", step)], progress=wanted)
        assert ("compiling, gap" in capsys.readouterr().err) == bool(wanted)
        assert list(found.stopped_by) == ["no method left"] * 2


def test_ctrl_c_is_raised_with_the_certificate_so_far():
    def step(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        jsr.certify(case_problem("six_users"), methods=[Method("stopped", step)])
    certificate = raised.value.certificate
    assert (certificate.certified, certificate.stopped_by) == (False, "interrupt")
    assert certificate.solution.sum_rate < certificate.upper_bound < np.inf


def test_a_false_bound_is_an_error():
    false = Method("wishful", lambda _, standing, __: Step(None, 0.999 * standing.incumbent.value))
    with pytest.raises(ArithmeticError, match="the wishful bound is below"):
        jsr.certify(case_problem("six_users"), methods=[false])


def test_beyond_its_size_the_transport_bound_is_left_out(monkeypatch):
    monkeypatch.setattr(sinr_search, "MAX_USERS", 5)
    monkeypatch.setattr(sinr_search, "begin", lambda *_: pytest.fail("it does not fit"))
    monkeypatch.setattr(prospects, "FEW_ACTIVE_USERS", 0)
    certificate = jsr.certify(case_problem("six_users"))
    assert certificate.certified and certificate.proof == "branch-and-bound"


@pytest.mark.quick
def test_bad_arguments():
    problem = case_problem("three_users_0")
    with pytest.raises(ValueError, match="tolerance is 0"):
        jsr.certify(problem, tolerance=0)
    with pytest.raises(ValueError, match="relative_tolerance is -1"):
        jsr.certify(problem, relative_tolerance=-1)
    with pytest.raises(ValueError, match="max_seconds is nan"):
        jsr.certify(problem, max_seconds=float("nan"))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(jsr.certify)(problem)


@pytest.mark.quick
def test_a_tolerance_below_rounding_ends_at_once():
    certificate = jsr.certify(jsr.from_gains(**published("four_links")), tolerance=1e-16)
    assert not certificate.certified and certificate.stopped_by == "rounding"
    assert 0 < certificate.gap < 1e-10


@pytest.mark.parametrize("p_max", [1e300, 1e308])
@pytest.mark.parametrize(("leak", "weights"), [(0, [1, 0]), (0, [1, 1]), (1e9, [1, 1])])
def test_a_huge_p_max_stands_for_no_limit(p_max, leak, weights):
    fields = {"coupling": [[leak, 0.5], [0.5, leak]], "noise": 1e-10, "weights": weights}
    problem = jsr.make_problem(**fields, p_max=p_max, total_power=2)
    best = brute_force(jsr.make_problem(**fields, total_power=2))
    certificate = jsr.certify(problem, 0, relative_tolerance=1e-6)
    assert certificate.certified and best <= certificate.upper_bound <= best * (1 + 1e-5)
    assert best <= jsr.upper_bound(problem) < np.inf


@pytest.mark.parametrize(
    ("noise", "p_max", "message"),
    [
        (1e154, 1e155, r"p_max\[0\] is 1e\+155"),
        (1e-156, 1e-155, r"p_max\[0\] is 1e-155"),
        ([[1, 1], [1, 1e-200]], 1, r"noise\[1, 1\] is 1e-200"),
        (1e-90, 1e20, "received power over noise"),
    ],
)
def test_scales_at_which_products_overflow_are_refused(noise, p_max, message):
    with pytest.raises(ValueError, match=message):
        jsr.certify(jsr.make_problem([[0, 0.5], [0.5, 0]], noise, p_max=p_max))
