"""One drop of a cell-free network, as a pure function of a PRNG key."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import checks
from jaxsumrate.networks import (
    combiners,
    covariances,
    estimates,
    geometry,
    large_scale,
    lsfd,
    moments,
    pilots,
    uatf,
)
from jaxsumrate.networks.cell_free import uatf_moments
from jaxsumrate.networks.config import PAPER, CelllessConfig
from jaxsumrate.networks.moments import Moments
from jaxsumrate.problem import Problem


class Layout(NamedTuple):
    """The large-scale state of a drop.

    Attributes:
        users: `[N, 2]` positions in metres.
        access_points: `[A, 2]` positions in metres.
        gains_db: `[N, A]` path gains with shadowing.
        clusters: `[N, cluster_size]` indices of each user's access points, strongest first. Where
            the pilots choose them it is `[N, A]`, and each row is filled up with -1.
    """

    users: Array
    access_points: Array
    gains_db: Array
    clusters: Array

    @property
    def serving(self) -> Array:
        """The clusters as a boolean `[N, A]` array."""
        return jax.nn.one_hot(self.clusters, self.gains_db.shape[-1], dtype=bool).any(axis=-2)


@jax.jit
def cellless_layout(
    key: Array, config: CelllessConfig = PAPER, access_points: Array | None = None
) -> Layout:
    """The layout behind `cellless` with the same arguments.

    Example:
        The paper's network has three users, and two of its four access points serve each.

        >>> layout = jsr.networks.cellless_layout(jax.random.key(0))
        >>> print(layout.gains_db.shape, layout.serving.sum(axis=1))
        (3, 4) [2 2 2]
    """
    checks.require_key(key)
    user_key, site_key, shadow_key, _ = jax.random.split(key, 4)
    users = geometry.scatter(user_key, config.users, config.side_m)
    if access_points is not None:
        access_points = jnp.asarray(access_points, users.dtype)
        if access_points.shape != (config.access_points, 2):
            raise ValueError(
                f"access_points must be [{config.access_points}, 2], not {access_points.shape}"
            )
    elif config.placement == "grid":
        access_points = geometry.grid(config.access_points, config.side_m)
    else:
        access_points = geometry.scatter(site_key, config.access_points, config.side_m)
    gains_db = large_scale.gains_db(shadow_key, users, access_points, config)
    return Layout(users, access_points, gains_db, _clusters(gains_db, config))


def cellless(
    key: Array, config: CelllessConfig = PAPER, access_points: Array | None = None
) -> Problem:
    """Draws a network and returns its problem, with powers in milliwatts and unit weights.

    Args:
        key: a PRNG key; `vmap` over keys for many drops.
        config: by default `PAPER`, the paper's network. `BOOK` is that of the cell-free book.
        access_points: `[A, 2]` positions in metres, in place of the configured placement.

    Example:
        >>> keys = jax.random.split(jax.random.key(0), 10)
        >>> problems = jax.vmap(jsr.networks.cellless)(keys)
        >>> print(problems.coupling.shape, problems.drop(0).p_max)
        (10, 3, 3) [100. 100. 100.]
    """
    checks.require_key(key)
    return uatf.in_range(_drop(key, config, access_points), "check the radio settings")


@jax.jit
def _drop(key: Array, config: CelllessConfig, access_points: Array | None) -> Problem:
    layout = cellless_layout(key, config, access_points)
    found = _moments(jax.random.split(key, 4)[3], layout, config)
    if config.link == "downlink":
        return uatf.downlink(found, config.ap_power_mw)
    return uatf.uplink(found, config.p_max_mw)


def _clusters(gains_db: Array, config: CelllessConfig) -> Array:
    if config.cluster_size is not None:
        return lax.top_k(gains_db, config.cluster_size)[1]
    assert config.pilot_length is not None
    gains = _over_noise(gains_db, config)
    serving = pilots.serving(gains, pilots.assign(gains, config.pilot_length))
    strength, order = lax.top_k(jnp.where(serving, gains_db, -jnp.inf), config.access_points)
    return jnp.where(strength > -jnp.inf, order, -1)


def _moments(key: Array, layout: Layout, config: CelllessConfig) -> Moments:
    gains, power = _over_noise(layout.gains_db, config), config.p_max_mw
    matrices = _covariances(gains, layout, config)
    clusters = None if config.cluster_size is None else layout.clusters
    if config.is_plain_mr:
        if config.samples is None:
            weights = layout.serving.astype(gains.dtype)
            if config.lsfd:
                scalable = config.scalable
                weights = lsfd.independent_weights(gains, layout.serving, power, scalable=scalable)
            return moments.independent_mr(gains, weights, config.antennas)
        if config.lsfd and not config.scalable:
            # As in the simulator behind the paper, the samples also set the weights.
            known = estimates.perfect(matrices)
            weights = lsfd.fitted_weights(key, known, layout.clusters, power, config.samples)
            return moments.sampled(key, known, combiners.mr(weights), config.samples, clusters)
    sent = None if config.pilot_length is None else pilots.assign(gains, config.pilot_length)
    return uatf_moments(key, matrices, layout.serving, sent, power, config.scheme, clusters)


def _covariances(gains: Array, layout: Layout, config: CelllessConfig) -> Array:
    if config.azimuth_spread_deg is None:
        return covariances.independent(gains, config.antennas)
    paths = geometry.paths(layout.users, layout.access_points, config.height_m, config.period_m)
    elevation = 0 if config.elevation_spread_deg is None else paths.elevation
    spreads = map(math.radians, (config.azimuth_spread_deg, config.elevation_spread_deg or 0))
    return covariances.local_scattering(gains, paths.azimuth, elevation, config.antennas, *spreads)


def _over_noise(gains_db: Array, config: CelllessConfig) -> Array:
    return 10 ** ((gains_db - config.noise_dbm) / 10)
