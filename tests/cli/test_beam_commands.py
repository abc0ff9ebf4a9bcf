import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jaxsumrate as jsr
from jaxsumrate.files.downlinks import read_downlink

CHANNELS = np.random.default_rng(0).normal(size=(2, 3, 2, 2)) @ [1, 1j]
NOISE, WEIGHTS = np.array([0.1, 0.2, 0.4]), np.array([1, 2, 1.5])
FLAGS = "--beams --noise 0.1,0.2,0.4 --total-power 2 --weights 1,2,1.5"
STACK = f"h.npy {FLAGS} --batch-axis first"


def rates(channels, beams):
    """Of one drop, written out."""
    heard = np.array([[abs(np.vdot(h, beam)) ** 2 for beam in beams] for h in channels])
    return np.log(heard.sum(1) + NOISE) - np.log(heard.sum(1) - heard.diagonal() + NOISE)


def sum_rates(beams):
    return [WEIGHTS @ rates(*drop) for drop in zip(CHANNELS, beams, strict=True)]


def read(path, transpose=False, axis=None, variables=(), **given):
    given = given or {"noise": 1, "total_power": 1}
    return read_downlink(path, given, dict(variables), transpose, axis)


@pytest.fixture(autouse=True)
def channels_file(run):
    np.save("h.npy", CHANNELS)


@pytest.mark.parametrize("certify", ["", "--certify"])
def test_what_is_printed_is_what_the_beams_achieve_in_the_downlink(run, certify):
    found = json.loads(run(f"solve {STACK} {certify} --json").out)
    beams = np.array(found["beams"]).astype(complex)
    np.testing.assert_allclose(found["rates"], [*map(rates, CHANNELS, beams)], atol=1e-10)
    np.testing.assert_allclose(found["powers"], (abs(beams) ** 2).sum(-1), atol=1e-12)
    np.testing.assert_allclose(np.sum(found["powers"], axis=1), 2)
    assert "[drops, users, antennas]; 2 drops, 3 users, 2 antennas" in found["convention"]
    if certify:
        gaps = found["upper_bound"] - np.array(sum_rates(beams))
        assert all(found["certified"]) and (gaps >= 0).all() and (gaps < 1.001e-4).all()


@pytest.mark.parametrize("suffix", ["json", "npz", "mat", "csv"])
def test_saved_beams_are_graded_in_another_unit_and_layout_with_a_bad_drop(run, suffix):
    stack = np.insert(CHANNELS, 1, np.nan, axis=0)
    stack[2, 0] = 0
    np.save("t.npy", stack.T)
    line = "t.npy --beams --transpose --batch-axis last --noise 20dBm --json"
    solved = run(f"solve {line} --total-power 2W --out b.{suffix}", 1)
    assert "drop 1 is left out" in solved.err and "user 0 is off in drop 2" in solved.err
    graded = json.loads(run(f"score {line} --total-power 2000mW --powers b.{suffix}", 1).out)
    assert graded["status"] == ["feasible", "invalid", "feasible"]
    assert graded["sum_rate"][::2] == pytest.approx(json.loads(solved.out)["sum_rate"][::2])
    assert graded["load"][::2] == pytest.approx([1, 1])


def test_own_beams_are_graded_from_python_and_from_a_file(run):
    beams = CHANNELS * np.sqrt([[[1.0]], [[2.1]]] / (abs(CHANNELS) ** 2).sum((1, 2), keepdims=True))
    uplink = jsr.models.dual_uplink(CHANNELS, NOISE, total_power=2, weights=WEIGHTS)
    np.save("w.npy", beams)
    printed = json.loads(run(f"score {STACK} --powers w.npy --json", 1).out)
    for grade in (printed, jsr.score(uplink, beams)._asdict()):
        assert list(grade["status"]) == ["feasible", "above a limit"]
        np.testing.assert_allclose(grade["sum_rate"], sum_rates(beams))
        np.testing.assert_allclose(grade["load"], [0.5, 1.05])
    with pytest.raises(ValueError, match="a row for each user"):
        jsr.score(uplink, beams.swapaxes(1, 2))
    np.save("w.npy", beams.swapaxes(1, 2))
    assert "2 users and 3 antennas, but" in run(f"score {STACK} --powers w.npy", 2).err


def test_powers_of_a_general_problem_are_graded_by_its_own_functions():
    uplink = jsr.models.dual_uplink(CHANNELS, 1, total_power=2)
    grade = jsr.score(uplink, [[2, 0, 0], [0, 3, 0]])
    alone = np.log1p([2, 3] * (abs(CHANNELS[[0, 1], [0, 1]]) ** 2).sum(-1))
    np.testing.assert_allclose(grade.sum_rate, alone)
    assert list(grade.status) == ["feasible", "above a limit"]
    one = jax.tree.map(lambda leaf: leaf[0], uplink)
    assert jsr.score(one, [1, -1, 0], max_seconds=0).status == "a negative power"


def test_every_format_and_layout_gives_the_same_channels():
    text = [[str(x) for x in row] for row in CHANNELS[0]]
    Path("h.json").write_text(json.dumps({"channels": text, "noise": "1mW", "total_power": "1W"}))
    Path("h.csv").write_text(
        "".join(f"{n},{a},{b}\n" for n, (a, b) in zip("abc", text, strict=True))
    )
    scipy.io.savemat("h.mat", {"H": CHANNELS.transpose(1, 2, 0), "sigma2": NOISE, "K": 3})
    with_units = read("h.json", weights=1)
    assert (with_units.power_unit, with_units.problem.noise[0, 0]) == ("W", 1e-3)
    for network in (with_units, read("h.csv")):
        np.testing.assert_array_equal(network.problem.channels, CHANNELS[:1])
    assert read("h.csv").labels == [*"abc"]
    from_matlab = read("h.mat", axis=-1, total_power=1).problem
    np.testing.assert_array_equal(from_matlab.channels, CHANNELS)
    np.testing.assert_array_equal(from_matlab.noise, [NOISE, NOISE])


def test_what_could_be_misread_is_refused(run):
    assert "--batch-axis last for [users, antennas, drops]" in run(f"solve h.npy {FLAGS}", 2).err
    for flag in ("--p-max 1", "--db", "--on-off", "--min-rate 0", "--method hsd", "--users 0"):
        error = run(f"solve {STACK} {flag}", 2).err
        assert "--beams takes no" in error and flag.split()[0] in error
    np.savez("limited.npz", H=CHANNELS[0], Pmax=3)
    with pytest.raises(ValueError, match="--var total_power=Pmax"):
        read("limited.npz")
    assert read("limited.npz", variables={"total_power": "Pmax"}, noise=1).problem.total_power == 3
    Path("counts.csv").write_text("1,2\n0.5,0.3\n0.2,0.7\n")
    with pytest.raises(ValueError, match="could be labels or values"):
        read("counts.csv")
