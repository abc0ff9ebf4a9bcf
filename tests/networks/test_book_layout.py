"""Every stage against the numbers of the cell-free book's own code, on one small layout."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT

import jaxsumrate as jsr
from jaxsumrate.networks import covariances, estimates, from_covariances, geometry, pilots

BOOK = json.loads((ROOT / "tests/data/cell_free_layout.json").read_text("utf-8"))
GAINS = 10 ** (np.array(BOOK["gains_db"]) / 10)
POWER = BOOK["power_mw"]
SAMPLES = 50_000
# Our standard error over that of the "check" values, which have 200 000 samples behind them.
SPREAD = np.sqrt(200_000 / SAMPLES)


def complex_array(name):
    real, imaginary = np.array(BOOK[name])
    return real + 1j * imaginary


@pytest.fixture(scope="module")
def matrices():
    positions = np.array(BOOK["users"]), np.array(BOOK["access_points"])
    _, *angles = geometry.paths(*positions, BOOK["height_m"], BOOK["side_m"])
    return covariances.local_scattering(GAINS, *angles, BOOK["antennas"], *[BOOK["spread_rad"]] * 2)


def problem_of(matrices, **scheme):
    shared = {"p_max": POWER, "pilots": BOOK["pilots"], "pilot_length": BOOK["pilot_length"]}
    return from_covariances(jax.random.key(0), matrices, BOOK["serving"], **shared, **scheme)


def spectral_efficiency(problem):
    data_share = 1 - BOOK["pilot_length"] / BOOK["block_length"]
    return data_share * np.log2(1 + np.asarray(jsr.sinr(problem, POWER)))


@pytest.mark.quick
def test_covariances(matrices):
    assert_allclose(matrices[:, :, 0], complex_array("first_rows"), rtol=1e-9)
    assert_array_equal(matrices, covariances.adjoint(matrices))


@pytest.mark.quick
def test_pilots_and_clusters():
    assigned = pilots.assign(GAINS, BOOK["pilot_length"])
    assert_array_equal(assigned, BOOK["pilots"])
    assert_array_equal(pilots.serving(GAINS, assigned), BOOK["serving"])


@pytest.mark.quick
def test_estimation_errors(matrices):
    found = estimates.mmse(matrices, np.array(BOOK["pilots"]), BOOK["pilot_length"], POWER)
    assert_allclose(found.errors, complex_array("errors"), rtol=1e-9)


@pytest.mark.parametrize("name", ["plain", "lsfd"])
def test_exact_mr(matrices, name):
    problem = problem_of(matrices, samples=None, lsfd=name == "lsfd", scalable=True)
    assert_allclose(spectral_efficiency(problem), BOOK["exact_mr"][name], rtol=1e-9)


@pytest.mark.parametrize("name", BOOK["local_mmse"])
def test_local_mmse(matrices, name):
    scheme = {"scalable": name.startswith("LP"), "lsfd": "no_LSFD" not in name}
    found = spectral_efficiency(
        problem_of(matrices, combiner="local-mmse", samples=SAMPLES, **scheme)
    )
    theirs = {key: np.array(values) for key, values in BOOK["local_mmse"][name].items()}
    for source in ("book", "check"):
        error = np.hypot(theirs[f"{source}_stderr"], SPREAD * theirs["check_stderr"])
        assert np.all(np.abs(found - theirs[source]) < 4 * error)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("central_P_MMSE", {"combiner": "central-mmse"}),
        ("LP_MMSE_nopt_LSFD", {"combiner": "local-mmse", "lsfd": True}),
    ],
)
def test_coupling_and_noise(matrices, name, scheme):
    problem = problem_of(matrices, scalable=True, samples=SAMPLES, **scheme)
    for field in ("coupling", "noise"):
        theirs, error = (np.array(BOOK["uatf"][name][field + end]) for end in ("", "_stderr"))
        assert np.all(np.abs(getattr(problem, field) - theirs) < 4 * np.hypot(1, SPREAD) * error)
