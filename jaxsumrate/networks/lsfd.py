"""Large-scale fading decoding (LSFD): the weights on a user's access points that maximise its SINR.

With `g_ki` the vector of what k's access points pick up of user i, and all users at power p,

    a_k = (p Σ_{i in U} E g_ki g_kiᴴ + diag E ‖v_k‖²)⁻¹ E g_kk

See Demir, Björnson and Sanguinetti (2021), section 5.2. The weights are `[users, APs]`, and their
scale does not matter.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.networks import fading
from jaxsumrate.networks.estimates import Estimates
from jaxsumrate.networks.moments import USER_BATCH, Moments
from jaxsumrate.networks.pilots import neighbours


def weights(
    parts: Moments, serving: Array, power: float | Array, *, scalable: bool = False
) -> Array:
    """The weights from each access point's moments. U is everyone, or the user's neighbours."""
    counted = neighbours(jnp.asarray(serving)) | (not scalable)

    def of_user(user: Array) -> Array:
        mean, shares = parts.mean[user], power * counted[user].astype(parts.norms.dtype)
        diagonal = shares @ parts.variance[user] + parts.norms[user]
        # The user's own mean would only scale the weights, and worsen the conditioning.
        coherent = jnp.einsum("i,il,im->lm", shares.at[user].set(0), mean, mean.conj())
        # An access point that does not serve the user has no moments, and gets the weight 0.
        return jnp.linalg.solve(
            coherent + jnp.diag(jnp.where(diagonal > 0, diagonal, 1)), mean[user]
        )

    return _unit(lax.map(of_user, jnp.arange(len(counted))))


def independent_weights(
    gains: Array, serving: Array, power: float | Array, *, scalable: bool = False
) -> Array:
    """The weights for MR with known channels and covariances `β I`: 1 over all that is received."""
    heard = neighbours(serving) @ gains if scalable else gains.sum(axis=0, keepdims=True)
    return _unit(serving / (1 + power * heard))


def fitted_weights(
    key: Array, estimates: Estimates, clusters: Array, power: float | Array, samples: int
) -> Array:
    """The weights for MR with known channels that are best on these very samples. U is everyone.

    Args:
        key, estimates, samples: as for `moments.sampled`.
        clusters: `[users, size]` indices of the serving access points.
        power: p.
    """
    users, size = clusters.shape

    def measure(channels: Array, shares: Array) -> fading.Averages:
        def of_user(user: Array) -> tuple[Array, Array]:
            heard = channels[:, :, clusters[user]]
            parts = jnp.sum(heard[:, user].conj()[:, None] * heard, axis=-1)
            second = jnp.einsum("sil,sim->lm", parts * shares[:, None, None], parts.conj())
            return parts[:, user], second

        own, second = lax.map(of_user, jnp.arange(users), batch_size=USER_BATCH)
        return fading.Averages(*fading.mean_and_variance(own.swapaxes(0, 1), shares), second)

    signal, _, second = fading.average(key, estimates, samples, measure, USER_BATCH * users * size)
    # Under MR the signal is also the combiner's squared norm.
    best = jnp.linalg.solve(power * second + jax.vmap(jnp.diag)(signal), signal[..., None])[..., 0]
    spread = jnp.zeros(estimates.factors.shape[:2], best.dtype)
    return _unit(jnp.put_along_axis(spread, clusters, best, axis=1, inplace=False))


def _unit(weights: Array) -> Array:
    """Scaled to a largest magnitude of 1, so that their squares stay in range."""
    return weights / lax.stop_gradient(jnp.abs(weights).max(axis=1, keepdims=True))
