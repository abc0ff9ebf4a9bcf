"""What researchers hold: data frames, tensors, `loadmat`'s values, units, gains by cell."""

import io
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr

G = np.array([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]])
W, NAMES = np.array([1.0, 2, 5]), ["ann", "bob", "cy"]
FRAME = pd.DataFrame(G, NAMES, NAMES)
# Users 0 and 1 at full power; with the weights, user 2 alone.
BEST, BEST_WEIGHTED = np.log(1 + 0.9 / 0.03) + np.log(1 + 0.7 / 0.02), 5 * np.log(51)


def build(gains=G, noise=0.01, **rest):
    return jsr.from_gains(gains, noise, **{"p_max": 1.0} | rest)


def assert_same(problem, expected, rtol=1e-15):
    for field, other in zip(problem, expected, strict=True):
        assert field.shape == other.shape
        assert_allclose(field, other, rtol=rtol)


class Tensor:
    """What matters of a torch tensor that needs gradients: NumPy cannot have it as it is."""

    def __init__(self, values, dtype="float64", requires_grad=True):
        self.values, self.dtype, self.requires_grad = values, f"torch.{dtype}", requires_grad

    def detach(self):
        return Tensor(self.values, self.dtype.removeprefix("torch."), False)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.values, "float32", self.requires_grad)

    def numpy(self):
        if self.requires_grad or "bfloat" in self.dtype:
            raise RuntimeError("torch refuses this")
        return np.asarray(self.values, self.dtype.removeprefix("torch."))

    __array__ = numpy


def loaded(**variables):
    file = io.BytesIO()
    scipy.io.savemat(file, variables)
    return scipy.io.loadmat(file, spmatrix=True)


