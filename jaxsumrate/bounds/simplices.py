"""The bound on a cone of powers for a concave interference function, which docs/bounds.md derives.

The sum rate is `Σ w log(p + F)`, which is concave and lies below its tangents, plus `-Σ w log F`,
which is convex and lies below its values at the corners. Cones lie along the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import models, optimality
from jaxsumrate.general import GeneralProblem
from jaxsumrate.logarithm import log


class Simplex(NamedTuple):
    """Powers that are at least as good as any feasible ones in their directions.

    Attributes:
        corners: `[N, corners, cones]`.
        heard: F at the corners, likewise.
    """

    corners: Array
    heard: Array


def outer(problem: GeneralProblem, directions: Array) -> Simplex:
    """Where the cones of `[N, corners, cones]` directions meet a plane outside the power limit.

    No gradient g of a norm has `g·p` above it, nor has a mean of them. And scaling all powers up
    raises every SINR.
    """
    least = optimality.floor(directions.dtype) * problem.p_max[:, None]
    columns = lax.collapse(directions, 1) + least
    normals = jax.vmap(jax.grad(problem.norm), 1, 1)(columns).reshape(directions.shape)
    corners = directions / (normals.mean(axis=1, keepdims=True) * directions).sum(axis=0)[None]
    return Simplex(
        corners, models.evaluated(problem, lax.collapse(corners, 1))[0].reshape(corners.shape)
    )


def tops(problem: GeneralProblem, simplex: Simplex, powers: Array) -> Array:
    """`[corners, cones]`: a cone's highest bounds its sum rates, for any `[N, cones]` powers."""
    weights, (corners, at_corners) = problem.weights[:, None], simplex
    heard, coupling = models.evaluated(problem, powers)
    gain = weights / (powers + heard)
    slopes = gain + (gain[:, None] * coupling).sum(axis=0)
    ratios = log((powers + heard)[:, None] / at_corners)
    found = (weights[..., None] * ratios + slopes[:, None] * (corners - powers[:, None])).sum(
        axis=0
    )
    sizes = (weights[..., None] + slopes[:, None] * (corners + powers[:, None])).sum(axis=0)
    found += models.accuracy(problem) * sizes
    return jnp.where(jnp.isnan(found), jnp.inf, found)
