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
from jaxsumrate.certificates import pool, stacks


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
    monkeypatch.setattr(stacks, "BATCH_VALUES", 32 * 9)  # two batches, the last not full
    assert_proves(jsr.certify(drops[0], 1e-5, start=start), *drops, 1e-5)


@pytest.mark.parametrize(("name", "value"), [("MAX_BOXES", 10), ("DEPTH", 2)])
def test_drops_that_the_pool_gives_up_on_go_on_alone(drops, name, value, monkeypatch):
    monkeypatch.setattr(stacks, "BATCH_VALUES", 32 * 9)
    monkeypatch.setattr(pool, name, value)
    run, bounds = jax.jit(lambda *given, run=pool.run.__wrapped__: run(*given)), []
    monkeypatch.setattr(pool, "run", lambda *given: bounds.append(run(*given)) or bounds[-1])
    assert_proves(jsr.certify(drops[0], 1e-5, start=0), *drops, 1e-5)
    left = bounds[0][1] - drops[1][:32]
    assert left.min() >= 0 and np.sum(left > 1e-3) > 3


def test_batch_axes_and_a_relative_tolerance(drops):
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
