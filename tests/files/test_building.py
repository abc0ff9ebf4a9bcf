"""Scales, cautions about them, and large stacks."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsumrate as jsr
from jaxsumrate.files.interpret import building
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

LOSSES = np.array([[70.0, 110], [105, 72]])
RADIO = {"noise": "-94dBm", "p_max": "100mW"}


@pytest.fixture
def saved(tmp_path):
    def saved(gains, **fields):
        np.savez(tmp_path / "a.npz", gains=gains, **fields)
        return tmp_path / "a.npz"

    return saved


def test_path_losses(saved):
    problem = jsr.load_problem(saved(LOSSES), path_loss=True, **RADIO)
    assert_allclose(problem.coupling, [[0, 1e-4], [10**-3.3, 0]])
    assert_allclose(jsr.solve(problem).sum_rate, 16.356, atol=1e-3)


@pytest.mark.parametrize(
    ("gains", "options", "message"),
    [
        (LOSSES, RADIO, "SNR of 133 dB.*--path-loss"),
        (LOSSES, {"noise": "-70dBm", "p_max": "10mW"}, "SNR of 99 dB.*--path-loss"),
        (LOSSES, RADIO | {"db": True}, "above 30 dB.*--path-loss"),
        (-LOSSES, RADIO | {"path_loss": True}, "negative.*--db"),
        (10 ** (-LOSSES / 10), {"noise": 1, "p_max": 1}, "SNR of -70 dB"),
    ],
)
def test_an_absurd_snr_brings_a_caution(saved, gains, options, message):
    with pytest.warns(UserWarning, match=message):
        jsr.load_problem(saved(gains), **options)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_imaginary_parts_that_are_only_rounding(saved, dtype):
    gains = np.array([[1, 0.1], [0.2, 1]], dtype) * (1 + 1j * np.finfo(dtype).eps)
    problem = jsr.load_problem(saved(gains), noise=1, p_max=1)
    assert_allclose(problem.coupling, [[0, 0.1], [0.2, 0]], rtol=1e-6)
    with pytest.raises(ValueError, match="--amplitude"):
        jsr.load_problem(saved(gains + 1e-4j), noise=1, p_max=1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("0,1\n0.9,0.02", "could be labels"),
        ("0,10,20\n10,0.9,0.1\n20,0.2,0.8", "could be labels"),
        ("0.1,0.9,0\n0,0,0.8\n0.7,0.1,0", "most direct gains are 0"),
    ],
)
def test_a_zero_on_the_diagonal_that_suggests_a_misread_brings_a_caution(tmp_path, table, message):
    (tmp_path / "a.csv").write_text(table)
    with pytest.warns(UserWarning, match=message):
        jsr.load_problem(tmp_path / "a.csv", noise=1, p_max=1)


def test_distances_and_decibels_with_zeros_are_refused(saved):
    for gains, message in (([[0, 30], [30, 0]], "no user has"), ([[0, -9], [-7, -1]], "--db")):
        with pytest.raises(ValueError, match=message):
            jsr.load_problem(saved(gains), noise=1, p_max=1)


def test_what_the_drops_share_is_held_once(saved):
    path = saved(np.tile(LOSSES, (10_000, 1, 1)), budgets=np.ones((2000, 2)), noise=1)
    tracemalloc.start()
    budgets = read_network(path, total_power=2).problem.budgets
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert budgets.shape == (10_000, 2001, 2) and peak < budgets.size * 8 / 20


def test_budgets_count_for_every_drop_towards_the_limit(saved):
    with pytest.raises(ValueError, match=r"budgets.*above the limit"):
        read_network(saved(np.tile(LOSSES, (40_000, 1, 1)), budgets=np.ones((2000, 2)), noise=1))


def test_each_bad_drop_has_the_reason_that_it_would_have_alone(saved, monkeypatch):
    rng = np.random.default_rng(0)
    fields = {"gains": (300, 3, 3), "noise": (300, 3), "budgets": (300, 1, 3), "weights": (300, 3)}
    for key, shape in fields.items():
        faults = rng.choice([np.nan, -1, 0, np.inf], shape)
        fields[key] = np.where(rng.random(shape) < 0.04, faults, 1 + rng.random(shape))
    calls, problem = [], building._problem
    monkeypatch.setattr(building, "_problem", lambda *given: calls.append(1) or problem(*given))
    network = read_network(saved(**fields))

    sound = iter(zip(*network.problem, strict=True))
    for drop in range(300):
        try:
            alone = jsr.from_gains(**{key: field[drop] for key, field in fields.items()})
        except ValueError as error:
            assert network.faults[drop].startswith(str(error))
        else:
            assert all(map(np.array_equal, next(sound), alone))
    assert len(network.faults) > 100 and len(calls) < 20


def test_a_bad_shared_value_spoils_every_drop(saved):
    network = read_network(saved(np.tile(LOSSES, (3, 1, 1))), noise=-1, p_max=1)
    assert network.problem is None and list(network.faults) == [0, 1, 2]
