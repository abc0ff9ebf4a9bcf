"""The means are those of the authors' own generators and code.

Sun et al.: github.com/Haoran-S/TSP-DNN, 1000 draws.
Cui, Shen and Yu: github.com/willtop/Spatial_Deep_Learning_for_Wireless_Scheduling, 100 layouts.
"""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsumrate as jsr
from jaxsumrate.networks import D2DConfig, d2d, d2d_layout, gaussian_channel

KEY = jax.random.key(0)


def full_power_and_wmmse(draw, drops):
    """Sum rates in bits, at full power and after each of 100 steps."""

    def rates(key):
        problem = draw(key)
        course = jsr.wmmse(problem, steps=100, start=problem.p_max).sum_rates
        return jsr.sum_rate(problem, problem.p_max), course

    return [np.asarray(x) / np.log(2) for x in jax.lax.map(rates, jax.random.split(KEY, drops))]


@pytest.mark.parametrize(
    ("users", "full", "wmmse"), [(10, 1.401, 2.792), (20, 1.439, 3.655), (30, 1.431, 4.124)]
)
def test_gaussian_channel_gives_the_published_means(users, full, wmmse):
    at_full, course = full_power_and_wmmse(lambda key: gaussian_channel(key, users), 1000)
    # Their WMMSE stops once a step gains less than a thousandth of a bit.
    stops = np.c_[np.diff(course)[:, :-1] <= 1e-3, np.ones(len(course), bool)].argmax(axis=1)
    stopped = course[np.arange(len(course)), stops + 1]
    assert_allclose([at_full.mean(), stopped.mean()], [full, wmmse], atol=3 * 0.02)


@pytest.mark.parametrize(("side", "full", "optimised"), [(500, 215, 398), (1000, 561, 774)])
def test_d2d_gives_the_published_means(side, full, optimised):
    # Their fractional programming, which is WMMSE for single antennas, leaves out the SNR gap.
    config = D2DConfig(side_m=side)
    ideal = dataclasses.replace(config, snr_gap_db=0)

    def megabits(key):
        problem = d2d(key, config)
        powers = jsr.wmmse(d2d(key, ideal), steps=100, start=problem.p_max).solution.powers
        return [5 * jsr.sum_rate(problem, p) / np.log(2) for p in (problem.p_max, powers)]

    rates = np.array(jax.lax.map(megabits, jax.random.split(KEY, 500)))
    error_of_100 = rates.std(axis=1) / 10
    assert np.all(np.abs(rates.mean(axis=1) - [full, optimised]) < 3 * error_of_100)


@pytest.mark.quick
def test_d2d_places_the_links_and_follows_the_path_loss():
    config = D2DConfig(side_m=100, clearance_m=3)
    transmitters, receivers = map(np.asarray, d2d_layout(KEY, config))
    distance = np.linalg.norm(receivers[:, None] - transmitters, axis=-1)
    assert receivers.min() >= 0 and receivers.max() <= 100 and distance.min() > 3
    assert distance.diagonal().max() <= 65 and distance.max() > 72.05  # the breakpoint
    loss = 77.184 + 20 * np.log10(distance / 72.05) * (1 + (distance > 72.05))
    gains = 10 ** (-(loss + 3.5 * np.eye(50)) / 10)
    expected = jsr.from_gains(gains, 5e6 * 10**-16.9, p_max=1e4)
    for found, field in zip(d2d(KEY, config), expected, strict=True):
        assert_allclose(found, field, rtol=1e-3)


@pytest.mark.parametrize(
    ("option", "deviation_db"), [({"shadowing_db": 8}, 8), ({"fading": True}, 5.57)]
)
def test_d2d_shadowing_and_fading(option, deviation_db):
    plain, varied = (d2d(KEY, D2DConfig(users=100, **more)) for more in ({}, option))
    others = ~np.eye(100, dtype=bool)
    first, second = (np.asarray(x.coupling / x.noise[:, None])[others] for x in (plain, varied))
    assert_allclose(np.std(10 * np.log10(second / first)), deviation_db, rtol=0.04)


@pytest.mark.parametrize(
    "keywords", [{"users": 0}, {"longest_m": 1}, {"side_m": 3}, {"fading": "yes"}, {"height_m": 0}]
)
def test_bad_configuration(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        D2DConfig(**keywords)


def test_no_room_for_the_receivers():
    with pytest.raises(ValueError, match="found no place"):
        d2d(KEY, D2DConfig(side_m=20, clearance_m=15))
