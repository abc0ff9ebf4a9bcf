"""The error of Algorithm 1 after 200 steps, against the parameters of its step sizes a k^-q."""

import common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxsumrate as jsr

PAPER_SCALE, PAPER_EXPONENT = 0.4, 0.999
ERROR_FLOOR = 1e-10
DROPS_AT_ONCE = 10


@jax.jit
def sum_rates(problems: jsr.Problem, scales: jax.Array, exponents: jax.Array) -> jax.Array:
    """`[schedules, drops]` sum rates of the feasible solution."""

    def reached(scale: jax.Array, exponent: jax.Array, problem: jsr.Problem) -> jax.Array:
        schedule = jsr.schedules.power_law(scale, exponent)
        return jsr.hsd_rate(problem, schedule=schedule).solution.sum_rate

    over_drops = jax.vmap(reached, in_axes=(None, None, 0))
    return jax.vmap(over_drops, in_axes=(0, 0, None))(scales, exponents, problems)


def draw(scales: np.ndarray, exponents: np.ndarray, panels: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 2.9))
    norm = LogNorm(min(error.min() for error in panels.values()), 1)
    both = figure.subplots(1, 2, sharey=True)
    for axes, (title, error) in zip(both, panels.items(), strict=True):
        mesh = axes.pcolormesh(np.log10(scales), exponents, error, norm=norm, cmap="cividis")
        mark = {"marker": "*", "markersize": 11, "color": "black", "linestyle": "none"}
        axes.plot(np.log10(PAPER_SCALE), PAPER_EXPONENT, label="the paper's choice", **mark)
        axes.set_xticks(np.log10(scales[::2]), [f"{scale:g}" for scale in scales[::2]])
        axes.set(title=title, xlabel="Scale $a$ (nats)")
        axes.grid(False)
    both[0].set_ylabel("Exponent $q$")
    both[0].legend(loc="lower left")
    figure.colorbar(mesh, ax=both, label="Relative gap to the certified optimum")
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    drops, stride = (10, 4) if options.quick else (200, 1)
    scales = PAPER_SCALE * 2.0 ** np.arange(-4, 5, stride)
    exponents = np.append(np.arange(0.2, 0.95, 0.1), PAPER_EXPONENT)[::stride]
    scale, exponent = (jnp.asarray(axis.ravel()) for axis in np.meshgrid(scales, exponents))

    draw_drops = jax.vmap(lambda i: jsr.networks.cellless(common.drop_key(options.seed, i)))
    batches = np.arange(drops).reshape(-1, DROPS_AT_ONCE)
    reached = np.hstack([sum_rates(draw_drops(batch), scale, exponent) for batch in tqdm(batches)])
    error = 1 - reached / common.certified_optima(draw_drops(batches.ravel()))

    median, tail = np.quantile(np.maximum(error, ERROR_FLOOR), [0.5, 0.95], axis=1)
    shape = (len(exponents), len(scales))
    panels = {
        f"(a) median of {drops} drops": median.reshape(shape),
        "(b) 95th percentile": tail.reshape(shape),
    }
    rows = zip(scale.tolist(), exponent.tolist(), median, tail, strict=True)
    header = ["a", "q", "median shortfall", "95th percentile"]
    common.save(draw(scales, exponents, panels), options.out / "step_size_sweep", header, rows)


if __name__ == "__main__":
    main()
