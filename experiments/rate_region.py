"""The rate region of two users, convex and not, with Algorithm 1's path and time sharing."""

from typing import Any

import common
import jax
import numpy as np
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


def draw(axes: Axes, curves: dict[str, np.ndarray]) -> None:
    edge, path, optimum = curves["frontier"], curves["path"], curves["optimum"][0]
    axes.fill(*np.vstack([[0, 0], edge]).T, facecolor="0.9", edgecolor="0.3", label="rate region")
    axes.axline(
        optimum,
        slope=-WEIGHTS[0] / WEIGHTS[1],
        color="black",
        linestyle=":",
        label="best weighted sum",
    )
    axes.plot(
        *path.T,
        label="Algorithm 1",
        markevery=[0, 1, 2, 3, 9, 29, -1],
        **common.STYLES["Algorithm 1 (rates)"],
    )
    star: dict[str, Any] = {
        "markersize": 10,
        "markerfacecolor": "#d55e00",
        "clip_on": False,
        "zorder": 5,
    }
    axes.plot(*optimum, "*", color="black", label="certified optimum", **star)
    axes.plot(
        *curves["fair"].T, "s", color="0.3", markersize=11, mfc="none", label="fairest powers"
    )
    shared: dict[str, Any] = {"color": "#009e73", "markerfacecolor": "#009e73", "zorder": 4}
    axes.plot(*curves["mixed"].T, "--", label="rates of taking turns", **shared)
    axes.plot(*curves["fair in time"].T, "D", label="fairest with time sharing", **shared)
    words = f"time sharing adds {gain_from_sharing(curves):.0f} %"
    axes.text(0.03, 0.03, words, transform=axes.transAxes)
    axes.set(xlabel="Rate of user 1 (nats per symbol)", xlim=(0, 2.2), ylim=(0, 2.2), aspect=1)
    axes.set_ylabel("Rate of user 2 (nats per symbol)")


def main() -> None:
    options = common.start(common.parser(__doc__))
    figure, rows = Figure(figsize=(common.PAGE_WIDTH, 3.0)), []
    for axes, (title, gains) in zip(figure.subplots(1, 2), NETWORKS.items(), strict=True):
        problem = jsr.from_gains(gains, NOISE, p_max=1, weights=WEIGHTS)
        certificate = jsr.certify(problem, tolerance=common.CERTIFIED_TO)
        curves = {
            "frontier": frontier(problem, 10 if options.quick else 200),
            "path": np.asarray(jsr.hsd_rate(problem).iterates),
            "optimum": np.asarray(certificate.solution.rates)[None],
        } | fairest(problem)
        print(f"{title}: gap {certificate.gap:.0e} nats by {certificate.proof}")
        draw(axes, curves)
        axes.set_title(f"{title}: {'convex' if is_convex(curves['frontier']) else 'not convex'}")
        rows += [(title, name, *point) for name, curve in curves.items() for point in curve]
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    common.save(figure, options.out / "rate_region", ["panel", "curve", "rate 1", "rate 2"], rows)


if __name__ == "__main__":
    main()
