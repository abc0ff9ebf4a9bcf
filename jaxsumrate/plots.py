"""The command's figures. They need no pyplot, and matplotlib is loaded when the first is drawn."""

import functools
import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxsumrate import networks, report
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.saving import atomic
from jaxsumrate.networks.geometry import offsets

__all__ = ["draw", "layout", "save"]

MAX_TICKS = 24
TITLE_WIDTH = 36  # characters that fit above a panel
# An iterate is marked infeasible if its spectral radius exceeds 1 by more than this many ε.
RADIUS_ROUNDING = 1e3


def draw(result: Any, **display: Any) -> Any:
    """A result as a matplotlib `Figure`. It takes the arguments of `report.fields`.

    Powers and rates are drawn by user, or for a stack as distributions; those of one network on
    carriers, or a mixture's powers, as a map. A certificate adds its bound, and the trace of one
    drop its iterations. A score shows the feasible drops' shares.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> figure = jsr.plots.draw(jsr.solve(problem), bits=True, power_unit="W")
        >>> print([panel.get_ylabel() for panel in figure.axes])
        ['power (W)', 'rate (bits per symbol)']
    """
    found = report.fields(result, **display)
    own, what, unit = report.measured(found)
    stacked = np.ndim(found["status"])
    value = textwrap.fill(f"{what} ({unit})", TITLE_WIDTH)
    iterated = "radii" in found and not stacked
    count = 2 + ("gap" in found or iterated)
    figure = _figure(3.6 * count, 3.2)
    panels = figure.subplots(1, count)

    def compare(axes: Any, heading: str, shown: Any, keys: dict[str, str], scale: int = 1) -> None:
        """Some fields of the drops that are `shown`: a bar for each, or a stack's distributions."""
        for (name, key), dashes in zip(keys.items(), ("-", "--", ":"), strict=False):
            if np.any(shown) and stacked:
                axes.ecdf(scale * found[key][shown], label=name, linestyle=dashes)
                axes.legend()
            elif np.any(shown):
                axes.bar_label(axes.bar(name, scale * found[key]), fmt="%.6g")
        labels = (heading, f"share of {np.sum(shown)} feasible drops") if stacked else ("", heading)
        axes.set(xlabel=labels[0], ylabel=labels[1], ymargin=0.1)

    if "feasible" in found:
        graded = found["feasible"] & np.isfinite(found["best"])
        compare(panels[0], value, graded, report.REFERENCES | {"these powers": own})
        compare(panels[1], "these powers' share of each (%)", graded, report.SHARES, 100)
        if report.choices(found) != "powers":
            figure.suptitle(f"graded against the best {report.choices(found)}", size=10)
        return figure
    mean, power = "mean " * ("shares" in found), report.power_heading(found)
    if mean and not stacked:
        _by_slot(panels[0], found, power)
    else:
        powers = (
            np.einsum("dk,dkn->dn", found["shares"], found["powers"]) if mean else found["powers"]
        )
        _by_user(panels[0], found | {"powers": powers}, "powers", mean + power)
    _by_user(panels[1], found, "rates", f"{mean}rate ({found['unit']} per symbol)")
    if "gap" in found:
        missed = found["status"] == "not_found"
        bounded = np.isfinite(found["upper_bound"]) & np.logical_not(missed)
        keys = {"solution": own, "proved bound": "upper_bound"}
        compare(panels[2], value, bounded, keys)
        gap = f"gap{'s' * stacked} at most {np.max(found['gap'], where=bounded, initial=0):.2e}"
        unmet = "no feasible powers were found" if np.any(missed) else report.why_unmet(found)
        panels[2].set_title(gap if bounded.any() else textwrap.fill(unmet, TITLE_WIDTH), size=10)
    elif iterated:
        values, radii = found["sum_rates"], found["radii"]
        outside = np.flatnonzero(radii > 1 + RADIUS_ROUNDING * np.finfo(radii.dtype).eps)
        panels[2].semilogx(np.arange(len(values)) + 1, values, label="iterate")
        if outside.size:
            panels[2].plot(outside + 1, values[outside], "C3x", markersize=3, label="infeasible")
        panels[2].axhline(found["sum_rate"], color="black", linestyle=":", label="solution")
        panels[2].set(xlabel="iteration", ylabel=value)
        panels[2].legend()
    return figure


