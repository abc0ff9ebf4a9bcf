"""Moves the access points by gradient ascent on the optimal sum rate, through `solve`."""

import argparse
from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import style
from matplotlib.figure import Figure
from tqdm import trange

import jaxsumrate as jsr
from jaxsumrate.networks import geometry

CONFIG = jsr.networks.CelllessConfig(samples=None)
DROPS_PER_STEP = 256
STEP_M = 2.0


def optimal_sum_rates(positions: jax.Array, keys: jax.Array) -> jax.Array:
    def one_drop(key: jax.Array) -> jax.Array:
        return jsr.solve(jsr.networks.cellless(key, CONFIG, positions)).sum_rate

    return jax.vmap(one_drop)(keys)


def train(key: jax.Array, positions: jax.Array, steps: int) -> np.ndarray:
    """The positions before each step and after the last. Every step sees new drops."""
    optimiser = optax.adam(optax.cosine_decay_schedule(STEP_M, steps))

    @jax.jit
    def step(positions: jax.Array, state: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        keys = jax.random.split(key, DROPS_PER_STEP)
        gradient = jax.grad(lambda positions: -optimal_sum_rates(positions, keys).mean())(positions)
        updates, state = optimiser.update(gradient, state)
        return jnp.clip(positions + updates, 0, CONFIG.side_m), state

    state, path = optimiser.init(positions), [positions]
    for index in trange(steps, disable=None):
        positions, state = step(positions, state, jax.random.fold_in(key, index))
        path.append(positions)
    return np.array(path)


def measure(options: argparse.Namespace) -> common.Results:
    steps, held_out = (20, 200) if options.quick else (200, 10_000)
    start_key, train_key, test_key = jax.random.split(jax.random.key(options.seed), 3)
    path = train(train_key, geometry.scatter(start_key, CONFIG.access_points, CONFIG.side_m), steps)

    score, test_keys = jax.jit(optimal_sum_rates), jax.random.split(test_key, held_out)
    scored = np.arange(0, steps + 1, 10)
    values = np.array([score(path[index], test_keys) for index in scored])
    grid = np.asarray(score(geometry.grid(CONFIG.access_points, CONFIG.side_m), test_keys))
    # The margins are those of differences on the same drops, at 95 % confidence.
    margins = [
        1.96 * np.std(values - other, axis=1, ddof=1) / held_out**0.5 for other in (values[0], grid)
    ]
    columns = {"step": scored, "held-out mean": values.mean(axis=1)}
    for point, track in enumerate(path[scored].swapaxes(0, 1)):
        columns |= {f"x{point}": track[:, 0], f"y{point}": track[:, 1]}
    columns["square grid"] = np.full(len(scored), grid.mean())
    columns["margin against the start"], columns["margin against the grid"] = margins
    return list(columns), zip(*columns.values(), strict=True)


def report(table: common.Table) -> None:
    start, end = table["held-out mean"][[0, -1]]
    for name, other in (("the start", start), ("the grid", table["square grid"][0])):
        gain = f"{end - other:+.3f} ± {table[f'margin against {name}'][-1]:.3f}"
        print(f"{end:.3f} nats against {other:.3f} for {name}: {gain} (95 %)")


def draw(table: common.Table) -> Figure:
    figure = style.page(3.1)
    area, score = figure.subplots(1, 2, width_ratios=[2, 3])
    x, y = (np.array([table[f"{c}{n}"] for n in range(CONFIG.access_points)]) for c in "xy")
    grid = np.asarray(geometry.grid(CONFIG.access_points, CONFIG.side_m))
    area.plot(x.T, y.T, color=style.GREY, linewidth=0.8)
    area.plot(x[:, 0], y[:, 0], "o", color=style.NAVY, ms=5, clip_on=False, label="random start")
    area.plot(x[:, -1], y[:, -1], "^", color=style.NAVY, mfc=style.NAVY, ms=6, label="end")
    area.plot(*grid.T, "+", color=style.BLACK, ms=7, label="square grid")
    # Access points that end under one marker get one label.
    ends = np.c_[x[:, -1], y[:, -1]]
    together = np.linalg.norm(ends[:, None] - ends, axis=-1) < 0.03 * CONFIG.side_m
    for group in np.unique(together[together.sum(axis=1) > 1], axis=0):
        style.note(area, f"{group.sum()} together", ends[group].mean(axis=0), (-1, -9))
    side = (0, CONFIG.side_m)
    area.set(xlabel="$x$ (m)", ylabel="$y$ (m)", xlim=side, ylim=side, aspect=1)
    area.set_title("(a) Paths of the access points")
    style.legend_below(figure, area, 3)

    steps, means, grid_mean = table["step"], table["held-out mean"], table["square grid"][0]
    score.plot(steps, means, **style.LINES[style.NAVY])
    score.axhline(grid_mean, **style.REFERENCE)
    style.note(score, f"random start: {means[0]:.3f}", (0, means[0]), (6, 0))
    style.note(score, f"end: {means[-1]:.3f}", (steps[-1], means[-1]), (-1, -6))
    style.note(score, f"square grid: {grid_mean:.3f}", (steps[-1], grid_mean), (-1, 3))
    score.set(title="(b) Sum rate on drops not trained on", xlabel="Optimiser step")
    score.set_ylabel("Mean optimal sum rate (nats per symbol)")
    return figure


def main() -> None:
    common.run(
        common.start(common.parser(__doc__)), "access_point_placement", measure, report, draw
    )


if __name__ == "__main__":
    main()
