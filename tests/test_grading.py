"""`score` must not grade against a bound for another question, nor take shares for powers."""

import copy
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import sum_rates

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
    proved, full = jsr.certify(drops, 1e3, min_rates=least), np.full(3, 100.0)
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


def test_limits_that_limit_nothing_count_as_none():
    grade = jsr.score(PROBLEM, PROBLEM.p_max, jsr.certify(PROBLEM), min_rates=0, max_rates=np.inf)
    assert grade.certified


def test_a_problem_that_is_changed_in_place_is_another():
    problem = jax.tree.map(np.array, PROBLEM)
    proved = jsr.certify(problem)
    problem.noise[:] /= 100
    with pytest.raises(ValueError, match="another problem"):
        jsr.score(problem, problem.p_max, proved)


def test_general_problems_are_told_apart_by_their_channels_and_functions():
    channels = np.array([[1, 0.2j], [0.3, 1]])
    weak, again, strong = (
        jsr.models.dual_uplink(x * channels, 1, total_power=2) for x in (1, 1, 9)
    )
    proved = copy.deepcopy(jsr.certify(weak, max_seconds=0))
    assert jsr.score(again, np.eye(2), proved).feasible
    with pytest.raises(ValueError, match="another problem"):
        jsr.score(strong, np.eye(2), proved)

    own = [lambda p: 1 + 0 * p, lambda p: 0.1 + 0 * p]
    loud, quiet = (jsr.general_problem(f, np.sum, np.ones(2), concave=True) for f in own)
    proved = jsr.certify(loud, max_seconds=0)
    with pytest.raises(ValueError, match="another problem"):
        jsr.score(quiet, [0.5, 0.5], proved)
    for kept in (pickle.loads(pickle.dumps(proved)), jax.tree.map(lambda x: x, proved)):
        _, bound, _, _, _, _ = kept
        assert type(kept) is jsr.Certificate and bound == proved.upper_bound


@pytest.mark.parametrize("values", [[1, 0, 1], [1.0, 0.0, 1.0], [0.9, 0.2, 0.7]])
def test_a_policys_raw_output_draws_a_warning(values):
    proved = jsr.certify(PROBLEM)
    with pytest.warns(UserWarning, match="multiply them by p_max"):
        jsr.score(PROBLEM, values, proved)
    assert jsr.score(PROBLEM, 100 * np.array(values), proved).feasible


def test_low_powers_draw_no_warning_if_they_cannot_be_shares():
    small = PROBLEM._replace(p_max=PROBLEM.p_max / 200)
    assert jsr.score(small, [0.01] * 3).feasible


@pytest.mark.parametrize("shape", [(1, 3), (3, 1), (1, 3, 1)])
def test_a_row_or_a_column_is_graded_like_a_vector(shape):
    for values, powers in [([100, 20, 0], [100, 20, 0]), ([True, False, True], [100, 0, 100])]:
        grade = jsr.score(PROBLEM, np.reshape(values, shape))
        assert_allclose(grade.sum_rate, sum_rates(PROBLEM, np.array(powers)), strict=True)


def test_a_stack_takes_a_column_for_each_drop_but_no_ambiguous_one():
    noise, powers = np.array([[0.1], [1.0]]), np.array([[100.0, 20, 0], [0, 50, 100]])
    drops = jsr.from_gains(GAINS, noise, p_max=100.0)
    proved = jsr.certify(drops)
    for given, each in [(powers[..., None], powers), (powers[:1], powers[[0, 0]])]:
        expected = [sum_rates(drops.drop(i), row) for i, row in enumerate(each)]
        assert_allclose(jsr.score(drops, given, proved).sum_rate, expected)
    square = jsr.from_gains(np.stack([GAINS] * 3), 0.1, p_max=100.0)
    for problem, given in [(drops, powers.T), (drops, noise), (square, np.full((3, 1), 50.0))]:
        with pytest.raises(ValueError, match="powers must have shape"):
            jsr.score(problem, given)


def test_the_gains_over_the_noise_are_those_that_were_given():
    gains, noise = np.stack([GAINS, GAINS.T]), np.array([0.1, 2, 5])
    problems = jsr.from_gains(gains, noise, p_max=1.0, self_interference=0.1)
    assert_allclose(problems.gains_over_noise, gains / noise[:, None])
    assert_allclose(problems.drop(1).gains_over_noise, GAINS.T / noise[:, None])
    padded = np.pad(GAINS, (0, 1))
    assert_allclose(jsr.from_gains(padded, 1.0, p_max=1.0).gains_over_noise, padded)
