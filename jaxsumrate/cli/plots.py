"""The command's figures."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxsumrate.cli.report import power_heading, user_names
from jaxsumrate.files.saving import atomic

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
            names = [str(name) for name in user_names(result)]
            tilt = 90 if len("".join(names)) > 30 else 0
            axes.set_xticks(range(len(values)), names, parse_math=False, rotation=tilt)
    if course is not None:
        panels[2].semilogx(np.arange(1, len(course) + 1), course, label="iterate")
        panels[2].axhline(result["sum_rate"], color="black", linestyle=":", label="solution")
        panels[2].set(xlabel="iteration", ylabel=f"weighted sum rate ({result['unit']})")
        panels[2].legend()
    return figure


def layout(
    users: np.ndarray, access_points: np.ndarray, clusters: np.ndarray, side: float
) -> Figure:
    """Users and access points, with a line wherever one serves the other."""
    figure = Figure(figsize=(4.5, 4.7), layout="constrained")
    axes = figure.subplots()
    for user, cluster in zip(users, clusters, strict=True):
        for point in access_points[cluster]:
            axes.plot(*np.transpose([user, point]), color="0.7", linewidth=0.8)
    axes.plot(*access_points.T, "^", color="black", label="access point", clip_on=False)
    axes.plot(*users.T, "o", label="user", clip_on=False)
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(0, side), ylim=(0, side), aspect=1)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Writes the figure atomically, in the format of its suffix."""
    with atomic(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph")  # a label in a script the font lacks
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
