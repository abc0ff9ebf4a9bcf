"""The bound from convexity: half-spaces that contain the rate region and touch it at a solution."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.convexity.conditions import quasi_inverse
from jaxsumrate.eigenpair import bracket_tolerance, perron
from jaxsumrate.problem import Problem

# The eigenvectors' error enters the half-space times the range of a float64's logarithm.
LOG_RANGE = 4096


def bound(weights: np.ndarray, normals: np.ndarray, offsets: np.ndarray, on: np.ndarray) -> float:
    """An upper bound that is tight if the half-spaces touch at a KKT point with these users `on`.

    If all achievable rates have `c_l·r <= d_l`, then any `λ >= 0` with `Σ λ_l c_l >= w` proves
    `w·r <= Σ λ_l d_l`.
    """
    if not len(normals) or not on.any():
        return np.inf
    multipliers = np.maximum(np.linalg.lstsq(normals.T[on], weights[on])[0], 0)
    # However poor the multipliers, scaling them until they cover the weights makes a valid bound.
    covered = (multipliers @ normals)[weights > 0]
    if not np.all(covered > 0):
        return np.inf
    return float(np.max(weights[weights > 0] / covered, initial=0) * (multipliers @ offsets))


def half_space(problem: Problem, rates: Array, limit: Array) -> tuple[Array, Array, Array]:
    """Whether `B_l >= 0`, and if so (c, d) with `c·r <= d` for all achievable r.

    That is the tangent at `rates` of `log ρ(diag(exp r) B_l)`, which is convex by Kingman's theorem
    (1961) and at most 0 in the region (Tan, Chiang and Srikant, 2011).
    """
    matrix, error = quasi_inverse(problem.limit_matrix(limit))
    below = matrix - error
    pair = perron(jnp.exp(rates)[:, None] * jnp.maximum(below, 0))
    normal = pair.left * pair.right / (pair.left @ pair.right)
    allowance = LOG_RANGE * bracket_tolerance(len(rates), rates.dtype)
    offset = normal @ rates - jnp.log(pair.root) + allowance
    return jnp.all(below >= 0) & pair.converged & jnp.isfinite(offset), normal, offset
