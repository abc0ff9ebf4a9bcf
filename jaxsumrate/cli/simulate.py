"""`jaxsumrate simulate`."""

import argparse
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsumrate import checks, networks, plots
from jaxsumrate.cli.network_flags import NOT_FIELDS
from jaxsumrate.files import limits, saving
from jaxsumrate.networks import CelllessConfig, D2DConfig
from jaxsumrate.problem import Problem
from jaxsumrate.sweeps import sweep
from jaxsumrate.version import __version__

# The drops of one call hold about this many channel samples, so that the progress bar moves.
CHUNK_VALUES, MOST_CHUNK_DROPS = 1 << 23, 256


@dataclasses.dataclass(frozen=True)
class GaussianConfig:
    """The arguments of `gaussian_channel`."""

    users: int = 10
    noise: float = 1.0
    p_max: float = 1.0


Config = CelllessConfig | D2DConfig | GaussianConfig
PRESETS: dict[str, Config] = {
    "paper": networks.PAPER,
    "book": networks.BOOK,
    "gaussian": GaussianConfig(),
    "d2d": D2DConfig(),
}


def run(options: argparse.Namespace) -> int:
    """Writes the drops, and plots the first."""
    config = _config(options)
    if options.plot and isinstance(config, GaussianConfig):
        raise ValueError("the Gaussian channel has no layout to draw: leave out --plot")
    count = 1 if options.drops is None else options.drops
    checks.require_count("--drops", count)
    checks.require_count("users", config.users)
    _require_fits(config, count)

    drops = {"seed": options.seed, "chunk_size": _chunk_size(config), "batch_size": 1}
    problems = sweep(lambda key: _draw(key, config), count, **drops)
    _require_finite(problems, config, options.seed)
    written = problems if options.drops else problems.drop(0)
    fields = {name: field for name, field in written._asdict().items() if field.size}
    fields |= {"power_unit": "mW"} if hasattr(config, "p_max_mw") else {}
    settings = {"jaxsumrate": __version__, "command": "simulate", "seed": options.seed}
    settings |= {"drops": options.drops, "network": options.network, **dataclasses.asdict(config)}
    saving.save_fields(options.out, saving.stamped(fields, settings))
    print(f"wrote {count} drop{'s' * (count > 1)} of {config.users} users to {options.out}")
    if options.plot and not isinstance(config, GaussianConfig):
        plots.save(plots.layout(_key(options.seed, 0), config), options.plot)
    return 0


def _config(options: argparse.Namespace) -> Config:
    preset = PRESETS[options.network]
    chosen: dict[str, Any] = {k: v for k, v in vars(options).items() if k not in NOT_FIELDS}
    if "p_max" in chosen and hasattr(preset, "p_max_mw") and "p_max_mw" not in chosen:
        chosen["p_max_mw"] = chosen.pop("p_max")
    for name in chosen:
        if not hasattr(preset, name):
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} is not a setting of --network {options.network}")
    if "ap_power_mw" in chosen and chosen.get("link") != "downlink":
        raise ValueError("--ap-power-mw is a budget of the downlink: pass --link downlink")
    if chosen.get("samples") == 0:
        chosen["samples"] = None
    if chosen.get("azimuth_spread_deg", 0) is None:
        chosen.setdefault("elevation_spread_deg", None)
    return dataclasses.replace(preset, **chosen)


def _draw(key: jax.Array, config: Config) -> Problem:
    if isinstance(config, GaussianConfig):
        return networks.gaussian_channel(key, **dataclasses.asdict(config))
    if isinstance(config, D2DConfig):
        return networks.d2d(key, config)
    return networks.cellless(key, config)


def _key(seed: int, drop: int) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), drop)


def _chunk_size(config: Config) -> int:
    values = config.users**2
    if isinstance(config, CelllessConfig):
        values = (config.samples or 1) * config.users * config.access_points * config.antennas
    return min(max(CHUNK_VALUES // values, 1), MOST_CHUNK_DROPS)


def _require_fits(config: Config, count: int) -> None:
    limits.require_few_users(config.users)
    limits.require_fits("the coupling", (count, config.users, config.users))
    if not isinstance(config, CelllessConfig):
        return
    users, points, antennas = config.users, config.access_points, config.antennas
    limits.require_fits("one sample of the channels", (users, points, antennas))
    if config.link == "downlink":
        limits.require_fits("the budgets", (count, points, users))
    if not config.is_plain_mr:
        limits.require_fits("the covariances", (users, points, antennas, antennas))
        limits.require_fits("the access points' moments", (users, users, points))


def _require_finite(problems: Problem, config: Config, seed: int) -> None:
    """Traced drops are not checked, so a bad one is drawn again by itself for its message."""
    is_sound = np.isfinite(problems.coupling).all(axis=(1, 2))
    is_sound &= (np.isfinite(problems.noise) & (problems.noise > 0)).all(axis=1)
    if not is_sound.all():
        drop = int(np.argmin(is_sound))
        _draw(_key(seed, drop), config)
        raise ValueError(f"drop {drop} leaves the range of float64: check the radio settings")
