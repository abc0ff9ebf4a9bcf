"""Moves the access points by gradient ascent on the optimal sum rate, through `solve`."""

from typing import Any

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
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


def draw(path: np.ndarray, steps: np.ndarray, means: np.ndarray, grid_mean: float) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 3.0))
    area, score = figure.subplots(1, 2, width_ratios=[2, 3])
    area.plot(path[..., 0], path[..., 1], color="0.5")
    area.plot(*path[0].T, "o", color="0.4", label="start")
    area.plot(*path[-1].T, "^", color="#003f7f", markerfacecolor="#003f7f", label="end")
    side = (0, CONFIG.side_m)
    area.set(title="(a)", xlabel="$x$ (m)", ylabel="$y$ (m)", xlim=side, ylim=side, aspect=1)
    score.plot(steps, means, "o-", color="#003f7f", label="moving access points")
    score.axhline(grid_mean, color="black", linestyle=":", label="square grid")
    score.set(title="(b) on drops not trained on", xlabel="Optimiser step")
    score.set_ylabel("Mean optimal sum rate (nats per symbol)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    steps, held_out = (20, 200) if options.quick else (200, 10_000)
    start_key, train_key, test_key = jax.random.split(jax.random.key(options.seed), 3)
    path = train(train_key, geometry.scatter(start_key, CONFIG.access_points, CONFIG.side_m), steps)

    score, test_keys = jax.jit(optimal_sum_rates), jax.random.split(test_key, held_out)
    scored = np.arange(0, steps + 1, 10)
    values = np.array([score(path[index], test_keys) for index in scored])
    grid = np.asarray(score(geometry.grid(CONFIG.access_points, CONFIG.side_m), test_keys))
    for name, other in (("the start", values[0]), ("a square grid", grid)):
        error = 1.96 * np.std(values[-1] - other, ddof=1) / held_out**0.5
        gain = f"{np.mean(values[-1] - other):+.3f} ± {error:.3f}"
        print(f"{values[-1].mean():.3f} nats against {other.mean():.3f} for {name}: {gain} (95 %)")

    header = ["step", "held-out mean", *(f"{c}{n}" for n in range(path.shape[1]) for c in "xy")]
    rows = [
        (index, row.mean(), *path[index].ravel()) for index, row in zip(scored, values, strict=True)
    ]
    figure = draw(path, scored, values.mean(axis=1), grid.mean())
    common.save(figure, options.out / "access_point_placement", header, rows)


if __name__ == "__main__":
    main()
