import itertools

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxsumrate as jsr
from jaxsumrate.files.interpret.powers import read_powers
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

BARE = {"noise": 0.01, "p_max": 1, "carriers": True}


def gains_of(*shape):
    return np.random.default_rng(0).uniform(0.1, 1, (*shape, shape[-1]))


@pytest.fixture
def saved(tmp_path):
    def saved(name="a.npz", **arrays):
        if name.endswith(".mat"):
            scipy.io.savemat(tmp_path / name, arrays)
        else:
            np.savez(tmp_path / name, **arrays)
        return tmp_path / name

    return saved


def assert_same(problem, expected):
    assert isinstance(problem, jsr.CarrierProblem)
    jax.tree.map(lambda a, b: assert_allclose(a, b, strict=True), problem, expected)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    "shape", [(2, 3), (3, 3), (4, 1), (4, 2, 3), (2, 2, 3), (3, 3, 3)], ids=str
)
def test_either_end_gives_the_problem_of_from_carriers(saved, shape, last):
    random, gains = np.random.default_rng(1), gains_of(*shape)
    noise, p_max = random.uniform(0.1, 1, shape), random.uniform(1, 2, shape[-1])
    weights = random.uniform(1, 2, (*shape[:-2], 1, shape[-1]))
    stored = {"gains": gains, "noise": noise, "weights": weights}
    if last:
        stored = {key: value.T for key, value in stored.items()}
        stored["gains"] = stored["gains"].swapaxes(0, 1)
    path = saved(**stored, p_max=p_max, total_power=2)
    limits = {"p_max": p_max, "total_power": 2, "weights": weights[..., 0, :]}
    problem = jsr.load_problem(path, carriers=True, batch_axis=-last)
    assert_same(problem, jsr.from_carriers(gains, noise, **limits))

    network = read_network(path, carriers=True, batch_axis=-last)
    powers = read_powers(saved("p.npz", powers=noise.T if last else noise), network)
    assert_allclose(powers.values.reshape(shape), noise)


def test_other_ways_to_hold_the_same_carriers(saved, tmp_path):
    gains = gains_of(2, 3)
    expected, direct = jsr.from_carriers(gains, 0.01, p_max=1), np.einsum("cii->ci", gains)
    cells = np.empty(2, object)
    cells[:] = list(gains)
    assert_same(jsr.load_problem(saved("a.mat", G=cells), **BARE), expected)
    turned = saved(gains=10 * np.log10(gains.swapaxes(1, 2)))
    assert_same(jsr.load_problem(turned, **BARE, db=True, transpose=True), expected)
    np.savetxt(tmp_path / "a.csv", gains.reshape(2, 9), delimiter=",")
    assert_same(jsr.load_problem(tmp_path / "a.csv", **BARE, users=3), expected)
    coupling = np.where(np.eye(3), 0.2, gains / direct[..., None])
    relative = saved(coupling=coupling, noise=0.01 / direct, p_max=1)
    leaky = jsr.from_carriers(gains, 0.01, p_max=1, self_interference=0.2)
    assert_same(jsr.load_problem(relative, carriers=True), leaky)
    one = jsr.load_problem(saved(gains=gains[0]), **BARE, batch_axis=-1)
    assert repr(one).startswith("CarrierProblem: 3 users on 1 carrier\n")


def test_a_vector_of_noise_goes_by_its_length(saved):
    gains = gains_of(2, 3)
    for noise, shape in itertools.product(([1, 2], [1, 2, 3]), [(-1,), (-1, 1), (1, -1)]):
        path = saved(gains=gains, noise=np.reshape(noise, shape), p_max=1)
        assert_same(jsr.load_problem(path, carriers=True), jsr.from_carriers(gains, noise, p_max=1))


def test_a_limit_that_is_repeated_for_each_carrier_gets_a_caution(saved):
    path = saved(gains=gains_of(2, 3), noise=0.1, p_max=[[1, 2, 3]] * 2)
    with pytest.warns(UserWarning, match="p_max is repeated for each carrier"):
        assert_allclose(jsr.load_problem(path, carriers=True).p_max, [1, 2, 3])


def test_an_idle_carrier_is_fine_and_a_bad_one_costs_its_drop(saved):
    gains = gains_of(4, 2, 3)
    gains[0, 1], gains[1, 1, 0, 2], gains[2] = 0, np.nan, 0
    network = read_network(saved(gains=gains), **BARE)
    assert network.faults == {
        1: "carrier 1: gains[0, 2] is nan: it must be finite",
        2: "no user has a direct gain on any carrier",
    }
    assert_same(network.problem, jsr.from_carriers(gains[[0, 3]], 0.01, p_max=1))


@pytest.mark.parametrize(
    ("shape", "stored", "options", "message"),
    [
        ((2, 3), {"p_max": [[1, 1, 1], [1, 2, 1]]}, {}, "p_max differs by carrier"),
        ((2, 3), {"weights": [1, 2]}, {}, "weights differs by carrier"),
        ((2, 3), {"min_rates": [[1, 2]] * 3}, {}, "min_rates differs by carrier"),
        ((2, 3), {"total_power": [1, 2]}, {}, "total_power differs by carrier"),
        ((2, 3), {"budgets": np.ones((2, 1, 3))}, {}, "for all carriers together"),
        ((2, 3), {"noise": [1, 2, 3, 4]}, {}, "does not fit 2 carriers of 3 users"),
        ((2, 3), {"noise": [1, -2]}, {}, r"carrier 1: noise\[0\] is -2"),
        ((3, 3), {}, {}, "the carriers could lie along either end"),
        ((3, 3), {"noise": [[1, 2, 3]]}, {"batch_axis": 0}, "by user or by carrier"),
        ((3, 3), {"noise": [[[1, 2, 3]]]}, {"batch_axis": -1}, "by user or by carrier"),
        ((2, 2, 3), {"p_max": [1, 2]}, {"batch_axis": 0}, "by drop or by carrier"),
        ((4, 2, 3), {}, {"carriers": False}, "take --carriers"),
        ((2, 3), {}, {"carriers": 0}, "carriers is True or False"),
        ((2, 3), {}, {"multicell": True}, "for each carrier: leave out --multicell"),
    ],
)
def test_what_could_be_misread_is_refused(saved, shape, stored, options, message):
    path = saved(**{"gains": gains_of(*shape), "noise": 0.1, "p_max": 1} | stored)
    with pytest.raises(ValueError, match=message):
        jsr.load_study(path, **{"carriers": True} | options)
