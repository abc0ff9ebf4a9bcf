"""The users' spectral efficiency in the cell-free book's network, under four power rules."""

import dataclasses

import common
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr
from jaxsumrate.networks import BOOK, CelllessConfig

DROPS = 20
QUICK = dataclasses.replace(BOOK, users=8, access_points=16, side_m=400, pilot_length=4, samples=50)
STYLES = {
    "full or equal power": {"color": "#808080", "linestyle": ":"},
    "max-min": {"color": "#009e73", "linestyle": "-."},
    "proportional fairness": {"color": "#d55e00", "linestyle": "--"},
    "sum rate": {"color": "black", "linestyle": "-"},
}


def one_drop(key: jax.Array, config: CelllessConfig) -> tuple[np.ndarray, float]:
    """Each rule's spectral efficiencies in bit/s/Hz, and the sum rate's proved gap in percent."""
    problem = jsr.networks.cellless(key, config)
    solutions = jsr.max_min(problem), jsr.alpha_fair(problem, 1.0), jsr.solve(problem)
    if any(solution.status != jsr.Status.CONVERGED for solution in solutions):
        raise SystemExit(f"a rule did not converge in the {config.link}")
    # The same power for all, as high as the limits allow. In the uplink that is full power.
    equal = 1 / problem.norm(jnp.ones(config.users))
    rates = np.array([jnp.log1p(jsr.sinr(problem, equal)), *(x.rates for x in solutions)])
    gap = jsr.upper_bound(problem) / solutions[-1].sum_rate - 1
    return config.data_share * rates / np.log(2), 100 * float(gap)


def draw(found: dict[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 2.9))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (link, (efficiencies, gaps)) in zip(panels, found.items(), strict=True):
        for values, (rule, style) in zip(efficiencies.swapaxes(0, 1), STYLES.items(), strict=True):
            axes.ecdf(values.ravel(), label=rule, **style)
        title = f"{link.capitalize()}: the sum rate is proved to within {gaps.max():.2g} %"
        axes.set(title=title, xlabel="Spectral efficiency (bit/s/Hz)")
    panels[0].set(ylabel="Share of users", xlim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main() -> None:
    options = common.start(common.parser(__doc__))
    network, drops = (QUICK, 2) if options.quick else (BOOK, DROPS)
    found, rows = {}, []
    for link in ("uplink", "downlink"):
        config = dataclasses.replace(network, link=link)
        results = [one_drop(common.drop_key(options.seed, drop), config) for drop in range(drops)]
        efficiencies, gaps = map(np.array, zip(*results, strict=True))
        found[link] = efficiencies, gaps
        print(f"{link}: proved gap, median {np.median(gaps):.2g} %, widest {gaps.max():.2g} %")
        for rule, values in zip(STYLES, efficiencies.swapaxes(0, 1), strict=True):
            print(
                f"  {rule:22} mean {values.mean():.2f}, 5th centile {np.percentile(values, 5):.2f}"
            )
        rows += [
            [link, drop, user, *efficiencies[drop, :, user].tolist(), float(gaps[drop])]
            for drop, user in np.ndindex(drops, config.users)
        ]
    header = ["link", "drop", "user", *STYLES, "proved gap (%)"]
    common.save(draw(found), options.out / "cell_free", header, rows)


if __name__ == "__main__":
    main()
