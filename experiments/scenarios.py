"""Full power, WMMSE, `solve` and the proved bound on the two scenarios of the learning papers."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import common
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr
from jaxsumrate.networks import D2DConfig, d2d, gaussian_channel

DROPS = 100
WMMSE_STEPS = 100  # as in the papers that use it as a baseline
PROVED_TO = 1e-3  # of the sum rate, where the searches of `certify` can close the gap
HEADROOM = 1.25  # of the axis over `solve`'s bar; a loose bound runs off the top
COLOURS = {"full power": "#c8c8c8", "WMMSE": "#009e73", "solve": "black", "proved bound": "white"}


class Scenario(NamedTuple):
    """A way to draw drops, the unit of its rates, and whether a search can prove its optimum."""

    draw: Callable[[jax.Array], jsr.Problem]
    unit: str
    units_per_nat: float
    is_provable: bool


def gaussian(users: int, is_provable: bool) -> Scenario:
    draw = functools.partial(gaussian_channel, users=users)
    return Scenario(draw, "bits", 1 / math.log(2), is_provable)


def links(config: D2DConfig) -> Scenario:
    megabits = config.bandwidth_hz / 1e6 / math.log(2)
    return Scenario(functools.partial(d2d, config=config), "Mbit/s", megabits, False)


SCENARIOS = {
    "Gaussian, 10 users": gaussian(10, is_provable=True),
    "Gaussian, 20 users": gaussian(20, is_provable=True),
    "Gaussian, 30 users": gaussian(30, is_provable=False),
    "D2D, 500 m": links(D2DConfig(side_m=500)),
    "D2D, 1000 m": links(D2DConfig()),
}


def measure(scenario: Scenario, seed: int, drops: int) -> np.ndarray:
    """`[drops, methods]` sum rates, in the scenario's unit."""

    def methods(problem: jsr.Problem) -> list[jax.Array]:
        wmmse = jsr.wmmse(problem, steps=WMMSE_STEPS, start=problem.p_max).solution
        return [jsr.sum_rate(problem, problem.p_max), wmmse.sum_rate, jsr.solve(problem).sum_rate]

    problems = jax.vmap(lambda drop: scenario.draw(common.drop_key(seed, drop)))(np.arange(drops))
    if scenario.is_provable:
        bounds = jsr.certify(problems, 0, math.inf, relative_tolerance=PROVED_TO).upper_bound
    else:
        bounds = jax.lax.map(jsr.upper_bound, problems)
    return scenario.units_per_nat * np.transpose([*jax.lax.map(methods, problems), bounds])


def draw(found: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 2.7))
    panels = figure.subplots(1, len(found), squeeze=False)[0]
    for axes, (name, rates) in zip(panels, found.items(), strict=True):
        means, style = rates.mean(axis=0), {"color": COLOURS.values(), "edgecolor": "black"}
        axes.bar(range(len(means)), means, label=list(COLOURS), zorder=2, **style)
        top = HEADROOM * means[2]
        for place, mean in enumerate(means):
            text = f"{mean:.2f}" if mean < 10 else f"{mean:.1f}" if mean < 100 else f"{mean:.0f}"
            label = {"ha": "center", "va": "bottom", "fontsize": 7}
            if mean < top:
                axes.text(place, mean + top / 100, text, **label)
            else:
                axes.text(place, means[2], f"{text} →", rotation=90, **label)
        axes.set(title=name, xticks=[], ylim=(0, top))
        axes.set_ylabel(f"Mean sum rate ({SCENARIOS[name].unit})")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    names, drops = (list(SCENARIOS)[:1], 8) if options.quick else (list(SCENARIOS), DROPS)
    found = {name: measure(SCENARIOS[name], options.seed, drops) for name in names}
    for name, rates in found.items():
        means, errors = rates.mean(axis=0), rates.std(axis=0, ddof=1) / math.sqrt(drops)
        print(f"{name} ({SCENARIOS[name].unit}, with standard errors)")
        for method, mean, error in zip(COLOURS, means, errors, strict=True):
            print(f"  {method:13} {mean:8.4g} ± {error:.2g}")
        short = 100 * (1 - rates[:, 1] / rates[:, 2])
        print(f"  WMMSE is short of solve by {short.mean():.2g} %, at worst {short.max():.2g} %")
    rows = [
        [name, SCENARIOS[name].unit, drop, *rates]
        for name in names
        for drop, rates in enumerate(found[name].tolist())
    ]
    common.save(
        draw(found), options.out / "scenarios", ["scenario", "unit", "drop", *COLOURS], rows
    )


if __name__ == "__main__":
    main()
