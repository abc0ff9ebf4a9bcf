"""First-order optimality in the powers: the gradient, its curvature, and the KKT residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import diagonal, largest, matmul, matvec, total, vecmat
from jaxsumrate.problem import Problem

# Newton's method goes on to this many times less than the tolerance, for the rounding after it.
SAFETY = 8


class Marginals(NamedTuple):
    """The sum rate's gradient as `gain - harm`, two nonnegative parts free of cancellation.

    Attributes:
        gain: what a unit of power adds to its own user's weighted rate.
        harm: what it takes from the others'.
    """

    gain: Array
    harm: Array


class KktPoint(NamedTuple):
    """Powers, and the multipliers of the budgets and then of the caps, or a guess at both."""

    powers: Array
    multipliers: Array


class Springs(NamedTuple):
    """What a step of Newton's method adds to the curvature.

    Attributes:
        budgets: `[K]`, along each budget.
        users: `[N]`, along each power.
        damping: as a share of the curvature's own scale.
    """

    budgets: Array
    users: Array
    damping: Array


def tolerance(dtype: jnp.dtype) -> float:
    """The KKT residual that counts as converged: 4e-11 in float64, 2e-5 in float32."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def floor(dtype: jnp.dtype) -> float:
    """Stands in for zero where a quotient or a logarithm must stay finite."""
    return float(jnp.finfo(dtype).tiny) ** 0.5


def cross_coupling(problem: Problem) -> Array:
    """The coupling without self-interference."""
    return jnp.where(jnp.eye(len(problem.noise), dtype=bool), 0, problem.coupling)


def marginals(problem: Problem, powers: Array) -> Marginals:
    """The two parts of the gradient at `powers`.

    With `I = M p + u`, `T = I + p`, and J for I without self-interference, the gain is
    `w J / (I T)` and user n's harm is `Σ M_mn w_m p_m / (I_m T_m)` over the other users m.
    """
    cross = cross_coupling(problem)
    from_others = matvec(cross, powers) + problem.noise
    interference = from_others + diagonal(problem.coupling) * powers
    slope = problem.weights / (interference + powers)
    return Marginals(
        slope * (from_others / interference), vecmat(slope * (powers / interference), cross)
    )


def curvature(problem: Problem, powers: Array) -> tuple[Array, Array]:
    """Minus the Hessian of `Σ w (log T - log I)`, and the diagonal of that of its concave half."""
    interference = problem.interference(powers)
    received = interference + powers
    own = problem.weights / received / received
    sinr = powers / interference
    # Half of the convex part plus the mixed part; adding the transpose completes both.
    weighted = (own * sinr * (1 + sinr / 2))[:, None] * problem.coupling
    half = own[:, None] * problem.coupling - matmul(problem.coupling.T, weighted)
    concave = own + 2 * own * diagonal(problem.coupling) + vecmat(own, problem.coupling**2)
    return jnp.diag(own) + half + half.T, jnp.maximum(concave, floor(powers.dtype))


def scale(problem: Problem, powers: Array) -> Array:
    """`Σ w s / (1 + s)`: a lower bound on the sum rate, and the scale of its derivatives."""
    shares = powers / (problem.interference(powers) + powers)
    return jnp.maximum(total(problem.weights * shares), floor(powers.dtype))


def weight_scale(weights: Array) -> Array:
    """The largest weight, or 1 if all are zero. Dividing by it moves no optimum."""
    heaviest = largest(weights)
    return jnp.where(heaviest > 0, heaviest, 1)


def budget_sizes(problem: Problem, powers: Array) -> Array:
    """The size of the terms in each budget: 1, but for a cap, whose terms cancel."""
    return 1 + matvec(jnp.maximum(-problem.budgets, 0), powers)


def kkt_residual(
    problem: Problem, point: KktPoint, gradient: Marginals, size: Array, finest: Array | None = None
) -> Array:
    """How far `point` is from a KKT point, for an objective with that `gradient` and `size`.

    The Karush-Kuhn-Tucker conditions for the budgets A and their multipliers ν are
    `gain = harm + Aᵀν` for each user between its bounds, and `ν ∘ (1 - A p) = 0`.

    A user's error is the relative imbalance between gain and cost or, if that is less, the share of
    `size` (or of `finest`) that moving the user to its bound would add to first order. A budget's
    error is its violation, or its multiplier times its slack. The largest error is returned; it
    depends on neither the unit of power nor the scale of the weights.
    """
    (powers, multipliers), (gain, harm), tiny = point, gradient, jnp.finfo(size.dtype).tiny
    size = jnp.maximum(size, tiny)
    finest = size if finest is None else jnp.clip(finest, floor(size.dtype), size)
    excess = gain - harm - vecmat(multipliers, problem.budgets)
    terms = jnp.maximum(gain + harm + vecmat(multipliers, jnp.abs(problem.budgets)), tiny)
    room = jnp.where(excess > 0, problem.p_max - powers, powers)
    users = jnp.minimum(jnp.abs(excess) / terms, jnp.abs(excess) * room / finest)
    slack = 1 - matvec(problem.budgets, powers)
    unused, relative = multipliers * slack, slack / budget_sizes(problem, powers)
    waste = jnp.maximum(unused / size, jnp.minimum(unused / finest, relative))
    return largest(jnp.concatenate([users, jnp.maximum(-relative, waste)]))
