"""Path loss and shadowing between users and access points."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.networks import geometry
from jaxsumrate.networks.config import CelllessConfig
from jaxsumrate.networks.geometry import grid, scatter

__all__ = ["gains_db", "grid", "scatter", "shadowing_db"]


def gains_db(key: Array, users: Array, access_points: Array, config: CelllessConfig) -> Array:
    """`[users, APs]` path gains with shadowing, in dB."""
    distance = geometry.paths(users, access_points, config.height_m, config.period_m).distance
    path_gain = config.gain_at_1m_db - 10 * config.path_loss_exponent * jnp.log10(distance)
    return path_gain + shadowing_db(key, users, len(access_points), config)


def shadowing_db(key: Array, users: Array, access_points: int, config: CelllessConfig) -> Array:
    """Gaussian shadowing, correlated between nearby users and independent between access points."""
    apart = geometry.offsets(users, users)
    if config.wrap_around:
        # The chord of each wrapped axis. It is the arc for nearby users, and unlike the arc it
        # gives a positive semidefinite matrix in a square of any size.
        apart = config.side_m / jnp.pi * jnp.sin(jnp.pi / config.side_m * apart)
    correlation = 2 ** (-jnp.sqrt(jnp.sum(apart**2, axis=-1)) / config.decorrelation_m)
    # Two users on one spot would make the matrix singular.
    jitter = 8 * len(users) * jnp.finfo(users.dtype).eps * jnp.eye(len(users), dtype=users.dtype)
    white = jax.random.normal(key, (len(users), access_points), users.dtype)
    return config.shadowing_db * jnp.linalg.cholesky(correlation + jitter) @ white
