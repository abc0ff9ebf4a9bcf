import csv
import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from support import LITERATURE, published

import jaxsumrate as jsr
from jaxsumrate.certificates import search
from jaxsumrate.files import saving

BITS = LITERATURE["four_links"]["sum_rate_bits"]


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.quick
def test_table(run):
    lines = run("solve net.json --bits").out.splitlines()
    assert lines[0].split() == ["user", "power", "SINR", "(dB)", "rate", "(bits)"]
    assert lines[1].split() == ["0", "0", "off", "0"]
    assert lines[3].split()[:2] == ["2", "0.9"]
    assert lines[6] == "weighted sum rate: 4.65599085 bits"
    assert lines[7].startswith("status: converged")
    assert "from transmitter j to receiver i" in lines[8]


def test_json_with_units_and_a_negative_value(run):
    printed = run("solve net.json --json --noise -10dBm --p-max 0.7W,0.8W,0.9W,1W")
    result = strict_json(printed.out)
    assert (result["unit"], result["power_unit"], result["status"]) == ("nats", "W", "converged")
    assert_allclose(result["sum_rate"], BITS * np.log(2))
    assert_allclose(result["rates"], np.log1p(result["sinr"]))
    assert not printed.err


@pytest.mark.quick
def test_certify(run):
    assert (
        "certified: no feasible powers do better by more than"
        in run("solve net.json --certify").out
    )
    result = strict_json(run("solve net.json --certify --bits --tolerance 1e-6 --json").out)
    assert result["certified"] and result["proof"] == "branch-and-bound"
    assert BITS <= result["upper_bound"] <= BITS + 1e-6


def test_a_tolerance_in_per_cent(run, capsys):
    result = strict_json(run("solve net.json --certify --bits --tolerance 0.5% --json").out)
    assert result["certified"] and 0.004 < result["relative_gap"] <= 0.005
    assert_allclose(result["gap"], result["relative_gap"] * BITS)
    assert "nats (0.5 %)" in run("solve net.json --certify --tolerance 0.5%").out
    for wrong in ("0%", "half"):
        with pytest.raises(SystemExit):
            run(f"solve net.json --certify --tolerance {wrong}")
        assert wrong in capsys.readouterr().err


def test_ctrl_c_in_a_stack_keeps_every_drop(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "Pile", interrupt)
    fields = published("four_links")
    np.savez("stack.npz", **fields | {"gains": [fields["gains"], np.eye(4)]})
    result = strict_json(run("solve stack.npz --certify --bits --json", code=130).out)
    assert result["stopped_by"] == ["interrupt", ""] and result["certified"] == [False, True]
    assert result["upper_bound"][0] > result["sum_rate"][0] == pytest.approx(BITS)


def test_ctrl_c_keeps_the_solution_and_the_gap(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "Pile", interrupt)
    printed = run("solve net.json --certify --bits --json", code=130)
    result = strict_json(printed.out)
    assert not result["certified"] and result["stopped_by"] == "interrupt"
    assert_allclose(result["sum_rate"], BITS)
    assert result["upper_bound"] > BITS and "not certified" in printed.err


@pytest.mark.quick
def test_saved_files_carry_the_result_the_version_and_the_settings(run):
    readers = {
        "json": lambda path: strict_json(path.read_text()),
        "npz": lambda path: dict(np.load(path)),
        "mat": lambda path: scipy.io.loadmat(path, squeeze_me=True),
    }
    for suffix, read in readers.items():
        run(f"solve net.json --bits --out result.{suffix}")
        saved = read(Path(f"result.{suffix}"))
        assert_allclose(saved["sum_rate"], BITS)
        assert saved["format_version"] == 1 and saved["unit"] == "bits"
        settings = saved["settings"] if suffix == "json" else json.loads(str(saved["settings"]))
        assert settings["file"] == "net.json" and settings["bits"]


