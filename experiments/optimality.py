"""How far each method ends from the certified global optimum, over the paper's 1000 drops."""

import argparse

import common
import convergence
import jax
import numpy as np
import style
from matplotlib.figure import Figure

import jaxsumrate as jsr

# The optimum is proved to 1e-9 nats, so smaller gaps cannot be told apart.
GAP_FLOOR = 1e-9
LEVELS = ["1e-6", "1e-3", "1e-2"]
SCALED = "Algorithm 1, scaled steps"
CURVES = convergence.CURVES | {
    SCALED: style.LINES[style.SKY] | {"label": SCALED},
    "solve": style.LINES[style.BLACK] | {"label": "solve"},
}


def sum_rates(key: jax.Array) -> tuple[jsr.Problem, dict[str, jax.Array]]:
    """A drop, and each method's feasible sum rate: after 200 iterates, or from `solve`."""
    problem = jsr.networks.cellless(key)
    traces = convergence.paper_traces(problem)
    values = {label: trace.solution.sum_rate for label, trace in traces.items()}
    scaled = jsr.solve(problem, method="hsd").sum_rate
    values |= {SCALED: scaled, "solve": jsr.solve(problem).sum_rate}
    return problem, values


def measure(options: argparse.Namespace) -> common.Results:
    drops = 10 if options.quick else 1000
    problems, reached = jsr.sweep(sum_rates, drops, seed=options.seed, chunk_size=250)
    optimum = common.certified_optima(problems)
    gaps = [np.maximum(1 - reached[method] / optimum, GAP_FLOOR) for method in CURVES]
    header = ["drop", "certified optimum", *(f"{method}: relative gap" for method in CURVES)]
    return header, zip(range(drops), optimum, *gaps, strict=True)


def gaps_of(table: common.Table) -> dict[str, np.ndarray]:
    return {method: table[f"{method}: relative gap"] for method in CURVES}


def report(table: common.Table) -> None:
    gaps = gaps_of(table)
    common.print_table(
        ["method", "median gap", "worst gap", *(f"drops within {level}" for level in LEVELS)],
        [
            [CURVES[method]["label"], common.rounded(np.median(gap)), common.rounded(gap.max())]
            + [np.sum(gap <= float(level)) for level in LEVELS]
            for method, gap in gaps.items()
        ],
    )
    runner_up, worst = map(common.rounded, np.sort(gaps[SCALED])[-2:])
    print(f"{SCALED}: {worst} short in drop {gaps[SCALED].argmax()}, else within {runner_up}")
    lead = gaps[convergence.RATES] - gaps[convergence.FULL_POWER]
    print(
        f"WMMSE from full power leads Algorithm 1 by over 1e-6 in {np.sum(lead > 1e-6)} drops, "
        f"trails it by as much in {np.sum(lead < -1e-6)}, "
        f"and is over 1 % short in {np.sum(gaps[convergence.FULL_POWER] > 1e-2)}"
    )


def draw(table: common.Table) -> Figure:
    figure, gaps = style.page(3.3), gaps_of(table)
    shares, duel = figure.subplots(1, 2, width_ratios=[4, 3])
    levels = np.geomspace(GAP_FLOOR, 1, 300)
    for order, (method, gap) in enumerate(gaps.items()):
        within = 100 * (gap[:, None] <= levels).mean(axis=0)
        shares.plot(levels, within, markevery=(10 * order, 60), **CURVES[method])
    style.mark_floor(shares, "x", GAP_FLOOR, 1, decades=3)
    shares.set(title=f"(a) All methods, on {len(table['drop'])} drops")
    shares.set(xlabel="Relative gap to the certified optimum", ylabel="Drops within that gap (%)")
    style.legend_below(figure, shares, 3)

    ours, theirs = gaps[convergence.RATES], gaps[convergence.FULL_POWER]
    duel.scatter(ours, theirs, s=5, color=style.NAVY, alpha=0.5, linewidth=0)
    duel.plot([GAP_FLOOR, 1], [GAP_FLOOR, 1], **style.REFERENCE)
    style.mark_floor(duel, "x", GAP_FLOOR, 1, decades=3)
    style.mark_floor(duel, "y", GAP_FLOOR, 1, decades=3)
    style.note(duel, "Algorithm 1\nis closer", (GAP_FLOOR, 1), (3, -4))
    style.note(duel, "WMMSE\nis closer", (1, 1e-7), (-3, 0))
    style.note(duel, f"{np.sum(theirs <= GAP_FLOOR)} drops", (1, GAP_FLOOR), (-3, 0))
    duel.set(title="(b) Drop by drop", xlabel="Relative gap of Algorithm 1")
    duel.set_ylabel("Relative gap of WMMSE from full power")
    return figure


def main() -> None:
    common.run(common.start(common.parser(__doc__)), "optimality", measure, report, draw)


if __name__ == "__main__":
    main()
