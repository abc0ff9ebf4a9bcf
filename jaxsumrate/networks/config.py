"""Sizes and radio parameters of a cell-free network, and two presets."""

import dataclasses
import math

import jax

from jaxsumrate import checks
from jaxsumrate.networks.scheme import Scheme

THERMAL_NOISE_DBM_PER_HZ = -174.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CelllessConfig:
    """A cell-free network. The defaults are the paper's; `jit` and `vmap` treat it as static.

    Attributes:
        users: single-antenna users, placed uniformly at random.
        access_points: their number.
        antennas: at each access point.
        cluster_size: how many access points, the strongest, serve each user. If None, each
            access point serves the best user of each pilot, as `pilots.serving` says.
        side_m: of the square area.
        placement: of the access points, "random" or "grid".
        lsfd: whether large-scale fading decoding, computed at full power, weights the access
            points' combiners.
        samples: channel samples behind the moments, or None for the exact moments of MR.
        p_max_mw: each user's uplink limit, and its pilot's power. Powers are in milliwatts.
        bandwidth_hz: sets the thermal noise.
        noise_figure_db: of the receivers.
        gain_at_1m_db: the path gain at one metre.
        path_loss_exponent: the gain falls by ten times this, in dB, per decade of distance.
        height_m: of the access points above the users.
        shadowing_db: standard deviation of the shadowing.
        decorrelation_m: the distance at which two users' shadowing has correlation 1/2.
        wrap_around: whether the square's opposite edges meet, so that no user is at an edge.
        azimuth_spread_deg: of local scattering; None for independent fading at the antennas.
        elevation_spread_deg: likewise; None if all paths arrive horizontally.
        pilot_length: the number of pilots and their length; None if the channels are known.
        block_length: symbols in a coherence block, pilots included. Only `data_share` uses it.
        combiner: "mr", "local-mmse" or "central-mmse". The downlink precodes with it.
        scalable: whether the combiner and LSFD count only the users nearby.
        link: "uplink" or "downlink".
        ap_power_mw: each access point's budget in the downlink.

    Example:
        Thermal noise in 10 MHz is -104 dBm, and the noise figure adds 7 dB.

        >>> config = jsr.networks.CelllessConfig(users=8, bandwidth_hz=10e6, pilot_length=4)
        >>> print(config.noise_dbm, config.data_share)
        -97.0 0.98
    """

    users: int = 3
    access_points: int = 4
    antennas: int = 2
    cluster_size: int | None = 2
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
    wrap_around: bool = False
    azimuth_spread_deg: float | None = None
    elevation_spread_deg: float | None = None
    pilot_length: int | None = None
    block_length: int = 200
    combiner: str = "mr"
    scalable: bool = False
    link: str = "uplink"
    ap_power_mw: float = 200.0

    def __post_init__(self) -> None:
        for name in ("users", "access_points", "antennas", "block_length"):
            checks.require_count(name, getattr(self, name))
        lengths = ("side_m", "height_m", "decorrelation_m")
        for name in (*lengths, "p_max_mw", "ap_power_mw", "bandwidth_hz"):
            checks.nonnegative(name, getattr(self, name), strictly=True)
        for name in ("path_loss_exponent", "shadowing_db", "noise_figure_db"):
            checks.nonnegative(name, getattr(self, name))
        checks.require_number("gain_at_1m_db", self.gain_at_1m_db)
        checks.require_choice("placement", self.placement, ("random", "grid"))
        checks.require_choice("wrap_around", self.wrap_around, (False, True))
        for name in ("azimuth_spread_deg", "elevation_spread_deg"):
            if getattr(self, name) is not None:
                checks.require_number(name, getattr(self, name), least=0)
        if self.azimuth_spread_deg is None and self.elevation_spread_deg is not None:
            raise ValueError("elevation_spread_deg needs an azimuth_spread_deg")
        if (self.scheme.pilot_length or 0) >= self.block_length:
            raise ValueError(
                f"pilot_length is {self.pilot_length}, which leaves no data in a block_length of "
                f"{self.block_length}"
            )
        if self.cluster_size is None:
            if self.pilot_length is None:
                raise ValueError("without a pilot_length, the clusters need a cluster_size")
            return
        checks.require_count("cluster_size", self.cluster_size)
        if self.cluster_size > self.access_points:
            raise ValueError(
                f"cluster_size is {self.cluster_size}, with only {self.access_points} access_points"
            )

    @property
    def scheme(self) -> Scheme:
        """The settings of the signal processing."""
        return Scheme(*(getattr(self, field.name) for field in dataclasses.fields(Scheme)))

    @property
    def is_plain_mr(self) -> bool:
        """Whether it is MR with known channels and independent fading, which needs no matrices."""
        return (self.combiner, self.azimuth_spread_deg, self.pilot_length) == ("mr", None, None)

    @property
    def period_m(self) -> float | None:
        """The distance after which the area repeats, if it does."""
        return self.side_m if self.wrap_around else None

    @property
    def data_share(self) -> float:
        """The share of a block that is not pilots. Times a rate, it is the spectral efficiency."""
        return 1 - (self.pilot_length or 0) / self.block_length

    @property
    def noise_dbm(self) -> float:
        """The noise power at each antenna."""
        return THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(self.bandwidth_hz) + self.noise_figure_db


PAPER = CelllessConfig()
# The running example of Demir, Björnson and Sanguinetti (2021), with P-MMSE in the uplink.
BOOK = CelllessConfig(
    users=40,
    access_points=100,
    antennas=4,
    cluster_size=None,
    side_m=1000.0,
    samples=500,
    wrap_around=True,
    azimuth_spread_deg=15.0,
    elevation_spread_deg=15.0,
    pilot_length=10,
    combiner="central-mmse",
    scalable=True,
)
