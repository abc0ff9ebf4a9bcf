"""The α-fair utility."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import largest, total
from jaxsumrate.objectives.utility import Utility


class Fairness(Utility):
    """`Σ w` times the rates' weighted power mean of order 1 - α, which is concave for α >= 1.

    It rises and falls with `Σ w r^(1-α) / (1-α)`, but stays of the size of a sum rate.
    """

    alpha: Array
    is_concave: bool = False
    scaling_helps = True
    is_steep_at_zero = property(lambda self: self.alpha > 0)
    stiffness = property(lambda self: self.alpha)

    def value(self, weights: Array, rates: Array, powers: Array) -> Array:
        return total(weights) * _power_mean(rates, weights, 1 - self.alpha)

    def slopes(self, weights: Array, rates: Array, powers: Array) -> tuple[Array, Array]:
        # The mean is a factor common to all slopes, so its change with α or w moves no optimum.
        mean = _power_mean(rates, *lax.stop_gradient((weights, 1 - self.alpha)))
        return weights * jnp.where(weights > 0, rates / mean, 1) ** -self.alpha, 0 * powers


def _power_mean(values: Array, weights: Array, order: Array) -> Array:
    """`(Σ w x^t / Σ w)^(1/t)` of positive values, without overflow; at t = 0 the geometric mean."""
    least = optimality.floor(values.dtype)
    order = jnp.where(order == 0, least**0.5, order)
    shares = weights / jnp.maximum(total(weights), least)
    logs = order * jnp.log(jnp.where(weights > 0, values, 1))
    peak = lax.stop_gradient(largest(jnp.where(weights > 0, logs, logs.min())))
    below = jnp.where(weights > 0, logs - peak, 0)
    lack = total(shares * jnp.expm1(below))
    near = lack > -0.5
    far = jnp.log(jnp.where(near, 1, total(shares * jnp.exp(below))))
    return jnp.exp((peak + far + jnp.log1p(near * lack)) / order)
