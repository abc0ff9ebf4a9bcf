import json

import numpy as np
import pytest

import jaxsumrate as jsr

GAINS = np.array([[1.0, 0.4, 0.3], [0.6, 0.7, 0.5], [0.2, 0.5, 0.9]])
STACK, WEIGHTS = np.array([GAINS, 0.999 * np.eye(3) + 0.001]), np.array([1, 2, 0.5])
FLAGS = "--noise 0.01mW --p-max 1mW --weights 1,2,0.5 --objective"
GRID = np.stack(np.meshgrid(*[np.r_[0, np.geomspace(1e-3, 1, 60)]] * 3), -1).reshape(-1, 3)


def sinr(powers):
    signal = np.diag(GAINS) * powers
    return signal / (powers @ GAINS.T - signal + 0.01)


VALUES = {
    "product": lambda p: np.prod(sinr(p) ** (WEIGHTS / 3.5), axis=-1),
    "efficiency --static-power 5e-4W --inefficiency 4": lambda p: (
        np.log2(1 + sinr(p)) @ WEIGHTS / (0.5 + 4 * p.sum(axis=-1))
    ),
}


@pytest.fixture(autouse=True)
def files(run):
    np.save("one.npy", GAINS)
    np.save("two.npy", STACK)
    np.save("mine.npy", np.full(3, 0.5))


@pytest.mark.parametrize("objective", VALUES, ids=lambda text: text.split()[0])
def test_answers_and_grades_agree_with_a_grid(run, objective):
    value, line = VALUES[objective], f"one.npy {FLAGS} {objective} --bits"
    proof = "--certify" * (objective != "product")
    found = json.loads(run(f"solve {line} {proof} --json --out found.csv").out)
    assert found["value"] == pytest.approx(value(np.array(found["powers"])))
    assert 1 - 1e-9 <= found["value"] / value(GRID).max() < 1.02
    assert "sum rate" not in run(f"score {line} --powers mine.npy --out grade.npz").out
    grade = np.load("grade.npz")
    assert grade["share_of_best"] == pytest.approx(value(np.full(3, 0.5)) / found["value"])
    assert 1 - 1e-9 <= grade["upper_bound"] / found["value"] < 1.002


def test_a_ragged_stack_of_mixtures_is_saved_and_graded(run):
    line = f"two.npy {FLAGS} time-share --fairness 2 --bits --json"
    found = json.loads(run(f"solve {line} --out found.csv").out)
    shares, powers = np.array(found["shares"]), np.array(found["powers"])
    assert np.count_nonzero(shares[0]) == 3 and shares[1, -1] == 0
    rates = shares[0] @ np.log2(1 + sinr(powers[0]))
    assert found["value"][0] == pytest.approx(3.5 / np.sum(WEIGHTS / rates))
    grade = json.loads(run(f"score {line} --powers found.csv").out)
    assert grade["value"] == pytest.approx(found["value"])
    assert all(0.998 < share <= 1 for share in grade["share_of_bound"])


def test_taking_turns_is_graded_by_its_mean_rates():
    problem, alone = jsr.from_gains(GAINS, 0.01, p_max=1, weights=WEIGHTS), np.eye(3)
    goal = {"objective": "time-share", "alpha": 1}
    equal = jsr.score(problem, alone, **goal)
    assert equal.value == pytest.approx(
        np.prod((np.log1p(sinr(alone)).sum(0) / 3) ** (WEIGHTS / 3.5))
    )
    # Proportional fairness gives each user its weight's share of the time.
    assert equal.share_of_best == pytest.approx(
        np.prod((3.5 / 3 / WEIGHTS) ** (WEIGHTS / 3.5)), 1e-3
    )
    assert jsr.score(problem, 2 * alone, **goal).status == "above a limit"
    with pytest.raises(ValueError, match=r"add up to 1\.5"):
        jsr.score(problem, alone, shares=[0.5] * 3, **goal)
    with pytest.raises(ValueError, match="takes no alpha"):
        jsr.score(problem, alone[0], alpha=1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("efficiency", "needs --static-power"),
        ("sum-rate --static-power 1", "is for --objective efficiency"),
        ("efficiency --static-power 0", "static_power"),
        ("product --on-off", "--on-off is for"),
        ("product --certify", "global optimum"),
        ("product --fairness 1", "no fairness rule"),
        ("product --method wmmse", "is for the sum rate"),
        ("product --carriers", "one carrier"),
        ("time-share --max-rate 1", "no maximum rates"),
        ("time-share --fairness max-min", "no max-min"),
        ("time-share --tolerance 0.1", "percent"),
    ],
)
def test_what_does_not_apply_is_refused(run, flags, cause):
    assert cause in run(f"solve one.npy {FLAGS} {flags}", 2).err
