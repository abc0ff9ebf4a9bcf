"""Rate limits and fairness rules in files."""

import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import jaxsumrate as jsr
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

NETWORK = {"gains": [[1, 0.1], [0.2, 1]], "noise": 0.1, "p_max": 1}


@pytest.fixture
def written(tmp_path):
    def written(suffix="json", **fields):
        path, fields = tmp_path / f"net.{suffix}", NETWORK | fields
        writers = {
            "npz": lambda: np.savez(path, **fields),
            "mat": lambda: scipy.io.savemat(path, fields),
        }
        writers.get(suffix, lambda: path.write_text(json.dumps(fields)))()
        return path

    return written


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_load_study_returns_what_load_problem_refuses_to_drop(written, suffix):
    path = written(suffix, min_rates=[0.1, 0.2], max_rates=3)
    problem, min_rates, max_rates, fairness = jsr.load_study(path)
    assert_allclose([problem.p_max, min_rates, max_rates], [[1, 1], [0.1, 0.2], [3, 3]])
    assert fairness is None
    with pytest.raises(ValueError, match=r"min_rates and max_rates, which a Problem.*load_study"):
        jsr.load_problem(path)


@pytest.mark.parametrize(
    ("value", "nats"),
    [
        ("2bits", np.log(4)),
        ("1.5 nats", 1.5),
        ("-10dB", np.log(1.1)),
        (["0dB", "1bit"], np.log(2)),
        ("inf", np.inf),
    ],
)
def test_units(written, value, nats):
    assert_allclose(jsr.load_study(written(max_rates=value)).max_rates, nats)


def test_bits_apply_to_the_arguments_and_not_to_the_file(written):
    with pytest.warns(UserWarning, match="min_rates were read in nats"):
        study = jsr.load_study(written(min_rates=1), max_rates=2, bits=True)
    assert_allclose([study.min_rates[0], study.max_rates[0]], [1, np.log(4)])


@pytest.mark.parametrize(("value", "read"), [(2, 2), (0, 0), ("max-min", "max-min")])
def test_fairness(written, value, read):
    assert jsr.load_study(written(fairness=value)).fairness == read


@pytest.mark.parametrize("name", ["fairness", "minRates", "Rmin", "sinr_target_dB", "max_rate"])
def test_a_workspace_variable_that_may_be_a_result_brings_a_caution(written, name):
    with pytest.warns(UserWarning, match=f"'{name}' was not used"):
        jsr.load_problem(written("mat", **{name: 0.8}))


def test_limits_follow_their_drops_past_a_bad_one(written):
    gains = np.array([NETWORK["gains"]] * 3) * [[[1]], [[-1]], [[1]]]
    network = read_network(written("npz", gains=gains, min_rates=[0.1, 0.2, 0.3]))
    assert_allclose(network.goal.min_rates, [[0.1, 0.1], [0.3, 0.3]])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"min_rate": 1}, "did you mean 'min_rates'"),
        ({"min_rates": -3}, "needs its unit, as in -3dB"),
        ({"min_rates": "3dBm"}, "use nats, bits, or dB"),
        ({"min_rates": [1, None]}, r"min_rates\[1\] is nan"),
        ({"min_rates": [1, 2, 3]}, "does not fit 2 users"),
        ({"min_rates": 2, "max_rates": 1}, "above that user's max_rates"),
        ({"fairness": [1, 2]}, "max-min or one number"),
    ],
)
def test_refusals(written, fields, message):
    with pytest.raises(ValueError, match=message):
        jsr.load_study(written(**fields))
