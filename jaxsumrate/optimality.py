"""First-order optimality in the powers: the gradient, its curvature, and the KKT residual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import diagonal, largest, matmul, matvec, total, vecmat
from jaxsumrate.problem import Problem

# Newton's methods go on to this many times less than the tolerance, for the rounding that follows.
SAFETY = 8
# Their first damping is light, since a warm-up has brought them close.
FIRST_DAMPING = 1e-3
# It falls by the first factor after a step that gains, and else rises by the second. They differ,
# so that it cannot cycle between two values.
DAMPING_FALL, DAMPING_RISE = 8, 10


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


def tolerance(dtype: jnp.dtype) -> float:
    """The KKT residual that counts as converged: 4e-11 in float64, 2e-5 in float32."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def floor(dtype: jnp.dtype) -> float:
    """Stands in for zero where a quotient or a logarithm must stay finite."""
    return float(jnp.finfo(dtype).tiny) ** 0.5


def next_damping(damping: Array, gained: Array, error: Array) -> Array:
    """The Levenberg-Marquardt rule: less after a step that gained, and else more.

    It jumps by no more than the gradient's relative `error`, so that flat directions stay quick.
    """
    less = jnp.maximum(damping / DAMPING_FALL, jnp.finfo(damping.dtype).eps)
    return jnp.where(gained, less, DAMPING_RISE * damping + jnp.minimum(error, FIRST_DAMPING**2))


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


def is_full(problem: Problem, powers: Array, slack: float = 0) -> Array:
    """The users whose own limit is active, or has no more than this share of `slack`."""
    return powers >= (1 - slack) * problem.p_max


def budget_sizes(problem: Problem, powers: Array) -> Array:
    """The size of the terms in each budget: 1, but for a cap, whose terms cancel."""
    return 1 + matvec(jnp.maximum(-problem.budgets, 0), powers)


def kkt_residual(problem: Problem, powers: Array, multipliers: Array, value: Array) -> Array:
    """How far `powers`, with sum rate `value`, and `multipliers` are from a KKT point.

    The Karush-Kuhn-Tucker conditions for the budgets A and their multipliers ν are
    `gain = harm + Aᵀν` for each user between its bounds, and `ν ∘ (1 - A p) = 0`.

    A user's share is the relative imbalance between gain and cost or, if that is less, the
    fraction of the sum rate that moving the user to its bound would add to first order. A budget's
    share is its violation, or its multiplier times its slack. The largest share is returned; it
    depends on neither the unit of power nor the scale of the weights.
    """
    value = jnp.maximum(value, jnp.finfo(powers.dtype).tiny)
    users = user_errors(problem, powers, marginals(problem, powers), multipliers, value)
    return largest(jnp.concatenate([users, budget_errors(problem, powers, multipliers, value)]))


def user_errors(
    problem: Problem, powers: Array, gradient: Marginals, multipliers: Array, value: Array
) -> Array:
    """Each user's share of `kkt_residual`."""
    gain, cost = gradient.gain, gradient.harm + vecmat(multipliers, problem.budgets)
    size = gain + gradient.harm + vecmat(multipliers, jnp.abs(problem.budgets))
    room = jnp.where(gain > cost, problem.p_max - powers, powers)
    relative = jnp.abs(gain - cost) / jnp.maximum(size, jnp.finfo(powers.dtype).tiny)
    return jnp.minimum(relative, jnp.abs(gain - cost) * room / value)


def budget_errors(problem: Problem, powers: Array, multipliers: Array, value: Array) -> Array:
    """Each budget's share of `kkt_residual`."""
    slack = 1 - matvec(problem.budgets, powers)
    return jnp.maximum(-slack / budget_sizes(problem, powers), multipliers * slack / value)
