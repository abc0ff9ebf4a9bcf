"""What the access points know of the channels. The noise power is 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.networks.covariances import adjoint, dense, is_diagonal, plus_identity, square_root


class Estimates(NamedTuple):
    """The distribution of the channels `h = ĥ + e`, whose estimate ĥ and error e are independent.

    At each access point `ĥ = F w`, where w is white. Users on one pilot have the same w, which is
    pilot contamination.

    Attributes:
        factors: F, shaped like the covariances.
        errors: the covariances of e; None if the channels are known.
        on_pilot: boolean `[users, pilots]`; None if every user has its own w.
    """

    factors: Array
    errors: Array | None = None
    on_pilot: Array | None = None


def perfect(covariances: Array) -> Estimates:
    """Channels that are known without error."""
    matrices = jnp.asarray(covariances)
    if not is_diagonal(matrices):
        return Estimates(square_root(matrices))
    is_silent = matrices.real == 0  # where the root would have no derivative
    return Estimates(jnp.where(is_silent, 0, jnp.sqrt(jnp.where(is_silent, 1, matrices.real))))


def mmse(covariances: Array, pilots: Array, pilot_length: int, power: float | Array) -> Estimates:
    """MMSE estimates from orthogonal pilots of τ symbols, which all users send with power p.

        Ψ = p τ Σ_{i on k's pilot} R_i + I,   cov ĥ_k = p τ R_k Ψ⁻¹ R_k,   cov e_k = R_k − cov ĥ_k

    See Demir, Björnson and Sanguinetti (2021), section 4.2.

    Args:
        covariances: R, over the noise power.
        pilots: `[users]` indices below `pilot_length`.
        pilot_length: τ, static under `jit`.
        power: p.
    """
    matrices, energy = dense(jnp.asarray(covariances)), power * pilot_length
    on_pilot = jnp.asarray(pilots)[:, None] == jnp.arange(pilot_length)[None]
    others = jnp.matmul(on_pilot, on_pilot.T) & ~jnp.eye(len(on_pilot), dtype=bool)
    disturbance = plus_identity(energy * jnp.tensordot(others, matrices, 1))
    lower = jnp.linalg.cholesky(disturbance + energy * matrices)

    def whitened(right_side: Array) -> Array:
        return lax.linalg.triangular_solve(lower, right_side, left_side=True, lower=True)

    factors = adjoint(whitened(matrices))
    # R Ψ⁻¹ (Ψ − p τ R) is the same difference, but does not cancel where the pilot is strong.
    errors = factors @ whitened(disturbance)
    # An index that is no pilot cannot be refused under `jit`, and must not pass for pilot 0.
    scale = jnp.where(on_pilot.any(axis=1).all(), jnp.sqrt(energy), jnp.nan)
    return Estimates(scale * factors, (errors + adjoint(errors)) / 2, on_pilot)
