"""The two scenarios on which neural networks are usually trained to control power."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.networks import geometry
from jaxsumrate.problem import Problem, from_gains

LIGHT_M_PER_S = 2.998e8
# ITU-R P.1411 gives a lower bound on the loss in line of sight, and puts the median 6 dB above it.
MEDIAN_EXCESS_DB = 6.0
# A receiver that has one chance in a hundred of a valid place has found it by then, but for 1e-43.
PLACEMENT_ROUNDS = 10_000


def gaussian_channel(
    key: Array, users: int, *, noise: ArrayLike = 1.0, p_max: ArrayLike = 1.0
) -> Problem:
    """One drop of the Gaussian interference channel of Sun et al. (2018), with unit weights.

    Every gain, direct or not, is `|h|²` for an independent `h ~ CN(0, 1)`.

    Example:
        >>> problem = jsr.networks.gaussian_channel(jax.random.key(0), users=2, p_max=10)
        >>> print(problem.coupling.shape, problem.p_max)
        (2, 2) [10. 10.]
    """
    checks.require_count("users", users)
    checks.require_key(key)
    return from_gains(_rayleigh_gains(key, users), noise, p_max=p_max)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class D2DConfig:
    """Device-to-device links, by default those of Cui, Shen and Yu (2019). It is static to `jit`.

    Attributes:
        users: links, each a transmitter and its receiver.
        side_m: of the square that holds them all.
        shortest_m: the least length of a link.
        longest_m: the greatest. Each link's length is uniform between the two.
        clearance_m: no transmitter is this close to any receiver.
        carrier_hz: the frequency.
        height_m: of every antenna.
        bandwidth_hz: sets the noise, and turns nats into bit/s.
        p_max_mw: each transmitter's limit. Powers are in milliwatts.
        noise_dbm_per_hz: the noise density.
        antenna_gain_db: on the direct links only.
        snr_gap_db: what the coding loses against capacity. It divides the direct gains.
        shadowing_db: standard deviation of independent shadowing on every path.
        fading: whether every path has Rayleigh fading.
    """

    users: int = 50
    side_m: float = 1000.0
    shortest_m: float = 2.0
    longest_m: float = 65.0
    clearance_m: float = 1.0
    carrier_hz: float = 2.4e9
    height_m: float = 1.5
    bandwidth_hz: float = 5e6
    p_max_mw: float = 1e4
    noise_dbm_per_hz: float = -169.0
    antenna_gain_db: float = 2.5
    snr_gap_db: float = 6.0
    shadowing_db: float = 0.0
    fading: bool = False

    def __post_init__(self) -> None:
        checks.require_count("users", self.users)
        checks.require_choice("fading", self.fading, (False, True))
        lengths = ("side_m", "shortest_m", "longest_m", "height_m")
        for name in (*lengths, "carrier_hz", "bandwidth_hz", "p_max_mw"):
            checks.require_number(name, getattr(self, name), above=0)
        for name in ("clearance_m", "snr_gap_db", "shadowing_db"):
            checks.require_number(name, getattr(self, name), least=0)
        for name in ("noise_dbm_per_hz", "antenna_gain_db"):
            checks.require_number(name, getattr(self, name))
        if not self.clearance_m < self.longest_m >= self.shortest_m:
            raise ValueError(
                f"longest_m is {self.longest_m}: it must exceed clearance_m, {self.clearance_m}, "
                f"and be at least shortest_m, {self.shortest_m}"
            )
        if self.shortest_m > self.side_m / 2:
            raise ValueError(f"shortest_m is {self.shortest_m}, over half of side_m, {self.side_m}")


CUI_SHEN_YU = D2DConfig()


class Links(NamedTuple):
    """The positions of a drop of device-to-device links.

    Attributes:
        transmitters: `[N, 2]`, in metres.
        receivers: `[N, 2]`, in metres.
    """

    transmitters: Array
    receivers: Array


class _Placement(NamedTuple):
    """The receivers so far, NaN where one has no valid place yet, and the rounds spent."""

    receivers: Array
    rounds: Array


def d2d_layout(key: Array, config: D2DConfig = CUI_SHEN_YU) -> Links:
    """The positions behind `d2d` with the same arguments.

    Transmitters are uniform in the square. Each receiver is at a uniform distance and angle from
    its own, drawn again until it is inside the square and clear of every transmitter. If there is
    no room for one, that is an error, or NaN when traced.

    Example:
        >>> config = jsr.networks.D2DConfig(users=2, shortest_m=30, longest_m=30)
        >>> links = jsr.networks.d2d_layout(jax.random.key(0), config)
        >>> print(np.linalg.norm(links.receivers - links.transmitters, axis=1).round(3))
        [30. 30.]
    """
    checks.require_key(key)
    links = _place(key, config)
    if not checks.is_traced(links) and np.isnan(links.receivers).any():
        raise ValueError(
            f"a receiver found no place in {PLACEMENT_ROUNDS} draws: "
            "raise side_m, or lower users, clearance_m or longest_m"
        )
    return links


def d2d(key: Array, config: D2DConfig = CUI_SHEN_YU) -> Problem:
    """One drop of device-to-device links, with powers in milliwatts and unit weights.

    A rate in nats times `config.bandwidth_hz / log(2)` is in bit/s.

    Example:
        >>> config = jsr.networks.D2DConfig(users=2, shortest_m=30, longest_m=30)
        >>> problem = jsr.networks.d2d(jax.random.key(0), config)
        >>> print(problem.coupling.shape, problem.p_max)
        (2, 2) [10000. 10000.]
    """
    gains = _gains_over_noise(key, d2d_layout(key, config), config)
    return from_gains(gains, 1.0, p_max=config.p_max_mw)


@jax.jit
def _place(key: Array, config: D2DConfig) -> Links:
    transmitter_key, receiver_key, _, _ = jax.random.split(key, 4)
    transmitters = geometry.scatter(transmitter_key, config.users, config.side_m)

    def is_unfinished(state: _Placement) -> Array:
        return jnp.isnan(state.receivers).any() & (state.rounds < PLACEMENT_ROUNDS)

    def draw_again(state: _Placement) -> _Placement:
        round_key = jax.random.fold_in(receiver_key, state.rounds)
        length, turn = jax.random.uniform(round_key, (2, config.users, 1))
        length = config.shortest_m + length * (config.longest_m - config.shortest_m)
        angle = 2 * jnp.pi * turn
        drawn = transmitters + length * jnp.hstack([jnp.cos(angle), jnp.sin(angle)])
        is_inside = jnp.all((drawn >= 0) & (drawn <= config.side_m), axis=1)
        is_clear = _distances(Links(transmitters, drawn)).min(axis=1) > config.clearance_m
        is_taken = jnp.isnan(state.receivers) & (is_inside & is_clear)[:, None]
        return _Placement(jnp.where(is_taken, drawn, state.receivers), state.rounds + 1)

    unplaced = _Placement(jnp.full_like(transmitters, jnp.nan), jnp.int32(0))
    return Links(transmitters, lax.while_loop(is_unfinished, draw_again, unplaced).receivers)


@jax.jit
def _gains_over_noise(key: Array, links: Links, config: D2DConfig) -> Array:
    """The line-of-sight loss of ITU-R P.1411 grows as d² up to a breakpoint, and then as d⁴."""
    _, _, shadow_key, fading_key = jax.random.split(key, 4)
    wavelength = LIGHT_M_PER_S / config.carrier_hz
    log_height = math.log10(config.height_m) - math.log10(wavelength)  # in wavelengths
    at_breakpoint_db = abs(20 * math.log10(8 * math.pi) + 40 * log_height)
    decades = jnp.log10(_distances(links) / (4 * config.height_m)) - log_height
    loss_db = at_breakpoint_db + MEDIAN_EXCESS_DB + jnp.where(decades > 0, 40, 20) * decades
    loss_db -= (config.antenna_gain_db - config.snr_gap_db) * jnp.eye(config.users)
    loss_db += config.shadowing_db * jax.random.normal(shadow_key, loss_db.shape)
    noise_dbm = config.noise_dbm_per_hz + 10 * math.log10(config.bandwidth_hz)
    gains = 10 ** (-(loss_db + noise_dbm) / 10)
    return gains * _rayleigh_gains(fading_key, config.users) if config.fading else gains


def _distances(links: Links) -> Array:
    """From transmitter j to receiver i, at `[i, j]`."""
    return jnp.linalg.norm(geometry.offsets(links.receivers, links.transmitters), axis=-1)


def _rayleigh_gains(key: Array, users: int) -> Array:
    gains = jax.random.exponential(key, (users, users))
    # The sampler returns exactly 0 once in 2^23 draws in float32, and a direct gain must not.
    return jnp.maximum(gains, jnp.finfo(gains.dtype).eps / 2)
