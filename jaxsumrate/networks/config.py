"""Sizes and radio parameters of the cell-less network."""

import dataclasses
import math

import jax

from jaxsumrate import checks

THERMAL_NOISE_DBM_PER_HZ = -174.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CelllessConfig:
    """A cell-less uplink. The defaults are the paper's; `jit` and `vmap` treat it as static.

    Attributes:
        users: single-antenna users, placed uniformly at random.
        access_points: their number.
        antennas: at each access point.
        cluster_size: how many access points, the strongest, serve each user.
        side_m: of the square area. There is no wrap-around.
        placement: of the access points, "random" or "grid".
        lsfd: whether large-scale fading decoding, computed at full power, weights the access
            points' conjugate beamformers.
        samples: channel samples behind the moments, or None for the exact moments.
        p_max_mw: each user's limit. Powers are in milliwatts.
        bandwidth_hz: sets the thermal noise.
        noise_figure_db: of the receivers.
        gain_at_1m_db: the path gain at one metre.
        path_loss_exponent: the gain falls by ten times this, in dB, per decade of distance.
        height_m: of the access points above the users.
        shadowing_db: standard deviation of the shadowing.
        decorrelation_m: the distance at which two users' shadowing has correlation 1/2.
    """

    users: int = 3
    access_points: int = 4
    antennas: int = 2
    cluster_size: int = 2
    side_m: float = 100.0
    placement: str = "random"
    lsfd: bool = False
    samples: int | None = 100
    p_max_mw: float = 100.0
    bandwidth_hz: float = 20e6
    noise_figure_db: float = 7.0
    gain_at_1m_db: float = -30.5
    path_loss_exponent: float = 3.67
    height_m: float = 10.0
    shadowing_db: float = 4.0
    decorrelation_m: float = 9.0

    def __post_init__(self) -> None:
        for name in ("users", "access_points", "antennas", "cluster_size"):
            checks.require_count(name, getattr(self, name))
        if self.samples is not None:
            checks.require_count("samples", self.samples)
        for name in ("side_m", "p_max_mw", "bandwidth_hz", "height_m", "decorrelation_m"):
            checks.nonnegative(name, getattr(self, name), strictly=True)
        for name in ("path_loss_exponent", "shadowing_db", "noise_figure_db"):
            checks.nonnegative(name, getattr(self, name))
        if not math.isfinite(self.gain_at_1m_db):
            raise ValueError(f"gain_at_1m_db is {self.gain_at_1m_db}: it must be finite")
        if self.cluster_size > self.access_points:
            raise ValueError(
                f"cluster_size is {self.cluster_size}, with only {self.access_points} access_points"
            )
        if self.placement not in ("random", "grid"):
            raise ValueError(f"placement must be 'random' or 'grid', not {self.placement!r}")

    @property
    def noise_dbm(self) -> float:
        """The noise power at each antenna."""
        return THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(self.bandwidth_hz) + self.noise_figure_db
