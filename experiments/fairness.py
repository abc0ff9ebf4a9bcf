"""The sum rate against the weakest user's rate, as α or a minimum rate grows."""

import argparse

import common
import jax
import jax.numpy as jnp
import numpy as np
import style
from matplotlib.figure import Figure

import jaxsumrate as jsr

# Twelve users at the paper's density.
NETWORK = jsr.networks.CelllessConfig(users=12, access_points=16, side_m=200)
LABELLED_ALPHAS = (0, 0.5, 1, 2, 4, 16)


def curves(problem: jsr.Problem, points: int) -> dict[str, tuple[jax.Array, jsr.Solution]]:
    """Each rule's parameter and solutions, from one `vmap`."""
    alphas = jnp.append(0, 2 ** jnp.linspace(-4, 6, 10 * points + 1))
    # The points lie closer towards the max-min rate, where the sum rate falls steeply.
    floors = (1 - jnp.linspace(1, 0, 10 * points + 1) ** 3) * jsr.max_min(problem).rates.min()
    return {
        "alpha": (alphas, jax.vmap(jsr.alpha_fair, (None, 0))(problem, alphas)),
        "minimum rate": (floors, jax.vmap(lambda r: jsr.solve(problem, min_rates=r))(floors)),
    }


def measure(options: argparse.Namespace) -> common.Results:
    problem = jsr.networks.cellless(common.drop_key(options.seed, 0), NETWORK)
    rows = []
    for rule, (parameters, solutions) in curves(problem, 1 if options.quick else 4).items():
        if np.any(solutions.status != jsr.Status.CONVERGED):
            raise SystemExit(f"a point of the curve for the {rule} did not converge")
        columns = np.c_[parameters, np.min(solutions.rates, axis=1), solutions.sum_rate]
        rows += [[rule, *row] for row in columns.tolist()]
    return ["rule", "parameter", "weakest rate", "sum rate"], rows


def landmarks(table: common.Table) -> dict[str, tuple[float, float]]:
    """The weakest rate and the sum rate, near each labelled α and at the highest minimum rate."""
    fair, limited = common.groups(table, "rule").values()
    nearest = np.unique([np.argmin(np.abs(fair["parameter"] - x)) for x in LABELLED_ALPHAS])
    points = {f"α = {fair['parameter'][row]:.3g}": (fair, row) for row in nearest}
    points["max-min"] = limited, -1
    return {name: (x["weakest rate"][row], x["sum rate"][row]) for name, (x, row) in points.items()}


def report(table: common.Table) -> None:
    common.print_table(
        ["rule", "weakest rate (nats)", "sum rate (nats)"],
        [[name, f"{low:.3f}", f"{total:.3f}"] for name, (low, total) in landmarks(table).items()],
    )


def draw(table: common.Table) -> Figure:
    figure = style.page(3.2, width=2 / 3)
    axes = figure.subplots()
    fair, limited = common.groups(table, "rule").values()
    for own, color, label in (
        (limited, style.BLACK, "a rising minimum rate"),
        (fair, style.ORANGE, "α-fairness, with rising α"),
    ):
        axes.plot(
            own["weakest rate"], own["sum rate"], label=label, markevery=[], **style.LINES[color]
        )
    for name, point in landmarks(table).items():
        axes.plot(*point, **style.LINES[style.BLACK if name == "max-min" else style.ORANGE])
        style.note(axes, name, point, (-3, -4))
    axes.margins(0.12, 0.11)
    axes.set(title=f"What helping the weakest of {NETWORK.users} users costs")
    axes.set(
        xlabel="Rate of the weakest user (nats per symbol)", ylabel="Sum rate (nats per symbol)"
    )
    style.legend_below(figure, axes, 2)
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "fairness", measure, report, draw)


if __name__ == "__main__":
    main()
