import csv
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose
from support import LITERATURE, published, sum_rates

import jaxsumrate as jsr

FOUR_LINKS = published("four_links")
PROBLEM = jsr.from_gains(**FOUR_LINKS)
FULL = np.array(FOUR_LINKS["p_max"])
BEST = LITERATURE["four_links"]["sum_rate_bits"] * np.log(2)


@pytest.fixture
def score(run):
    def score(line, code=0):
        return json.loads(run(f"score {line} --json", code).out, parse_constant=pytest.fail)

    return score


@pytest.fixture
def stack(run):
    """Four copies of the published network, as MATLAB would hold them."""
    gains = np.repeat(np.array(FOUR_LINKS["gains"])[..., None], 4, axis=2)
    scipy.io.savemat("stack.mat", FOUR_LINKS | {"gains": gains})
    return "stack.mat --batch-axis last"


@pytest.mark.quick
def test_one_network(run, score):
    np.savetxt("full.txt", FULL)
    result = score("net.json --powers full.txt")
    assert result["feasible"] and BEST <= result["upper_bound"] <= 1.001 * BEST
    assert_allclose(result["sum_rate"], sum_rates(PROBLEM, FULL))
    assert_allclose(result["share_of_best"], result["sum_rate"] / BEST)
    assert_allclose(result["share_of_bound"], result["sum_rate"] / result["upper_bound"])
    line = f"share of the best found: {100 * result['share_of_best']:.2f} % of 4.65599 bits"
    assert line in run("score net.json --powers full.txt --bits").out


def test_a_stack_is_summed_up_over_its_feasible_drops(run, stack, tmp_path):
    powers = FULL * [[1, 1, 1, 1], [0, 1, 0, 0], [0, 3, 3, 0], [-1, 1, 1, 1]]
    np.save("powers.npy", powers.T)
    printed = run(f"score {stack} --powers powers.npy --out grades.csv --plot grades.png", code=1)
    assert "not feasible in 2 of 4 drops" in printed.err and "used to 300 %" in printed.out
    shares = 100 * sum_rates(PROBLEM, powers[:2]) / BEST
    line = next(line for line in printed.out.splitlines() if "best found" in line)
    assert (
        line.split()[3:] == f"{shares.mean():.2f} % {shares.min():.2f} % {shares.argmin()}".split()
    )
    statuses = [
        row["status"] for row in csv.DictReader((tmp_path / "grades.csv").read_text().splitlines())
    ]
    assert statuses == ["feasible", "feasible", "above a limit", "a negative power"]


@pytest.mark.parametrize("suffix", ["csv", "mat", "json"])
def test_what_solve_saves_is_graded_in_its_own_unit(run, score, stack, suffix):
    run(f"solve {stack} --noise 0.1mW --p-max 0.7W,0.8W,0.9W,1W --out best.{suffix}")
    result = score(f"{stack} --noise 0.1mW --p-max 700mW,800mW,900mW,1W --powers best.{suffix}")
    assert_allclose(result["share_of_best"], [1] * 4)


def test_budgets_rate_limits_and_float32(score):
    np.save("rounded.npy", FULL * [1 + 1e-7, -1e-12, 0, 0])
    assert score("net.json --powers rounded.npy")["feasible"]
    np.save("full.npy", FULL.astype(np.float32))
    assert score("net.json --powers full.npy")["feasible"]
    assert_allclose(score("net.json --powers full.npy --total-power 1.7", code=1)["load"], 2)
    unmet = score("net.json --powers full.npy --min-rate 50 --max-rate inf", code=1)
    assert (unmet["status"], unmet["best"]) == ("below a minimum rate", None)
    capped = score("net.json --powers full.npy --min-rate 0 --max-rate 0.01")
    assert_allclose([capped["sum_rate"], capped["share_of_best"]], [0.01, 1], rtol=1e-6)


@pytest.mark.parametrize("limit", [10, 0.1])
@pytest.mark.parametrize("name", ["on.npy", "on.mat", "on.xlsx"])
def test_true_is_full_power(score, name, limit):
    schedule = np.array([True, True, False, True])
    np.save("on.npy", schedule)
    scipy.io.savemat("on.mat", {"x": schedule})
    pd.Series(schedule).to_excel("on.xlsx")
    result = score(f"net.json --p-max {limit} --powers {name}")
    assert_allclose([result["sum_rate"], result["load"]], [sum_rates(PROBLEM, limit * schedule), 1])


@pytest.mark.parametrize("suffix", ["csv", "json", "npz", "mat"])
def test_any_labels_come_back_from_our_own_result(run, score, tmp_path, suffix):
    labels = ["+30", "-15", "\x1b[1m\nW", "'=4"]
    (tmp_path / "a.json").write_text(json.dumps(FOUR_LINKS | {"labels": labels}))
    run(f"solve a.json --out best.{suffix}")
    assert_allclose(score(f"a.json --powers best.{suffix}")["share_of_best"], 1)


def test_a_data_set_with_its_labels_and_a_bad_sample(score):
    amplitudes = np.sqrt(FOUR_LINKS["gains"]).reshape(16, 1) * [1, np.nan, 1]
    scipy.io.savemat("set.mat", {"X": amplitudes, "Y": FULL[:, None] * [1, np.nan, 0]})
    flags = "--users 4 --amplitude --noise 1e-4 --p-max 1 --weights 1/6,1/6,1/3,1/3"
    result = score(f"set.mat {flags} --powers set.mat", code=1)
    assert result["status"] == ["feasible", "invalid", "feasible"]
    assert_allclose(result["sum_rate"][::2], [sum_rates(PROBLEM, FULL), 0])


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("1,1,1\n", "", "it must be 1 x 4 or 4 x 1, but rows 1 to 1"),
        ('{"powers": [1, 1, 1]}', "", "shape (3,), which does not fit 4 users"),
        ('{"powers": [1, null, 1, 1]}', "", "powers[0, 1] is nan"),
        ('{"a": [1, 1, 1, 1], "b": [0, 0, 0, 0]}', "", "--var powers=NAME"),
        ('{"a": [1, 1, 1, 1]}', "--var powers=b", "there is no variable 'b'"),
        ('{"powers": ["1W", "1W", "1W", "1W"]}', "", "limits have no unit"),
        ("1,1,1,1\n", "--fairness 1", "--fairness 0"),
        ("1,1,1,1\n", "--out powers.csv", "never overwritten"),
    ],
)
def test_bad_powers_get_one_line(run, tmp_path, content, flags, message):
    (tmp_path / "powers.csv").write_text(content)
    assert message in run(f"score net.json --powers powers.csv {flags}", code=2).err
