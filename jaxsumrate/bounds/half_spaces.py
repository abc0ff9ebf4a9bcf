"""The bound from convexity: half-spaces that contain the rate region and touch it at a solution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.convexity.conditions import is_redundant, quasi_inverse
from jaxsumrate.eigenpair import bracket_tolerance, perron
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.solution import Solution

# A limit is active from this load on. Taking too many or too few costs only tightness.
ACTIVE = 1 - 1e-7
# The eigenvectors' error enters the half-space times the range of a float64's logarithm.
LOG_RANGE = 4096
# An entry of `B_l` below minus this share of the same entry of `M_l` is not down to rounding.
CLEARLY = 1e-6


def convexity_bound(problem: Problem, solution: Solution, in_time: Callable[[], bool]) -> float:
    """An upper bound that is tight at a KKT point, or infinity if an active limit is not convex.

    If all achievable rates have `c_l·r <= d_l`, then any `λ >= 0` with `Σ λ_l c_l >= w` proves
    `w·r <= Σ λ_l d_l`.
    """
    if _is_ruled_out(problem):
        return np.inf
    normals, offsets = [], []
    # Found on the host, since for a small problem each call to the device costs more than its work.
    powers = np.asarray(solution.powers)
    loads = np.append(np.asarray(problem.budgets) @ powers, powers / np.asarray(problem.p_max))
    for limit in np.flatnonzero(loads >= ACTIVE):
        if _is_clearly_not_convex(problem, int(limit)):
            return np.inf
        if len(problem.budgets) and is_redundant(problem, limit):
            continue
        valid, normal, offset = half_space(problem, solution.rates, limit)
        if not valid or not in_time():
            return np.inf
        normals.append(np.asarray(normal))
        offsets.append(float(offset))

    weights, on = np.asarray(problem.weights), powers > 0
    if not normals or not on.any():
        return np.inf
    multipliers = np.maximum(np.linalg.lstsq(np.array(normals).T[on], weights[on])[0], 0)
    # However poor the multipliers, scaling them until they cover the weights makes a valid bound.
    covered = (multipliers @ normals)[weights > 0]
    if not np.all(covered > 0):
        return np.inf
    return float(np.max(weights[weights > 0] / covered, initial=0) * (multipliers @ offsets))


def _is_ruled_out(problem: Problem) -> bool:
    """Spares the plain interference channel an inverse, and its compilation.

    `B_l >= 0` makes `M_l = B_l + B_l² + ...`, so a user on a cycle needs a positive diagonal
    entry, and a per-user limit supplies that for one user only.
    """
    linked = np.asarray(problem.coupling) > 0
    lacking = (linked & linked.T).any(axis=1) & ~linked.diagonal()
    return not len(problem.budgets) and bool(lacking.sum() > 1)


def _is_clearly_not_convex(problem: Problem, limit: int) -> bool:
    """Looks for a negative entry of `B_l` in NumPy, which spares large networks a compilation."""
    coupling, noise, p_max, budgets, _ = map(np.asarray, problem)
    row = np.vstack([budgets, np.diag(1 / p_max)])[limit]
    # A limit within a budget may be redundant, and then need not be convex.
    if np.all(row <= budgets / ACTIVE, axis=1).sum() > (limit < len(budgets)):
        return False
    matrix = coupling + np.outer(noise, row)
    try:
        return bool(np.any(np.linalg.solve(np.eye(len(row)) + matrix, matrix) < -CLEARLY * matrix))
    except np.linalg.LinAlgError:
        return True


@jax.jit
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
