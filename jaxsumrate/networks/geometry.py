"""Where users and access points stand, and the distances and angles between them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Paths(NamedTuple):
    """The straight line from each access point to each user, as `[users, APs]` arrays.

    Attributes:
        distance: in metres, the difference in height included.
        azimuth: in radians from the x axis, which is the broadside of every array.
        elevation: in radians below the horizontal.
    """

    distance: Array
    azimuth: Array
    elevation: Array


def scatter(key: Array, count: int, side_m: float) -> Array:
    """`[count, 2]` positions, uniform in the square."""
    return jax.random.uniform(key, (count, 2), maxval=side_m)


def grid(count: int, side_m: float) -> Array:
    """`[count, 2]` positions: the centres of the most nearly square grid with that many cells."""
    rows = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    x, y = ((jnp.arange(n, dtype=float) + 0.5) * side_m / n for n in (count // rows, rows))
    return jnp.stack(jnp.meshgrid(x, y), axis=-1).reshape(count, 2)


def offsets(these: Array, those: Array, period_m: float | None = None) -> Array:
    """`[these, those, 2]` vectors from each of `those` to each of `these`.

    With a period the plane is tiled with copies of a square of that side (wrap-around), so that
    nobody is at an edge, and each vector starts at the nearest copy.
    """
    direct = these[:, None] - those[None]
    return direct if period_m is None else direct - period_m * jnp.round(direct / period_m)


def paths(
    users: Array, access_points: Array, height_m: float, period_m: float | None = None
) -> Paths:
    """The paths from access points that are `height_m` above the users. See `offsets`."""
    ground = offsets(jnp.asarray(users), jnp.asarray(access_points), period_m)
    distance = jnp.sqrt(jnp.sum(ground**2, axis=-1) + height_m**2)
    azimuth = jnp.arctan2(ground[..., 1], ground[..., 0])
    return Paths(distance, azimuth, jnp.arcsin(jnp.minimum(height_m / distance, 1)))
