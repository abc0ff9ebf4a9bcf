"""From channel statistics to a Problem, by the use-and-then-forget (UatF) bound."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.arrays import as_numpy
from jaxsumrate.networks.fading import squared
from jaxsumrate.networks.moments import USER_BATCH, Moments
from jaxsumrate.problem import Problem, make_problem


def uplink(moments: Moments, p_max: ArrayLike) -> Problem:
    """The uplink with these combiners, for unit noise power. User k has the SINR

    p_k |E v_kᴴh_k|² / (p_k Var v_kᴴh_k + Σ_{i≠k} p_i E|v_kᴴh_i|² + E‖v_k‖²)
    """
    signal, disturbance = _signal_and_disturbance(moments)
    noise = moments.norms.sum(axis=1) / signal
    return make_problem(disturbance / signal[:, None], noise, p_max=p_max)


def downlink(moments: Moments, ap_power: ArrayLike) -> Problem:
    """The downlink that precodes with `w_k = v_k / sqrt(E‖v_k‖²)`. User k has the SINR

        p_k |E h_kᴴw_k|² / (p_k Var h_kᴴw_k + Σ_{i≠k} p_i E|h_kᴴw_i|² + 1)

    Access point l spends `Σ_k p_k E‖w_lk‖²`, which is at most `ap_power`, a scalar or `[APs]`.
    See Demir, Björnson and Sanguinetti (2021), section 6.1.
    """
    signal, disturbance = _signal_and_disturbance(moments)
    norms = moments.norms.sum(axis=1)
    noise = norms / signal
    limits = jnp.asarray(ap_power, norms.dtype).reshape(-1, 1)
    budgets = moments.norms.T / norms[None] / limits
    return make_problem(disturbance.T / norms[None] * noise[:, None], noise, budgets=budgets)


def in_range(problem: Problem, advice: str) -> Problem:
    """The problem, unless a value is lost to rounding or overflow. A traced one keeps its NaN."""
    if checks.is_traced(problem) or (
        all(np.isfinite(field).all() for field in problem) and np.all(np.asarray(problem.noise))
    ):
        return problem
    dtype = problem.noise.dtype
    more = "; an extreme SNR needs jax_enable_x64" * (dtype != np.float64)
    raise ValueError(
        f"the moments are beyond the range or the precision of {dtype}: {advice}{more}"
    )


def _signal_and_disturbance(moments: Moments) -> tuple[Array, Array]:
    """A receiver decodes with the mean of its own channel, and takes all else for noise."""
    coherent = squared(moments.mean)
    is_own = jnp.eye(len(coherent), dtype=bool)
    return jnp.diagonal(coherent), moments.variance + jnp.where(is_own, 0, coherent)


def uatf_problem(
    channels: ArrayLike, combiners: ArrayLike, noise: ArrayLike = 1.0, **limits: Any
) -> Problem:
    r"""Builds the uplink problem from samples of any channels h and combiners v.

    With averages E over the samples, and the noise σ, user n has the use-and-then-forget SINR

    .. math::

        \frac{p_n {|E[v_n^H h_n]|}^2}
        {p_n \mathrm{Var}[v_n^H h_n] + \sum_{j \ne n} p_j E[{|v_n^H h_j|}^2] + σ E[v_n^H v_n]}

    Args:
        channels: `[samples, users, antennas]`, complex amplitudes over all receive antennas.
        combiners: the same shape; zero on the antennas that do not serve a user.
        noise: the noise power at each antenna.
        **limits: `p_max`, `total_power`, `budgets` and `weights`, as for `make_problem`.

    Example:
        With one sample, and the channels as combiners, the SINRs are 16 / (4 + 4) and 4 / (4 + 2).

        >>> channels = np.array([[[2, 0], [1, 1j]]])
        >>> problem = jsr.networks.uatf_problem(channels, channels, noise=1, p_max=1)
        >>> print(jsr.sinr(problem, [1, 1]).round(3))
        [2.    0.667]
    """
    h, h_scale = _unit_samples("channels", channels)
    v, _ = _unit_samples("combiners", combiners)
    if h.shape != v.shape:
        raise ValueError(f"channels have shape {h.shape}, but combiners {v.shape}")

    def receiver(user: Array) -> tuple[Array, Array]:
        return sample_moments(h, v[:, user], user)

    coupling, noise_gain = lax.map(receiver, jnp.arange(h.shape[1]), batch_size=USER_BATCH)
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
    strength = squared(signal)
    return squared(unknown).mean(axis=0) / strength, squared(combiner).sum(axis=1).mean() / strength


def _unit_samples(name: str, samples: ArrayLike) -> tuple[Array, Any]:
    """Samples scaled to a largest magnitude of 1, since their fourth powers must stay in range."""
    array: Any = checks.array_module(samples).asarray(as_numpy(samples))
    if array.ndim != 3 or array.size == 0:
        raise ValueError(f"{name} must be [samples, users, antennas], not of shape {array.shape}")
    if not checks.is_traced(array):
        checks.refuse(name, array, ~np.isfinite(array), "it must be finite")
    scale = abs(array).max()
    scale = scale + (scale == 0).astype(scale.dtype)
    return jnp.asarray(array / scale.astype(array.dtype)), scale