HELD = {
    "tensor": Tensor,
    "list of tensors": lambda x: [Tensor(row) for row in x],
    "pandas": lambda x: pd.Series(x) if x.ndim == 1 else pd.DataFrame(x),
    "nullable pandas": lambda x: pd.Series(x, dtype="Float64") if x.ndim == 1 else x,
    "sparse": scipy.sparse.coo_array,
    "nearly real": lambda x: x + 1e-18j,
    "masked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("held", HELD.values(), ids=HELD)
def test_every_entry_point_takes_what_is_held(held):
    rows, powers = np.array([[0.5, 0.5, 0.5]]), np.array([0.2, 0.5, 0.1])
    plain = build(weights=W, p_max=W, budgets=rows)
    assert_same(build(held(G), weights=held(W), p_max=held(W), budgets=held(rows)), plain)
    assert_same(jsr.make_problem(held(G), held(W), p_max=1), jsr.make_problem(G, W, p_max=1))
    assert jsr.sum_rate(plain, held(powers)) == jsr.sum_rate(plain, powers)
    given = {"start": powers, "min_rates": powers / 9, "max_rates": W}
    found = jsr.solve(plain, **{name: held(value) for name, value in given.items()})
    assert_array_equal(found.powers, jsr.solve(plain, **given).powers)


def test_none_of_those_libraries_is_imported():
    code = "import sys, jaxsumrate as j; j.from_gains([[1]], 1, p_max=1); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jaxsumrate.arrays" in modules and not {"pandas", "torch", "scipy.sparse"} & {*modules}


@pytest.mark.parametrize("gains", [np.float32(G), Tensor(G, "float32"), Tensor(G, "bfloat16")])
def test_single_precision_is_kept_and_can_be_certified(gains):
    problem = build(gains)
    certificate = jsr.certify(problem)
    assert problem.noise.dtype == np.float32 and certificate.certified
    assert_allclose(certificate.solution.sum_rate, BEST, rtol=1e-6)


def test_bounds_and_convexity_tests_take_single_precision_and_need_float64_to_be_on():
    problem = build(np.float32(G))
    assert BEST <= jsr.upper_bound(problem) < np.inf
    assert not jsr.convexity.is_region_convex(problem)
    for function in (jsr.certify, jsr.convexity.is_inverse_z):
        with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
            function(problem)


def test_what_is_not_a_number_stays_refused():
    with pytest.raises(ValueError, match=r"gains\[0, 0\] is nan"):
        build(np.ma.masked_greater(G, 0.8))
    with pytest.raises(ValueError, match="must be real"):
        build(1e-20 * G * np.exp(1e-6j))
    with pytest.raises(ValueError, match="weights must be a number"):
        build(weights=pd.Series([1, None, 2], dtype="Int64").astype(object))


def test_what_loadmat_returns():
    held = loaded(G=scipy.sparse.csc_array(G), w=W, noise=0.01, net={"G": G, "P": "30dBm"})
    problem = build(held["G"], held["noise"], weights=held["w"])
    assert_allclose(jsr.solve(problem).sum_rate, BEST_WEIGHTED)
    assert_allclose(jsr.sum_rate(problem, np.array([[0], [0], [1]])), BEST_WEIGHTED)
    assert jax.vmap(jsr.solve)(problem).powers.shape == (1, 3)
    assert_allclose(build(held["net"]["G"], "10dBm", p_max=held["net"]["P"]).p_max, [1000] * 3)

    cell = np.empty(2, object)
    cell[:] = G, G.T
    assert_same(build(loaded(G=cell)["G"]), build(np.stack([G, G.T])))


@pytest.mark.parametrize("name", ["weights", "noise", "p_max", "self_interference"])
def test_a_column_is_a_sweep_with_a_warning_that_tells_both_ways(name):
    with pytest.warns(UserWarning, match=rf"{name} has shape \(3, 1\).*3 drops.*np.repeat") as seen:
        problem = build(**{name: W[:, None]})
    assert seen[0].filename == __file__
    assert_same(problem, build(**{name: np.repeat(W[:, None], 3, axis=-1)}))
    assert build(**{name: W[:2, None]}).weights.shape == (2, 3)


@pytest.mark.parametrize("drops", [1, 2, 3])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_stack_of_columns_is_per_user(drops, wrap):
    gains, weights = np.stack([G] * drops), np.arange(1.0, 3 * drops + 1).reshape(drops, 3)
    with warnings.catch_warnings(record=True, action="always") as seen:
        problem = wrap(lambda w: build(gains, weights=w))(weights[..., None])
    assert_same(problem, build(gains, weights=weights))
    assert bool(seen) == (drops in (1, 3))
    assert all("one value for each user" in str(warning.message) for warning in seen)


def test_a_stack_takes_one_column_for_all_and_rate_limits_as_columns():
    stack = build(np.stack([G, G]), weights=W[:, None])
    assert_array_equal(stack.weights, [W, W])
    caps = np.array([[1.0, 2, 3], [3, 2, 1]])
    found = jsr.certify(stack, max_seconds=0, max_rates=caps[..., None], start=np.ones((2, 3, 1)))
    assert np.all(found.solution.rates <= caps + 1e-12)
    flat = jsr.certify(stack, max_seconds=0, max_rates=caps, start=np.ones((2, 3)))
    assert_array_equal(found.solution.rates, flat.solution.rates)


@pytest.mark.quick
def test_labels_put_everything_in_the_order_of_the_rows():
    other = ["cy", "ann", "bob"]
    weights, rows = pd.Series(W, NAMES), pd.DataFrame([W, 1 / W], columns=NAMES)
    problem = build(
        FRAME[other],
        weights[other] / 100,
        weights=weights[other].to_frame(),
        p_max=weights[::-1],
        budgets=rows[other],
    )
    assert_same(problem, build(G, W / 100, weights=W, p_max=W, budgets=[W, 1 / W]))
    assert_allclose(jsr.solve(build(FRAME[other])).sum_rate, BEST)
    assert_allclose(jsr.solve(build(FRAME, weights=weights[other])).sum_rate, BEST_WEIGHTED)
    assert_same(jsr.make_problem(FRAME[other], 1, p_max=1), jsr.make_problem(G, 1, p_max=1))


PAIRS = pd.MultiIndex.from_tuples([(0, 0), (0, 1), (1, 0)])
RX, TX = ["rx1", "rx2", "rx3"], ["tx1", "tx2", "tx3"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("gains", "weights"),
    [
        (pd.DataFrame(G, PAIRS, PAIRS).iloc[:, ::-1], pd.Series(W, PAIRS)[::-1]),
        (pd.DataFrame(G).iloc[:, [2, 0, 1]], pd.Series(W).sort_values(ascending=False)),
        (pd.DataFrame(G, RX, TX), pd.Series(W, TX)[::-1]),
        (pd.DataFrame(G, RX, TX).iloc[:, ::-1], pd.Series(W, NAMES)),
        (pd.DataFrame(G, NAMES, ["z", "y", "x"]), pd.Series(W, ["z", "y", "x"])[::-1]),
        (pd.DataFrame(G, [0, 5, 7], [0, 5, 7]), pd.Series(W)),
        (pd.DataFrame(G, [1, 2, 3]), W),
        (pd.DataFrame(G, NAMES, ["Ann", "bob", "cy "]), W),
        (G, pd.Series(W, NAMES[::-1])),
    ],
)
def test_other_ways_to_label(gains, weights):
    assert_same(build(gains, weights=weights), build(weights=W))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"gains": pd.DataFrame(G, NAMES, ["ann", "bob", "di"])}, "in part.*'cy'.*'di'"),
        ({"gains": FRAME, "weights": pd.Series(W, ["bob", "ann", "di"])}, "weights agree only"),
        ({"gains": pd.DataFrame(G, ["a", "a", "b"], ["a", "b", "a"])}, "used twice"),
        (
            {"weights": pd.Series(W, NAMES), "noise": pd.Series(W, NAMES)[::-1]},
            "noise and weights list the users in different orders",
        ),
    ],
)
def test_labels_that_cannot_be_paired_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        build(**given)


