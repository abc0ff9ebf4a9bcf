"""Full power, WMMSE, `solve` and the proved bound on the two scenarios of the learning papers."""

import argparse
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import jax
import numpy as np
import style
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsumrate as jsr
from jaxsumrate.networks import D2DConfig, d2d, gaussian_channel

DROPS = 100
WMMSE_STEPS = 100  # as in the papers that use it as a baseline
MAX_SECONDS = 20  # for the proof of one drop
# The fills differ in lightness, so that the figure survives greyscale.
BARS: dict[str, dict[str, Any]] = {
    "full power": {"color": style.SHADE},
    "WMMSE": {"color": style.GREEN},
    "solve": {"color": style.NAVY},
    "proved bound": {"color": "white", "hatch": "////"},
}
GAP = "proved gap (%)"


class Effort(NamedTuple):
    """How many of the drops `certify` proves, and to what share of the sum rate."""

    drops: int
    relative_tolerance: float


# A drop of the large scenarios takes many seconds to prove.
SMALL, LARGE = Effort(DROPS, 1e-3), Effort(5, 1e-2)


class Scenario(NamedTuple):
    """A way to draw drops, the unit of its rates, and how much of it is proved."""

    draw: Callable[[jax.Array], jsr.Problem]
    unit: str
    units_per_nat: float
    effort: Effort


def gaussian(users: int, effort: Effort) -> Scenario:
    draw = functools.partial(gaussian_channel, users=users)
    return Scenario(draw, "bits", 1 / math.log(2), effort)


def links(config: D2DConfig) -> Scenario:
    megabits = config.bandwidth_hz / 1e6 / math.log(2)
    return Scenario(functools.partial(d2d, config=config), "Mbit/s", megabits, LARGE)


SCENARIOS = {
    "Gaussian, 10 users": gaussian(10, SMALL),
    "Gaussian, 20 users": gaussian(20, SMALL),
    "Gaussian, 30 users": gaussian(30, LARGE),
    "D2D, 50 links in 1 km": links(D2DConfig()),
    "D2D, 50 links in 500 m": links(D2DConfig(side_m=500)),
}


def sum_rates(scenario: Scenario, seed: int, drops: int, most_proofs: int) -> np.ndarray:
    """Each drop's bars in the scenario's unit, and its gap. NaN where no bound was sought."""

    def methods(problem: jsr.Problem) -> list[jax.Array]:
        wmmse = jsr.wmmse(problem, steps=WMMSE_STEPS, start=problem.p_max).solution
        return [jsr.sum_rate(problem, problem.p_max), wmmse.sum_rate, jsr.solve(problem).sum_rate]

    problems = jax.vmap(lambda drop: scenario.draw(common.drop_key(seed, drop)))(np.arange(drops))
    proofs, tolerance = min(scenario.effort.drops, most_proofs), scenario.effort.relative_tolerance
    first = jax.tree.map(lambda field: field[:proofs], problems)
    certificate = jsr.certify(first, 0, MAX_SECONDS, relative_tolerance=tolerance)
    proof = [scenario.units_per_nat * certificate.upper_bound, 100 * certificate.relative_gap]
    padded = np.pad(proof, [(0, 0), (0, drops - proofs)], constant_values=np.nan)
    return np.vstack([scenario.units_per_nat * np.array(jax.lax.map(methods, problems)), padded]).T


def measure(options: argparse.Namespace) -> common.Results:
    names = list(SCENARIOS)[:1] if options.quick else list(SCENARIOS)
    drops, most_proofs = (8, 6) if options.quick else (DROPS, DROPS)
    rows = []
    for name in tqdm(names, disable=None):
        found = sum_rates(SCENARIOS[name], options.seed, drops, most_proofs)
        rows += [[name, SCENARIOS[name].unit, drop, *own] for drop, own in enumerate(found)]
    return ["scenario", "unit", "drop", *BARS, GAP], rows


def proved(own: common.Table) -> common.Table:
    """The drops that have a bound. Only on the same drops can the others be compared with it."""
    return {name: cells[~np.isnan(own["proved bound"])] for name, cells in own.items()}


def report(table: common.Table) -> None:
    means, summary = [], []
    for name, own in common.groups(table, "scenario").items():
        unit, tolerance = SCENARIOS[name].unit, 100 * SCENARIOS[name].effort.relative_tolerance
        means.append([f"{name} ({unit})"])
        for method in list(BARS)[:-1]:
            error = own[method].std(ddof=1) / math.sqrt(len(own[method]))
            means[-1].append(f"{own[method].mean():.4g} ± {error:.2g}")
        short, gaps = 100 * (1 - own["WMMSE"] / own["solve"]), proved(own)[GAP]
        summary.append(
            [
                name,
                f"{common.rounded(own['solve'].mean(), 3)} {unit}",
                *(f"{common.rounded(x)} %" for x in (short.mean(), short.max())),
                f"{tolerance:g} %",
                f"{np.sum(gaps <= tolerance)} of {len(gaps)}",
                *(f"{common.rounded(x)} %" for x in (gaps.max(), gaps.mean())),
            ]
        )
    print("Mean sum rates, with their standard errors")
    common.print_table(["scenario", *list(BARS)[:-1]], means)
    shortfall = ["`solve`'s mean sum rate", "WMMSE's mean shortfall", "its worst"]
    proofs = ["tolerance", "drops proved to it", "widest gap", "mean gap"]
    common.print_table(["scenario", *shortfall, *proofs], summary)


def draw(table: common.Table) -> Figure:
    figure = style.page(3.2)
    axes = figure.subplots()
    found = {name: proved(own) for name, own in common.groups(table, "scenario").items()}
    places, width = np.arange(len(found)), 0.85 / len(BARS)
    for bar, (label, fill) in enumerate(BARS.items()):
        centres = places + width * (bar - (len(BARS) - 1) / 2)
        outlined: dict[str, Any] = fill | {"edgecolor": "black", "linewidth": 0.6}
        percents = [100 * own[label].mean() / own["solve"].mean() for own in found.values()]
        bars = axes.bar(centres, percents, width, label=label, **outlined)
        axes.bar_label(bars, fmt="%.0f" if label == "solve" else "%.1f", fontsize=7.5, padding=1.5)
    captions = [
        f"{name}\n{len(own['drop'])} drops\n"
        f"100 % = {common.rounded(own['solve'].mean(), 3)} {own['unit'][0]}"
        for name, own in found.items()
    ]
    axes.set_xticks(places, captions)
    axes.tick_params(axis="x", length=0)
    axes.grid(False, axis="x")
    axes.margins(x=0.015, y=0.1)
    axes.set(title="The optimum lies between the last two bars of each scenario")
    axes.set(ylabel="Mean sum rate (% of solve's)")
    style.legend_below(figure, axes, len(BARS))
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "scenarios", measure, report, draw)


if __name__ == "__main__":
    main()
