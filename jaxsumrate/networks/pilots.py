"""Which pilot each user sends, and which access points serve it.

The rules are those of Demir, Björnson and Sanguinetti (2021), section 4.4. Gains are linear,
`[users, APs]`.
"""

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks


def assign(gains: ArrayLike, pilot_length: int) -> Array:
    """Each user's pilot, `[users]`.

    The first users take one each. Each later user takes the pilot that its strongest access point
    hears least of so far.
    """
    checks.require_count("pilot_length", pilot_length)
    heard = _checked(gains)

    def join(received: Array, user: Array) -> tuple[Array, Array]:
        quietest = jnp.argmin(received[:, jnp.argmax(heard[user])])
        pilot = jnp.where(user < pilot_length, user, quietest)
        return received.at[pilot].add(heard[user]), pilot

    silence = jnp.zeros((pilot_length, heard.shape[1]), heard.dtype)
    return lax.scan(join, silence, jnp.arange(len(heard)))[1]


def serving(gains: ArrayLike, pilots: ArrayLike) -> Array:
    """Whether each access point serves each user, `[users, APs]`.

    It serves the users for whom it is the strongest, and on each pilot the user that it hears best.
    """
    heard, pilot = _checked(gains), jnp.asarray(pilots)
    if pilot.shape != heard.shape[:1]:
        raise ValueError(f"pilots must have shape {heard.shape[:1]}, not {pilot.shape}")
    # Each pilot goes by its first user, so that the number of pilots need not be known.
    group = jnp.argmax(pilot[:, None] == pilot[None], axis=1)
    is_best = heard == jnp.zeros_like(heard).at[group].max(heard)[group]
    return is_best | (jnp.argmax(heard, axis=1)[:, None] == jnp.arange(heard.shape[1])[None])


def neighbours(serving: Array) -> Array:
    """Which users share an access point, `[users, users]`. Scalable schemes count no others."""
    return jnp.matmul(serving, serving.T)


def _checked(gains: ArrayLike) -> Array:
    heard = jnp.asarray(checks.nonnegative("gains", gains), checks.float_dtype(gains))
    if heard.ndim != 2 or heard.size == 0:
        raise ValueError(f"gains must be [users, APs], not of shape {heard.shape}")
    return heard
