"""The users' spectral efficiency in the cell-free book's network, under four power rules."""

import argparse
import dataclasses

import common
import jax
import jax.numpy as jnp
import numpy as np
import style
from matplotlib.figure import Figure

import jaxsumrate as jsr
from jaxsumrate.networks import BOOK, CelllessConfig

DROPS = 20
QUICK = dataclasses.replace(BOOK, users=8, access_points=16, side_m=400, pilot_length=4, samples=50)
EQUAL, MAX_MIN, FAIR, SUM_RATE = (
    "full or equal power",
    "max-min",
    "proportional fairness",
    "sum rate",
)
RULES = {
    EQUAL: style.LINES[style.GREY],
    MAX_MIN: style.LINES[style.GREEN],
    FAIR: style.LINES[style.ORANGE],
    SUM_RATE: style.LINES[style.BLACK],
}
GAP = "proved gap (%)"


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


def measure(options: argparse.Namespace) -> common.Results:
    network, drops = (QUICK, 2) if options.quick else (BOOK, DROPS)
    rows = []
    for link in ("uplink", "downlink"):
        config = dataclasses.replace(network, link=link)
        for drop in range(drops):
            efficiencies, gap = one_drop(common.drop_key(options.seed, drop), config)
            rows += [[link, drop, user, *own, gap] for user, own in enumerate(efficiencies.T)]
    return ["link", "drop", "user", *RULES, GAP], rows


def report(table: common.Table) -> None:
    links = common.groups(table, "link")

    def cells(rule: str) -> list[str]:
        return [f"{x[rule].mean():.2f} ({np.percentile(x[rule], 5):.2f})" for x in links.values()]

    print("Mean spectral efficiency in bit/s/Hz, and the value that 95 % of the users exceed")
    common.print_table(["power rule", *links], [[rule, *cells(rule)] for rule in RULES])
    for link, own in links.items():
        gain = 100 * (own[SUM_RATE].mean() / own[EQUAL].mean() - 1)
        median, widest = common.rounded(np.median(own[GAP])), common.rounded(own[GAP].max())
        print(f"{link}: power control adds {gain:.2f} % to the sum rate")
        print(f"{link}: proved gap, median {median} %, widest {widest} %")


def draw(table: common.Table) -> Figure:
    """The distributions, and under them the differences that are too small to see there."""
    figure = style.page(4.8)
    panels = figure.subplots(2, 2, sharex="row", sharey="row")
    centiles = np.linspace(0, 100, 401)
    tenths = np.arange(1, 11)
    links = common.groups(table, "link").items()
    for (whole, gains), letters, (link, own) in zip(panels.T, ("ac", "bd"), links, strict=True):
        for order, (rule, line) in enumerate(RULES.items()):
            values = np.percentile(own[rule], centiles)
            whole.plot(values, centiles, label=rule, markevery=(20 * order + 10, 80), **line)
            if rule != MAX_MIN:
                gain = np.array_split(np.sort(own[rule]) - np.sort(own[EQUAL]), len(tenths))
                gains.plot(tenths, [part.mean() for part in gain], **line)
        baseline = "full power" if link == "uplink" else "equal powers"
        whole.set(title=f"({letters[0]}) {link.capitalize()}: all users", ylim=(0, 100))
        whole.set_xlabel("Spectral efficiency (bit/s/Hz)")
        gains.set_title(
            f"({letters[1]}) {link.capitalize()}: gain over {baseline}, without max-min"
        )
        gains.set(xlabel="Tenth of the users, from weakest to strongest", xticks=tenths)
    panels[0, 0].set_ylabel("Users at or below that value (%)")
    panels[1, 0].set_ylabel("Mean gain (bit/s/Hz)")
    style.legend_below(figure, panels[0, 0], len(RULES))
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "cell_free", measure, report, draw)


if __name__ == "__main__":
    main()
