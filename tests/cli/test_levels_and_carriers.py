import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import published, sum_rates

import jaxsumrate as jsr
from jaxsumrate.cli import arguments

PROBLEM = jsr.from_gains(**published("four_links"))
FULL = np.asarray(PROBLEM.p_max)
SCHEDULES = np.array(list(itertools.product([False, True], repeat=4)))
BEST_SCHEDULE = sum_rates(PROBLEM, SCHEDULES * FULL).max()
GAINS = np.array(
    [
        [[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]],
        [[0.5, 0.15, 0.8], [0.2, 0.35, 0.02], [0.3, 0.01, 1.8]],
    ]
)
CARRIERS = jsr.from_carriers(GAINS, 0.01, p_max=1)
OFDM = "--carriers ofdm.npy --noise 0.01 --p-max 1"


def carrier_rates(powers):
    signal = np.einsum("cii->ci", GAINS) * powers
    return np.log1p(signal / (np.einsum("cij,cj->ci", GAINS, powers) - signal + 0.01))


@pytest.fixture
def result(run):
    np.save("ofdm.npy", np.moveaxis(GAINS, 0, -1))
    return lambda line, code=0: json.loads(run(f"{line} --json", code).out)


def test_on_off_is_proved_exactly(run, result):
    found = result("solve net.json --on-off --certify --bits")
    assert_allclose([found["sum_rate"], found["upper_bound"]], BEST_SCHEDULE / np.log(2), 1e-9)
    assert found["levels"] == found["settings"]["levels"] == [0, 1]
    printed = run("solve net.json --levels 1,0 --certify --tolerance 50% --out a.json").out
    assert "no feasible schedules do better" in printed and "KKT" not in printed
    assert json.loads(Path("a.json").read_text())["settings"]["relative_tolerance"] == 0.5


def test_levels_without_a_proof_and_out_of_reach(run, result):
    assert result("solve net.json --on-off --min-rate 0")["sum_rate"] == pytest.approx(
        BEST_SCHEDULE
    )
    printed = run("solve net.json --on-off --min-rate 9", code=1)
    assert all("no choice of levels" in text and "target" not in text for text in printed)


def test_fplinq(run):
    printed = run("solve net.json --method fplinq --out a.npz --plot a.png").out
    assert_array_equal(np.load("a.npz")["powers"], jsr.fplinq(PROBLEM).solution.powers)
    assert "the last step switched 0 %" in printed and "KKT" not in printed


def test_ordinary_results_know_nothing_of_all_this(run, result):
    assert "(KKT residual" in run("solve net.json --certify").out
    found = result("solve net.json --certify")
    assert not {"levels", "carriers", "continuous"} & {*found, *found["settings"]}


def test_the_command_grades_a_schedule_against_the_best_schedule(run, result):
    np.save("on.npy", SCHEDULES[5])
    assert "against the best on/off schedule" in run("score net.json --powers on.npy").out
    found = result("score net.json --powers on.npy")
    assert_allclose([found["best"], found["upper_bound"]], BEST_SCHEDULE, rtol=1e-9)
    assert result("score net.json --powers on.npy --continuous")["best"] > 1.01 * BEST_SCHEDULE
    np.save("dim.npy", FULL * [0, 1, 1e-7, 0])
    assert result("score net.json --powers dim.npy --on-off", 1)["status"] == "off the levels"


def test_score_says_what_it_grades_a_schedule_against():
    grade = jsr.score(PROBLEM, SCHEDULES[5])
    assert_allclose([grade.best, grade.upper_bound], BEST_SCHEDULE, rtol=1e-9)
    assert "on/off schedule" in repr(grade)
    assert "schedule" in jsr.plots.draw(grade).get_suptitle()
    any_powers = jsr.certify(PROBLEM)
    for other in ({"continuous": True}, {"certificate": any_powers}):
        grade = jsr.score(PROBLEM, SCHEDULES[5], **other)
        assert grade.best > 1.01 * BEST_SCHEDULE and "schedule" not in repr(grade)
    with pytest.raises(ValueError, match="not for these levels"):
        jsr.score(PROBLEM, FULL, any_powers, levels=[0, 1])


def test_carriers_come_back_by_carrier_and_user(run, result):
    printed = run(f"solve {OFDM} --certify --out a.csv --plot a.png").out
    assert "13.46574" in printed and "2 carriers along the last axis" in printed
    table = pd.read_csv("a.csv").pivot(index="carrier", columns="user")
    powers, rates = table["power"].to_numpy(), table["rate"].to_numpy()
    assert_allclose(rates, carrier_rates(powers), atol=1e-12)
    totals = [[float(row.split()[n]) for n in (1, -1)] for row in printed.splitlines()[1:4]]
    assert_allclose(totals, np.c_[powers.sum(axis=0), rates.sum(axis=0)], rtol=1e-5)


