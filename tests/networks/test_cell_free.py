import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr
from jaxsumrate.networks import (
    BOOK,
    CelllessConfig,
    cellless,
    cellless_layout,
    combiners,
    covariances,
    estimates,
    fading,
    from_covariances,
    geometry,
    pilots,
)

KEY = jax.random.key(1)
USERS, POINTS, ANTENNAS, POWER = 5, 4, 3, 2.0
PILOTS = np.array([0, 1, 0, 2, 1])
# Users 0 and 4 share no access point, and the last one serves nobody.
SERVING = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0], [1, 1, 1, 0], [0, 0, 1, 0]], bool)
SMALL_BOOK = dataclasses.replace(
    BOOK, users=6, access_points=9, antennas=2, side_m=300, pilot_length=3, samples=50
)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_covariances():
    """Of rank 2 in 3 antennas, over two decades."""
    rng = np.random.default_rng(0)
    factors = gaussian(rng, USERS, POINTS, ANTENNAS, 2)
    factors *= 10 ** rng.uniform(-0.7, 0.3, (USERS, POINTS, 1, 1))
    return factors, factors @ factors.conj().swapaxes(2, 3)


FACTORS, MATRICES = random_covariances()


def build(matrices=MATRICES, serving=SERVING, **keywords):
    return from_covariances(KEY, matrices, serving, **{"p_max": POWER, "pilots": PILOTS} | keywords)


def simulate_pilots(powers, samples):
    """True channels, and their estimates from noisy received pilots."""
    rng, energy = np.random.default_rng(1), 3 * powers
    channels = np.einsum("klmn,skln->sklm", FACTORS, gaussian(rng, samples, USERS, POINTS, 2))
    estimated = np.empty_like(channels)
    for pilot in range(3):
        sent = np.sqrt(energy) * (pilot == PILOTS)
        received = np.einsum("k,skln->sln", sent, channels)
        received += gaussian(rng, *received.shape)
        inverse = np.linalg.inv(np.einsum("k,klmn->lmn", sent**2, MATRICES) + np.eye(ANTENNAS))
        for user in np.flatnonzero(sent):
            estimator = sent[user] * MATRICES[user] @ inverse
            estimated[:, user] = np.einsum("lmn,sln->slm", estimator, received)
    return channels, estimated


def mmse_combiners(estimated, errors, powers, central, scalable):
    """One dense solve for each user and each set of antennas that work together."""
    vectors = np.zeros_like(estimated)
    for user, own in enumerate(SERVING):
        for points in [np.flatnonzero(own)] if central else np.argwhere(own):
            counted = np.flatnonzero(SERVING[:, points].any(axis=1) | (not scalable))
            stacked = estimated[:, :, points].reshape(len(estimated), USERS, -1)
            matrix = np.eye(stacked.shape[2]) + sum(
                powers[i] * stacked[:, i, :, None] * stacked[:, i, None].conj()
                + powers[i] * scipy.linalg.block_diag(*errors[i, points])
                for i in counted
            )
            solved = powers[user] * np.linalg.solve(matrix, stacked[:, user, :, None])
            vectors[:, user, points] = solved.reshape(len(estimated), -1, ANTENNAS)
    return vectors


@pytest.mark.parametrize("scalable", [False, True])
@pytest.mark.parametrize("central", [False, True])
def test_mmse_combiners_solve_their_equations(central, scalable, monkeypatch):
    monkeypatch.setattr(combiners, "BLOCK_ANTENNAS", 3 * ANTENNAS)  # two blocks
    known = estimates.mmse(MATRICES, PILOTS, 3, POWER)
    estimated = gaussian(np.random.default_rng(2), 3, USERS, POINTS, ANTENNAS)
    make = combiners.central_mmse if central else combiners.local_mmse
    found = jax.jit(make(known, SERVING, POWER, scalable=scalable))(estimated)
    errors, powers = np.asarray(known.errors), np.full(USERS, POWER)
    assert_allclose(found, mmse_combiners(estimated, errors, powers, central, scalable), atol=1e-13)


