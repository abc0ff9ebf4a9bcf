"""`solve` under budgets, one drop at a time, against SciPy's SLSQP in log powers from one start."""

import functools
from pathlib import Path
from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

# users and drops
SIZES = [(16, 20), (64, 8), (256, 2)]
# The total power, as a share of what the users could send together.
TOTAL_SHARE = 0.25


def under_a_total(seed: int, users: int, count: int) -> list[jsr.Problem]:
    coupling, noise, p_max, _, _ = harness.drops(seed, users, count)
    total = TOTAL_SHARE * p_max.sum(axis=1)
    return harness.unstack(jsr.make_problem(coupling, noise, total_power=total))


def compare(name: str, problems: list[jsr.Problem]) -> list[Any]:
    ours, theirs, leads = [], [], []
    for problem in problems:
        on_device = jax.device_put(problem)
        # The two sides take turns, so that a busy moment slows both.
        turns = [
            (
                harness.best_time(functools.partial(jsr.solve, on_device)),
                harness.best_time(functools.partial(baselines.slsqp, problem)),
            )
            for _ in range(10 if len(problem.noise) < 50 else 2)
        ]
        (solution, _), (powers, _) = turns[0]
        seconds, baseline = (min(turn[side][1] for turn in turns) for side in (0, 1))
        harness.require_agreement(solution.status, jsr.Status.CONVERGED, 0)
        ours.append(1e3 * seconds)
        theirs.append(1e3 * baseline)
        leads.append(solution.sum_rate / baselines.sum_rate(problem, powers) - 1)
    if min(leads) < -1e-9:
        raise AssertionError(f"solve is worse than SLSQP on {name}")
    budgets, users = problems[0].budgets.shape
    return [
        name,
        users,
        budgets,
        len(ours),
        np.mean(ours),
        np.mean(theirs),
        sum(theirs) / sum(ours),
    ]


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--files", type=Path, nargs="+", default=[], help="more problems to time")
    options = harness.start(flags)
    sizes = [(4, 2)] if options.quick else SIZES
    rows = [compare("a total power", under_a_total(options.seed, *size)) for size in sizes]
    rows += [compare(path.stem, [jax.device_get(jsr.load_problem(path))]) for path in options.files]
    harness.print_table(["problem", "N", "K", "drops", "ours (ms)", "SLSQP (ms)", "ratio"], rows)


if __name__ == "__main__":
    main()
