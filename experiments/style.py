"""The colours, lines and marks that the figures share. The rest is in figures.mplstyle."""

from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SHEET = Path(__file__).with_name("figures.mplstyle")
BLACK, NAVY, PURPLE, ORANGE, GREEN, SKY = (f"C{n}" for n in range(6))
GREY, SHADE = "0.5", "0.9"

# A colour always comes with the same dashes and marker, which tell it apart in grey.
LINES: dict[str, dict[str, Any]] = {
    color: {"color": color, "linestyle": dashes, "marker": marker}
    for color, dashes, marker in [
        (BLACK, "-", "D"),
        (NAVY, "-", "o"),
        (PURPLE, (0, (6, 1.5)), "P"),
        (ORANGE, "--", "s"),
        (GREEN, "-.", "^"),
        (SKY, "-", "X"),
        (GREY, (0, (4, 1, 1, 1, 1, 1)), "v"),
    ]
}
# For what the curves are held against, such as an optimum.
REFERENCE: dict[str, Any] = {"color": BLACK, "linestyle": ":", "linewidth": 1}
# The share of an axis that the band under a floor takes.
BAND = 0.08


def page(height: float, width: float = 1) -> Figure:
    """An empty figure: its height in inches, and its width as a share of the page's."""
    return Figure(figsize=(width * mpl.rcParams["figure.figsize"][0], height))


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    """Names the curves of one panel under the figure, where no data can be covered."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def note(axes: Axes, words: str, point: Any, offset: tuple[float, float], **text: Any) -> None:
    """Writes beside a point of the data. The offset, in points, also gives the side."""
    across, up = np.sign(offset).astype(int)
    sides: dict[str, Any] = {
        "ha": ["center", "left", "right"][across],
        "va": ["center", "bottom", "top"][up],
    }
    axes.annotate(words, point, offset, textcoords="offset points", fontsize=8.5, **sides | text)


def mark_floor(
    axes: Axes, which: Literal["x", "y"], floor: float, top: float, decades: int = 1
) -> None:
    """Makes a log axis for values clamped at a floor, with a "≤" tick and a band beyond it."""
    bottom = floor * (floor / top) ** BAND
    powers = range(round(np.log10(floor)), int(np.floor(np.log10(top))) + 1, decades)
    labels = [{0: "1", 1: "10"}.get(power, f"10^{{{power}}}") for power in powers]
    labels[0] = rf"\leq {labels[0]}"
    axes.set(**{f"{which}scale": "log", f"{which}lim": (bottom, top)})
    axis, span = (axes.xaxis, axes.axvspan) if which == "x" else (axes.yaxis, axes.axhspan)
    axis.set_ticks([10.0**power for power in powers], [f"${label}$" for label in labels])
    axis.set_ticks([], minor=True)
    span(bottom, floor, color=SHADE, linewidth=0, zorder=0)
