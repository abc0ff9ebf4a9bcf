"""Full power, WMMSE, `solve` and the proved bound on the two scenarios of the learning papers."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr
from jaxsumrate.networks import D2DConfig, d2d, gaussian_channel

DROPS = 100
WMMSE_STEPS = 100  # as in the papers that use it as a baseline
MAX_SECONDS = 20  # for the proof of one drop
# The fills differ in lightness, so that the figure survives greyscale.
BARS: dict[str, dict[str, Any]] = {
    "full power": {"color": "#d8d8d8"},
    "WMMSE": {"color": "#009e73"},
    "solve": {"color": "black"},
    "proved bound": {"color": "white", "hatch": "////"},
}
WMMSE, SOLVE, BOUND = map(list(BARS).index, ["WMMSE", "solve", "proved bound"])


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


def measure(scenario: Scenario, seed: int, drops: int, most_proofs: int) -> np.ndarray:
    """`[drops, bars]` sum rates in the scenario's unit. The bound is NaN where none was sought."""

    def methods(problem: jsr.Problem) -> list[jax.Array]:
        wmmse = jsr.wmmse(problem, steps=WMMSE_STEPS, start=problem.p_max).solution
        return [jsr.sum_rate(problem, problem.p_max), wmmse.sum_rate, jsr.solve(problem).sum_rate]

    problems = jax.vmap(lambda drop: scenario.draw(common.drop_key(seed, drop)))(np.arange(drops))
    proofs, tolerance = min(scenario.effort.drops, most_proofs), scenario.effort.relative_tolerance
    first = jax.tree.map(lambda field: field[:proofs], problems)
    certificate = jsr.certify(first, 0, MAX_SECONDS, relative_tolerance=tolerance)
    print(
        f"  {certificate.certified.sum()} of {proofs} drops are proved to {100 * tolerance:g} %, "
        f"and the widest gap is {100 * certificate.relative_gap.max():.3g} %"
    )
    bounds = np.pad(certificate.upper_bound, (0, drops - proofs), constant_values=np.nan)
    return scenario.units_per_nat * np.transpose([*jax.lax.map(methods, problems), bounds])


def proved(rates: np.ndarray) -> np.ndarray:
    """The drops that have a bound. Only on the same drops can the others be compared with it."""
    return rates[~np.isnan(rates[:, BOUND])]


def describe(rates: np.ndarray, unit: str) -> None:
    means, errors = rates.mean(axis=0), rates.std(axis=0, ddof=1) / math.sqrt(len(rates))
    for method, mean, error in zip(list(BARS)[:BOUND], means, errors, strict=False):
        print(f"  {method:10} {mean:8.4g} {unit}, with a standard error of {error:.2g}")
    short = 100 * (1 - rates[:, WMMSE] / rates[:, SOLVE])
    print(f"  WMMSE is short of solve by {short.mean():.2g} %, at worst {short.max():.2g} %")


def draw(found: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 3.1))
    axes = figure.subplots()
    means = np.array([proved(rates).mean(axis=0) for rates in found.values()])
    percents = 100 * means / means[:, [SOLVE]]
    places, width = np.arange(len(found)), 0.85 / len(BARS)
    for bar, (label, style) in enumerate(BARS.items()):
        centres = places + width * (bar - (len(BARS) - 1) / 2)
        outlined: dict[str, Any] = style | {"edgecolor": "black", "linewidth": 0.6}
        bars = axes.bar(centres, percents[:, bar], width, label=label, **outlined)
        axes.bar_label(bars, fmt="%.0f" if bar == SOLVE else "%.1f", fontsize=7.5, padding=1.5)
    captions = [
        f"{name}\n{len(proved(rates))} drops\n100 % = {mean:#.3g}".rstrip(".")
        + f" {SCENARIOS[name].unit}"
        for (name, rates), mean in zip(found.items(), means[:, SOLVE], strict=True)
    ]
    axes.set_xticks(places, captions)
    axes.tick_params(axis="x", length=0)
    axes.grid(False, axis="x")
    axes.margins(x=0.015, y=0.1)
    axes.set(ylabel="Mean sum rate (% of solve's)", axisbelow=True)
    figure.legend(loc="outside upper center", ncols=len(BARS), frameon=False, fontsize=9)
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    names = list(SCENARIOS)[:1] if options.quick else list(SCENARIOS)
    drops, most_proofs = (8, 6) if options.quick else (DROPS, DROPS)
    found = {}
    for name in names:
        print(name)
        found[name] = measure(SCENARIOS[name], options.seed, drops, most_proofs)
        describe(found[name], SCENARIOS[name].unit)
    rows = [
        [name, SCENARIOS[name].unit, drop, *rates]
        for name in names
        for drop, rates in enumerate(found[name].tolist())
    ]
    common.save(draw(found), options.out / "scenarios", ["scenario", "unit", "drop", *BARS], rows)


if __name__ == "__main__":
    main()
