"""First-order optimality in the powers: the gradient, the budgets' prices, the KKT residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import diagonal, largest, matmul, matvec, total, vecmat
from jaxsumrate.problem import Problem

MAX_PRICE_SWEEPS = 200
# Newton's methods go on to this many times less than the tolerance, for the rounding that follows.
SAFETY = 8
# Their first damping is light, since a warm-up has brought them close.
FIRST_DAMPING = 1e-3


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
    prices: Array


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
    less = jnp.maximum(damping / 8, jnp.finfo(damping.dtype).eps)
    return jnp.where(gained, less, 10 * damping + jnp.minimum(error, FIRST_DAMPING**2))


def cross_coupling(problem: Problem) -> Array:
    """The coupling without self-interference."""
    return jnp.where(jnp.eye(len(problem.noise), dtype=bool), 0, problem.coupling)


def marginals(problem: Problem, powers: Array) -> Marginals:
    """The two parts of the gradient at `powers`."""
    cross = cross_coupling(problem)
    foreign = matvec(cross, powers) + problem.noise
    interference = foreign + diagonal(problem.coupling) * powers
    slope = problem.weights / (interference + powers)
    return Marginals(
        slope * (foreign / interference), vecmat(slope * (powers / interference), cross)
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


def budget_sizes(problem: Problem, powers: Array) -> Array:
    """The size of the terms in each budget: 1, but for a cap, whose terms cancel."""
    return 1 + matvec(jnp.maximum(-problem.budgets, 0), powers)


def kkt_residual(problem: Problem, powers: Array, prices: Array, value: Array) -> Array:
    """How far `powers`, with sum rate `value`, and the budgets' `prices` are from a KKT point.

    A user's share is the relative imbalance between gain and cost or, if that is less, the
    fraction of the sum rate that moving the user to its bound would add to first order. A budget's
    share is its violation, or its price times its slack. The largest share is returned; it depends
    on neither the unit of power nor the scale of the weights.
    """
    value = jnp.maximum(value, jnp.finfo(powers.dtype).tiny)
    users = user_errors(problem, powers, marginals(problem, powers), prices, value)
    return largest(jnp.concatenate([users, budget_errors(problem, powers, prices, value)]))


def user_errors(
    problem: Problem, powers: Array, gradient: Marginals, prices: Array, value: Array
) -> Array:
    """Each user's share of `kkt_residual`."""
    gain, cost = gradient.gain, gradient.harm + vecmat(prices, problem.budgets)
    size = gain + gradient.harm + vecmat(prices, jnp.abs(problem.budgets))
    room = jnp.where(gain > cost, problem.p_max - powers, powers)
    relative = jnp.abs(gain - cost) / jnp.maximum(size, jnp.finfo(powers.dtype).tiny)
    return jnp.minimum(relative, jnp.abs(gain - cost) * room / value)


def budget_errors(problem: Problem, powers: Array, prices: Array, value: Array) -> Array:
    """Each budget's share of `kkt_residual`."""
    slack = 1 - matvec(problem.budgets, powers)
    return jnp.maximum(-slack / budget_sizes(problem, powers), prices * slack / value)


def clearing_prices(
    demand: Callable[[Array], Array], budgets: Array, ceiling: Array, start: Array
) -> Array:
    """The prices at which `demand` fits every budget, and fills those whose price is positive.

    Each price in turn is found by bisection, until all agree; a single budget takes one turn.

    Args:
        demand: the powers for given costs per unit of power, each falling with its own cost.
        budgets: `[K, N]`.
        ceiling: `[K]`, prices that are surely high enough.
        start: `[K]`, a guess.
    """
    if not len(budgets):
        return start
    precision = jnp.finfo(start.dtype)

    def clear(index: Array, prices: Array) -> Array:
        row, others = budgets[index], vecmat(prices.at[index].set(0), budgets)

        def overspends(price: Array | float) -> Array:
            return total(row * demand(others + price * row)) > 1

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = jnp.sqrt(low) * jnp.sqrt(high)
            too_low = overspends(middle)
            return jnp.where(too_low, middle, low), jnp.where(too_low, high, middle)

        bracket = (ceiling[index] * precision.eps**2, ceiling[index])
        _, price = lax.fori_loop(0, precision.nmant + 7, halve, bracket)
        return prices.at[index].set(jnp.where(overspends(0.0), price, 0))

    def unsettled(state: tuple[int, Array]) -> Array:
        sweeps, prices = state
        excess = matvec(budgets, demand(vecmat(prices, budgets))) - 1
        error = largest(jnp.where(prices > 0, jnp.abs(excess), excess))
        return (sweeps == 0) | (sweeps < MAX_PRICE_SWEEPS) & (error > 64 * precision.eps)

    def sweep(state: tuple[int, Array]) -> tuple[int, Array]:
        return state[0] + 1, lax.fori_loop(0, len(budgets), clear, state[1])

    return lax.while_loop(unsettled, sweep, (0, start))[1]
