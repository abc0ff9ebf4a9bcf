"""The product of the SINRs."""

import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import total
from jaxsumrate.objectives.utility import Utility


class Product(Utility):
    """`Σ w log SINR`. Each term is a log power less the log of a sum of exponentials: concave."""

    scaling_helps = True
    is_concave = True
    is_steep_at_zero = True
    stiffness = 1

    def value(self, weights: Array, rates: Array, powers: Array) -> Array:
        rates = jnp.where(weights > 0, rates, 1)
        return total(weights * (rates + jnp.log(-jnp.expm1(-rates))))
