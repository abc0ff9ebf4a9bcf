"""Receive combiners, after Demir, Björnson and Sanguinetti (2021), chapter 5.

Each function here returns a `Combiner`, which maps samples of the estimated channels to samples of
the combining vectors. Both are `[samples, users, APs, antennas]`, and a vector is zero at the
access points that do not serve its user. The MMSE combiners are

    v_k = p (p Σ_{i in U} (ĥ_i ĥ_iᴴ + C_i) + I)⁻¹ ĥ_k

for users who all send with power p, where C is the covariance of the error. The factor p matters:
the use-and-then-forget bound depends on the scale of v in each sample.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxsumrate.networks.covariances import adjoint, dense, plus_identity
from jaxsumrate.networks.estimates import Estimates
from jaxsumrate.networks.pilots import neighbours

Combiner = Callable[[Array], Array]
# The central combiner takes a user's access points in blocks of about this many antennas, and
# skips the blocks that do not serve it. Shorter products waste less, but run more slowly.
BLOCK_ANTENNAS = 40
# A Cholesky pivot below this many roundings of its diagonal entry has lost its last two digits.
LEAST_PIVOT = 100


def mr(weights: Array) -> Combiner:
    """Maximum ratio, `v = ĥ`, times `[users, APs]` weights, such as the boolean `serving`."""
    return lambda estimated: estimated * jnp.asarray(weights)[None, :, :, None]


def local_mmse(
    estimates: Estimates, serving: Array, power: float | Array, *, scalable: bool = False
) -> Combiner:
    """Each access point by itself. U is everyone (L-MMSE), or those that it serves (LP-MMSE).

    With `Z = p Σ C_i + I` and H the estimates of U, the combiners are `√p T⁻¹ Q₁ᴴ`, where
    `[Q₁; Q₂] T` is the QR factorisation of `[√p Hᴴ; Z^½]`. Forming `p H Hᴴ + Z` would lose twice
    as many digits, which in float32 is all of them at an SNR of 60 dB.
    """
    counted = jnp.asarray(serving) | (not scalable)
    disturbance = plus_identity(power * jnp.einsum("il,ilmn->lmn", counted, _errors(estimates)))
    root, amplitude = adjoint(jnp.linalg.cholesky(disturbance)), jnp.sqrt(power)

    def combine(estimated: Array) -> Array:
        heard = amplitude * mr(counted)(estimated).swapaxes(1, 2).conj()
        below = jnp.broadcast_to(root, (len(heard), *root.shape))
        unitary, upper = jnp.linalg.qr(jnp.concatenate([heard, below], axis=2))
        vectors = solve_triangular(upper, adjoint(unitary[:, :, : len(counted)]))
        return mr(serving)(amplitude * jnp.moveaxis(vectors, -1, 1))

    return combine


def central_mmse(
    estimates: Estimates, serving: Array, power: float | Array, *, scalable: bool = False
) -> Combiner:
    """All of a user's access points together. U is everyone (MMSE), or its neighbours (P-MMSE).

    With `Z = p Σ C_i + I`, which is block diagonal, and H the estimates of U, the combiner equals
    `Z⁻¹ H (Hᴴ Z⁻¹ H + I / p)⁻¹ e_k`. That system has a row for each user, not for each antenna.
    Where strong users outnumber the antennas and rounding decides it, the result is NaN.
    """
    serving = jnp.asarray(serving)
    users, points, antennas = estimates.factors.shape[:3]
    counted = neighbours(serving) | (not scalable)
    disturbance = plus_identity(power * jnp.tensordot(counted, _errors(estimates), 1))
    inverse = jnp.linalg.inv(disturbance) * serving[..., None, None]
    blocks = -(-points // max(1, BLOCK_ANTENNAS // antennas))
    padding = -points % blocks
    # Each user's own access points come first. The padding lies beyond the last, and reads as 0.
    order = jnp.argsort(jnp.pad(~serving, [(0, 0), (0, padding)], constant_values=True), axis=1)

    def combine(estimated: Array) -> Array:
        by_point = jnp.moveaxis(estimated, 1, -1)

        def mixture(user: Array) -> Array:
            def add_block(gram: Array, block: Array) -> Array:
                heard = by_point.at[:, block].get(mode="clip")
                weights = inverse[user].at[block].get(mode="fill", fill_value=0)
                weighted = jnp.einsum("lmn,slni->slmi", weights, heard)
                return gram + jnp.einsum("slmi,slmj->sij", heard.conj(), weighted)

            def visit(gram: Array, block: Array) -> tuple[Array, None]:
                is_serving = serving[user, block[0]]
                return lax.cond(is_serving, add_block, lambda gram, _: gram, gram, block), None

            empty = jnp.zeros((len(estimated), users, users), estimated.dtype)
            gram = lax.scan(visit, empty, order[user].reshape(blocks, -1))[0]
            system = plus_identity(power * gram * jnp.outer(counted[user], counted[user])[None])
            own = jnp.zeros_like(gram[..., :1]).at[:, user].set(power)
            lower = lax.linalg.cholesky(system, symmetrize_input=False)
            pivots, entries = (jnp.diagonal(x, 0, 1, 2).real for x in (lower, system))
            is_lost = pivots**2 < LEAST_PIVOT * jnp.finfo(pivots.dtype).eps * entries
            return jnp.where(is_lost, jnp.nan, cho_solve((lower, True), own)[..., 0])

        mixed = jnp.einsum("ksi,siln->skln", lax.map(mixture, jnp.arange(users)), estimated)
        return jnp.einsum("klmn,skln->sklm", inverse, mixed)

    return combine


def _errors(estimates: Estimates) -> Array:
    factors, errors, _ = estimates
    return jnp.zeros_like(dense(factors)) if errors is None else errors
