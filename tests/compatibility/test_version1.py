"""What release 0.1.0 computed and saved still holds. Nothing in version1/ is ever rewritten."""

import csv
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
from compatibility import program
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr
from jaxsumrate import cli
from jaxsumrate.cli import environment

SAVED = Path(__file__).parent / "version1"
# How an answer was reached may change; these fields need only be there.
INCIDENTAL = {"residual", "proof", "boxes", "convention", "settings", "gap", "upper_bound"}


def fields(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    if path.suffix == ".mat":
        loaded = scipy.io.loadmat(path, squeeze_me=True)
        return {key: value for key, value in loaded.items() if not key.startswith("__")}
    header, *rows = csv.reader(path.read_text().splitlines())
    return dict(zip(header, zip(*rows, strict=True), strict=True))


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_program_gives_its_results(part):
    found, expected = program.results(part), fields(SAVED / "results.json")[part.__name__]
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", ["drops.json", "drops.npz", "drops.mat", "drop.mat"])
def test_saved_networks_open_whole(name):
    problem, saved = jsr.load_problem(SAVED / name), fields(SAVED / name)
    for key in ("coupling", "noise", "p_max", "weights"):
        assert_array_equal(getattr(problem, key), saved[key])


@pytest.mark.parametrize("name", program.COMMANDS)
def test_the_same_command_saves_every_field_that_it_did(name, tmp_path, monkeypatch):
    monkeypatch.chdir(SAVED)
    monkeypatch.setattr(environment, "set_up_jax", lambda: None)
    assert cli.main([*program.COMMANDS[name].split(), "--out", str(tmp_path / name)]) == 0
    new, old = fields(tmp_path / name), fields(SAVED / name)
    assert new.keys() >= old.keys()
    for key in old.keys() - INCIDENTAL:
        try:
            expected = np.asarray(old[key], float)
        except (TypeError, ValueError):
            assert repr(new[key]) == repr(old[key]), key
        else:
            assert_allclose(np.asarray(new[key], float), expected, rtol=1e-7, err_msg=key)


def assert_resumes(saved, tmp_path):
    name = saved.name
    folder = shutil.copytree(saved, tmp_path / name)
    resumed = jsr.sweep(program.SWEEPS[name], **program.SWEEP, out=folder)
    fresh = jsr.sweep(program.SWEEPS[name], **program.SWEEP)
    if name == "sweep_solve":
        resumed, fresh = (solution._replace(residual=None) for solution in (resumed, fresh))
    for found, expected in zip(jax.tree.leaves(resumed), jax.tree.leaves(fresh), strict=True):
        assert found.dtype == expected.dtype
        assert_allclose(found, expected, rtol=1e-7)
    for chunk in saved.glob("chunk-*"):
        assert (folder / chunk.name).read_bytes() == chunk.read_bytes()
    assert len(list(folder.glob("chunk-*"))) == 3


@pytest.mark.parametrize("name", program.SWEEPS)
def test_a_half_finished_sweep_resumes(name, tmp_path):
    assert_resumes(SAVED / name, tmp_path)
