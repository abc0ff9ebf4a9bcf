"""The gaps that `upper_bound` and `certify` prove, against the number of users."""

import csv
import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import jaxsumrate as jsr

USERS = [4, 8, 16, 32, 64, 128]
DROPS = 10
# Sampling an MMSE network takes time like the cube of its size or more, so its curve ends here.
MOST_MMSE_USERS = 64
# In percent. The bound's inner solver stops near here, so smaller gaps cannot be told apart.
GAP_FLOOR = 1e-5
# `certify` may spend its whole time limit on a drop, so it gets fewer of them.
CERTIFY_USERS, CERTIFY_DROPS = [8, 16, 32, 64], 3
TOLERANCE_PERCENT, MAX_SECONDS = 1, 20
QUICK_USERS, QUICK_DROPS = 8, 3

Network = Callable[[jax.Array, int], jsr.Problem]
Prover = Callable[[list[jsr.Problem]], tuple[list[float], str]]
Curve = dict[int, list[float]]  # for each number of users, every drop's gap in percent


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


def links(key: jax.Array, users: int) -> jsr.Problem:
    """50 device-to-device links to a square kilometre."""
    return jsr.networks.d2d(key, jsr.networks.D2DConfig(users, side_m=1000 * (users / 50) ** 0.5))


GAUSSIAN, D2D = "Gaussian interference channel", "device-to-device links"
NETWORKS: dict[str, tuple[Network, dict[str, Any]]] = {
    GAUSSIAN: (jsr.networks.gaussian_channel, {"color": "#808080", "marker": "v", "markersize": 7}),
    D2D: (links, {"color": "#a0408c", "marker": "P", "markersize": 4.5}),
    "cell-less, the paper's density": (paper, {"color": "#003f7f", "marker": "o"}),
    "cellular": (cellular, {"color": "#d55e00", "marker": "s"}),
    "cell-free, the book's density, MR": (book, {"color": "#009e73", "marker": "^"}),
    "the book's network, LP-MMSE": (
        functools.partial(book_mmse, combiner="local-mmse", lsfd=True),
        {"color": "#56b4e9", "marker": "D"},
    ),
    "the book's network, P-MMSE": (book_mmse, {"color": "black", "marker": "x"}),
}
CERTIFIED = {label: f"{label}, by certify" for label in (GAUSSIAN, D2D)}


def transport_gaps(problems: list[jsr.Problem]) -> tuple[list[float], str]:
    """Each drop's gap in percent, and the median time that a bound took once compiled."""
    bound = jax.jit(jsr.upper_bound).lower(problems[0]).compile()
    gaps, seconds = [], []
    for problem in problems:
        reached, began = float(jsr.solve(problem).sum_rate), time.perf_counter()
        gaps.append(100 * (float(bound(problem)) / reached - 1))
        seconds.append(time.perf_counter() - began)
    if min(gaps) < 0:
        raise AssertionError("a bound is below a feasible sum rate")
    return [max(gap, GAP_FLOOR) for gap in gaps], f"median time {np.median(seconds):.3g} s"


def certified_gaps(problems: list[jsr.Problem]) -> tuple[list[float], str]:
    """Each drop's gap in percent, and how many closed."""
    stack = jax.tree.map(lambda *fields: np.stack(fields), *problems)
    certificate = jsr.certify(stack, 0, MAX_SECONDS, relative_tolerance=TOLERANCE_PERCENT / 100)
    closed = f"{certificate.certified.sum()} of {len(problems)} closed"
    return (100 * certificate.relative_gap).tolist(), closed


def read(path: Path) -> dict[str, Curve]:
    """The curves of an earlier run."""
    if not path.is_file():
        raise SystemExit(f"--resume needs the results of an earlier run, in {path}")
    curves: dict[str, Curve] = {}
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            curve = curves.setdefault(row["network"], {})
            curve.setdefault(int(row["users"]), []).append(float(row["gap (%)"]))
    return curves


