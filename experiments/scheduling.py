"""FPLinQ, a greedy rule, `solve` and continuous powers, against the proved best D2D schedule."""

import functools
from typing import Any

import common
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

DROPS, LINKS, ON_OFF = 100, 50, [0, 1]
STYLES: dict[str, dict[str, Any]] = {
    "FPLinQ": {"color": "#d55e00", "linestyle": "--"},
    "greedy": {"color": "#009e73", "linestyle": "-."},
    "solve, on or off": {"color": "#003f7f", "linestyle": "-"},
    "proved best schedule": {"color": "black", "linestyle": ":"},
    "solve, continuous powers": {"color": "#808080", "linestyle": (0, (4, 1, 1, 1, 1, 1))},
}
BEST = list(STYLES).index("proved best schedule")


def greedy(problem: jsr.Problem) -> jax.Array:
    """From the strongest link to the weakest, each goes on if that raises the sum rate."""

    def admit(powers: jax.Array, link: jax.Array) -> tuple[jax.Array, None]:
        more = powers.at[link].set(problem.p_max[link])
        gains = jsr.sum_rate(problem, more) > jsr.sum_rate(problem, powers)
        return jax.numpy.where(gains, more, powers), None

    return jax.lax.scan(admit, 0 * problem.p_max, (-problem.solo_sinr()).argsort())[0]


def measure(config: jsr.networks.D2DConfig, seed: int, drops: int) -> np.ndarray:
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
    found = np.insert(jax.lax.map(methods, problems), BEST, certificate.solution.sum_rate, axis=0)
    return found.T * config.bandwidth_hz / 1e6 / np.log(2)


def draw(rates: np.ndarray, links: int) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH * 0.75, 2.9))
    axes, shares = figure.subplots(), 100 * rates / rates[:, [BEST]]
    for (name, style), own, mean in zip(STYLES.items(), shares.T, rates.mean(axis=0), strict=True):
        axes.ecdf(own, label=f"{name}: {mean:.0f}", **style)
    axes.set(xlabel="Sum rate (% of the best schedule's)", ylabel="Share of drops")
    axes.set_title(f"{len(rates)} drops of {links} device-to-device links")
    figure.legend(loc="outside right center", title="Mean sum rate (Mbit/s)", frameon=False)
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    links, drops = (14, 8) if options.quick else (LINKS, DROPS)
    config = jsr.networks.D2DConfig(users=links, side_m=1000 * (links / LINKS) ** 0.5)
    rates = measure(config, options.seed, drops)
    for name, shares in zip(STYLES, (100 * rates / rates[:, [BEST]]).T, strict=True):
        span = f"from {shares.min():.2f} to {shares.max():.2f}"
        print(f"{name:25} {shares.mean():7.2f} % of the best, {span}")
    rows = [[drop, *own] for drop, own in enumerate(rates.tolist())]
    common.save(draw(rates, links), options.out / "scheduling", ["drop", *STYLES], rows)


if __name__ == "__main__":
    main()
