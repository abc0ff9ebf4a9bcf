"""Interference functions and norms for `general_problem`, and a check for one's own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.arrays import as_numpy
from jaxsumrate.general import Function


class InterferenceCheck(NamedTuple):
    """The outcome of `check_interference`. Where it holds, the other fields are None.

    Attributes:
        holds: whether no counter-example was found.
        violated: "positive", "monotone" or "scalable".
        user: the entry of F at fault.
        powers: where F is not positive, or the first point of a pair.
        larger: the second point: F falls on the way there, or grows faster than the powers.
    """

    holds: bool
    violated: str | None = None
    user: int | None = None
    powers: np.ndarray | None = None
    larger: np.ndarray | None = None


def best_receiver(gains: ArrayLike, noise: ArrayLike) -> Function:
    """Each user is decoded by the receiver that gives it the best SINR: a minimum of affine maps.

    Args:
        gains: `[receivers, N]`, the linear power gain from each user to each receiver.
        noise: a scalar, or `[receivers]`.
    """
    dtype = checks.float_dtype(gains, noise)
    matrix = checks.nonnegative("gains", gains)
    noise_power = checks.nonnegative("noise", noise, strictly=True)
    if matrix.ndim != 2 or noise_power.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"gains {matrix.shape} and noise {noise_power.shape} must be [receivers, N] and "
            "[receivers]"
        )
    return Partial(_best_receiver, jnp.asarray(matrix / noise_power.reshape(-1, 1), dtype))


def mmse_receiver(channels: ArrayLike, noise: ArrayLike) -> Function:
    """A receiver with several antennas, whose MMSE beamformers adapt to the powers.

    `F_n(p) = 1 / (h_nᴴ (noise I + Σ_{j≠n} p_j h_j h_jᴴ)⁻¹ h_n)`.

    Args:
        channels: `[N, antennas]`, real or complex amplitudes.
        noise: the noise power at each antenna, a scalar.
    """
    channels = as_numpy(channels)
    array: Any = checks.array_module(channels).asarray(channels)
    noise_power = checks.nonnegative("noise", noise, strictly=True)
    if array.ndim != 2 or noise_power.ndim:
        raise ValueError(f"channels {array.shape} must be [N, antennas], and noise a scalar")
    checks.nonnegative("abs(channels)", abs(array))
    dtype = np.result_type(checks.float_dtype(array.real), np.complex64)
    return Partial(_mmse_receiver, jnp.asarray(array / noise_power**0.5, dtype))


def lp_norm(order: float, limit: ArrayLike = 1.0) -> Function:
    """The limit `‖p / limit‖_order <= 1`: a total power for order 1, per-user limits for infinity.

    Args:
        order: at least 1.
        limit: a scalar, or `[N]`.
    """
    if not order >= 1:
        raise ValueError(f"order is {order}: below 1 it gives no norm")
    scale = checks.nonnegative("limit", limit, strictly=True)
    # Python numbers take the dtype of the powers.
    scale = (
        scale.item()
        if isinstance(limit, int | float)
        else jnp.asarray(scale, checks.float_dtype(limit))
    )
    return Partial(_max_norm, scale) if order == np.inf else Partial(_lp_norm, float(order), scale)


def check_interference(
    key: Array, interference: Function, p_max: ArrayLike, *, samples: int = 1000
) -> InterferenceCheck:
    """Looks for powers at which F is not a standard interference function (Yates, 1995).

    That is: `F(p) > 0`; `F(q) >= F(p)` for `q >= p`; and `F(βp) < β F(p)` for β > 1. Finding no
    counter-example is evidence, not proof. Runs on the host.

    Args:
        key: draws the powers, over six decades below `p_max`, with some at zero.
        interference: F.
        p_max: `[N]`.
        samples: how many points to try.
    """
    checks.require_count("samples", samples)
    top = jnp.asarray(checks.nonnegative("p_max", p_max, strictly=True), checks.float_dtype(p_max))
    if top.ndim != 1:
        raise ValueError(f"p_max must have one entry per user, but has shape {top.shape}")
    # The powers span six decades, with most near the top, and a tenth of them are zero.
    depth, off, rise, chosen = jax.random.uniform(key, (4, samples, len(top)), top.dtype)
    powers = (top[None] * 1e-6 ** (depth**3) * (off > 0.1)).at[0].set(0)
    raised = powers + (top[None] - powers) * rise**2 * (chosen < 0.5)
    factor = 1 + 3 * rise[:, :1]
    base, above, scaled = (
        np.asarray(lax.map(interference, points)) for points in (powers, raised, factor * powers)
    )
    rounding = 1 + np.finfo(base.dtype).eps ** (2 / 3)
    violations = (
        ("positive", ~(np.isfinite(base) & (base > 0)), None),
        ("monotone", ~(above * rounding >= base), raised),
        ("scalable", ~(scaled <= np.asarray(factor) * base * rounding), factor * powers),
    )
    for name, violated, larger in violations:
        if violated.any():
            sample, user = np.argwhere(violated)[0]
            other = None if larger is None else np.asarray(larger[sample])
            return InterferenceCheck(False, name, int(user), np.asarray(powers[sample]), other)
    return InterferenceCheck(True)


def _others(powers: Array) -> Array:
    """Row n holds the powers without user n's."""
    return jnp.where(jnp.eye(len(powers), dtype=bool), 0, powers[None])


def _best_receiver(gains: Array, powers: Array) -> Array:
    return 1 / jnp.max(gains / (1 + gains @ _others(powers).T), axis=0)


def _mmse_receiver(channels: Array, powers: Array) -> Array:
    def one_user(own: Array, others: Array) -> Array:
        covariance = channels.T @ (others[:, None] * channels.conj())
        identity = jnp.eye(len(own), dtype=channels.dtype)
        beam = jnp.linalg.solve(identity + covariance, own).conj()
        # The beam minimises this quotient, so its error, large at high SNR, enters squared.
        heard = _squared(beam).sum() + others @ _squared(channels @ beam)
        return heard / _squared(own @ beam)

    return jax.vmap(one_user)(channels, _others(powers))


def _squared(amplitudes: Array) -> Array:
    return amplitudes.real**2 + amplitudes.imag**2


def _max_norm(limit: Array, powers: Array) -> Array:
    return jnp.max(powers / limit)


def _lp_norm(order: Array, limit: Array, powers: Array) -> Array:
    shares = powers / limit
    peak = lax.stop_gradient(jnp.where(shares.max() > 0, shares.max(), 1))
    return peak * jnp.sum((shares / peak) ** order) ** (1 / order)
