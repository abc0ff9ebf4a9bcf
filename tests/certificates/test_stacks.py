import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    assert_feasible,
    brute_force,
    paper_drops,
    pick,
    random_problem,
    stack,
    sum_rates,
)

import jaxsumrate as jsr
from jaxsumrate.certificates import incumbents, pile, power_search, search


@pytest.fixture(scope="module")
def drops():
    """The drops, and for each a sum rate that is within 1e-7 of its optimum."""
    rng = np.random.default_rng(0)
    problems = [random_problem(rng, 3, 3, decades=rng.choice([2, 12])) for _ in range(60)]
    best = [max(brute_force(p, 11), jsr.certify(p, 1e-7).solution.sum_rate) for p in problems]
    return stack(problems), np.array(best)


def assert_proves(certificate, problems, best, tolerance):
    assert certificate.certified.all() and set(certificate.stopped_by) == {None}
    assert np.all(best <= certificate.upper_bound) and np.all(certificate.gap <= tolerance)
    for drop, powers in enumerate(certificate.solution.powers):
        assert_feasible(pick(problems, drop), powers)
        reached = sum_rates(pick(problems, drop), powers)
        assert_allclose(certificate.solution.sum_rate[drop], reached, rtol=1e-12)


@pytest.mark.parametrize("start", [None, 0])
def test_a_stack_proves_what_its_drops_do_alone(drops, start, monkeypatch):
    monkeypatch.setattr(incumbents, "MAX_BATCH", 32)  # two batches, the last not full
    assert_proves(jsr.certify(drops[0], 1e-5, start=start), *drops, 1e-5)


def test_drops_that_the_pool_gives_up_on_go_on_alone(drops, monkeypatch):
    monkeypatch.setattr(incumbents, "MAX_BATCH", 32)
    monkeypatch.setattr(search, "MAX_POOLED_BOXES", 10)
    monkeypatch.setattr(search, "BATCHES_PER_CALL", 1)
    steps = []

    def together(*given):
        steps.append(power_search.METHOD.together(*given))
        return steps[-1]

    methods = [power_search.METHOD._replace(together=together)]
    assert_proves(jsr.certify(drops[0], 1e-5, start=0, methods=methods), *drops, 1e-5)
    left = steps[0].bound - drops[1][:32]
    assert left.min() >= 0 and np.sum(left > 1e-3) > 3


def test_a_pile_that_fills_up_keeps_a_true_bound(drops, monkeypatch):
    monkeypatch.setattr(incumbents, "MAX_BATCH", 32)
    monkeypatch.setattr(pile, "MAX_BYTES", 0)
    monkeypatch.setattr(search, "BATCHES_PER_CALL", 1)
    pooled = power_search.METHOD._replace(applies=lambda _: False)
    found = jsr.certify(drops[0], 1e-5, start=0, methods=[pooled])
    assert np.all(found.upper_bound >= drops[1]) and not found.certified.all()


def test_minimum_rates_in_a_stack_of_which_some_are_infeasible(drops):
    problems = pick(drops[0], slice(12))
    minimum = jax.vmap(jsr.max_min)(problems).rates * np.tile([0.5, 0.9, 1.1], 4)[:, None]
    found = jsr.certify(problems, min_rates=minimum)
    assert list(found.stopped_by) == [None, None, "infeasible"] * 4
    for drop in np.flatnonzero(found.certified):
        alone = jsr.certify(pick(problems, drop), 1e-7, min_rates=minimum[drop])
        assert alone.solution.sum_rate <= found.upper_bound[drop] <= alone.upper_bound + 1e-4
        assert np.all(found.solution.rates[drop] >= minimum[drop] * (1 - 1e-9))


def test_one_drop_and_stacks_of_any_size_share_their_programs():
    gains = np.random.default_rng(0).exponential(size=(7, 10, 10))
    problems, seen = jax.device_get(jsr.from_gains(gains, 0.01, p_max=1)), []
    jsr.certify(problems, 0.01)
    for part in (0, slice(2), slice(5)):
        assert np.all(jsr.certify(pick(problems, part), 0.01, progress=seen.append).certified)
    assert seen and "compiling" not in {now.activity for now in seen}


def test_batch_axes_and_a_relative_tolerance(drops, monkeypatch):
    monkeypatch.setattr(incumbents, "MAX_BATCH", 32)  # as above, to share what is compiled
    problems, best = jax.tree.map(lambda x: x[:30].reshape(5, 6, *x.shape[1:]), drops)
    certificate = jsr.certify(problems, 0, relative_tolerance=0.01)
    assert certificate.solution.powers.shape == (5, 6, 3) and certificate.proof.shape == (5, 6)
    assert certificate.certified.all() and np.all(best <= certificate.upper_bound)
    assert 0.009 < certificate.relative_gap.max() <= 0.01


def test_bad_stacks(drops):
    problems = pick(drops[0], slice(30))
    with pytest.raises(ValueError, match=r"start must have shape \(3,\) or \(30, 3\)"):
        jsr.certify(problems, start=np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"each field for each drop.* noise \(3,\)"):
        jsr.certify(problems._replace(noise=np.ones(3)))
    noise = np.where(np.arange(30)[:, None] == 7, np.nan, problems.noise)
    with pytest.raises(ValueError, match=r"noise\[7, 0\] is nan"):
        jsr.certify(problems._replace(noise=noise))


def test_a_relative_tolerance_follows_the_incumbent():
    found = jsr.certify(paper_drops(30), 0, relative_tolerance=0.01, start=0)
    assert found.certified.all() and found.boxes.mean() < 100