@pytest.mark.parametrize("combiner", ["local-mmse", "central-mmse"])
def test_both_links_match_a_simulation_of_the_signals(combiner):
    powers, samples = np.array([2, 1, 4, 2, 0.5]), 40_000
    channels, estimated = simulate_pilots(powers, samples)
    errors = np.einsum("sklm,skln->klmn", channels - estimated, (channels - estimated).conj())
    vectors = mmse_combiners(estimated, errors / samples, powers, combiner[0] == "c", True)
    scheme = {"p_max": powers, "combiner": combiner, "scalable": True, "samples": samples}

    uplink = build(**scheme)
    flat = (x.reshape(samples, USERS, -1) for x in (channels, vectors))
    simulated = jsr.networks.uatf_problem(*flat, p_max=powers)
    for found, expected in zip(uplink, simulated, strict=True):
        assert_allclose(found, expected, rtol=0.06)

    limits = np.array([1.0, 2, 3, 4])
    downlink = build(**scheme, link="downlink", ap_power=limits)
    spent = np.mean(np.sum(np.abs(vectors) ** 2, axis=3), axis=0)
    precoders = vectors / np.sqrt(spent.sum(axis=1))[:, None, None]
    heard = np.einsum("skln,siln->ski", channels.conj(), precoders)
    signal = powers * np.abs(np.diagonal(heard.mean(axis=0))) ** 2
    rest = np.mean(np.abs(heard) ** 2, axis=0) @ powers - signal + 1
    assert_allclose(jsr.sinr(downlink, powers), signal / rest, rtol=0.04)
    assert_allclose(downlink.budgets, spent.T / spent.sum(axis=1) / limits[:, None], rtol=0.04)


@pytest.mark.parametrize(
    "scheme",
    [
        {"samples": None},
        {"samples": None, "lsfd": True},
        {"combiner": "local-mmse", "lsfd": True, "samples": 20},
        {"combiner": "central-mmse", "samples": 20},
    ],
    ids=str,
)
def test_the_downlink_reaches_the_uplinks_sinrs_with_the_same_total_power(scheme):
    uplink, downlink = build(**scheme), build(**scheme, link="downlink")
    powers = np.array([2, 0.3, 1, 0.7, 1.5])
    sinr = np.asarray(jsr.sinr(uplink, powers))
    dual = np.linalg.solve(np.diag(1 / sinr) - downlink.coupling, downlink.noise)
    assert dual.min() > 0 and not np.allclose(dual, powers, rtol=0.05)
    assert_allclose(dual.sum(), powers.sum(), rtol=1e-11)
    assert_allclose(np.sum(POWER * downlink.budgets, axis=0), 1)


