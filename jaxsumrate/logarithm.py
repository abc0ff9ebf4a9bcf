"""Logarithms that vectorise.

In float64 XLA calls the C library once per element, which makes the searches take 1.3 to 1.8 times
as long.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

MANTISSA_BITS = 52
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# This many levels of the continued fraction leave a relative error of 2e-17.
DEPTH = 8
# Below this, two terms of the series are closer than float32's logarithm of the rounded sum.
SMALL = 0.006


@jax.jit
def log(x: Array) -> Array:
    """Of a float64 that is not negative, to a few units in the last place."""
    return _log(x, x - 1)


@jax.jit
def log1p(x: Array) -> Array:
    """`log(1 + x)`, likewise. It takes float32 too."""
    return _log(1 + x, x) if x.dtype == jnp.float64 else jnp.log1p(x)


def rough_log1p(x: Array) -> Array:
    """To about five digits, in a third of the time."""
    single = jnp.minimum(x, float(jnp.finfo(jnp.float32).max)).astype(jnp.float32)
    return jnp.where(x < SMALL, x - x * x / 2, jnp.log(1 + single).astype(x.dtype))


def _log(x: Array, less_one: Array) -> Array:
    # x = mantissa * 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - SQRT_HALF_BITS) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), jnp.float64)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1)

    # Gauss's continued fraction for log(1 + t) is 2t / (s - t² / (3s - 4t² / ...)), s = 2 + t.
    # XLA repeats cheap operations in every consumer, but not a division, so that comes last.
    total, square = 2 + excess, excess * excess
    above, below = (2 * DEPTH - 1) * total, jnp.ones_like(total)
    for k in range(DEPTH - 1, 0, -1):
        above, below = (2 * k - 1) * total * above - k * k * square * below, above
    twos = exponent.astype(jnp.int32).astype(x.dtype)  # AVX2 converts only 32-bit integers
    numerator = jnp.where(x == 0, -jnp.inf, 2 * excess * below + math.log(2) * twos * above)
    return jnp.where(jnp.isfinite(x), numerator, x) / above
