"""Interference functions and norms for `general_problem`, and what proofs need of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks, mmse
from jaxsumrate.arrays import as_numpy
from jaxsumrate.counterexamples import InterferenceCheck as InterferenceCheck
from jaxsumrate.counterexamples import check_interference as check_interference
from jaxsumrate.counterexamples import require_norm
from jaxsumrate.general import Function, GeneralProblem, promised_concave

__all__ = [
    "InterferenceCheck",
    "best_receiver",
    "check_interference",
    "dual_uplink",
    "lp_norm",
    "mmse_receiver",
]

# A proof trusts a function and its slopes to this share of themselves. `mmse` may be off by that
# many ε times the sum of the SNRs besides.
ACCURACY, MMSE_ROUNDING = 1e-10, 16


def best_receiver(gains: ArrayLike, noise: ArrayLike) -> Function:
    r"""Each user is decoded by the receiver that gives it the best SINR: a minimum of affine maps.

    With the gains G and the noise σ at each receiver r, the interference function is

    .. math:: F_n(p) = \min_r \frac{\sum_{j \ne n} G_{rj} p_j + σ_r}{G_{rn}}

    Args:
        gains: `[receivers, N]`, the linear power gain from each user to each receiver.
        noise: a scalar, or `[receivers]`.

    Example:
        User 0 has the SINR 4 / (1 + 1) at receiver 0, and user 1 has 9 / (2 + 1) at receiver 1.

        >>> interference = jsr.models.best_receiver([[4, 1], [2, 9]], noise=1)
        >>> problem = jsr.general_problem(interference, jsr.models.lp_norm(np.inf), [1, 1])
        >>> print(jsr.sinr(problem, [1, 1]).round(3))
        [2. 3.]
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
    r"""A receiver with several antennas, whose MMSE beamformers adapt to the powers.

    With the channels h and the noise σ, the interference function F is given by

    .. math:: 1 / F_n(p) = h_n^H (σ I + \sum_{j \ne n} p_j h_j h_j^H)^{-1} h_n

    Args:
        channels: `[N, antennas]`, real or complex amplitudes.
        noise: the noise power at each antenna, a scalar.

    Example:
        Users on orthogonal channels do not disturb each other.

        >>> interference = jsr.models.mmse_receiver([[1, 1], [2, -2]], noise=1)
        >>> problem = jsr.general_problem(interference, jsr.models.lp_norm(np.inf), [1, 1])
        >>> print(jsr.sinr(problem, [1, 1]).round(3))
        [2. 8.]
    """
    array = _amplitudes(channels)
    noise_power = checks.nonnegative("noise", noise, strictly=True)
    if array.ndim != 2 or noise_power.ndim:
        raise ValueError(f"channels {array.shape} must be [N, antennas], and noise a scalar")
    dtype = np.result_type(checks.float_dtype(array.real), np.complex64)
    return Partial(_mmse_receiver, jnp.asarray(array / noise_power**0.5, dtype))


