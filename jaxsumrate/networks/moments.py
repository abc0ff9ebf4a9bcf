"""The moments of `v_kᴴ h_i`, which is what user k's combiner picks up of user i.

Only the estimates ĥ are sampled. The error is independent of v, so its part of the variance is
exactly `E vᴴ C v`, which saves both draws and sampling error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.networks import fading
from jaxsumrate.networks.combiners import Combiner
from jaxsumrate.networks.covariances import adjoint, dense
from jaxsumrate.networks.estimates import Estimates
from jaxsumrate.networks.fading import Averages, mean_and_variance, squared

# Users handled at once, which keeps memory at samples x users rather than samples x users².
USER_BATCH = 8


class Moments(NamedTuple):
    """All that the use-and-then-forget bound needs.

    Attributes:
        mean: `[k, i]`, or `[k, i, APs]` for each access point's own part.
        variance: likewise.
        norms: `E ‖v_k‖²` at each access point, `[users, APs]`.
    """

    mean: Array
    variance: Array
    norms: Array


def exact_mr(estimates: Estimates, serving: Array) -> Moments:
    """Each access point's part under MR combining, in closed form.

    The mean is `E ĥ_kᴴ ĥ_i`, which is 0 between pilots, and the variance is `tr(cov ĥ_k cov h_i)`.
    See Demir, Björnson and Sanguinetti (2021), section 5.2.
    """
    factors, errors, on_pilot = estimates
    factors, served = dense(factors), jnp.asarray(serving)[:, None]
    shared = jnp.eye(len(factors), dtype=bool) if on_pilot is None else on_pilot @ on_pilot.T
    known = factors @ adjoint(factors)
    variance = _traces(known, known if errors is None else known + errors).real
    norms = jnp.sum(squared(factors), axis=(2, 3)) * served[:, 0]
    return Moments(_traces(factors, factors) * shared[..., None] * served, variance * served, norms)


def independent_mr(gains: Array, weights: Array, antennas: int) -> Moments:
    """`weighted(exact_mr(...))` for known channels with covariances `β I`, in one matrix product.

    Args:
        gains: β, `[users, APs]`.
        weights: real, of the same shape.
        antennas: at each access point.
    """
    norms = antennas * weights**2 * gains
    return Moments(jnp.diag(antennas * jnp.sum(weights * gains, axis=1)), norms @ gains.T, norms)


def sampled_parts(key: Array, estimates: Estimates, combiner: Combiner, samples: int) -> Moments:
    """Each access point's part, for a combiner that uses that access point's estimates alone."""

    def measure(estimated: Array, weights: Array) -> Averages:
        vectors = combiner(estimated)

        def at(point: Array) -> tuple[Array, Array]:
            products = vectors[:, :, point].conj() @ estimated[:, :, point].swapaxes(1, 2)
            return mean_and_variance(products, weights)

        # One access point's products fit in the cache.
        mean, variance = lax.map(at, jnp.arange(points))
        return Averages(mean, variance, _second_moments(vectors, weights, estimates))

    users, points = estimates.factors.shape[:2]
    mean, variance, second = fading.average(key, estimates, samples, measure, users**2)
    mean, variance = jnp.moveaxis(mean, 0, -1), jnp.moveaxis(variance, 0, -1)
    if estimates.errors is not None:
        variance += _traces(second, estimates.errors).real
    return Moments(mean, variance, _norms(second))


def sampled(
    key: Array,
    estimates: Estimates,
    combiner: Combiner,
    samples: int,
    clusters: Array | None = None,
) -> Moments:
    """The moments of any combiner, over all access points together.

    Args:
        key: a PRNG key.
        estimates: their distribution.
        combiner: as those of `combiners`.
        samples: how many.
        clusters: `[users, size]` indices of the serving access points. It only saves time.
    """
    users, points = estimates.factors.shape[:2]

    def measure(estimated: Array, weights: Array) -> Averages:
        vectors = combiner(estimated)
        if clusters is None:
            products = jnp.einsum("skln,siln->ski", vectors.conj(), estimated)
            second = _second_moments(vectors, weights, estimates)
            return Averages(*mean_and_variance(products, weights), second)
        own = jnp.take_along_axis(vectors, clusters[None, :, :, None], axis=2, mode="clip")

        def received(user: Array) -> Array:
            heard = estimated[:, :, clusters[user]]
            return jnp.sum(own[:, user].conj()[:, None] * heard, axis=(2, 3))

        products = lax.map(received, jnp.arange(users), batch_size=USER_BATCH).swapaxes(0, 1)
        second = _second_moments(own, weights, estimates)
        nothing = jnp.zeros((users, points, *second.shape[2:]), second.dtype)
        second = nothing.at[jnp.arange(users)[:, None], clusters].set(second)
        return Averages(*mean_and_variance(products, weights), second)

    mean, variance, second = fading.average(key, estimates, samples, measure, users**2)
    if estimates.errors is not None:
        variance += jnp.einsum("klmn,ilmn->ki", second.conj(), estimates.errors).real
    return Moments(mean, variance, _norms(second))


def weighted(parts: Moments, weights: Array) -> Moments:
    """Adds up the access points' parts, which are independent, with `[users, APs]` weights."""
    weights = jnp.asarray(weights, parts.mean.dtype)
    mean = jnp.einsum("kl,kil->ki", weights.conj(), parts.mean)
    variance = jnp.einsum("kl,kil->ki", squared(weights), parts.variance)
    return Moments(mean, variance, squared(weights) * parts.norms)


def _traces(left: Array, right: Array) -> Array:
    """`tr(left_kᴴ right_i)` at each access point, `[k, i, APs]`."""
    return jnp.einsum("klmn,ilmn->kil", left.conj(), right)


def _second_moments(vectors: Array, weights: Array, estimates: Estimates) -> Array:
    """`E v vᴴ` at each access point. With no errors to weigh, only its trace, as 1 x 1."""
    if estimates.errors is None:
        return jnp.tensordot(weights, squared(vectors), 1).sum(axis=-1)[..., None, None]
    return jnp.einsum("sklm,skln->klmn", vectors * weights[:, None, None, None], vectors.conj())


def _norms(second: Array) -> Array:
    return jnp.trace(second, axis1=-2, axis2=-1).real
