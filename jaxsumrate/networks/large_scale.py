"""Where users and access points stand, and the path loss and shadowing between them."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.networks.config import CelllessConfig


def scatter(key: Array, count: int, side_m: float) -> Array:
    """`[count, 2]` positions, uniform in the square."""
    return jax.random.uniform(key, (count, 2), maxval=side_m)


def grid(count: int, side_m: float) -> Array:
    """`[count, 2]` positions: the centres of the most nearly square grid with that many cells."""
    rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    x, y = ((jnp.arange(n, dtype=float) + 0.5) * side_m / n for n in (count // rows, rows))
    return jnp.stack(jnp.meshgrid(x, y), axis=-1).reshape(count, 2)


def gains_db(key: Array, users: Array, access_points: Array, config: CelllessConfig) -> Array:
    """`[users, access points]` path gains with shadowing, in dB."""
    distance = jnp.sqrt(_squared_distances(users, access_points) + config.height_m**2)
    path_gain = config.gain_at_1m_db - 10 * config.path_loss_exponent * jnp.log10(distance)
    return path_gain + shadowing_db(key, users, len(access_points), config)


def shadowing_db(key: Array, users: Array, access_points: int, config: CelllessConfig) -> Array:
    """Gaussian shadowing, correlated between nearby users and independent between access points."""
    correlation = 2 ** (-jnp.sqrt(_squared_distances(users, users)) / config.decorrelation_m)
    # Two users on one spot would make the matrix singular.
    jitter = 8 * len(users) * jnp.finfo(users.dtype).eps * jnp.eye(len(users), dtype=users.dtype)
    white = jax.random.normal(key, (len(users), access_points), users.dtype)
    return config.shadowing_db * jnp.linalg.cholesky(correlation + jitter) @ white


def _squared_distances(these: Array, those: Array) -> Array:
    return jnp.sum((these[:, None] - those[None]) ** 2, axis=-1)
