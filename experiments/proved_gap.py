"""The gaps that `upper_bound` and `certify` prove, against the number of users."""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import common
import jax
import numpy as np
import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
Prover = Callable[[list[jsr.Problem]], list[tuple[float, float]]]
GAP, SECONDS = "gap (%)", "seconds"
HEADER = ["network", "users", "drop", GAP, SECONDS]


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
NETWORKS: dict[str, tuple[Network, str]] = {
    GAUSSIAN: (jsr.networks.gaussian_channel, style.GREY),
    D2D: (links, style.PURPLE),
    "cell-less, the paper's density": (paper, style.NAVY),
    "cellular": (cellular, style.ORANGE),
    "cell-free, the book's density, MR": (book, style.GREEN),
    "the book's network, LP-MMSE": (
        functools.partial(book_mmse, combiner="local-mmse", lsfd=True),
        style.SKY,
    ),
    "the book's network, P-MMSE": (book_mmse, style.BLACK),
}
CERTIFIED = {label: f"{label}, by certify" for label in (GAUSSIAN, D2D)}


def transport_gaps(problems: list[jsr.Problem]) -> list[tuple[float, float]]:
    """Each drop's gap in percent, and the seconds that its bound took once compiled."""
    bound = jax.jit(jsr.upper_bound).lower(problems[0]).compile()
    gaps, seconds = [], []
    for problem in problems:
        reached, began = float(jsr.solve(problem).sum_rate), time.perf_counter()
        gaps.append(100 * (float(bound(problem)) / reached - 1))
        seconds.append(time.perf_counter() - began)
    if min(gaps) < 0:
        raise AssertionError("a bound is below a feasible sum rate")
    return [(max(gap, GAP_FLOOR), took) for gap, took in zip(gaps, seconds, strict=True)]


def certified_gaps(problems: list[jsr.Problem]) -> list[tuple[float, float]]:
    """Each drop's gap in percent, and NaN for its time, since the drops are proved together."""
    stack = jax.tree.map(lambda *fields: np.stack(fields), *problems)
    certificate = jsr.certify(stack, 0, MAX_SECONDS, relative_tolerance=TOLERANCE_PERCENT / 100)
    return [(100 * float(gap), np.nan) for gap in certificate.relative_gap]


def measure(options: argparse.Namespace) -> common.Results:
    rows: list[list[Any]] = []
    if options.resume:
        earlier = common.read(options.out / "proved_gap.csv")
        earlier.setdefault(SECONDS, np.full(len(earlier[GAP]), np.nan))  # not every file has times
        rows += map(list, zip(*(earlier[column].tolist() for column in HEADER), strict=True))

    def extend(name: str, network: Network, gaps_of: Prover, sizes: list[int], drops: int) -> None:
        if options.quick:
            sizes, drops = [QUICK_USERS], QUICK_DROPS
        for users in sorted({*sizes} - {row[1] for row in rows if row[0] == name}):
            print(f"{name}, {users} users", flush=True)
            keys = [common.drop_key(options.seed, drop) for drop in range(drops)]
            found = gaps_of([network(key, users) for key in keys])
            rows.extend([name, users, drop, *own] for drop, own in enumerate(found))

    for label, (network, _) in NETWORKS.items():
        sizes = [size for size in USERS if size <= MOST_MMSE_USERS or "MMSE" not in label]
        extend(label, network, transport_gaps, sizes, DROPS)
    for label, name in CERTIFIED.items():
        extend(name, NETWORKS[label][0], certified_gaps, CERTIFY_USERS, CERTIFY_DROPS)
    names = [row[0] for row in rows]
    return HEADER, sorted(rows, key=lambda row: (names.index(row[0]), row[1]))


def curves_of(table: common.Table) -> dict[str, dict[float, common.Table]]:
    """The drops of each network, for each number of users."""
    return {
        name: common.groups(own, "users") for name, own in common.groups(table, "network").items()
    }


def percent(gap: float) -> str:
    return f"{'under ' if gap <= GAP_FLOOR else ''}{common.rounded(gap)} %"


