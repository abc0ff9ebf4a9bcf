"""The sum rate against the weakest user's rate, as α or a minimum rate grows."""

import common
import jax
import jax.numpy as jnp
import numpy as np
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


def draw(found: dict[str, tuple[jax.Array, jsr.Solution]]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH / 1.5, 3.2))
    axes = figure.subplots()
    (alphas, fair), (_, limited) = found.values()
    axes.plot(limited.rates.min(axis=1), limited.sum_rate, color="black", label="minimum rate")
    points = np.c_[fair.rates.min(axis=1), fair.sum_rate]
    axes.plot(*points.T, "--", color="#d55e00", label="α-fair")
    for alpha in LABELLED_ALPHAS:
        point = points[np.argmin(np.abs(alphas - alpha))]
        axes.plot(*point, "o", color="#d55e00")
        axes.annotate(
            f"α = {alpha:g}", point, (-3, -5), textcoords="offset points", ha="right", va="top"
        )
    axes.margins(0.12, 0.06)
    axes.set(xlabel="Rate of the weakest user (nats)", ylabel="Sum rate (nats)")
    axes.legend(loc="lower left")
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    problem = jsr.networks.cellless(common.drop_key(options.seed, 0), NETWORK)
    found, rows = curves(problem, 1 if options.quick else 4), []
    for rule, (parameters, solutions) in found.items():
        if np.any(solutions.status != jsr.Status.CONVERGED):
            raise SystemExit(f"a point of the curve for the {rule} did not converge")
        columns = np.c_[parameters, solutions.rates.min(axis=1), solutions.sum_rate]
        rows += [[rule, *row] for row in columns.tolist()]
    header = ["rule", "parameter", "weakest rate", "sum rate"]
    common.save(draw(found), options.out / "fairness", header, rows)


if __name__ == "__main__":
    main()