def test_labels_stay_text_in_a_csv(run, tmp_path):
    (tmp_path / "g.csv").write_text("=1+1,1,0.1\n@b,0.1,1\n")
    run("solve g.csv --noise 1 --p-max 2 --out result.csv")
    rows = list(csv.DictReader((tmp_path / "result.csv").read_text().splitlines()))
    assert [(row["user"], row["power"]) for row in rows] == [("'=1+1", "2.0"), ("'@b", "2.0")]
    assert rows[0]["format_version"] == "1" and json.loads(rows[0]["settings"])["noise"] == "1"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.csv", "missing.csv: No such file"),
        ("solve . --noise 1", "Is a directory"),
        ("solve net.json --out ./net.json", "is the input file"),
        ("solve net.json --out link.json", "is the input file"),
        ("solve net.json --out result.txt", "must end in"),
        ("solve net.json --plot nowhere/a.png", "folder that can be written"),
        ("solve net.json --certify --tolerance -1", "tolerance is -1"),
        ("simulate --out a.npz --users 0", "users must be a positive integer"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, line, message):
    (tmp_path / "link.json").symlink_to("net.json")
    printed = run(line, code=2)
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert json.loads((tmp_path / "net.json").read_text()) == published("four_links")


def test_control_characters_reach_no_output(run, tmp_path):
    fields = published("two_links") | {"labels": ["\x1b[1ma", "b\x00\ud800"], "x\x1b": 1}
    Path("a.json").write_text(json.dumps(fields))
    texts = [*run("solve a.json --var gains=gains --out a.csv --plot a.svg")]
    texts += [Path("a.csv").read_text(), Path("a.svg").read_text()]
    assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")
    with pytest.warns(UserWarning) as warned:
        jsr.load_problem("a.json", variables={"gains": "gains"})
    with pytest.raises(ValueError) as refusal:
        jsr.load_problem("a.json", variables={"gains": "G"})
    for text in (*texts, str(warned[0].message), str(refusal.value)):
        assert "\\x1b" in text and not {"\x1b", "\x00"} & {*text}


def test_multicell(run):
    fields = published("four_links")
    np.savez("cells.npz", **fields | {"gains": np.reshape(fields["gains"], (2, 2, 2, 2))})
    assert "--multicell" in run("solve cells.npz", code=2).err
    assert_allclose(
        strict_json(run("solve cells.npz --multicell --bits --json").out)["sum_rate"], BITS
    )


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyError), saving.atomic(tmp_path / "a") as file:
        file.write(b"half")
        raise KeyError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("flags", ["", "--certify"])
def test_one_bad_drop_does_not_stop_the_others(run, flags):
    fields = published("four_links")
    np.savez("stack.npz", **fields | {"gains": np.multiply.outer([1, np.nan, 1], fields["gains"])})
    printed = run(f"solve stack.npz --json --bits --out a.mat --plot a.png {flags}", code=1)
    result = strict_json(printed.out)
    assert result["status"] == ["converged", "invalid", "converged"]
    assert result["sum_rate"] == [pytest.approx(BITS), None, pytest.approx(BITS)]
    assert "drop 1" in printed.err and list(result["errors"]) == ["1"]
    assert "2 converged, 1 invalid" in run(f"solve stack.npz --out a.csv {flags}", code=1).out


def test_many_bad_drops_get_one_line_and_shared_values_reach_every_drop(run):
    fields = published("four_links")
    gains = np.multiply.outer(np.tile([1, np.nan], 50), fields["gains"])
    np.savez("stack.npz", **fields | {"gains": gains})
    printed = run("solve stack.npz --json --bits", code=1)
    assert printed.err.count("\n") == 1 and "49 more of the 100 drops" in printed.err
    result = strict_json(printed.out)
    assert_allclose(result["sum_rate"][::2], BITS)
    assert len(result["errors"]) == 50


def test_path_loss(run, tmp_path):
    (tmp_path / "loss.csv").write_text("70,110\n105,72\n")
    line = "solve loss.csv --noise -94dBm --p-max 100mW"
    assert "--path-loss" in run(line).err
    printed = run(f"{line} --path-loss")
    assert "sum rate: 16.35" in printed.out and "path losses" in printed.out and not printed.err


def test_plot_with_a_trace(run, tmp_path):
    run("solve net.json --method wmmse --plot a.svg")
    assert "iteration" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_solve_reads_what_simulate_writes(run, tmp_path, suffix):
    run(f"simulate --drops 3 --seed 5 --out drops.{suffix} --plot layout.png")
    result = strict_json(run(f"solve drops.{suffix} --json").out)
    third = jsr.networks.cellless(jax.random.fold_in(jax.random.key(5), 2))
    assert_allclose(result["sum_rate"][2], jsr.solve(third).sum_rate)
    assert result["power_unit"] == "mW"
    assert (tmp_path / "layout.png").read_bytes().startswith(b"\x89PNG")


