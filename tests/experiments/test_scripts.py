"""Each script's quick run, and what its numbers must show."""

import csv
import shutil

import numpy as np
import pytest
from support import ROOT

# Runs a figure's script, and prints a line whenever one of its four methods has done a power
# iteration. The choice of the drop is not watched, since it does thousands of its own.
SPY = """
import os, runpy, sys, jax
from unittest import mock
from jaxsumrate import eigenpair
del sys.argv[0]
sys.path.insert(0, os.path.dirname(sys.argv[0]))
import convergence
def spy(matrix, original=eigenpair._power_iteration):
    pair = original(matrix)
    jax.debug.print("power iteration: {}", pair.root)
    return pair
def watched(*arguments, original=convergence.paper_traces):
    jax.clear_caches()  # or code that was traced without the spy would be used again
    with mock.patch.object(eigenpair, "_power_iteration", spy):
        return original(*arguments)
convergence.paper_traces = watched
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture
def table(script, tmp_path):
    def table(name, *options, python=None):
        script(name, "--out", tmp_path, *options, python=python)
        assert {path.suffix for path in tmp_path.glob(f"{name}.*")} == {".csv", ".pdf", ".png"}
        header, *rows = csv.reader((tmp_path / f"{name}.csv").read_text().splitlines())
        return dict(zip(header, np.array(rows).T, strict=True))

    return table


@pytest.mark.parametrize("name", ["figure1", "figure2"])
def test_figures_call_the_power_iteration_and_start_like_the_committed_ones(table, name, capfd):
    with (ROOT / "paper_figures" / f"{name}.csv").open() as file:
        committed = list(csv.DictReader(file))[:30]
    for column, values in table(name, python=["-c", SPY]).items():
        expected = [float(row[column]) for row in committed]
        np.testing.assert_allclose(values.astype(float), expected, rtol=1e-8)
    # Each of the four methods needs a spectral radius for each of its iterates.
    assert capfd.readouterr().out.count("power iteration") >= 4 * len(committed)


def test_redrawing_measures_nothing(table, tmp_path):
    committed = ROOT / "paper_figures" / "cell_free.csv"
    shutil.copy(committed, tmp_path)
    table("cell_free", "--redraw", python=[])
    assert (tmp_path / "cell_free.csv").read_bytes() == committed.read_bytes()


def test_convexity_table(table):
    columns = table("convexity_table")
    assert set(columns["reading"]) == {"random, plain", "random, correlated"}
    for percents in columns["percent"].astype(float).reshape(2, -1):
        share = dict(zip(columns["condition"], percents, strict=False))
        assert share["inverse-Z"] <= min(share["region convex"], share["SINR test"])
        assert share["SINR test"] < share["rate test"]


def test_step_size_sweep(table):
    shortfall = table("step_size_sweep")["median shortfall"].astype(float)
    assert 0 < shortfall.min() < 1e-3 < shortfall.max() < 1


def test_optimality(table):
    columns = table("optimality")
    assert columns["solve: relative gap"].astype(float).max() < 1e-8
    assert columns["WMMSE, start (b): relative gap"].astype(float).min() > 1e-3


def test_proved_gap(table, tmp_path, capfd):
    # No run would find these gaps, so they show that the earlier points are kept.
    earlier = ["network,users,drop,gap (%)", *(f"cellular,8,{drop},12345" for drop in range(3))]
    (tmp_path / "proved_gap.csv").write_text("\n".join(earlier))
    columns = table("proved_gap", "--resume")
    names, gaps = columns["network"], columns["gap (%)"].astype(float)
    assert gaps[names == "cellular"].tolist() == [12345] * 3
    assert "| cellular | 12345 % | not run | not run |" in capfd.readouterr().out
    assert np.all(columns["seconds"][names == "device-to-device links"].astype(float) > 0)
    assert 0 < np.median(gaps[np.char.count(names, "book") > 0]) < 1
    for name in ("Gaussian interference channel", "device-to-device links"):
        loose, tight = gaps[names == name], gaps[names == f"{name}, by certify"]
        assert 0 <= tight.min() <= tight.max() <= 1 < np.median(loose)


def test_fairness(table):
    columns = table("fairness")
    weakest, total = (columns[name].astype(float) for name in ("weakest rate", "sum rate"))
    for rule in ("alpha", "minimum rate"):
        own = columns["rule"] == rule
        assert np.all(np.diff(total[own]) < 1e-9) and weakest[own][-1] > 1.2 * weakest[own][0]


def test_cell_free(table):
    columns = table("cell_free")
    rules = ("full or equal power", "max-min", "proportional fairness", "sum rate")
    rates = np.array([columns[rule].astype(float).reshape(4, -1) for rule in rules])
    for best, utility in enumerate([rates.min(2), np.log(rates).sum(2), rates.sum(2)], 1):
        assert np.all(utility[best] >= utility.max(axis=0) - 1e-7)
    assert np.all(columns["proved gap (%)"].astype(float) >= 0)


def test_scenarios(table, capfd):
    columns = table("scenarios")
    rates = np.array([columns[x] for x in ("full power", "WMMSE", "solve", "proved bound")], float)
    assert np.all(np.diff(rates[:3], axis=0) > -1e-8)
    proved, rest = np.split(rates[3] / rates[2], [6])
    assert np.all((proved >= 1) & (proved < 1.002)) and len(rest) == 2 and np.isnan(rest).all()
    assert "| 0.1 % | 6 of 6 |" in capfd.readouterr().out


def test_scheduling(table):
    _, *rates = (column.astype(float) for column in table("scheduling").values())
    *schedules, best, continuous = rates
    assert np.all(schedules <= best + 1e-6) and continuous.mean() > best.mean()
    assert max(schedules[0].mean(), schedules[1].mean()) < schedules[2].mean()


def test_rate_region(table):
    columns = table("rate_region")
    weak, strong = columns["rate 2"][columns["curve"] == "optimum"].astype(float)
    assert weak > 1 and strong == 0
    plain, shared = (
        columns["rate 2"][columns["curve"] == x].astype(float) for x in ("fair", "fair in time")
    )
    assert shared[0] == pytest.approx(plain[0], rel=1e-2) and shared[1] > 1.05 * plain[1]


def test_access_point_placement(table):
    means = table("access_point_placement")["held-out mean"].astype(float)
    assert means[-1] > means[0]
