import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr
from jaxsumrate.networks import CelllessConfig, cellless, cellless_layout, large_scale

KEY = jax.random.key(3)


@pytest.mark.quick
def test_defaults_and_path_loss():
    config = CelllessConfig(shadowing_db=0, placement="grid")
    assert_allclose(config.noise_dbm, -93.99, atol=0.005)
    layout = jax.device_get(cellless_layout(KEY, config))
    assert_array_equal(layout.access_points, [[25, 25], [75, 25], [25, 75], [75, 75]])
    ground = np.linalg.norm(layout.users[:, None] - layout.access_points, axis=-1)
    assert_allclose(layout.gains_db, -30.5 - 36.7 * np.log10(np.hypot(ground, 10)))
    assert_array_equal(layout.clusters, np.argsort(ground, axis=1)[:, :2])


def test_shadowing_has_the_stated_covariance_even_for_users_on_one_spot():
    users = jnp.array([[0.0, 0], [9, 0], [9, 0]])
    shadowing = large_scale.shadowing_db(KEY, users, 100_000, CelllessConfig())
    expected = 16 * np.array([[1, 0.5, 0.5], [0.5, 1, 1], [0.5, 1, 1]])
    assert_allclose(np.cov(shadowing), expected, rtol=0.03)


@pytest.mark.parametrize("lsfd", [False, True])
def test_sampled_moments_tend_to_the_exact_ones(lsfd):
    config = CelllessConfig(samples=100_000, lsfd=lsfd)
    sampled, exact = cellless(KEY, config), cellless(KEY, dataclasses.replace(config, samples=None))
    assert_allclose(sampled.coupling, exact.coupling, rtol=0.04)
    assert_allclose(sampled.noise, exact.noise, rtol=0.04)


def test_lsfd_raises_every_sinr_at_full_power():
    plain, weighted = (cellless(KEY, CelllessConfig(lsfd=lsfd)) for lsfd in (False, True))
    assert np.all(jsr.sinr(weighted, 100) > jsr.sinr(plain, 100))


@pytest.mark.quick
def test_vmap_gives_the_drops_of_the_keys():
    keys = jax.random.split(KEY, 3)
    batch = jax.vmap(cellless, (0, None))(keys, CelllessConfig())
    assert_allclose(batch.coupling[2], cellless(keys[2]).coupling, rtol=1e-11)
    assert not np.allclose(batch.coupling[0], batch.coupling[1])


@pytest.mark.quick
@pytest.mark.parametrize(("scale", "dtype"), [(1, np.complex128), (1e-12, np.complex64)])
def test_own_channels_give_the_uatf_sinr(scale, dtype):
    rng = np.random.default_rng(0)
    h, error = rng.normal(size=(2, 50, 3, 4)) + 1j * rng.normal(size=(2, 50, 3, 4))
    v, powers = h + 0.3 * error, np.array([1, 0.5, 2])
    products = np.einsum("sna,sja->njs", v.conj(), h)
    signal = powers * np.abs(np.diagonal(products.mean(axis=2))) ** 2
    received = (np.abs(products) ** 2).mean(axis=2) @ powers
    noise = 0.7 * (np.abs(v) ** 2).sum(axis=2).mean(axis=0)
    samples = (scale * h).astype(dtype), (scale * v).astype(dtype)
    problem = jsr.networks.uatf_problem(*samples, 0.7 * scale**2, p_max=2)
    assert_allclose(jsr.sinr(problem, powers), signal / (received - signal + noise), rtol=1e-5)


def test_a_dead_combiner_is_named():
    channels = np.ones((5, 2, 3), complex)
    with pytest.raises(ValueError, match=r"combiners\[:, 1\]"):
        jsr.networks.uatf_problem(channels, channels * [[1], [0]], p_max=1)


@pytest.mark.parametrize(
    "keywords",
    [
        {"users": 0},
        {"cluster_size": 5},
        {"cluster_size": None},
        {"placement": "hex"},
        {"side_m": -1.0},
        {"azimuth_spread_deg": -5},
        {"elevation_spread_deg": 5},
        {"pilot_length": 200},
        {"combiner": "mmse"},
    ],
)
def test_bad_configuration(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        CelllessConfig(**keywords)
