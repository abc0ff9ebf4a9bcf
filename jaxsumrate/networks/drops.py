"""One drop of the cell-less uplink, as a pure function of a PRNG key."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.networks import large_scale, uatf
from jaxsumrate.networks.config import CelllessConfig
from jaxsumrate.problem import Problem, make_problem

PAPER = CelllessConfig()


class Layout(NamedTuple):
    """The large-scale state of a drop.

    Attributes:
        users: `[N, 2]` positions in metres.
        access_points: `[A, 2]` positions in metres.
        gains_db: `[N, A]` path gains with shadowing.
        clusters: `[N, cluster_size]` indices of each user's access points, strongest first.
    """

    users: Array
    access_points: Array
    gains_db: Array
    clusters: Array


@jax.jit
def cellless_layout(
    key: Array, config: CelllessConfig = PAPER, access_points: Array | None = None
) -> Layout:
    """The layout behind `cellless` with the same arguments."""
    user_key, site_key, shadow_key, _ = jax.random.split(key, 4)
    users = large_scale.scatter(user_key, config.users, config.side_m)
    if access_points is not None:
        access_points = jnp.asarray(access_points, users.dtype)
        if access_points.shape != (config.access_points, 2):
            raise ValueError(
                f"access_points must be [{config.access_points}, 2], not {access_points.shape}"
            )
    elif config.placement == "grid":
        access_points = large_scale.grid(config.access_points, config.side_m)
    else:
        access_points = large_scale.scatter(site_key, config.access_points, config.side_m)
    gains_db = large_scale.gains_db(shadow_key, users, access_points, config)
    return Layout(users, access_points, gains_db, lax.top_k(gains_db, config.cluster_size)[1])


@jax.jit
def cellless(
    key: Array, config: CelllessConfig = PAPER, access_points: Array | None = None
) -> Problem:
    """Draws a network and returns its problem, with powers in milliwatts and unit weights.

    Args:
        key: a PRNG key; `vmap` over keys for many drops.
        config: by default, the paper's network.
        access_points: `[A, 2]` positions in metres, in place of the configured placement.
    """
    layout = cellless_layout(key, config, access_points)
    gains = 10 ** ((layout.gains_db - config.noise_dbm) / 10)
    if config.samples is None:
        coupling, noise = _exact(gains, layout.clusters, config)
    else:
        fading_key = jax.random.split(key, 4)[3]
        shape = (2, config.samples, *gains.shape, config.antennas)
        # XLA draws a flat array several times faster than one with a short last axis.
        parts = jax.random.normal(fading_key, (math.prod(shape),)).reshape(shape)
        parts *= jnp.sqrt(gains / 2)[None, None, :, :, None]
        coupling, noise = _sampled(lax.complex(*parts), layout.clusters, config)
    return make_problem(coupling, noise, p_max=config.p_max_mw)


def _exact(gains: Array, clusters: Array, config: CelllessConfig) -> tuple[Array, Array]:
    weights = jax.nn.one_hot(clusters, config.access_points, dtype=gains.dtype).sum(axis=1)
    if config.lsfd:
        # With independent fading the best weight is the inverse of all that an antenna receives.
        weights = weights / (1 + config.p_max_mw * gains.sum(axis=0, keepdims=True))
    return uatf.exact_moments(gains, weights, config.antennas)


def _sampled(channels: Array, clusters: Array, config: CelllessConfig) -> tuple[Array, Array]:
    def receiver(user: Array) -> tuple[Array, Array]:
        heard = channels[:, :, clusters[user]]
        combiner = heard[:, user]
        if config.lsfd:
            combiner = combiner * uatf.sample_lsfd(heard, user, config.p_max_mw)[None, :, None]
        return uatf.sample_moments(lax.collapse(heard, 2), lax.collapse(combiner, 1), user)

    return lax.map(receiver, jnp.arange(config.users), batch_size=uatf.RECEIVER_BATCH)
