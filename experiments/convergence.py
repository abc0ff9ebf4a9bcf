"""The experiment behind Figures 1 and 2: four methods on one drop."""

import argparse
import functools
from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np
import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsumrate as jsr

MAX_DROPS = 1000
# The methods as the CSV files name them. The paper calls WMMSE's two starts (a) and (b).
RATES, SINRS = "Algorithm 1 (rates)", "Algorithm 2 (SINRs)"
FULL_POWER, SECOND_OFF = "WMMSE, start (a)", "WMMSE, start (b)"
CURVES = {
    RATES: style.LINES[style.NAVY] | {"label": RATES},
    SINRS: style.LINES[style.ORANGE] | {"label": SINRS},
    FULL_POWER: style.LINES[style.GREEN] | {"label": "WMMSE from full power"},
    SECOND_OFF: style.LINES[style.GREY] | {"label": "WMMSE with second user off"},
}

Rule = Callable[[jax.Array, jsr.Problem], bool]


def paper_traces(problem: jsr.Problem, steps: int = 200) -> dict[str, jsr.Trace]:
    """The four runs of the paper's figures, with its starts and step sizes."""
    second_off = problem.p_max * jnp.array([1.0, 0.0, 1.0])
    return {
        RATES: jsr.hsd_rate(problem, steps=steps),
        SINRS: jsr.hsd_sinr(problem, steps=steps),
        FULL_POWER: jsr.wmmse(problem, steps=steps),
        SECOND_OFF: jsr.wmmse(problem, steps=steps, start=second_off),
    }


def first_drop(seed: int, qualifies: Rule) -> tuple[int, jsr.Problem]:
    """The first of the seed's drops with some property, and its index."""
    for index in range(MAX_DROPS):
        key = common.drop_key(seed, index)
        problem = jsr.networks.cellless(key)
        if qualifies(common.chord_key(key), problem):
            return index, problem
    raise SystemExit(f"none of the first {MAX_DROPS} drops of seed {seed} qualifies")


def measure(qualifies: Rule, options: argparse.Namespace) -> common.Results:
    index, problem = first_drop(options.seed, qualifies)
    steps = 30 if options.quick else 200
    columns = {"drop": np.full(steps, index), "iteration": np.arange(1, steps + 1)}
    for method, trace in paper_traces(problem, steps).items():
        columns[f"{method}: sum rate"] = np.asarray(trace.sum_rates)
        if method in (RATES, SINRS):
            columns[f"{method}: radius"] = np.asarray(trace.radii)
    columns["certified optimum"] = np.full(steps, common.certified_optima(problem))
    return list(columns), zip(*columns.values(), strict=True)


def report(table: common.Table) -> None:
    optimum = table["certified optimum"][0]
    print(f"drop {table['drop'][0]:.0f}, whose certified optimum is {optimum:.6f} nats")
    ends = {curve["label"]: table[f"{method}: sum rate"][-1] for method, curve in CURVES.items()}
    common.print_table(
        ["method", "last sum rate (nats)", "less the optimum"],
        [[label, f"{end:.6f}", common.rounded(end - optimum)] for label, end in ends.items()],
    )


def magnify(axes: Axes, iterations: np.ndarray, level: float) -> None:
    """Adds an inset with the second half of the curves that end within 5 % of a level."""
    inset = axes.inset_axes((0.36, 0.08, 0.57, 0.27))
    half = len(iterations) // 2
    for line in axes.lines:
        values = np.asarray(line.get_ydata())
        if abs(values[-1] / level - 1) < 0.05:
            look = style.LINES[str(line.get_color())]
            inset.plot(iterations[half:], values[half:], markevery=[half // 2], **look)
    inset.axhline(level, **style.REFERENCE)
    inset.margins(0, 0.2)
    inset.tick_params(labelsize=7, length=2, pad=1)
    inset.locator_params(nbins=2)
    inset.grid(False)


def draw(table: common.Table) -> Figure:
    """The paper's two panels, and a third that parts the curves where they meet."""
    figure = style.page(3.1)
    rates, radii, distances = figure.subplots(1, 3)
    iterations, optimum = table["iteration"], table["certified optimum"][0]
    spacing = len(iterations) // 4
    for order, (method, curve) in enumerate(CURVES.items()):
        # The curves take turns with their markers, so that each shows where they coincide.
        line = curve | {"markevery": ((order + 1) * spacing // 4 - 1, spacing)}
        sum_rates = table[f"{method}: sum rate"]
        rates.plot(iterations, sum_rates, **line)
        distances.plot(
            iterations, np.maximum(abs(sum_rates - optimum), common.CERTIFIED_TO), **line
        )
        if method in (RATES, SINRS):
            radii.plot(iterations, table[f"{method}: radius"], **line)
    for axes, level, words in (
        (rates, optimum, "certified optimum"),
        (radii, 1, "edge of the region"),
    ):
        magnify(axes, iterations, level)
        axes.axhline(level, **style.REFERENCE)
        style.note(axes, f"dotted: {words}", (iterations[-1], level), (-3, 6))
    style.mark_floor(distances, "y", common.CERTIFIED_TO, 10, decades=3)
    rates.set(title="(a) Sum rate", ylabel="Sum rate (nats per symbol)")
    radii.set(title="(b) Feasibility", ylabel=r"Spectral radius $\varrho_G$")
    distances.set(
        title="(c) Distance to the optimum", ylabel="|Sum rate − optimum| (nats per symbol)"
    )
    for axes in (rates, radii, distances):
        axes.set(xlabel="Iteration $k$", xlim=(0, iterations[-1]))
    style.legend_below(figure, rates, len(CURVES))
    return figure


def run(options: argparse.Namespace, name: str, qualifies: Rule) -> None:
    """Makes the figure on the first drop that qualifies."""
    common.run(options, name, functools.partial(measure, qualifies), report, draw)
