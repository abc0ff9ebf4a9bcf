"""Schedules and power levels on device-to-device links: `solve`, its baselines, and the proofs."""

import functools
from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

ON_OFF, TEN_LEVELS = np.array([0.0, 1.0]), np.linspace(0, 1, 10)
MAX_SECONDS = 20
# A sum rate is below another if it is short by this share.
MISS = 1e-9


def drops(seed: int, links: int, count: int) -> jsr.Problem:
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.lax.map(harness.d2d(links), keys)


def proofs(problems: jsr.Problem, levels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """A row of the table, and the best sum rates that were found."""
    found, seconds = harness.certified(harness.unstack(problems), MAX_SECONDS, levels=levels)
    gaps = 100 * np.array([one.relative_gap for one in found])
    exact, names = f"{sum(x.certified for x in found)} of {len(found)}", [x.proof for x in found]
    row = [problems.weights.shape[1], len(levels), exact, max(names, key=names.count)]
    row += [np.median(seconds), max(seconds), np.median(gaps), gaps.max()]
    return row, np.array([one.solution.sum_rate for one in found])


def against_fplinq(problems: jsr.Problem, best: np.ndarray) -> list[list[Any]]:
    each, solve = harness.unstack(problems), functools.partial(jsr.solve, levels=ON_OFF)
    on_device, mapped = jax.device_put(each), jax.jit(functools.partial(jax.lax.map, solve))
    runs = {
        "FPLinQ in NumPy": lambda: [baselines.fplinq(problem) for problem in each],
        "solve, a call for each drop": lambda: [solve(problem).powers for problem in on_device],
        "solve, under lax.map": lambda: mapped(problems).powers,
    }
    # The runs take turns, so that a slow spell of the machine does not fall on one alone.
    timed = [{name: harness.best_time(run, 1) for name, run in runs.items()} for _ in range(8)]
    seconds = {name: min(turn[name][1] for turn in timed) for name in runs}
    harness.require_agreement(timed[0]["FPLinQ in NumPy"][0][0], jsr.fplinq(each[0])[3].powers, 0)
    rows = []
    for name, (powers, _) in timed[0].items():
        short = 100 * (1 - np.array(list(map(baselines.sum_rate, each, np.array(powers)))) / best)
        ratio = seconds["FPLinQ in NumPy"] / seconds[name]
        rows.append([name, short.mean(), short.max(), 1000 * seconds[name] / len(each), ratio])
    return rows


def against_simple_rules(problems: jsr.Problem) -> list[list[Any]]:
    each, solve = harness.unstack(problems), functools.partial(jsr.solve, levels=TEN_LEVELS)
    ours = np.array([solve(problem).sum_rate for problem in each])

    def rounded(problem: jsr.Problem) -> np.ndarray:
        shares = np.asarray(jsr.solve(problem).powers) / problem.p_max
        return problem.p_max * TEN_LEVELS[np.abs(shares[:, None] - TEN_LEVELS).argmin(axis=1)]

    search = functools.partial(baselines.one_at_a_time, levels=TEN_LEVELS)
    rules: dict[str, Any] = {
        "rounding the continuous answer": rounded,
        "one link at a time, in turn": functools.partial(search, in_turn=True),
        "one link at a time, the best first": functools.partial(search, in_turn=False),
    }
    rows = []
    for name, rule in rules.items():
        short = 1 - np.array([baselines.sum_rate(x, rule(x)) for x in each]) / ours
        ahead = f"{np.sum(short < -MISS)} of {len(each)}"
        rows.append([name, ahead, 100 * short.mean(), 100 * short.min(), 100 * short.max()])
    return rows


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    small, large, many, few = (14, 16, 4, 2) if options.quick else (50, 100, 100, 10)
    problems = drops(options.seed, small, many)
    row, best = proofs(problems, ON_OFF)
    header = ["method", "mean shortfall (%)", "worst (%)", "time (ms)", "ratio"]
    harness.print_table(header, against_fplinq(problems, best))

    header = ["rule", "ahead of solve", "mean shortfall (%)", "least (%)", "worst (%)"]
    harness.print_table(header, against_simple_rules(drops(options.seed, large, 3 * few)))

    rows = [row, proofs(drops(options.seed, large, few), ON_OFF)[0]]
    if not options.quick:
        rows.append(proofs(drops(options.seed, small, few // 2), np.linspace(0, 1, 5))[0])
    header = ["links", "levels", "exact", "usual proof", "median (s)", "longest (s)"]
    harness.print_table([*header, "median gap (%)", "widest (%)"], rows)


if __name__ == "__main__":
    main()