def test_convexity(run):
    np.save("convex.npy", np.eye(3) + 0.01)
    np.save("dented.npy", np.ones((3, 3)))
    convex = run("convexity convex.npy --noise 0.1 --total-power 1 --self-interference 0.5").out
    assert "inverse Z-matrix (sufficient): yes" in convex and "global optimum" in convex
    dented = strict_json(run("convexity dented.npy --noise 0.01 --p-max 1 --pairs 500 --json").out)
    assert not any(dented[key] for key in ("inverse_z", "region_convex", "rate_test", "sinr_test"))


def test_help_shows_examples_without_importing_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxsumrate", "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "examples:" in done.stdout and "argparse" in imported and "jax" not in imported


def test_a_second_run_compiles_nothing(tmp_path, own_cache):
    settings = {"JAX_EXPLAIN_CACHE_MISSES": "1"}

    def solve():
        command = [sys.executable, "-m", "jaxsumrate", "solve", "-", "--json"]
        text = json.dumps(published("two_links"))
        return subprocess.run(
            command,
            input=text,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        )

    first, second = solve(), solve()
    assert "COMPILATION CACHE MISS" in first.stderr.upper()
    assert "COMPILATION CACHE MISS" not in second.stderr.upper()
    assert round(strict_json(second.stdout)["sum_rate"], 4) == 2.2336
    assert (tmp_path / "jaxsumrate").stat().st_mode & 0o077 == 0


def test_rate_limits_in_bits_and_decibels(run):
    result = strict_json(run("solve net.json --json --bits --min-rate 0.5 --max-rate 6dB").out)
    problem = jsr.from_gains(**published("four_links"))
    expected = jsr.solve(problem, min_rates=0.5 * np.log(2), max_rates=np.log1p(10**0.6))
    assert_allclose(result["sinr"], expected.sinr, rtol=1e-9)
    assert max(result["sinr"]) == pytest.approx(10**0.6)
    assert result["target_share"] == 1 and result["settings"]["max_rates"] == "6dB"


@pytest.mark.parametrize("flag", ["", "--certify"])
def test_minimum_rates_out_of_reach(run, flag):
    share = jsr.max_min(jsr.from_gains(**published("four_links"))).sinr[0] / 100
    printed = run(f"solve net.json --min-rate 20dB --max-rate inf --out out.json {flag}", code=1)
    assert all(f"at most {100 * share:.4g} % of each target SINR" in text for text in printed)
    saved = strict_json(Path("out.json").read_text())
    assert saved["status"] == "infeasible" and saved["target_share"] == pytest.approx(share)


def test_each_effort_reaches_the_solver_past_the_cache(run, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    efforts, solve = [], jsr.solve

    def spy(problem, **keywords):
        efforts.append(keywords["effort"])
        return solve(problem, **keywords)

    monkeypatch.setattr("jaxsumrate.solvers.methods.solve", spy)
    for effort in (1, 2):
        result = strict_json(run(f"solve net.json --json --bits --effort {effort}").out)
        assert result["settings"]["effort"] == effort
        assert_allclose(result["sum_rate"], BITS)
    assert efforts == [1, 2]


def test_fairness(run):
    problem = jsr.from_gains(**published("four_links"))
    for rule, solution in {
        "2": jsr.alpha_fair(problem, 2),
        "max-min": jsr.max_min(problem),
    }.items():
        result = strict_json(run(f"solve net.json --json --fairness {rule}").out)
        assert_allclose(result["rates"], solution.rates)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fairness 1 --certify", "not a fair utility"),
        ("--effort 2 --certify", "--effort is for the default search"),
        ("--effort 0", "effort"),
        ("--max-rate 1 --method hsd", "needs --method auto"),
        ("--fairness max-min --min-rate 1", "takes no rate limits"),
    ],
)
def test_goals_that_a_solver_cannot_take(run, flags, message):
    assert message in run(f"solve net.json {flags}", code=2).err
