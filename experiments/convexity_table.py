"""How often each convexity condition holds in the paper's network, beside the paper's shares."""

import argparse
import functools
import math
from pathlib import Path
from typing import NamedTuple

import common
import jax
import numpy as np
import style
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
# These show whether the correlated reading depends on its spread. They are printed, not drawn.
WIDER_SPREADS = {
    f"random, correlated, {spread} degrees": CelllessConfig(azimuth_spread_deg=spread)
    for spread in (10, 15)
}
# Kuroda and Cavalcante's percentages, over 1000 drops. They do not test the region.
PAPER = {"inverse-Z": 19.3, "rate test": 99.7, "SINR test": 77.7, "region convex": None}
TITLES = ["inverse-Z", "rate test holds", "SINR test holds", "region proved convex"]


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


def shares(reading: str, config: CelllessConfig, options: argparse.Namespace) -> list[Share]:
    drops, pairs = (20, 200) if options.quick else (1000, 10_000)
    test = functools.partial(conditions, config=config, pairs=pairs)
    folder = options.resume and options.resume / reading.replace(", ", "-")
    # One drop at a time, so that each test stops at its first violation.
    outcomes = jsr.sweep(test, drops, seed=options.seed, chunk_size=100, batch_size=1, out=folder)
    print(f"{reading}: the rate test fails in drops {np.flatnonzero(~outcomes['rate test'])}")
    counts = {name: int(outcomes[name].sum()) for name in PAPER}
    return [
        Share(reading, name, drops, 100 * n / drops, *wilson_interval(n, drops), PAPER[name])
        for name, n in counts.items()
    ]


def measure(options: argparse.Namespace) -> common.Results:
    readings = list((READINGS | WIDER_SPREADS).items())
    chosen = readings if options.all_readings else readings[:DEFAULT_READINGS]
    return Share._fields, [share for reading in chosen for share in shares(*reading, options)]


def report(table: common.Table) -> None:
    rows = [["the paper", *(percent or "not tested" for percent in PAPER.values()), "–"]]
    for reading, own in common.groups(table, "reading").items():
        cells = map("{:.1f} [{:.1f}, {:.1f}]".format, own["percent"], own["low"], own["high"])
        inside = (own["low"] <= own["paper_percent"]) & (own["paper_percent"] <= own["high"])
        rows.append([reading, *cells, ", ".join(own["condition"][inside]) or "none"])
    common.print_table(["reading", *TITLES, "the paper's share is inside"], rows)


def draw(table: common.Table) -> Figure:
    figure = style.page(2.3)
    panels = figure.subplots(1, len(PAPER), sharey=True)
    found = common.groups(table, "condition")
    for axes, letter, title, name in zip(panels, "abcd", TITLES, PAPER, strict=True):
        drawn = np.isin(found[name]["reading"], list(READINGS))
        own = {column: cells[drawn] for column, cells in found[name].items()}
        errors = np.abs([own["low"], own["high"]] - own["percent"])
        label = "measured, with its 95 % interval"
        axes.errorbar(
            own["percent"],
            own["reading"],
            xerr=errors,
            fmt="o",
            color=style.NAVY,
            capsize=2,
            label=label,
        )
        if PAPER[name] is not None:
            axes.axvline(PAPER[name], label="the paper's share", **style.REFERENCE)
        axes.set(title=f"({letter}) {title}", xlabel="Drops (%)", ylim=(drawn.sum() - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=4, steps=[1, 5, 10])
        axes.margins(x=0.12)
    style.legend_below(figure, panels[0], 2)
    return figure


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument(
        "--all-readings", action="store_true", help="add grid placement, LSFD and wider spreads"
    )
    flags.add_argument("--resume", type=Path, help="a folder that keeps the finished drops")
    common.run(common.start(flags), "convexity_table", measure, report, draw)


if __name__ == "__main__":
    main()
