"""FPLinQ, a greedy rule, `solve` and continuous powers, against the proved best D2D schedule."""

import argparse
import functools

import common
import jax
import numpy as np
import style
from matplotlib.figure import Figure

import jaxsumrate as jsr

DROPS, LINKS, ON_OFF = 100, 50, [0, 1]
BEST = "proved best schedule"
METHODS = ["FPLinQ", "greedy", "solve, on or off", BEST, "solve, continuous powers"]


def greedy(problem: jsr.Problem) -> jax.Array:
    """From the strongest link to the weakest, each goes on if that raises the sum rate."""

    def admit(powers: jax.Array, link: jax.Array) -> tuple[jax.Array, None]:
        more = powers.at[link].set(problem.p_max[link])
        gains = jsr.sum_rate(problem, more) > jsr.sum_rate(problem, powers)
        return jax.numpy.where(gains, more, powers), None

    return jax.lax.scan(admit, 0 * problem.p_max, (-problem.solo_sinr()).argsort())[0]


def sum_rates(config: jsr.networks.D2DConfig, seed: int, drops: int) -> np.ndarray:
    """`[drops, methods]` sum rates in Mbit/s."""

    def methods(problem: jsr.Problem) -> list[jax.Array]:
        schedules = jsr.fplinq(problem).solution, jsr.solve(problem, levels=ON_OFF)
        fplinq, ours, continuous = (found.sum_rate for found in (*schedules, jsr.solve(problem)))
        return [fplinq, jsr.sum_rate(problem, greedy(problem)), ours, continuous]

    keys = jax.vmap(functools.partial(common.drop_key, seed))(jax.numpy.arange(drops))
    problems = jax.vmap(functools.partial(jsr.networks.d2d, config=config))(keys)
    certificate = jsr.certify(problems, levels=ON_OFF)
    if not certificate.certified.all():
        raise SystemExit(f"a schedule stayed open, with a gap of {certificate.gap.max()} nats")
    found = np.insert(
        jax.lax.map(methods, problems), METHODS.index(BEST), certificate.solution.sum_rate, axis=0
    )
    return found.T * config.bandwidth_hz / 1e6 / np.log(2)


def measure(options: argparse.Namespace) -> common.Results:
    links, drops = (14, 8) if options.quick else (LINKS, DROPS)
    config = jsr.networks.D2DConfig(users=links, side_m=1000 * (links / LINKS) ** 0.5)
    print(f"{drops} drops of {links} device-to-device links")
    rates = sum_rates(config, options.seed, drops)
    return ["drop", *METHODS], [[drop, *own] for drop, own in enumerate(rates.tolist())]


def report(table: common.Table) -> None:
    rows = []
    for method in METHODS:
        shares = 100 * table[method] / table[BEST]
        cells = (f"{share:.2f}" for share in (shares.mean(), shares.min(), shares.max()))
        rows.append([method, f"{table[method].mean():.0f}", *cells])
    common.print_table(["method", "Mbit/s", "% of the best: mean", "least", "most"], rows)


def draw(table: common.Table) -> Figure:
    figure = style.page(2.7)
    axes = figure.subplots()
    methods = [method for method in METHODS if method != BEST]
    shares = np.array([100 * table[method] / table[BEST] for method in methods])
    rows = np.arange(len(methods))
    # Each drop has its own height within a row, so that equal values do not hide one another.
    heights = rows[:, None] + np.linspace(-0.3, 0.3, shares.shape[1])
    label = f"one of {shares.shape[1]} drops"
    axes.scatter(shares, heights, s=7, color=style.NAVY, alpha=0.5, linewidth=0, label=label)
    axes.plot(shares.mean(axis=1), rows, "D", color=style.BLACK, markersize=6, label="mean")
    axes.axvline(100, label=f"{BEST}: {table[BEST].mean():.0f} Mbit/s", **style.REFERENCE)
    axes.set_yticks(rows, [f"{method}\n{table[method].mean():.0f} Mbit/s" for method in methods])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set(
        title="Scheduling device-to-device links", xlabel="Sum rate (% of the best schedule's)"
    )
    style.legend_below(figure, axes, 3)
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "scheduling", measure, report, draw)


if __name__ == "__main__":
    main()