def layout(key: Any, config: networks.CelllessConfig | networks.D2DConfig = networks.PAPER) -> Any:
    """The map of the drop that `networks.cellless` or `networks.d2d` draws with these arguments.

    Example:
        >>> figure = jsr.plots.layout(jax.random.key(0), jsr.networks.PAPER)
        >>> print(figure.axes[0].get_legend_handles_labels()[1])
        ['access point', 'user']
    """
    if isinstance(config, networks.D2DConfig):
        ends = np.array(networks.d2d_layout(key, config))
        places = {"transmitter": ends[0], "receiver": ends[1]}
    else:
        drop = networks.cellless_layout(key, config)
        places = {"access point": np.asarray(drop.access_points), "user": np.asarray(drop.users)}
        user, point = np.nonzero(drop.serving)
        apart = np.asarray(offsets(drop.users, drop.access_points, config.period_m))[user, point]
        users, points = places["user"][user], places["access point"][point]
        # Drawn from both ends, a line that wraps around leaves by one edge and enters by the other.
        ends = np.array([np.r_[users, points + apart], np.r_[users - apart, points]])
    figure = _figure(4.5, 4.7)
    axes, side = figure.subplots(), (0, config.side_m)
    broken = np.pad(ends, ((0, 1), (0, 0), (0, 0)), constant_values=np.nan)  # one path, with gaps
    axes.plot(*broken.T.reshape(2, -1), color="0.7", linewidth=0.6)
    for (label, place), style in zip(places.items(), ("k^", "C0o"), strict=True):
        axes.plot(*place.T, style, label=label, markersize=4, clip_on=False)
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=side, ylim=side, aspect=1)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def save(figure: Any, path: str | Path) -> None:
    """Writes the figure atomically, in the format of its suffix.

    Example:
        >>> jsr.plots.save(jsr.plots.layout(jax.random.key(0)), "drop.pdf")
    """
    with atomic(Path(path)) as file:
        file.write(_rendered(figure, Path(path).suffix[1:].lower(), dpi=150))


def _by_user(axes: Any, found: report.Fields, key: str, heading: str) -> None:
    values, names = found[key], [printable(str(name)) for name in report.user_names(found)]
    if report.has_carriers(found):
        if values.ndim == 2:
            _by_carrier(axes, values, names, heading)
            return
        values, heading = values.sum(axis=1), f"total {heading}"
    if values.ndim == 2:
        axes.ecdf(values[np.isfinite(values)])
        axes.set(xlabel=heading, ylabel="share of users, over all drops")
        return
    axes.bar(range(len(values)), values)
    axes.set(xlabel="user", ylabel=heading)
    if len(values) <= MAX_TICKS:
        tilt = 90 if len("".join(names)) > 30 else 0
        axes.set_xticks(range(len(values)), names, parse_math=False, rotation=tilt)


def _by_carrier(axes: Any, values: np.ndarray, names: list[str], heading: str) -> None:
    image = axes.imshow(values.T, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
    axes.figure.colorbar(image, label=heading)
    axes.set(xlabel="carrier", ylabel="user")
    axes.locator_params(integer=True, min_n_ticks=1)
    if len(names) <= MAX_TICKS:
        axes.set_yticks(range(len(names)), names, parse_math=False)


def _by_slot(axes: Any, found: report.Fields, heading: str) -> None:
    """A mixture's powers over time: each slot is as wide as its share."""
    names = [printable(str(name)) for name in report.user_names(found)]
    edges = np.r_[0, np.cumsum(found["shares"])], np.arange(len(names) + 1) - 0.5
    mesh = axes.pcolormesh(*edges, found["powers"].T, cmap="Blues", vmin=0)
    axes.figure.colorbar(mesh, label=heading)
    axes.set(xlabel="share of the time", ylabel="user")
    if len(names) <= MAX_TICKS:
        axes.set_yticks(range(len(names)), names, parse_math=False)


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(width, height), layout="constrained")
    figure._repr_png_ = functools.partial(_rendered, figure, "png", dpi=100)  # for notebooks
    return figure


def _rendered(figure: Any, kind: str, dpi: int) -> bytes:
    with warnings.catch_warnings(), io.BytesIO() as file:
        warnings.filterwarnings("ignore", message="Glyph")  # a label in a script the font lacks
        figure.savefig(file, format=kind, dpi=dpi)
        return file.getvalue()
