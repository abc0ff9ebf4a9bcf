"""`score` must not grade against a bound for another question, nor take shares for powers."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsumrate as jsr

# With the second user turned down, these links beat every schedule.
GAINS = np.array([[1, 0.02, 0.001], [0.001, 1, 0.002], [0.001, 0.02, 0.9]])
PROBLEM = jsr.from_gains(GAINS, noise=0.1, p_max=100.0)


def test_a_schedules_certificate_does_not_grade_other_powers():
    proved, best = jsr.certify(PROBLEM, levels=[0, 1]), jsr.solve(PROBLEM)
    assert best.sum_rate > 1.01 * proved.upper_bound
    schedule = proved.solution.powers > 0
    for kept in (proved, proved.drop(0), pickle.loads(pickle.dumps(proved))):
        for powers, keywords in [(best, {}), (schedule, {"continuous": True})]:
            with pytest.raises(ValueError, match=r"only the levels \[0.0, 1.0\]"):
                jsr.score(PROBLEM, powers, kept, **keywords)
        assert jsr.score(PROBLEM, schedule, kept).share_of_bound == pytest.approx(1)
    with pytest.raises(ValueError, match="only the levels"):
        jsr.score(PROBLEM, schedule, proved, levels=[0, 0.2, 1])


def test_a_certificate_serves_only_its_own_problem_and_rate_limits():
    drops = jsr.from_gains(GAINS, noise=np.array([[0.1], [1.0]]), p_max=100.0)
    least = np.array([[0.1] * 3, [0.2] * 3])
    proved, full = jsr.certify(drops, min_rates=least), np.full(3, 100.0)
    assert jsr.score(drops, full, proved, min_rates=least).feasible.all()
    assert jsr.score(drops.drop(1), full, proved.drop(1), min_rates=0.2).feasible
    for problem, keywords, cause in [
        (drops.drop(0), {"min_rates": 0.2}, "another problem"),
        (drops.drop(1)._replace(p_max=2 * full), {"min_rates": 0.2}, "another problem"),
        (drops.drop(1), {}, "other min_rates"),
        (drops.drop(1), {"min_rates": 0.1}, "other min_rates"),
        (drops.drop(1), {"min_rates": 0.2, "max_rates": 3}, "other max_rates"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jsr.score(problem, full, proved.drop(1), **keywords)


def test_a_certificate_is_still_a_tuple_of_six_that_pickles():
    own = jsr.general_problem(lambda p: 1 + 0 * p, lambda p: p.sum(), np.ones(2), concave=True)
    proved = jsr.certify(own, max_seconds=0)
    for copy in (pickle.loads(pickle.dumps(proved)), jax.tree.map(lambda x: x, proved)):
        _, bound, _, _, _, _ = copy
        assert type(copy) is jsr.Certificate and bound == proved.upper_bound


@pytest.mark.parametrize("values", [[1, 0, 1], [1.0, 0.0, 1.0], [0.9, 0.2, 0.7]])
def test_a_policys_raw_output_draws_a_warning(values):
    proved = jsr.certify(PROBLEM)
    with pytest.warns(UserWarning, match="multiply them by p_max"):
        jsr.score(PROBLEM, values, proved)
    assert jsr.score(PROBLEM, 100 * np.array(values), proved).feasible


def test_the_gains_over_the_noise_are_those_that_were_given():
    gains, noise = np.stack([GAINS, GAINS.T]), np.array([0.1, 2, 5])
    problems = jsr.from_gains(gains, noise, p_max=1.0, self_interference=0.1)
    assert_allclose(problems.gains_over_noise, gains / noise[:, None])
    assert_allclose(problems.drop(1).gains_over_noise, GAINS.T / noise[:, None])
    padded = np.pad(GAINS, (0, 1))
    assert_allclose(jsr.from_gains(padded, 1.0, p_max=1.0).gains_over_noise, padded)