def plot(axes: Axes, curve: Curve, floor: float, band: tuple[int, int], **style: Any) -> None:
    """The median over the drops, and a band between two percentiles."""
    gaps = np.maximum(list(curve.values()), floor)
    low, median, high = np.percentile(gaps, [band[0], 50, band[1]], axis=1)
    axes.loglog(list(curve), median, **style)
    axes.fill_between(list(curve), low, high, color=style["color"], alpha=0.15, linewidth=0)


def finish(axes: Axes, users: list[int], floor: float, meaning: str) -> None:
    """Labels the axes, and shades what lies under the floor, with its meaning."""
    bottom = floor * (floor / axes.get_ylim()[1]) ** 0.11
    axes.axhspan(bottom, floor, color="0.92", linewidth=0, zorder=1.6)
    axes.text(0.5, 0.015, meaning, transform=axes.transAxes, ha="center", va="bottom", fontsize=8)
    axes.set_xticks(users, map(str, users))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter(lambda value, _: np.format_float_positional(value, 6, trim="-"))
    axes.set(xlabel="Users", ylim=(bottom, None))


def draw(curves: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 3.9))
    left, right = figure.subplots(1, 2)
    for label, (_, style) in NETWORKS.items():
        plot(left, curves[label], GAP_FLOOR, (25, 75), label=label, **style)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    left.set(title="upper_bound", ylabel="Proved gap (%): median and quartiles")
    finish(left, list(curves[D2D]), GAP_FLOOR, "the floor: smaller gaps are drawn on it")

    users = list(curves[CERTIFIED[D2D]])
    for label, certified in CERTIFIED.items():
        style = NETWORKS[label][1]
        before = [np.median(curves[label][size]) for size in users]
        right.loglog(users, before, linestyle=":", **style)
        filled = style | {"markerfacecolor": style["color"]}
        plot(right, curves[certified], TOLERANCE_PERCENT, (0, 100), **filled)
    keys = [Line2D([], [], color="black", linestyle=dashes) for dashes in (":", "-")]
    right.legend(keys, ["upper_bound", "certify"], loc=(0.03, 0.2))
    right.set_title(f"certify, with up to {MAX_SECONDS} s for a drop")
    right.set_ylabel("Proved gap (%): median and range")
    finish(
        right, users, TOLERANCE_PERCENT, f"the tolerance: certify stops at {TOLERANCE_PERCENT} %"
    )
    return figure


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument(
        "--resume",
        action="store_true",
        help="keep the points in the CSV of an earlier run with this seed, and add the rest",
    )
    options = common.start(flags)
    stem = options.out / "proved_gap"
    curves = read(stem.with_suffix(".csv")) if options.resume else {}

    def extend(name: str, network: Network, gaps_of: Prover, sizes: list[int], drops: int) -> None:
        if options.quick:
            sizes, drops = [QUICK_USERS], QUICK_DROPS
        curve = curves.setdefault(name, {})
        for users in sorted({*sizes} - {*curve}):
            keys = [common.drop_key(options.seed, drop) for drop in range(drops)]
            gaps, remark = gaps_of([network(key, users) for key in keys])
            print(f"{name:42} {users:5} {np.median(gaps):15.3g} {max(gaps):11.3g}  {remark}")
            curve[users] = gaps
        curves[name] = dict(sorted(curve.items()))

    print(f"{'network':42} users  median gap (%)  widest (%)")
    for label, (network, _) in NETWORKS.items():
        sizes = [size for size in USERS if size <= MOST_MMSE_USERS or "MMSE" not in label]
        extend(label, network, transport_gaps, sizes, DROPS)
    for label, name in CERTIFIED.items():
        extend(name, NETWORKS[label][0], certified_gaps, CERTIFY_USERS, CERTIFY_DROPS)
    rows = [
        [name, users, drop, gap]
        for name, curve in curves.items()
        for users, gaps in curve.items()
        for drop, gap in enumerate(gaps)
    ]
    common.save(draw(curves), stem, ["network", "users", "drop", "gap (%)"], rows)


if __name__ == "__main__":
    main()