def lp_norm(order: float, limit: ArrayLike = 1.0) -> Function:
    """The limit `‖p / limit‖_order <= 1`: a total power for order 1, per-user limits for infinity.

    Args:
        order: at least 1.
        limit: a scalar, or `[N]`.

    Example:
        The powers 1 and 2 use three quarters of a total of 4.

        >>> norm = jsr.models.lp_norm(1, limit=4)
        >>> print(norm(jnp.array([1.0, 2.0])))
        0.75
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
    if order in (1, np.inf):
        return Partial(_sum_norm if order == 1 else _max_norm, scale)
    return Partial(_lp_norm, float(order), scale)


def dual_uplink(
    channels: ArrayLike,
    noise: ArrayLike,
    *,
    total_power: ArrayLike,
    weights: ArrayLike | None = None,
) -> GeneralProblem:
    """The uplink with MMSE receivers that reaches just the rates of a downlink's best beams.

    The arguments are those of `beamform`, and the channels may have drops first. `certify` of this
    problem bounds the downlink, and `score` grades beams on it. Its powers are not the downlink's.

    Example:
        On orthogonal channels, water-filling gives log(3) + log(1.5) = 1.504 nats.

        >>> uplink = jsr.models.dual_uplink(np.eye(2), noise=[1, 2], total_power=3)
        >>> print(f"{jsr.certify(uplink).upper_bound:.3f}")
        1.504
    """
    given = arguments.in_one_unit({"total_power": total_power, "noise": noise})
    array = _amplitudes(channels)
    if array.ndim < 2 or not array.size:
        raise ValueError(f"channels must be [users, antennas], but has shape {array.shape}")
    shape, dtype = array.shape[:-1], checks.float_dtype(array.real)
    noise = checks.nonnegative("noise", given["noise"], strictly=True)
    noise = arguments.shaped_like("noise", noise, shape)
    weights = arguments.shaped_like("weights", 1 if weights is None else weights, shape)
    power = arguments.per_drop("total_power", given["total_power"], shape[:-1], "each drop")

    xp = checks.array_module(array, noise, weights, power)
    array = array / noise[..., None] ** 0.5
    # A user who could add only rounding to the sum rate has no weight, and a faint stand-in for its
    # channel, which keeps its F finite.
    snr, eps = _squared(array).sum(axis=-1) * power[..., None], np.finfo(dtype).eps
    is_heard = ~(weights * snr <= eps * xp.max(weights * snr / (1 + snr), axis=-1, keepdims=True))
    array = xp.where(is_heard[..., None], array, (eps / power[..., None, None]) ** 0.5)
    p_max = jnp.asarray(xp.broadcast_to(power[..., None], shape), dtype)
    return GeneralProblem(
        Partial(_mmse_receiver, jnp.asarray(array, np.result_type(dtype, np.complex64))),
        Partial(_sum_norm, p_max),
        p_max,
        jnp.asarray(xp.where(is_heard, weights, 0), dtype),
    )


def is_mmse_uplink(problem: Any) -> bool:
    """Whether a general problem has MMSE receivers and a total power."""
    return problem.interference.func is _mmse_receiver and problem.norm.func is _sum_norm


def unit_channels(problem: Any) -> Array:
    """The channels behind a problem's `mmse_receiver`, for a noise and a `p_max` of 1."""
    return problem.interference.args[0] * jnp.sqrt(problem.p_max)[..., None]


def require_concave(problem: Any) -> None:
    """Raises unless F is known to be concave, or is promised to be and passes the samples.

    A norm of one's own is sampled too.
    """
    if problem.norm.func not in (_sum_norm, _max_norm, _lp_norm):
        require_norm(problem.norm, np.asarray(problem.p_max))
    if problem.interference.func in (_best_receiver, _mmse_receiver):
        return
    if problem.interference.func is not promised_concave:
        raise ValueError(
            "certify needs an affine Problem, or a general one whose interference function is "
            "concave. If yours is, say so: general_problem(..., concave=True)"
        )
    found = check_interference(jax.random.key(0), problem.interference, problem.p_max, concave=True)
    if not found.holds:
        where = f"at {found.powers}"
        if found.larger is not None:
            where = f"from {found.powers} to {found.larger}"
        fault = f"is not {found.violated} {where}"
        raise ValueError(f"entry {found.user} of the interference function {fault}")


def evaluated(problem: Any, powers: Array) -> tuple[Array, Array]:
    """F and its Jacobian for `[N, batch]` powers: `[N, batch]` and `[N, N, batch]`."""
    function = problem.interference
    if function.func is _mmse_receiver:
        return mmse.tangents(mmse.overlaps(mmse.gram(function.args[0]), powers), powers)
    return jax.vmap(lambda p: (function(p), jax.jacfwd(function)(p)), -1, -1)(powers)


def accuracy(problem: Any) -> Array | float:
    """What the relative error of `evaluated` is taken to be at most."""
    if problem.interference.func is not _mmse_receiver:
        return ACCURACY
    # The corners of a cone can lie N times as far out as the limit.
    received = len(problem.p_max) * _squared(unit_channels(problem)).sum()
    return ACCURACY + MMSE_ROUNDING * jnp.finfo(received.dtype).eps * received


def _amplitudes(channels: ArrayLike) -> Any:
    channels = as_numpy(channels)
    array: Any = checks.array_module(channels).asarray(channels)
    if array.dtype.kind not in "biufc":
        raise ValueError("channels must be a rectangular array of real or complex numbers")
    checks.nonnegative("abs(channels)", abs(array))
    return array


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


def _sum_norm(limit: Array, powers: Array) -> Array:
    return jnp.sum(powers / limit)


def _max_norm(limit: Array, powers: Array) -> Array:
    return jnp.max(powers / limit)


def _lp_norm(order: Array, limit: Array, powers: Array) -> Array:
    shares = powers / limit
    peak = lax.stop_gradient(jnp.where(shares.max() > 0, shares.max(), 1))
    return peak * jnp.sum((shares / peak) ** order) ** (1 / order)
