"""The error of Algorithm 1 after 200 steps, against the parameters of its step sizes a k^-q."""

import argparse
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import style
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsumrate as jsr

PAPER_SCALE, PAPER_EXPONENT = 0.4, 0.999
ERROR_FLOOR = 1e-10
DROPS_AT_ONCE = 10
TITLES = {"median shortfall": "(a) Median over the drops", "95th percentile": "(b) 95th percentile"}


@jax.jit
def sum_rates(problems: jsr.Problem, scales: jax.Array, exponents: jax.Array) -> jax.Array:
    """`[schedules, drops]` sum rates of the feasible solution."""

    def reached(scale: jax.Array, exponent: jax.Array, problem: jsr.Problem) -> jax.Array:
        schedule = jsr.schedules.power_law(scale, exponent)
        return jsr.hsd_rate(problem, schedule=schedule).solution.sum_rate

    over_drops = jax.vmap(reached, in_axes=(None, None, 0))
    return jax.vmap(over_drops, in_axes=(0, 0, None))(scales, exponents, problems)


def measure(options: argparse.Namespace) -> common.Results:
    drops, stride = (10, 4) if options.quick else (200, 1)
    scales = PAPER_SCALE * 2.0 ** np.arange(-4, 5, stride)
    exponents = np.append(np.arange(0.2, 0.95, 0.1), PAPER_EXPONENT)[::stride]
    scale, exponent = (jnp.asarray(axis.ravel()) for axis in np.meshgrid(scales, exponents))

    draw_drops = jax.vmap(lambda i: jsr.networks.cellless(common.drop_key(options.seed, i)))
    batches = np.arange(drops).reshape(-1, DROPS_AT_ONCE)
    reached = np.hstack([sum_rates(draw_drops(batch), scale, exponent) for batch in tqdm(batches)])
    error = 1 - reached / common.certified_optima(draw_drops(batches.ravel()))

    median, tail = np.quantile(np.maximum(error, ERROR_FLOOR), [0.5, 0.95], axis=1)
    return ["a", "q", *TITLES], zip(scale.tolist(), exponent.tolist(), median, tail, strict=True)


def report(table: common.Table) -> None:
    print("Median relative gap to the certified optimum")
    common.print_table(
        ["q", *(f"a = {scale:g}" for scale in np.unique(table["a"]))],
        [
            [exponent, *map(common.rounded, own["median shortfall"])]
            for exponent, own in common.groups(table, "q").items()
        ],
    )


def draw(table: common.Table) -> Figure:
    figure = style.page(3.1)
    scales, exponents = np.unique(table["a"]), np.unique(table["q"])
    norm = LogNorm(min(table[column].min() for column in TITLES), 1)
    mark: dict[str, Any] = {"color": style.BLACK, "linestyle": "none"}
    both = figure.subplots(1, 2, sharey=True)
    for axes, (column, title) in zip(both, TITLES.items(), strict=True):
        error = table[column].reshape(len(exponents), len(scales))
        mesh = axes.pcolormesh(np.log10(scales), exponents, error, norm=norm, cmap="cividis")
        best = table[column].argmin()
        paper = np.log10(PAPER_SCALE), PAPER_EXPONENT
        axes.plot(*paper, marker="*", markersize=11, label="the paper's choice", **mark)
        least = np.log10(table["a"][best]), table["q"][best]
        axes.plot(*least, marker="o", markersize=6, label="the smallest gap", **mark)
        axes.set_xticks(np.log10(scales[::2]), [f"{scale:g}" for scale in scales[::2]])
        axes.set(title=title, xlabel="Scale $a$ of the steps $a k^{-q}$ (nats)")
        axes.grid(False)
    both[0].set_ylabel("Exponent $q$")
    style.legend_below(figure, both[0], 2)
    figure.colorbar(mesh, ax=both, label="Relative gap to the optimum (dark is better)")
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "step_size_sweep", measure, report, draw)


if __name__ == "__main__":
    main()
