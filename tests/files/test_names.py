"""Which variable plays which part, in files that hold more than the problem."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

G = np.array([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]])
FLAGS = {"noise": 0.01, "p_max": 1}
COLUMN = np.array([[1.0], [2], [3]])


@pytest.fixture
def read(tmp_path):
    def read(fields, suffix="mat", **options):
        path = tmp_path / f"a.{suffix}"
        scipy.io.savemat(path, fields) if suffix == "mat" else np.savez(path, **fields)
        return read_network(path, **options)

    return read


def assert_is_the_network(network, p_max=1, weights=1):
    assert_allclose(network.problem.noise[0], 0.01 / np.diag(G))
    assert_allclose(network.problem.coupling[0, 0, 2], 1 / 3)
    assert_allclose(network.problem.p_max[0], p_max)
    assert_allclose(network.problem.weights[0], weights)
    assert network.problem.budgets.size == 0


@pytest.mark.parametrize(
    "clutter",
    [
        {"ans": COLUMN},
        {"ans": G.T},
        {"sigma": 0.1, "max_I": COLUMN, "heights": COLUMN, "gain": 3, "title": "run"},
        {"sigma2": 7, "pmax": 5, "noise_dBm": -94, "FormatVersion": 9, "H": np.ones((3, 8))},
    ],
    ids=lambda clutter: " ".join(clutter),
)
@pytest.mark.parametrize("variables", [{}, {"gains": "G"}])
def test_other_variables_do_not_block_a_complete_call(read, clutter, variables):
    network = read({"G": G} | clutter, variables=variables, **FLAGS)
    assert_is_the_network(network)
    assert not network.cautions


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize(
    ("noise", "limit"), [("sigma2", "pmax"), ("noisePower", "Pmax"), ("Noise", "max_power")]
)
def test_the_usual_spellings_are_used_and_named(read, suffix, noise, limit):
    network = read({"G": G, noise: 0.01, limit: 2}, suffix)
    assert_is_the_network(network, p_max=2)
    for note in ("G used as gains", f"{noise} used as noise", f"{limit} used as p_max"):
        assert note in network.convention


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"max_I": COLUMN}, {"noise": 1}, r"limit is missing.*holds G \(3x3\), max_I \(3x1\)$"),
        ({"pmax": 1, "Pmax": 2}, {"noise": 1}, r"limit is missing.*pmax \(1x1\), Pmax \(1x1\)$"),
        ({"sigma": 0.1, "N0": 1}, {"p_max": 1}, r"noise is missing.*sigma \(1x1\), N0 \(1x1\)$"),
        ({"sigma2_dBm": -94}, {"p_max": 1}, "'sigma2_dBm' looks like decibels"),
        ({"D": G}, FLAGS, r"both G and D.*G \(3x3\), D \(3x3\)$"),
        ({"pmax": np.ones(5)}, {"noise": 1}, "does not fit 3 users"),
        ({"other": {"G": G, "noise": 1}}, {"p_max": 1, "variables": {"gains": "G"}}, "noise is"),
    ],
)
def test_what_is_missing_is_not_guessed(read, fields, options, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read({"G": G} | fields, **options)
    assert "did you mean" not in str(refusal.value)


@pytest.mark.parametrize(
    "fields",
    [
        {"wieghts": COLUMN},
        {"Weights": np.ones((8, 3))},
        {"Ptot": 1},
        {"total_power_dBm": 20},
        {"params": {"weights": COLUMN}},
    ],
    ids=min,
)
def test_a_likely_limit_or_weight_that_is_left_out_brings_a_caution(read, fields):
    network = read({"G": G} | fields, **FLAGS)
    assert_is_the_network(network)
    (caution,) = network.cautions
    assert caution.startswith(f"'{min(fields)}") and "was not used" in caution


def test_a_spelling_of_an_optional_key_is_used_unless_it_is_turned_off(read):
    fields = {"G": G, "TotalPower": 2, "Weights": np.ones((8, 3))}
    assert_allclose(read(fields, **FLAGS).problem.budgets, [[[0.5] * 3]])
    network = read(fields, variables={"total_power": "", "weights": ""}, **FLAGS)
    assert_is_the_network(network)
    assert not network.cautions


def test_the_matrix_brings_its_struct_and_its_kind(read):
    net = {"gains": G, "noise": 0.01, "weights": COLUMN}
    assert_is_the_network(read({"net": net, "noise": 5, "p_max": 1}), weights=[1, 2, 3])
    network = read({"net": {"coupling": G, "noise": 2}, "ans": 1}, p_max=1)
    assert_allclose(network.problem.coupling[0], G)


def test_the_users_word_for_the_noise_comes_before_sigma2(read):
    fields = {"bk": COLUMN, "ck": G, "sigma2": 1, "other": 6}
    for options in ({"variables": {"noise": "other"}}, {"noise": 6}):
        assert_allclose(read(fields, p_max=1, **options).problem.noise[0], [6, 3, 2])


def test_a_name_in_decibels_that_is_read_as_linear_brings_a_caution(read):
    network = read({"G_dB": G, "limit_dBm": 20}, variables={"p_max": "limit_dBm"}, noise=0.01)
    assert sorted(caution.split()[0] for caution in network.cautions) == ["'G_dB'", "'limit_dBm'"]