def closed(own: common.Table) -> str:
    return f"{np.sum(own[GAP] <= TOLERANCE_PERCENT)} of {len(own[GAP])}"


def report(table: common.Table) -> None:
    curves = curves_of(table)
    rows = [
        [name, f"{users:.0f}", percent(np.median(own[GAP])), percent(own[GAP].max()), closed(own)]
        for name, curve in curves.items()
        for users, own in curve.items()
    ]
    within = f"within {TOLERANCE_PERCENT} %"
    common.print_table(["network", "users", "median gap", "widest gap", within], rows)

    def seconds(name: str, users: float) -> str:
        took = np.median(curves[name][users][SECONDS]) if users in curves[name] else np.nan
        return "not run" if np.isnan(took) else common.rounded(took)

    users = max(set.intersection(*(set(curves[name]) for name in NETWORKS)))
    print(f"Medians of upper_bound at {users:.0f} users")
    common.print_table(
        ["network", "gap", "time (s)", f"time at {USERS[-1]} users (s)"],
        [
            [name, percent(np.median(curves[name][users][GAP]))]
            + [seconds(name, size) for size in (users, USERS[-1])]
            for name in reversed(NETWORKS)
        ],
    )


def plot(
    axes: Axes, curve: dict[float, common.Table], floor: float, band: tuple[int, int], **line: Any
) -> tuple[float, float]:
    """Draws the drops' median and a band between two percentiles, and returns the last point."""
    centiles = [np.percentile(np.maximum(own[GAP], floor), [*band, 50]) for own in curve.values()]
    low, high, median = np.transpose(centiles)
    axes.plot(list(curve), median, **line)
    axes.fill_between(list(curve), low, high, color=line["color"], alpha=0.18, linewidth=0)
    return max(curve), median[-1]


def draw(table: common.Table) -> Figure:
    figure, curves = style.page(3.5), curves_of(table)
    top = 3 * table[GAP].max()
    left, right = figure.subplots(1, 2, width_ratios=[4, 3])
    for name, (_, color) in NETWORKS.items():
        end = plot(left, curves[name], GAP_FLOOR, (25, 75), **style.LINES[color])
        style.note(left, name, (max(curves[D2D]), end[1]), (11, 0), annotation_clip=False)
    left.set(title="(a) upper_bound", ylabel="Proved gap (%): median and quartiles")

    # The larger marker lies behind, so that both show where the curves meet on the floor.
    for (name, certified), size in zip(CERTIFIED.items(), (8, 4.5), strict=True):
        line = style.LINES[NETWORKS[name][1]]
        end = plot(right, curves[certified], TOLERANCE_PERCENT, (0, 100), markersize=size, **line)
        offset = (-12, 0) if name == GAUSSIAN else (-1, -6)
        style.note(right, name.replace(" channel", "\nchannel"), end, offset)
        before = [np.median(curves[name][users][GAP]) for users in curves[certified]]
        right.plot(list(curves[certified]), before, **line | {"linestyle": ":"})
    style.note(right, "dotted: upper_bound alone", (min(curves[certified]), top), (1, -4))
    right.set(title=f"(b) certify, to {TOLERANCE_PERCENT} % or for {MAX_SECONDS} s")
    right.set_ylabel("Proved gap (%): median and range")

    style.mark_floor(left, "y", GAP_FLOOR, top)
    style.mark_floor(right, "y", TOLERANCE_PERCENT, top)
    for axes, name in ((left, D2D), (right, CERTIFIED[D2D])):
        axes.set(xscale="log", xlabel="Users")
        axes.set_xticks(list(curves[name]), [f"{users:.0f}" for users in curves[name]])
        axes.minorticks_off()
    return figure


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument(
        "--resume",
        action="store_true",
        help="keep the points in the CSV of an earlier run with this seed, and add the rest",
    )
    common.run(common.start(flags), "proved_gap", measure, report, draw)


if __name__ == "__main__":
    main()
