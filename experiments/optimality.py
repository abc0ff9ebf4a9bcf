"""How far each method ends from the certified global optimum, over the paper's 1000 drops."""

import common
import convergence
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

# The optimum is proved to 1e-9 nats, so smaller gaps cannot be told apart.
GAP_FLOOR = 1e-9


def sum_rates(key: jax.Array) -> tuple[jsr.Problem, dict[str, jax.Array]]:
    """A drop, and each method's feasible sum rate: after 200 iterates, or from `solve`."""
    problem = jsr.networks.cellless(key)
    traces = convergence.paper_traces(problem)
    values = {label: trace.solution.sum_rate for label, trace in traces.items()}
    scaled = jsr.solve(problem, method="hsd").sum_rate
    values |= {"Algorithm 1, scaled steps": scaled, "solve": jsr.solve(problem).sum_rate}
    return problem, values


def draw(gaps: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(common.PAGE_WIDTH, 2.9))
    shares, duel = figure.subplots(1, 2, width_ratios=[3, 2])
    levels = np.geomspace(GAP_FLOOR, 1, 300)
    for order, (label, gap) in enumerate(gaps.items()):
        within = 100 * (gap[:, None] <= levels).mean(axis=0)
        shares.semilogx(
            levels, within, label=label, markevery=(8 * order, 50), **common.STYLES[label]
        )
    shares.set(title="(a)", xlabel="Relative gap to the certified optimum", xlim=(GAP_FLOOR, 1))
    shares.set_ylabel("Drops within that gap (%)")
    figure.legend(loc="outside lower center", ncols=3, handlelength=3.5, frameon=False)

    duel.loglog(gaps["Algorithm 1 (rates)"], gaps["WMMSE, start (a)"], ".", color="black", ms=2)
    duel.axline((GAP_FLOOR, GAP_FLOOR), (1, 1), color="0.5", linestyle=":")
    duel.set(title="(b)", xlabel="Relative gap of Algorithm 1", ylabel="Relative gap of WMMSE (a)")
    return figure


def report(gaps: dict[str, np.ndarray]) -> None:
    print(f"{'relative gap':26} {'median':>8} {'worst':>8}  drops within 1e-6, 1e-3, 1e-2")
    for label, gap in gaps.items():
        counts = [int(np.sum(gap <= level)) for level in (1e-6, 1e-3, 1e-2)]
        print(f"{label:26} {np.median(gap):8.1e} {gap.max():8.1e}  {counts}")
    lead = gaps["Algorithm 1 (rates)"] - gaps["WMMSE, start (a)"]
    print(f"WMMSE (a) leads Algorithm 1 by over 1e-6 in {np.sum(lead > 1e-6)} drops,", end=" ")
    print(f"and trails it by as much in {np.sum(lead < -1e-6)}")


def main() -> None:
    options = common.start(common.parser(__doc__))
    drops = 10 if options.quick else 1000
    problems, reached = jsr.sweep(sum_rates, drops, seed=options.seed, chunk_size=250)
    optimum = common.certified_optima(problems)
    gaps = {name: np.maximum(1 - reached[name] / optimum, GAP_FLOOR) for name in common.STYLES}
    report(gaps)
    header = ["drop", "certified optimum", *(f"{label}: relative gap" for label in gaps)]
    rows = zip(range(drops), optimum, *gaps.values(), strict=True)
    common.save(draw(gaps), options.out / "optimality", header, rows)


if __name__ == "__main__":
    main()
