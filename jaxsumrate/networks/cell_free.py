"""From the channels' covariances to the Problem of a cell-free network."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.arguments import per_user
from jaxsumrate.arrays import as_numpy
from jaxsumrate.networks import combiners, estimates, lsfd, moments, uatf
from jaxsumrate.networks.moments import Moments
from jaxsumrate.networks.scheme import Scheme
from jaxsumrate.problem import Problem

# Enough to bring a rate within a few per cent of its limit, in seconds on the book's network.
SAMPLES = 500
# How far a covariance may be from Hermitian and positive semidefinite, as a share of its largest
# entry. It lets through matrices that were saved with five digits.
COVARIANCE_SLACK = 1e-4


def from_covariances(
    key: Array,
    covariances: ArrayLike,
    serving: ArrayLike,
    *,
    p_max: ArrayLike,
    pilots: ArrayLike | None = None,
    pilot_length: int | None = None,
    combiner: str = "mr",
    lsfd: bool = False,
    scalable: bool = False,
    link: str = "uplink",
    samples: int | None = SAMPLES,
    ap_power: ArrayLike | None = None,
) -> Problem:
    """Builds the problem of a cell-free network under Rayleigh fading, with unit weights.

    Estimates, combiners and LSFD weights are those for users at full power, and then stay fixed.
    The SINRs are use-and-then-forget bounds. Of traced arguments only the shapes are checked.

    Args:
        key: a PRNG key, for the samples.
        covariances: `[users, APs, antennas, antennas]`, over the noise power.
        serving: boolean `[users, APs]`, true where the access point serves the user.
        p_max: each user's uplink power, for its pilot too: a scalar or `[users]`.
        pilots: `[users]` indices from 0; None if the channels are known.
        pilot_length: the number of pilots and their length. By default, the largest index plus 1.
        combiner: "mr", "local-mmse" or "central-mmse". The downlink precodes with it.
        lsfd: weight a user's access points by large-scale fading decoding.
        scalable: the combiner and LSFD count only the users nearby (LP-MMSE, P-MMSE, n-opt LSFD).
        link: "uplink" or "downlink".
        samples: of the fading; None for exact moments, which only "mr" has.
        ap_power: each access point's downlink budget, a scalar or `[APs]`. By default, `p_max`.

    Raises:
        ValueError: naming the argument that is not allowed.

    Example:
        Two users at one access point of 4 antennas, with MR, have SINRs of 4 / (2 + 1).

        >>> key, covariances = jax.random.key(0), np.tile(np.eye(4), (2, 1, 1, 1))
        >>> serving = np.ones((2, 1), bool)
        >>> problem = jsr.networks.from_covariances(
        ...     key, covariances, serving, p_max=1, samples=None
        ... )
        >>> print(jsr.sinr(problem, [1, 1]).round(3))
        [1.333 1.333]
    """
    matrices = _checked_covariances(covariances)
    users, points = matrices.shape[:2]
    served = _checked_serving(serving, matrices)
    pilots, pilot_length = _checked_pilots(pilots, pilot_length, users)
    scheme = Scheme(pilot_length, combiner, lsfd, scalable, link, samples)
    powers = per_user("p_max", p_max, users, positive=True)
    if powers.ndim != 1:
        raise ValueError(f"p_max must be a scalar or [users], not of shape {powers.shape}")
    budgets = _checked_ap_power(ap_power, p_max, link, points)

    dtype = checks.float_dtype(getattr(as_numpy(covariances), "real", None))
    # In units of its full power every user sends with power 1, whatever the user's own units.
    received = matrices * powers[:, None, None, None]
    received = jnp.asarray(received, np.result_type(dtype, np.complex64))
    problem = _at_unit_power(key, received, served, pilots, scheme, powers.astype(dtype), budgets)
    return uatf.in_range(problem, "covariances times p_max must be each antenna's linear SNR")


def uatf_moments(
    key: Array,
    covariances: Array,
    serving: Array,
    pilots: Array | None,
    power: float,
    scheme: Scheme,
    clusters: Array | None = None,
) -> Moments:
    """Runs the stages from the estimates to the moments. `clusters` is as for `moments.sampled`."""
    if pilots is None or scheme.pilot_length is None:
        known = estimates.perfect(covariances)
    else:
        known = estimates.mmse(covariances, pilots, scheme.pilot_length, power)

    def weights(parts: Moments) -> Array:
        if not scheme.lsfd:
            return serving
        return lsfd.weights(parts, serving, power, scalable=scheme.scalable)

    if scheme.samples is None:
        parts = moments.exact_mr(known, serving)
        return moments.weighted(parts, weights(parts))
    if scheme.combiner == "local-mmse":
        local = combiners.local_mmse(known, serving, power, scalable=scheme.scalable)
        parts = moments.sampled_parts(key, known, local, scheme.samples)
        return moments.weighted(parts, weights(parts))
    if scheme.combiner == "central-mmse":
        whole = combiners.central_mmse(known, serving, power, scalable=scheme.scalable)
    else:
        whole = combiners.mr(weights(moments.exact_mr(known, serving)) if scheme.lsfd else serving)
    return moments.sampled(key, known, whole, scheme.samples, clusters)


@jax.jit
def _at_unit_power(
    key: Array,
    received: Array,
    serving: Array,
    pilots: Array | None,
    scheme: Scheme,
    p_max: Array,
    ap_power: Array | None,
) -> Problem:
    mean, variance, norms = uatf_moments(key, received, serving, pilots, 1.0, scheme)
    # Scaled so that each user's own mean is 1, since a fourth power of the channel may underflow.
    own = jnp.abs(jnp.diagonal(mean))[:, None] / jnp.sqrt(p_max)[:, None]
    scale = own * jnp.sqrt(p_max)[None]
    found = Moments(mean / scale, variance / scale / scale, norms / own / own)
    return uatf.uplink(found, p_max) if ap_power is None else uatf.downlink(found, ap_power)


def _checked_covariances(covariances: ArrayLike) -> Any:
    traced = checks.is_traced(covariances)
    matrices: Any = jnp.asarray(covariances) if traced else np.asarray(as_numpy(covariances))
    shape = matrices.shape
    is_square = len(shape) == 4 and shape[3] in (1, shape[2])
    if not is_square or 0 in shape or matrices.dtype.kind not in "iufc":
        raise ValueError(
            "covariances must be numbers of shape [users, APs, antennas, antennas], "
            f"not {matrices.dtype} of shape {shape}"
        )
    if shape[3] == 1:  # diagonals, as from `covariances.independent`
        matrices = matrices * np.eye(shape[2], dtype=bool)[None, None]
    if traced:
        return matrices
    matrices = matrices.astype(complex)
    checks.refuse("covariances", matrices, ~np.isfinite(matrices), "it must be finite")
    slack = COVARIANCE_SLACK * np.abs(matrices).max(axis=(2, 3))
    mirrored = matrices.conj().swapaxes(2, 3)
    faults = {
        "Hermitian": np.abs(matrices - mirrored).max(axis=(2, 3)) > slack,
        "positive semidefinite (values are linear, not dB)": (
            np.linalg.eigvalsh(matrices)[..., 0] < -slack
        ),
    }
    for quality, faulty in faults.items():
        if faulty.any():
            raise ValueError(f"covariances{np.argwhere(faulty)[0].tolist()} is not {quality}")
    # A slightly negative eigenvalue would grow with the SNR into a negative noise power.
    values, vectors = np.linalg.eigh((matrices + mirrored) / 2)
    return vectors * np.maximum(values, 0)[..., None, :] @ vectors.conj().swapaxes(2, 3)


def _checked_serving(serving: ArrayLike, covariances: Any) -> Array:
    if np.shape(serving) != covariances.shape[:2]:
        raise ValueError(
            f"serving must be [users, APs], which the covariances make {covariances.shape[:2]}, "
            f"not {np.shape(serving)}"
        )
    served = checks.real_array("serving", serving)
    if not checks.is_traced(served):
        checks.refuse("serving", served, (served != 0) & (served != 1), "it must be true or false")
        heard = served if checks.is_traced(covariances) else served * covariances.any(axis=(2, 3))
        if not heard.any(axis=1).all():
            user = np.argmin(heard.any(axis=1))
            raise ValueError(f"serving gives user {user} no access point that hears it")
    return jnp.asarray(served != 0)


def _checked_pilots(
    pilots: ArrayLike | None, pilot_length: int | None, users: int
) -> tuple[Array | None, int | None]:
    if pilots is None:
        if pilot_length is not None:
            raise ValueError("pilot_length needs pilots: networks.pilots.assign chooses them")
        return None, None
    indices = checks.real_array("pilots", pilots)
    if indices.shape != (users,):
        raise ValueError(f"pilots must have one index for each of {users} users: {indices.shape}")
    if checks.is_traced(indices):
        if pilot_length is None:
            raise ValueError("pilot_length must be given when the pilots are traced")
        return indices, pilot_length
    is_index = np.isfinite(indices) & (indices >= 0) & (indices == np.round(indices))
    checks.refuse("pilots", indices, ~is_index, "it must be an index from 0")
    pilot_length = int(indices.max()) + 1 if pilot_length is None else pilot_length
    checks.require_count("pilot_length", pilot_length)
    beyond = f"it must be below pilot_length, {pilot_length} (pilots are counted from 0)"
    checks.refuse("pilots", indices, indices >= pilot_length, beyond)
    return jnp.asarray(indices.astype(int)), pilot_length


def _checked_ap_power(ap_power: ArrayLike | None, p_max: ArrayLike, link: str, points: int) -> Any:
    if link == "uplink":
        if ap_power is not None:
            raise ValueError("ap_power is a budget of the downlink: pass link='downlink'")
        return None
    if ap_power is None and np.ndim(p_max):
        raise ValueError("the downlink needs ap_power when p_max is given for each user")
    budgets = checks.nonnegative("ap_power", p_max if ap_power is None else ap_power, strictly=True)
    if budgets.shape not in ((), (points,)):
        raise ValueError(f"ap_power must be a scalar or [{points}], not of shape {budgets.shape}")
    return budgets
