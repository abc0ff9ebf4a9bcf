"""The command's figures."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxsumrate.cli.report import power_heading, user_names
from jaxsumrate.cli.score_report import REFERENCES
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.saving import atomic
from jaxsumrate.networks import CelllessConfig, D2DConfig
from jaxsumrate.networks.drops import Layout
from jaxsumrate.networks.geometry import offsets
from jaxsumrate.networks.scenarios import Links

MAX_TICKS = 24


def solution(result: dict[str, Any], course: np.ndarray | None) -> Figure:
    """Powers and rates, by user or as distributions over drops, and the iteration's `course`."""
    count = 2 + (course is not None)
    figure = Figure(figsize=(3.6 * count, 3.2), layout="constrained")
    panels = figure.subplots(1, count)
    headings = {"powers": power_heading(result), "rates": f"rate ({result['unit']} per symbol)"}
    for axes, (key, heading) in zip(panels, headings.items(), strict=False):
        values = result[key]
        if values.ndim == 2:
            axes.ecdf(values[np.isfinite(values)])
            axes.set(xlabel=heading, ylabel="share of users, over all drops")
            continue
        axes.bar(range(len(values)), values)
        axes.set(xlabel="user", ylabel=heading)
        if len(values) <= MAX_TICKS:
            names = [printable(str(name)) for name in user_names(result)]
            tilt = 90 if len("".join(names)) > 30 else 0
            axes.set_xticks(range(len(values)), names, parse_math=False, rotation=tilt)
    if course is not None:
        panels[2].semilogx(np.arange(1, len(course) + 1), course, label="iterate")
        panels[2].axhline(result["sum_rate"], color="black", linestyle=":", label="solution")
        panels[2].set(xlabel="iteration", ylabel=f"weighted sum rate ({result['unit']})")
        panels[2].legend()
    return figure


def grades(result: dict[str, Any]) -> Figure:
    """The distributions, over the feasible drops, of the sum rates and of their shares."""
    figure = Figure(figsize=(7.6, 3.2), layout="constrained")
    rates, shares = figure.subplots(1, 2)
    graded = np.atleast_1d(result["feasible"] & np.isfinite(result["best"]))

    def curve(axes: Axes, values: np.ndarray, label: str, **style: Any) -> None:
        axes.ecdf(np.atleast_1d(values)[graded], label=label, **style)
        axes.legend()

    if graded.any():
        curve(rates, result["sum_rate"], "these powers", color="black")
        for (name, (whole, share)), dashes in zip(REFERENCES.items(), ("-", "--"), strict=True):
            curve(rates, result[whole], name, linestyle=dashes)
            curve(shares, 100 * result[share], f"of the {name}", linestyle=dashes)
    share_of_drops = f"share of the {graded.sum()} feasible drops"
    rates.set(xlabel=f"weighted sum rate ({result['unit']})", ylabel=share_of_drops)
    shares.set(xlabel="sum rate of these powers (%)")
    return figure


def layout(drop: Layout, config: CelllessConfig) -> Figure:
    """Users and access points, with a line wherever one serves the other."""
    users, points = np.asarray(drop.users), np.asarray(drop.access_points)
    user, point = np.nonzero(drop.serving)
    apart = np.asarray(offsets(drop.users, drop.access_points, config.period_m))[user, point]
    # Drawn from both ends, a line that wraps around leaves by one edge and comes in by the other.
    ends = np.r_[users[user], points[point] + apart], np.r_[users[user] - apart, points[point]]
    return _map(np.stack(ends, axis=1), {"access point": points, "user": users}, config.side_m)


def links(drop: Links, config: D2DConfig) -> Figure:
    """Transmitters, each with a line to its receiver."""
    places = {"transmitter": np.asarray(drop.transmitters), "receiver": np.asarray(drop.receivers)}
    return _map(np.stack(drop, axis=1), places, config.side_m)


def _map(lines: np.ndarray, places: dict[str, np.ndarray], side: float) -> Figure:
    figure = Figure(figsize=(4.5, 4.7), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(LineCollection(list(lines), color="0.7", linewidth=0.6))
    for (label, points), style in zip(places.items(), ("k^", "C0o"), strict=True):
        axes.plot(*points.T, style, label=label, markersize=4, clip_on=False)
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(0, side), ylim=(0, side), aspect=1)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Writes the figure atomically, in the format of its suffix."""
    with atomic(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph")  # a label in a script the font lacks
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
