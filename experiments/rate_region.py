"""The rate region of two users, convex and not, with Algorithm 1's path and time sharing."""

import argparse
from typing import Any

import common
import jax
import numpy as np
import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsumrate as jsr

# Made-up links that differ in their cross gains alone. Nothing here is random.
NETWORKS = {
    "(a) weak interference": [[1.0, 0.04], [0.06, 0.7]],
    "(b) strong interference": [[1.0, 0.4], [0.6, 0.7]],
}
NOISE, WEIGHTS = 0.15, [1.0, 1.1]


def frontier(problem: jsr.Problem, points: int) -> np.ndarray:
    """The rates with one user at full power and the other anywhere below."""
    ramp, full = np.linspace(0, 1, points), np.ones(points)
    powers = np.vstack([np.column_stack([full, ramp]), np.column_stack([ramp[::-1], full])])
    return np.log1p(jax.vmap(jsr.sinr, (None, 0))(problem, powers))


def is_convex(edge: np.ndarray) -> bool:
    """Whether the frontier, followed from one axis to the other, only ever turns left."""
    (x, y) = np.diff(np.unique(edge, axis=0)[::-1], axis=0).T
    return bool(np.all(x[:-1] * y[1:] >= y[:-1] * x[1:]))


def fairest(problem: jsr.Problem) -> dict[str, np.ndarray]:
    """The proportionally fair rates without time sharing and with it, and what the latter mixes."""
    mixture = jsr.time_share(problem, alpha=1)
    mixed = np.log1p(jax.vmap(jsr.sinr, (None, 0))(problem, mixture.powers))
    plain = np.asarray(jsr.alpha_fair(problem, 1).rates)
    return {"fair": plain[None], "fair in time": mixture.rates[None], "mixed": mixed}


def gain_from_sharing(curves: dict[str, np.ndarray]) -> float:
    """In per cent of the rates' weighted geometric mean."""
    ratios = np.log(curves["fair in time"][0] / curves["fair"][0])
    return max(100 * np.expm1(np.average(ratios, weights=WEIGHTS)), 0)


def measure(options: argparse.Namespace) -> common.Results:
    rows = []
    for panel, gains in NETWORKS.items():
        problem = jsr.from_gains(gains, NOISE, p_max=1, weights=WEIGHTS)
        certificate = jsr.certify(problem, tolerance=common.CERTIFIED_TO)
        print(f"{panel}: gap {certificate.gap:.0e} nats by {certificate.proof}")
        curves = {
            "frontier": frontier(problem, 10 if options.quick else 200),
            "path": np.asarray(jsr.hsd_rate(problem).iterates),
            "optimum": np.asarray(certificate.solution.rates)[None],
        } | fairest(problem)
        rows += [(panel, name, *point) for name, curve in curves.items() for point in curve]
    return ["panel", "curve", "rate 1", "rate 2"], rows


def curves_of(table: common.Table) -> dict[str, dict[str, np.ndarray]]:
    """For each network, each curve's `[points, 2]` rates."""
    return {
        panel: {
            name: np.c_[curve["rate 1"], curve["rate 2"]]
            for name, curve in common.groups(own, "curve").items()
        }
        for panel, own in common.groups(table, "panel").items()
    }


def report(table: common.Table) -> None:
    for panel, curves in curves_of(table).items():
        print(f"{panel}: time sharing adds {gain_from_sharing(curves):.1f} %")


def draw_region(axes: Axes, edge: np.ndarray) -> None:
    axes.fill(*np.vstack([[0, 0], edge]).T, facecolor=style.SHADE, edgecolor=style.GREY)
    shape = "convex" if is_convex(edge) else "not convex"
    style.note(axes, f"rate region: {shape}", (0, 0), (4, 4))
    axes.set(xlabel="Rate of user 1 (nats per symbol)", xlim=(0, 2.2), ylim=(0, 2.2), aspect=1)
    axes.grid(False)


def draw_search(axes: Axes, curves: dict[str, np.ndarray]) -> None:
    path, optimum = curves["path"], curves["optimum"][0]
    slope = -WEIGHTS[0] / WEIGHTS[1]
    axes.axline(optimum, slope=slope, label="the best weighted sum", **style.REFERENCE)
    axes.plot(*path.T, label="Algorithm 1", markevery=[0, -1], zorder=4, **style.LINES[style.NAVY])
    star: dict[str, Any] = {
        "markersize": 13,
        "mfc": style.SKY,
        "mew": 0.6,
        "clip_on": False,
        "zorder": 3,
    }
    axes.plot(*optimum, "*", color=style.BLACK, label="certified optimum", **star)
    style.note(axes, "start", path[0], (-4, -2))
    style.note(axes, "end", path[-1], (-4, -5))


def draw_sharing(axes: Axes, curves: dict[str, np.ndarray]) -> None:
    plain, shared = curves["fair"][0], curves["fair in time"][0]
    axes.plot(*curves["mixed"].T, markevery=[], **style.LINES[style.ORANGE])
    axes.plot(*plain, **style.LINES[style.BLACK])
    axes.plot(*shared, **style.LINES[style.ORANGE])
    style.note(axes, "fairest with\nfixed powers", plain, (-4, -2))
    gain = f"fairest when taking\nturns: {gain_from_sharing(curves):.0f} % more"
    style.note(axes, gain, shared, (3, 4))


def draw(table: common.Table) -> Figure:
    figure = style.page(3.15)
    panels = figure.subplots(1, 3, sharey=True)
    weak, strong = curves_of(table).values()
    contents = [
        ("(a) Weak interference", weak, draw_search),
        ("(b) Strong interference", strong, draw_search),
        ("(c) The same, with time sharing", strong, draw_sharing),
    ]
    for axes, (title, curves, draw_on_top) in zip(panels, contents, strict=True):
        draw_region(axes, curves["frontier"])
        draw_on_top(axes, curves)
        axes.set_title(title)
    panels[0].set_ylabel("Rate of user 2 (nats per symbol)")
    style.legend_below(figure, panels[0], 3)
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "rate_region", measure, report, draw)


if __name__ == "__main__":
    main()
