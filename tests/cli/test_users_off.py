"""Users with no direct gain, or no power."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsumrate as jsr

G = np.array([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]])
BLOCKED = G * [[1, 1, 1], [1, 0, 1], [1, 1, 1]]
WITHOUT = jsr.from_gains(G[::2, ::2], 0.01, p_max=1)
BEST = 4.510860


@pytest.fixture
def result(run):
    np.savez("blocked.npz", gains=BLOCKED, noise=0.01, p_max=1, labels=["a", "b", "c"])

    def result(line, code=0):
        return json.loads(run(f"{line} --json", code).out, parse_constant=pytest.fail)

    return result


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"gains": BLOCKED, "p_max": 1}, "no direct gain"),
        ({"gains": G, "p_max": [1, 0, 1]}, "no power"),
        ({"gains": BLOCKED, "total_power": 1}, "no direct gain"),
        ({"bk": np.diag(BLOCKED), "ck": (G - np.diag(np.diag(G))).T, "p_max": 1}, "no direct gain"),
    ],
)
def test_the_command_says_who_is_off_and_why(run, fields, reason):
    np.savez("a.npz", noise=0.01, **fields)
    printed = run("solve a.npz --json")
    assert printed.err == f"jaxsumrate: user 1 is off: {reason}\n"
    found = json.loads(printed.out)
    assert found["off"] == ["", reason, ""] and found["powers"][1] == 0
    assert_allclose(found["sum_rate"], BEST, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "solver"),
    [
        ("--certify", jsr.solve),
        ("--method wmmse", lambda problem: jsr.solve(problem, method="wmmse")),
        ("--fairness max-min", jsr.max_min),
    ],
)
def test_the_others_are_served_as_if_alone(result, flags, solver):
    found = result(f"solve blocked.npz {flags} --plot a.svg")
    assert_allclose(found["rates"], np.insert(solver(WITHOUT).rates, 1, 0), atol=1e-6)


def test_a_minimum_rate_cannot_be_met(run, result):
    assert "a user who is off has a target" in run("solve blocked.npz --min-rate 0.1", code=1).err


@pytest.mark.parametrize("suffix", ["csv", "mat"])
def test_a_padded_stack_and_its_saved_result(run, result, suffix):
    padded = G * np.outer([1, 0, 1], [1, 0, 1])
    np.savez("stack.npz", gains=[0 * G, G, padded, BLOCKED], noise=0.01, p_max=1)
    printed = run(f"solve stack.npz --out best.{suffix}", code=1)
    assert "drop 0 is left out" in printed.err and "no user has a direct gain" in printed.err
    assert "user 1 is off in drop 2: no direct gain; so are users in 1 more" in printed.err
    graded = result(f"score stack.npz --powers best.{suffix}", code=1)
    assert_allclose(graded["sum_rate"][1:], [7.017506, BEST, BEST], atol=1e-6)
    assert graded["feasible"] == [False, True, True, True]


def test_power_for_a_user_who_is_off_is_wasted_or_above_the_limit(result):
    np.save("on.npy", [True, True, True])
    graded = result("score blocked.npz --powers on.npy")
    assert_allclose(graded["sum_rate"], np.log1p(0.9 / 0.33) + np.log1p(0.5 / 0.71))
    np.save("ones.npy", np.ones(3))
    graded = result("score blocked.npz --p-max 1,0,1 --powers ones.npy", code=1)
    assert graded["status"] == "above a limit"


def test_convexity_is_that_of_the_others(result):
    np.savez("without.npz", gains=G[::2, ::2], noise=0.01, p_max=1)
    blocked, without = (result(f"convexity {x}.npz --pairs 50") for x in ("blocked", "without"))
    assert blocked == without