@pytest.mark.parametrize("suffix", ["csv", "json", "npz", "mat"])
@pytest.mark.parametrize("stacked", [False, True])
def test_saved_carriers_are_graded_again(run, result, suffix, stacked):
    if stacked:  # as many drops as users, one of them bad
        np.save("ofdm.npy", np.stack([GAINS, np.nan * GAINS, 2 * GAINS]).T.swapaxes(0, 1))
    run(f"solve {OFDM} --certify --tolerance 1% --out a.{suffix}", stacked)
    shares = result(f"score {OFDM} --tolerance 1% --powers a.{suffix}", stacked)["share_of_best"]
    assert shares == pytest.approx([1, None, 1] if stacked else 1)


def test_not_found_is_told_from_infeasible(run, result):
    printed = run(f"solve {OFDM} --min-rate 20", code=1)
    assert all("cannot be met" in text for text in printed) and "infeasible" in printed.out
    printed = run(f"solve {OFDM} --min-rate 6", code=1)
    assert all("there may be some" in text for text in printed) and "not_found" in printed.out
    assert "converge" not in printed.err


def test_score_counts_sums_over_the_carriers():
    proved = jsr.certify(CARRIERS, relative_tolerance=0.01)
    assert repr(proved).startswith("Certificate: 3 users on 2 carriers")
    powers = np.array([[0.5, 0.9, 0], [0.5, 0, 0.7]])
    sums = carrier_rates(powers).sum(axis=0)
    bare = proved._replace()  # so that it may serve for other minimum rates
    grade = jsr.score(CARRIERS, powers, bare, min_rates=0.99 * sums)
    assert grade.feasible and grade.share_of_best == pytest.approx(sums.sum() / 13.465745)
    assert jsr.score(CARRIERS, powers, bare, min_rates=1.01 * sums).status.startswith("below")
    assert jsr.score(CARRIERS, 1.5 * powers, proved).load == pytest.approx(1.5)
    with pytest.raises(ValueError, match="each carrier"):
        jsr.score(CARRIERS, powers > 0, proved)

    missed = proved._replace(solution=proved.solution._replace(status=jsr.Status.NOT_FOUND))
    assert jsr.score(CARRIERS, powers, missed).share_of_best == 1
    assert "there may be some" in repr(jsr.score(CARRIERS, 2 * powers, missed))
    both = jax.tree.map(lambda *fields: np.stack(fields), proved, missed)
    assert jsr.report.table(both).splitlines()[2].split()[2:5] == ["not_found", "-", "-"]


def test_many_carriers_stay_readable():
    powers = np.random.default_rng(0).uniform(size=(1024, 8))
    solution = jsr.Solution(powers, powers, powers, *map(np.array, (1.0, 0, 0.0)))
    lines = jsr.report.table(solution).splitlines()
    assert len(lines) < 50 and "... and 1020 more carriers" in lines
    assert_array_equal(jsr.plots.draw(solution).axes[0].images[0].get_array(), powers.T)
    stack = jax.tree.map(lambda field: np.stack([field, 0 * field]), solution)
    assert repr(stack).startswith("Solution: 2 drops of 8 users on 1024 carriers")
    columns = jsr.report.columns(stack)
    places = columns["drop"], columns["carrier"], list(columns["user"])
    assert_array_equal(columns["power"], stack.powers[places])


@pytest.mark.parametrize(
    ("words", "end"),
    [
        ("--carriers a", None),
        ("--carriers last a", "last"),
        ("a --carr -1", "-1"),
        ("--carriers=0 a", "0"),
    ],
)
def test_carriers_may_name_their_end(words, end, capsys):
    options = arguments.parse(["solve", *words.split()])
    assert (options.file, options.carriers, options.batch_axis) == ("a", True, end)
    with pytest.raises(SystemExit):
        arguments.parse(["convexity", *words.split()])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("net.json --levels -0.5,1", "levels[0] is -0.5: it must not be negative"),
        ("net.json --levels 0,2", "above 1"),
        ("net.json --levels=", "levels is empty"),
        ("net.json --levels 10", "is one number"),
        ("net.json --on-off --fairness 1", "--fairness 0"),
        ("net.json --on-off --method wmmse", "--method auto"),
        ("net.json --method fplinq --min-rate 1", "FPLinQ takes no minimum rates"),
        (f"{OFDM} --on-off", "--carriers takes no power levels"),
        (f"{OFDM} --max-rate 1", "--carriers takes no maximum rates"),
        (f"{OFDM} --fairness max-min", "--carriers takes no fairness rule"),
        (f"{OFDM} --method fplinq", "--carriers needs --method auto"),
    ],
)
def test_what_does_not_go_together_gets_one_line(run, result, line, message):
    assert message in run(f"solve {line}", code=2).err
