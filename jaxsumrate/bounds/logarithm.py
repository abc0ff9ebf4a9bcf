"""A float64 logarithm that vectorises.

XLA calls the C library once per element, which took two thirds of the branch and bound's time.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

MANTISSA_BITS = 52
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.jit
def log1p(x: Array) -> Array:
    """`log(1 + x)` for nonnegative float64, to a few units in the last place."""
    # 1 + x = mantissa * 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(1 + x, jnp.int64)
    exponent = (bits - SQRT_HALF_BITS) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), jnp.float64)
    excess = jnp.where(exponent == 0, x, mantissa - 1)

    # log(1 + t) = 2 atanh(z) with z = t / (2 + t), and |z| < 0.172 needs eleven terms.
    z = excess / (2 + excess)
    series = jnp.zeros_like(z)
    for power in range(21, 0, -2):
        series = series * (z * z) + 2 / power
    return jnp.where(jnp.isfinite(x), z * series + math.log(2) * exponent.astype(x.dtype), x)
