"""From channel statistics to a Problem, by the use-and-then-forget (UatF) bound."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.problem import Problem, make_problem

# Receivers handled at once, which keeps memory at samples x users rather than samples x users².
RECEIVER_BATCH = 8


def uatf_problem(
    channels: ArrayLike, combiners: ArrayLike, noise: ArrayLike = 1.0, **limits: Any
) -> Problem:
    """Builds the uplink problem from samples of any channels h and combiners v.

    With averages over the samples, user n has the SINR
    `p_n |E v_nᴴh_n|² / (p_n Var v_nᴴh_n + Σ_{j≠n} p_j E|v_nᴴh_j|² + noise E‖v_n‖²)`.

    Args:
        channels: `[samples, users, antennas]`, complex amplitudes over all receive antennas.
        combiners: the same shape; zero on the antennas that do not serve a user.
        noise: the noise power at each antenna.
        **limits: `p_max`, `total_power`, `budgets` and `weights`, as for `make_problem`.
    """
    h, h_scale = _unit_samples("channels", channels)
    v, _ = _unit_samples("combiners", combiners)
    if h.shape != v.shape:
        raise ValueError(f"channels have shape {h.shape}, but combiners {v.shape}")

    def receiver(user: Array) -> tuple[Array, Array]:
        return sample_moments(h, v[:, user], user)

    coupling, noise_gain = lax.map(receiver, jnp.arange(h.shape[1]), batch_size=RECEIVER_BATCH)
    if not checks.is_traced(noise_gain) and not np.isfinite(noise_gain).all():
        user = np.argmin(np.isfinite(noise_gain))
        raise ValueError(f"combiners[:, {user}] pick up none of that user's signal on average")
    relative_noise = checks.nonnegative("noise", noise, strictly=True) / h_scale**2
    return make_problem(coupling, noise_gain * jnp.asarray(relative_noise, h.real.dtype), **limits)


def sample_moments(channels: Array, combiner: Array, user: Array) -> tuple[Array, Array]:
    """Row `user` of the coupling, and its entry of the noise for unit noise power.

    Args:
        channels: `[samples, users, antennas]`.
        combiner: `[samples, antennas]`.
        user: whose combiner it is.
    """
    received = jnp.sum(combiner.conj()[:, None] * channels, axis=-1)
    signal = received[:, user].mean()
    unknown = received - jnp.where(jnp.arange(channels.shape[1]) == user, signal, 0)[None]
    strength = _power(signal)
    return _power(unknown).mean(axis=0) / strength, _power(combiner).sum(axis=1).mean() / strength


def sample_lsfd(channels: Array, user: Array, power: float) -> Array:
    """The weights on the access points' conjugate beamformers that give `user` the best SINR.

    Args:
        channels: `[samples, users, serving access points, antennas]`, for unit noise power.
        user: whose access points they are.
        power: of every user.
    """
    own = channels[:, user]
    received = jnp.sum(own.conj()[:, None] * channels, axis=-1)
    signal = received[:, user].mean(axis=0)
    covariance = power * jnp.einsum("sja,sjb->ab", received, received.conj()) / len(channels)
    return jnp.linalg.solve(covariance + jnp.diag(signal), signal)


def exact_moments(gains: Array, weights: Array, antennas: int) -> tuple[Array, Array]:
    """Coupling and noise of conjugate beamforming under independent Rayleigh fading.

    Args:
        gains: `[users, access points]`, over the noise power.
        weights: the same shape: each access point's weight in a user's combiner.
        antennas: at each access point.
    """
    strength = antennas * jnp.sum(weights * gains, axis=1) ** 2
    exposure = weights**2 * gains / strength[:, None]
    return exposure @ gains.T, exposure.sum(axis=1)


def _power(amplitude: Array) -> Array:
    return amplitude.real**2 + amplitude.imag**2


def _unit_samples(name: str, samples: ArrayLike) -> tuple[Array, Any]:
    """Samples scaled to a largest magnitude of 1, since their fourth powers must stay in range."""
    array: Any = jnp.asarray(samples) if checks.is_traced(samples) else np.asarray(samples)
    if array.ndim != 3 or array.size == 0:
        raise ValueError(f"{name} must be [samples, users, antennas], not of shape {array.shape}")
    if not checks.is_traced(array):
        checks.refuse(name, array, ~np.isfinite(array), "it must be finite")
    scale = abs(array).max()
    scale = scale + (scale == 0).astype(scale.dtype)
    return jnp.asarray(array / scale.astype(array.dtype)), scale
