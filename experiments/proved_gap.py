"""The gap that `upper_bound` proves for `solve`'s answer, against the number of users."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

USERS = [4, 8, 16, 32, 64, 128]
DROPS = 10
# Sampling an MMSE network takes time like the cube of its size or more, so its curve ends here.
MOST_MMSE_USERS = 64
# In percent. The bound's inner solver stops near here, so smaller gaps cannot be told apart.
GAP_FLOOR = 1e-5

Network = Callable[[jax.Array, int], jsr.Problem]


def cellless(key: jax.Array, users: int, points: int, side: float, **more: Any) -> jsr.Problem:
    config = jsr.networks.CelllessConfig(users, points, side_m=side, **more)
    return jsr.networks.cellless(key, config)


def paper(key: jax.Array, users: int) -> jsr.Problem:
    """Three users and four two-antenna access points to a hectare."""
    return cellless(key, users, round(4 * users / 3), 100 * (users / 3) ** 0.5)


def book(key: jax.Array, users: int) -> jsr.Problem:
    """40 users and 100 four-antenna access points to a square kilometre, with LSFD."""
    settings = {"antennas": 4, "cluster_size": 10, "lsfd": True, "samples": None}
    return cellless(key, users, round(2.5 * users), 1000 * (users / 40) ** 0.5, **settings)


def cellular(key: jax.Array, users: int) -> jsr.Problem:
    """Sites of 100 antennas, 250 m apart, with four users to a site."""
    settings = {"antennas": 100, "cluster_size": 1, "placement": "grid", "samples": None}
    return cellless(key, users, users // 4, 125 * users**0.5, **settings)


def book_mmse(key: jax.Array, users: int, **scheme: Any) -> jsr.Problem:
    """The book's own network, with its ten pilots, grown at its density."""
    sizes = {"access_points": round(2.5 * users), "side_m": 1000 * (users / 40) ** 0.5}
    config = dataclasses.replace(jsr.networks.BOOK, users=users, **sizes | scheme)
    return jsr.networks.cellless(key, config)


NETWORKS: dict[str, tuple[Network, dict[str, Any]]] = {
    "Gaussian interference channel": (
        jsr.networks.gaussian_channel,
        {"color": "#808080", "marker": "v"},
    ),
    "cell-less, the paper's density": (paper, {"color": "#003f7f", "marker": "o"}),
    "cellular": (cellular, {"color": "#d55e00", "marker": "s"}),
    "cell-free, the book's density, MR": (book, {"color": "#009e73", "marker": "^"}),
    "the book's network, LP-MMSE": (
        functools.partial(book_mmse, combiner="local-mmse", lsfd=True),
        {"color": "#56b4e9", "marker": "D"},
    ),
    "the book's network, P-MMSE": (book_mmse, {"color": "black", "marker": "x"}),
}


def measure(network: Network, seed: int, drops: int, users: int) -> tuple[np.ndarray, float]:
    """Each drop's gap in percent, and the median seconds that a bound took once compiled."""
    problems = [network(common.drop_key(seed, drop), users) for drop in range(drops)]
    bound = jax.jit(jsr.upper_bound).lower(problems[0]).compile()
    gaps, seconds = [], []
    for problem in problems:
        reached, began = float(jsr.solve(problem).sum_rate), time.perf_counter()
        gaps.append(100 * (float(bound(problem)) / reached - 1))
        seconds.append(time.perf_counter() - began)
    if min(gaps) < 0:
        raise AssertionError(f"a bound is below a feasible sum rate, at {users} users")
    return np.maximum(gaps, GAP_FLOOR), float(np.median(seconds))


def draw(users: list[int], gaps: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 3.2))
    axes = figure.subplots()
    for label, gap in gaps.items():
        style = NETWORKS[label][1]
        low, median, high = np.percentile(gap, [25, 50, 75], axis=1)
        own = users[: len(gap)]
        axes.loglog(own, median, label=label, **style)
        axes.fill_between(own, low, high, color=style["color"], alpha=0.15, linewidth=0)
    axes.set_xticks(users, map(str, users))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter(lambda value, _: np.format_float_positional(value, 6, trim="-"))
    axes.set(xlabel="Users", ylabel="Proved gap (%): median and quartiles")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    users, drops = (USERS[1:2], 3) if options.quick else (USERS, DROPS)
    gaps = {}
    print(f"{'network':38} users  median gap (%)  widest (%)  median time (s)")
    for label, (network, _) in NETWORKS.items():
        sizes = [size for size in users if size <= MOST_MMSE_USERS or "MMSE" not in label]
        found = list(map(functools.partial(measure, network, options.seed, drops), sizes))
        for size, (gap, seconds) in zip(sizes, found, strict=True):
            print(f"{label:38} {size:5} {np.median(gap):15.3g} {gap.max():11.3g} {seconds:16.3g}")
        gaps[label] = np.array([gap for gap, _ in found])
    rows = [
        [label, users[size], drop, float(gap)]
        for label, table in gaps.items()
        for (size, drop), gap in np.ndenumerate(table)
    ]
    header = ["network", "users", "drop", "gap (%)"]
    common.save(draw(users, gaps), options.out / "proved_gap", header, rows)


if __name__ == "__main__":
    main()
