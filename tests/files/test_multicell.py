import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxsumrate as jsr
from jaxsumrate.files.interpret.powers import read_powers
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

RNG = np.random.default_rng(0)
GAINS, NOISE = RNG.exponential(size=(4, 2, 3, 2, 3)), RNG.exponential(size=(4, 2, 3))
P_MAX = np.arange(1.0, 7).reshape(2, 3)
FLAT = jsr.from_gains(GAINS.reshape(4, 6, 6), NOISE.reshape(4, 6), p_max=P_MAX.ravel())


def test_one_network(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, GAINS[0].transpose(2, 3, 0, 1))
    options = {"noise": NOISE[0], "p_max": P_MAX, "budgets": [P_MAX, P_MAX], "transpose": True}
    problem = jsr.load_problem(path, multicell=True, **options)
    for found, expected in zip(problem[:3], FLAT, strict=False):
        assert_allclose(found, expected[0], rtol=1e-6)
    assert_allclose(problem.budgets, [P_MAX.ravel()] * 2)


def test_a_column_has_a_value_for_each_cell(tmp_path):
    np.savez(tmp_path / "a.npz", gains=GAINS, noise=1, p_max=[[1], [2]])
    assert_allclose(
        jsr.load_problem(tmp_path / "a.npz", multicell=True).p_max[3], [1, 1, 1, 2, 2, 2]
    )
    np.savez(tmp_path / "a.npz", gains=GAINS[:2], noise=1, p_max=[[1], [2]])
    with pytest.raises(ValueError, match="by cell or by drop"):
        jsr.load_problem(tmp_path / "a.npz", multicell=True)


@pytest.mark.parametrize("axis", [0, -1])
def test_a_stack_in_a_workspace_with_its_powers(tmp_path, axis):
    gains, noise = (np.moveaxis(x, 0, axis) for x in (GAINS, NOISE))
    fields = {"H": gains, "noise": noise, "p_max": P_MAX, "mine": noise, "seed": 1}
    scipy.io.savemat(tmp_path / "a.mat", fields)
    network = read_network(tmp_path / "a.mat", multicell=True)
    for found, expected in zip(network.problem, FLAT, strict=True):
        assert_allclose(found, expected, rtol=1e-6)
    assert "2 cells of 3 users" in network.convention
    assert_allclose(read_powers(tmp_path / "a.mat", network).values, NOISE.reshape(4, 6))
    with pytest.raises(ValueError, match="--multicell"):
        read_network(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("gains", "multicell", "message"),
    [
        (GAINS, False, "pass --multicell"),
        (GAINS[0], False, "pass --multicell"),
        (GAINS[:3], True, "--batch-axis"),
        (np.ones((2, 2, 3, 3)), True, r"not \[cell, user, cell, user\]"),
        (np.eye(4), True, r"not \[cell, user, cell, user\]"),
    ],
)
def test_refusals(tmp_path, gains, multicell, message):
    np.save(tmp_path / "a.npy", gains)
    with pytest.raises(ValueError, match=message):
        read_network(tmp_path / "a.npy", noise=1, p_max=1, multicell=multicell)
