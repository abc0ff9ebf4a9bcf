"""The experiment behind Figures 1 and 2: four methods on one drop."""

import argparse
from collections.abc import Callable
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

MAX_DROPS = 1000
LEGEND: dict[str, Any] = {"frameon": False, "handlelength": 3, "columnspacing": 1}


def paper_traces(problem: jsr.Problem, steps: int = 200) -> dict[str, jsr.Trace]:
    """The four runs of the paper's figures, with its starts and step sizes."""
    second_off = problem.p_max * jnp.array([1.0, 0.0, 1.0])
    return {
        "Algorithm 1 (rates)": jsr.hsd_rate(problem, steps=steps),
        "Algorithm 2 (SINRs)": jsr.hsd_sinr(problem, steps=steps),
        "WMMSE, start (a)": jsr.wmmse(problem, steps=steps),
        "WMMSE, start (b)": jsr.wmmse(problem, steps=steps, start=second_off),
    }


def first_drop(
    seed: int, qualifies: Callable[[jax.Array, jsr.Problem], bool]
) -> tuple[int, jsr.Problem]:
    """The first of the seed's drops with some property, and its index."""
    for index in range(MAX_DROPS):
        key = common.drop_key(seed, index)
        problem = jsr.networks.cellless(key)
        if qualifies(common.chord_key(key), problem):
            return index, problem
    raise SystemExit(f"none of the first {MAX_DROPS} drops of seed {seed} qualifies")


def draw(
    options: argparse.Namespace, name: str, qualifies: Callable[[jax.Array, jsr.Problem], bool]
) -> None:
    """Draws (a) the sum rates and (b) the spectral radius, on the first drop that qualifies."""
    index, problem = first_drop(options.seed, qualifies)
    steps = 30 if options.quick else 200
    traces = paper_traces(problem, steps)
    iterations = np.arange(1, steps + 1)
    columns = {"drop": np.full(steps, index), "iteration": iterations}

    figure = Figure(figsize=(common.PAGE_WIDTH, 2.9))
    rates, radii = figure.subplots(1, 2)
    for order, (label, trace) in enumerate(traces.items()):
        style = {"label": label, "markevery": (0.03 * order, 0.12), **common.STYLES[label]}
        rates.plot(iterations, trace.sum_rates, **style)
        columns[f"{label}: sum rate"] = np.asarray(trace.sum_rates)
        if label.startswith("Algorithm"):
            radii.plot(iterations, trace.radii, **style)
            columns[f"{label}: radius"] = np.asarray(trace.radii)
    optimum = common.certified_optima(problem)
    rates.axhline(optimum, color="black", linestyle=":", label="certified optimum")
    columns["certified optimum"] = np.full(steps, optimum)
    edge = radii.axhline(1, color="black", linestyle=":", label="edge of the region")
    rates.set(title="(a)", ylabel="Sum rate (nats per symbol)")
    radii.set(title="(b)", ylabel=r"Spectral radius $\varrho_G$ (dimensionless)")
    for axes in (rates, radii):
        axes.set(xlabel="Iteration $k$", xlim=(0, steps))
    figure.legend(*rates.get_legend_handles_labels(), loc="outside lower center", ncols=5, **LEGEND)
    radii.legend(handles=[edge], loc="lower right")
    print(f"{name}: drop {index} of seed {options.seed}")
    common.save(figure, options.out / name, list(columns), zip(*columns.values(), strict=True))