@pytest.mark.parametrize("scheme", [{"pilots": None}, {}, {"lsfd": True, "link": "downlink"}])
def test_sampled_moments_tend_to_the_exact_ones(scheme):
    sampled, exact = build(samples=100_000, **scheme), build(samples=None, **scheme)
    for found, expected in zip(sampled, exact, strict=True):
        assert_allclose(found, expected, rtol=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_chunks_draw_and_average_the_samples_of_one_large_array(dtype, generator):
    key, samples = jax.random.key(0, impl=generator), 2 * fading.CHUNK_SAMPLES + 3
    known = estimates.perfect(np.full((2, 3, 2, 1), 2, dtype))
    real, imaginary = np.asarray(jax.random.normal(key, (2, samples, 2, 3, 2), dtype))

    def measure(channels, weights):
        return fading.Averages(*fading.mean_and_variance(channels + 100, weights), ())

    mean, variance, _ = fading.average(key, known, samples, measure)
    tolerance = 1000 * np.finfo(dtype).eps
    assert_allclose(mean, np.mean(real + 1j * imaginary, axis=0) + 100, rtol=tolerance)
    assert_allclose(variance, np.var(real + 1j * imaginary, axis=0), rtol=tolerance)


@pytest.mark.parametrize("combiner", ["local-mmse", "central-mmse"])
def test_memory_does_not_grow_with_the_samples(combiner):
    def scratch_bytes(samples):
        config = dataclasses.replace(SMALL_BOOK, combiner=combiner, samples=samples)
        return jax.jit(cellless).lower(KEY, config).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(1_280_000) < 1.1 * scratch_bytes(256) + 50_000


@pytest.mark.parametrize(("azimuth_spread", "elevation_spread"), [(0, 0), (0.09, 0), (0.3, 0.5)])
def test_local_scattering_matches_quadrature(azimuth_spread, elevation_spread):
    nodes, weights = np.polynomial.hermite_e.hermegauss(300)
    sines = np.outer(np.sin(2.1 + azimuth_spread * nodes), np.cos(0.4 + elevation_spread * nodes))
    row = [weights @ np.exp(1j * np.pi * lag * sines) @ weights / (2 * np.pi) for lag in range(12)]
    found = covariances.local_scattering(3.0, 2.1, 0.4, 12, azimuth_spread, elevation_spread)
    assert_allclose(found, 3 * scipy.linalg.toeplitz(np.conj(row)), atol=1e-12)


def test_a_drop_is_its_stages_run_by_hand():
    config = dataclasses.replace(SMALL_BOOK, combiner="mr", samples=None, link="downlink")
    layout = cellless_layout(KEY, config)
    gains = 10 ** ((layout.gains_db - config.noise_dbm) / 10)
    sent = pilots.assign(gains, 3)
    assert_array_equal(layout.serving, pilots.serving(gains, sent))
    _, *angles = geometry.paths(layout.users, layout.access_points, 10, 300)
    matrices = covariances.local_scattering(gains, *angles, 2, *np.radians([15, 15]))
    scheme = {"pilots": sent, "samples": None, "link": "downlink", "ap_power": 200}
    by_hand = from_covariances(KEY, matrices, layout.serving, p_max=100, **scheme)
    for found, expected in zip(cellless(KEY, config), by_hand, strict=True):
        assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("scalable", [False, True])
def test_the_shortcut_for_independent_fading_agrees_with_full_matrices(scalable):
    config = CelllessConfig(6, 9, side_m=300, samples=None, lsfd=True, scalable=scalable)
    layout = cellless_layout(KEY, config)
    gains = 10 ** ((layout.gains_db - config.noise_dbm) / 10)
    matrices = covariances.independent(gains, 2)
    full = build(
        matrices, layout.serving, p_max=100, pilots=None, samples=None, lsfd=True, scalable=scalable
    )
    assert_allclose(cellless(KEY, config).coupling, full.coupling, rtol=1e-10)


def test_an_access_point_that_serves_nobody_leaves_the_downlink_provable():
    downlink = build(samples=None, link="downlink")
    certificate = jsr.certify(downlink, tolerance=1e-3)
    assert not downlink.budgets[3].any() and certificate.certified
    assert_allclose(np.max(downlink.budgets @ certificate.solution.powers), 1)


def test_single_precision_at_a_high_snr_is_right_or_refused():
    def sinr(users, antennas, snr, combiner, dtype):
        matrices = np.tile(snr * np.eye(antennas, dtype=dtype), (users, 1, 1, 1))
        keywords = {"p_max": 1, "pilots": None, "combiner": combiner, "samples": 4000}
        return jsr.sinr(build(matrices, np.ones((users, 1)), **keywords), 1)

    # Two users of four antennas are zero-forced, which leaves each an SINR of (4 - 2) SNR.
    for combiner in ("local-mmse", "central-mmse"):
        assert_allclose(sinr(2, 4, 1e8, combiner, np.float32), 2e8, rtol=0.1)
    crowded = sinr(3, 2, 1e8, "central-mmse", np.float64)
    assert_allclose(sinr(3, 2, 1e8, "local-mmse", np.float32), crowded, rtol=0.1)
    with pytest.raises(ValueError, match="precision of float32"):
        sinr(3, 2, 3e5, "central-mmse", np.float32)


def test_a_silent_link_of_one_antenna_has_a_derivative():
    gains = np.array([[1.0, 0], [1, 1]])

    def noise(scale):
        matrices = scale * gains[..., None, None]
        return build(matrices, gains > 0, pilots=None, samples=None).noise.sum()

    assert_allclose(jax.grad(noise)(1.0), -1.5)


def test_single_precision_in_any_unit_of_power():
    double = build(samples=None, lsfd=True)
    single = build((1e-20 * MATRICES).astype(np.complex64), p_max=2e20, samples=None, lsfd=True)
    assert single.coupling.dtype == np.float32
    assert_allclose(single.coupling, double.coupling, rtol=1e-4)
    assert_allclose(single.noise, 1e20 * double.noise, rtol=1e-4)


@pytest.mark.parametrize(
    "scheme", [{"combiner": "local-mmse", "lsfd": True}, {"pilot_length": None, "cluster_size": 3}]
)
def test_derivative_in_the_access_points_positions(scheme):
    config = dataclasses.replace(SMALL_BOOK, **scheme)
    points, direction = cellless_layout(KEY, config).access_points, geometry.scatter(KEY, 9, 1)

    @jax.jit
    @jax.value_and_grad
    def sum_rate(step):
        return jsr.sum_rate(cellless(KEY, config, points + step * direction), 100)

    difference = (sum_rate(1e-4)[0] - sum_rate(-1e-4)[0]) / 2e-4
    assert_allclose(sum_rate(0.0)[1], difference, rtol=1e-5)


def test_traced_arguments_and_a_traced_pilot_that_does_not_exist():
    keywords = {"p_max": POWER, "pilot_length": 3, "samples": None}
    draw = jax.vmap(lambda *x: from_covariances(KEY, *x[:2], pilots=x[2], **keywords))
    twice = functools.partial(jnp.repeat, repeats=2, axis=0)
    both = draw(twice(MATRICES[None]), twice(SERVING[None]), jnp.stack([PILOTS, PILOTS + 1]))
    assert_allclose(both.coupling[0], build(samples=None).coupling, rtol=1e-11)
    assert np.isnan(both.coupling[1]).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"matrices": MATRICES[..., 0]}, r"covariances must be .* \[users, APs, antennas"),
        ({"matrices": -MATRICES}, r"covariances\[0, 0\] is not positive semidefinite"),
        ({"matrices": np.triu(MATRICES)}, "not Hermitian"),
        ({"matrices": MATRICES * np.nan}, "must be finite"),
        ({"serving": SERVING.T}, r"serving must be \[users, APs\]"),
        ({"serving": 2 * SERVING}, "true or false"),
        ({"serving": SERVING & [True, True, False, True]}, "user 4 no access point"),
        ({"pilots": PILOTS + 1, "pilot_length": 3}, r"pilots\[3\] is 3.* counted from 0"),
        ({"pilots": PILOTS[:4]}, "one index for each of 5 users"),
        ({"pilots": PILOTS / 2}, "an index from 0"),
        ({"pilots": None, "pilot_length": 3}, "pilot_length needs pilots"),
        ({"combiner": "zf"}, "combiner must be 'mr', 'local-mmse' or 'central-mmse'"),
        ({"combiner": "local-mmse", "samples": None}, "no exact moments"),
        ({"combiner": "central-mmse", "lsfd": True}, "lsfd"),
        ({"link": "sidelink"}, "link must be"),
        ({"samples": 0}, "samples"),
        ({"p_max": -1}, "p_max"),
        ({"ap_power": 1}, "link='downlink'"),
        ({"link": "downlink", "ap_power": [1, 2]}, r"ap_power must be a scalar or \[4\]"),
    ],
)
def test_bad_arguments_are_refused_by_name(keywords, message):
    with pytest.raises(ValueError, match=message):
        build(**keywords)
