"""How often each convexity condition holds in the paper's network, beside the paper's shares."""

import argparse
import functools
import math
from pathlib import Path
from typing import NamedTuple

import common
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr
from jaxsumrate.networks import CelllessConfig

READINGS = {
    "random, plain": CelllessConfig(),
    # The angular spread that Miretti's simulator holds, switched off. It is not fitted.
    "random, correlated": CelllessConfig(azimuth_spread_deg=5),
    "random, LSFD": CelllessConfig(lsfd=True),
    "grid, plain": CelllessConfig(placement="grid"),
    "grid, LSFD": CelllessConfig(placement="grid", lsfd=True),
}
DEFAULT_READINGS = 2
# Kuroda and Cavalcante's percentages, over 1000 drops. They do not test the region.
PAPER = {"inverse-Z": 19.3, "rate test": 99.7, "SINR test": 77.7, "region convex": None}


class Share(NamedTuple):
    reading: str
    condition: str
    drops: int
    percent: float
    low: float
    high: float
    paper_percent: float | None


def conditions(key: jax.Array, config: CelllessConfig, pairs: int) -> dict[str, jax.Array]:
    problem = jsr.networks.cellless(key, config)
    test = functools.partial(jsr.convexity.sampled, common.chord_key(key), problem, pairs=pairs)
    return {
        "inverse-Z": jsr.convexity.is_inverse_z(problem),
        "rate test": test(domain="rate").holds,
        "SINR test": test(domain="sinr").holds,
        "region convex": jsr.convexity.is_region_convex(problem),
    }


def wilson_interval(successes: int, trials: int, z: float = 1.959964) -> tuple[float, float]:
    """The 95 % score interval of a share, in percent."""
    centre = successes + z**2 / 2
    spread = z * math.sqrt(successes * (trials - successes) / trials + z**2 / 4)
    return 100 * (centre - spread) / (trials + z**2), 100 * (centre + spread) / (trials + z**2)


def measure(reading: str, options: argparse.Namespace) -> list[Share]:
    drops, pairs = (20, 200) if options.quick else (1000, 10_000)
    test = functools.partial(conditions, config=READINGS[reading], pairs=pairs)
    folder = options.resume and options.resume / reading.replace(", ", "-")
    # One drop at a time, so that each test stops at its first violation.
    outcomes = jsr.sweep(test, drops, seed=options.seed, chunk_size=100, batch_size=1, out=folder)
    counts = {name: int(outcomes[name].sum()) for name in PAPER}
    return [
        Share(reading, name, drops, 100 * n / drops, *wilson_interval(n, drops), PAPER[name])
        for name, n in counts.items()
    ]


def verdict(share: Share) -> str:
    if share.paper_percent is None:
        return "not in the paper"
    inside = share.low <= share.paper_percent <= share.high
    return f"paper {share.paper_percent}: " + ("inside" if inside else "DIFFERS, outside")


def draw(shares: list[Share]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 2.0))
    panels = figure.subplots(1, len(PAPER), sharey=True)
    for axes, (name, published) in zip(panels, PAPER.items(), strict=True):
        own = [share for share in shares if share.condition == name]
        percent = np.array([share.percent for share in own])
        errors = np.abs(np.array([(share.low, share.high) for share in own]).T - percent)
        labels = [share.reading for share in own]
        axes.errorbar(percent, labels, xerr=errors, fmt="o", color="black", capsize=2)
        if published is not None:
            axes.axvline(published, color="#d55e00", linestyle="--")
        title = name if published is None else f"{name} (dashed: paper)"
        axes.set(title=title, ylim=(len(own) - 0.5, -0.5))
    figure.supxlabel("Share of drops (%), with 95 % interval", fontsize=9)
    return figure


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("--all-readings", action="store_true", help="add grid placement and LSFD")
    flags.add_argument("--resume", type=Path, help="a folder that keeps the finished drops")
    options = common.start(flags)
    readings = list(READINGS)[: None if options.all_readings else DEFAULT_READINGS]
    shares = [share for name in readings for share in measure(name, options)]
    for share in shares:
        interval = f"{share.percent:5.1f} % [{share.low:.1f}, {share.high:.1f}]"
        print(f"{share.reading:18} {share.condition:14} {interval:22} {verdict(share)}")
    common.save(draw(shares), options.out / "convexity_table", Share._fields, shares)


if __name__ == "__main__":
    main()
