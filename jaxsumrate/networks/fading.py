"""Averages over samples of the fading, drawn a chunk at a time so that memory stays flat."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate import checks
from jaxsumrate.networks.covariances import is_diagonal
from jaxsumrate.networks.estimates import Estimates

# A chunk has no more samples than the first, and its largest array no more entries than the second
# (32 MB). Larger chunks fall out of the cache and are no faster.
CHUNK_SAMPLES, CHUNK_ENTRIES = 128, 1 << 21


class Averages(NamedTuple):
    """The mean and the variance of one complex array, and the means of any others."""

    mean: Array
    variance: Array
    others: Any


def average(
    key: Array,
    estimates: Estimates,
    samples: int,
    measure: Callable[[Array, Array], Averages],
    entries: int = 0,
) -> Averages:
    """Averages what `measure` finds in samples of the estimated channels.

    The samples do not depend on the size of the chunks. Chunks are merged by the update of Chan,
    Golub and LeVeque (1979), in which a small variance beside a large mean does not cancel.

    Args:
        key: a PRNG key.
        estimates: their distribution.
        samples: how many.
        measure: takes a chunk `[samples, users, APs, antennas]` and each sample's weight in it.
            It returns the chunk's averages with those weights.
        entries: how many entries the largest array in `measure` has for each sample.
    """
    checks.require_count("samples", samples)
    entries = max(entries, math.prod(estimates.factors.shape[:3]))
    chunks = -(-samples // max(1, min(CHUNK_SAMPLES, CHUNK_ENTRIES // entries)))
    size, dtype = -(-samples // chunks), estimates.factors.real.dtype
    draw = _sampler(key, estimates, samples, at_once=chunks == 1)

    def of_chunk(first: Array | int) -> Averages:
        indices = first + jnp.arange(size)
        weights = (indices < samples).astype(dtype) / jnp.minimum(size, samples - first)
        return measure(draw(jnp.minimum(indices, samples - 1)), weights)

    def merge(so_far: Averages, first: Array) -> tuple[Averages, None]:
        chunk, count = of_chunk(first), jnp.minimum(size, samples - first).astype(dtype)
        share = count / (first + count)
        merged = jax.tree.map(lambda old, new: (1 - share) * old + share * new, so_far, chunk)
        between = share * (1 - share) * squared(chunk.mean - so_far.mean)
        return merged._replace(variance=merged.variance + between), None

    if chunks == 1:
        return of_chunk(0)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chunk, 0))
    # The checkpoint keeps memory flat under `grad` too.
    return lax.scan(jax.checkpoint(merge), nothing, jnp.arange(0, samples, size))[0]


def mean_and_variance(values: Array, weights: Array) -> tuple[Array, Array]:
    """Over the first axis, with weights that sum to 1."""
    mean = jnp.tensordot(weights, values, 1)
    return mean, jnp.tensordot(weights, squared(values - mean[None]), 1)


def squared(amplitude: Array) -> Array:
    """The squared magnitude, which unlike `abs(x) ** 2` has a derivative at 0."""
    return amplitude.real**2 + amplitude.imag**2


def _sampler(
    key: Array, estimates: Estimates, samples: int, at_once: bool
) -> Callable[[Array], Array]:
    """The function from the indices of some samples to their estimated channels."""
    factors, _, on_pilot = estimates
    shape = (len(factors) if on_pilot is None else on_pilot.shape[1], *factors.shape[1:3])
    width, dtype = math.prod(shape), factors.real.dtype
    table = None
    if at_once or not _counts_its_draws(key):
        # XLA draws a flat array several times faster than one with a short last axis.
        table = jax.random.normal(key, (2 * samples * width,), dtype).reshape(2, samples, width)

    def draw(indices: Array) -> Array:
        if table is None:
            parts = _normal_rows(key, jnp.append(indices, samples + indices), width, dtype)
        else:
            parts = table if at_once else table[:, indices]
        white = lax.complex(*parts.reshape(2, len(indices), *shape) * math.sqrt(0.5))
        white = white if on_pilot is None else white[:, jnp.argmax(on_pilot, axis=1)]
        if is_diagonal(factors):
            return factors[None, ..., 0] * white
        return jnp.einsum("klmn,skln->sklm", factors, white)

    return draw


def _counts_its_draws(key: Array) -> bool:
    """Whether entry i of a random array is a hash of the key and i, as it is by JAX's default."""
    is_threefry = "threefry2x32" in str(jax.random.key_impl(key))
    return is_threefry and jax.threefry_partitionable.value


def _normal_rows(key: Array, rows: Array, width: int, dtype: np.dtype) -> Array:
    """Those rows of `jax.random.normal(key, (..., width))`, flat, without drawing the others."""
    from jax.extend.random import threefry2x32_p

    rows = jnp.repeat(rows.astype(jnp.uint32), width, total_repeat_length=len(rows) * width)
    columns = jnp.tile(jnp.arange(width, dtype=jnp.uint32), len(rows) // width)
    # Once the low word of the count wraps round, the high word keeps the rows apart.
    count = rows // np.uint32((2**32 - 1) // width), rows * np.uint32(width) + columns
    high, low = threefry2x32_p.bind(*jax.random.key_data(key), *count)
    if dtype == np.float64:
        uniform = (high.astype(dtype) * 2**20 + (low >> 12).astype(dtype)) * 2.0**-52
    else:
        uniform = ((high ^ low) >> 9).astype(dtype) * 2.0**-23
    least = np.nextafter(np.array(-1, dtype), np.array(0, dtype))
    return math.sqrt(2) * lax.erf_inv(uniform * (1 - least) + least)