def test_base_stations_numbered_in_another_order_draw_a_warning():
    with pytest.warns(UserWarning, match="paired as they stand") as seen:
        problem = build(pd.DataFrame(G, ["ue1", "ue2", "ue3"], ["bs2", "bs1", "bs3"]))
    assert seen[0].filename == __file__
    assert_same(problem, build())


def test_powers_and_rates_with_units():
    assert_same(build(noise="10dBm", p_max="1W"), build(), rtol=1e-14)
    by_user = pd.Series(["1W", "500mW", "20dBm"], NAMES)[::-1]
    problem = build(FRAME, ["-20dBW", "10mW", "0.01 W"], p_max=by_user, total_power="30dBm")
    assert_same(problem, build(p_max=[1, 0.5, 0.1], total_power=1), rtol=1e-14)
    found = jsr.solve(build(), min_rates=["1bit", "0bits", "0dB"], max_rates="3bits")
    bits = np.log(2)
    assert_allclose(
        found.rates, jsr.solve(build(), min_rates=[bits, 0, bits], max_rates=3 * bits).rates
    )


@pytest.mark.quick
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"noise": "10dBm"}, "noise has a unit but p_max has none"),
        ({"noise": "10dBm", "p_max": "1V"}, "p_max has the unit 'V'"),
        ({"noise": "10dBm", "p_max": "1W", "budgets": [[1, 1, 1]]}, "budgets are per unit"),
        ({"noise": "10dBm", "p_max": [1, "1W", "1W"]}, "p_max"),
    ],
)
def test_units_are_never_guessed(given, message):
    with pytest.raises(ValueError, match=message):
        build(**given)


@pytest.mark.parametrize("drops", [(), (4,)])
def test_gains_by_cell_and_user(drops):
    rng = np.random.default_rng(0)
    gains, powers, weights = (rng.random(drops + s) for s in [(2, 3, 2, 3), (2, 3), (2, 3)])
    noise, by_cell = np.array([[0.1], [0.2]]), np.eye(2)[:, :, None] * np.ones(3)
    given = {"weights": weights, "budgets": by_cell, "multicell": True}
    problem = build(gains, noise, **given)
    assert_same(jax.jit(lambda g: build(g, noise, **given))(gains), problem)

    signal = np.einsum("...cucu->...cu", gains) * powers
    heard = np.einsum("...cudv,...dv->...cu", gains, powers) - signal + noise
    rate = jax.vmap(jsr.sum_rate) if drops else jsr.sum_rate
    expected = (weights * np.log1p(signal / heard)).sum(axis=(-1, -2))
    assert_allclose(rate(problem, powers.reshape(*drops, 6)), expected)
    assert_array_equal(problem.budgets.reshape(-1, 2, 6)[0], np.repeat(np.eye(2), 3, axis=1))
    with pytest.raises(ValueError, match="multicell=True"):
        build(gains)
    with pytest.raises(ValueError, match=r"must be \[cell, user, cell, user\]"):
        build(gains.swapaxes(-2, -3), multicell=True)


@pytest.mark.parametrize(
    "function", [jsr.solve, jsr.certify, jsr.upper_bound, jsr.max_min, jsr.wmmse, jsr.hsd_rate]
)
def test_a_bare_matrix_is_sent_to_from_gains(function):
    with pytest.raises(ValueError, match="from_gains"):
        function(G)


def test_the_documented_modules_are_attributes():
    code = "import jaxsumrate as jsr; print(jsr.sweeps.chunks.__name__, jsr.region.__name__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == ["chunks", "jaxsumrate.region"]


def test_mistakes_are_told_what_to_pass():
    for schedule in (0.1, np.ones(200)):
        with pytest.raises(ValueError, match="power_law"):
            jsr.hsd_rate(jsr.from_gains(np.eye(2), 1, p_max=1), schedule=schedule)
    for draw in (jsr.networks.d2d, jsr.networks.cellless):
        with pytest.raises(TypeError, match=r"jax.random.key\(7\)"):
            draw(7)
    with pytest.raises(ValueError, match="dual_uplink"):
        jsr.certify(jsr.Beams(*[np.ones(2)] * len(jsr.Beams._fields)))
