"""`solve` on cell-less drops, against WMMSE and L-BFGS-B run from one start to within 1e-8."""

import functools
from collections.abc import Callable
from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

ACCURACY, MAX_STEPS = 1e-8, 20_000
# users, drops, and how many of them the baselines solve
SIZES = [(3, 1000, 100), (16, 20, 20), (64, 8, 8), (256, 4, 4)]


def steps_needed(method: Callable[..., np.ndarray], problem: Any) -> int:
    """The fewest steps that come within `ACCURACY` of the method's own limit: a perfect stop."""
    visited: list[np.ndarray] = []
    method(problem, MAX_STEPS, visited.append)
    values = baselines.sum_rate(problem, np.array(visited or [problem.p_max]))
    return 1 + int(np.argmax(values >= values.max() * (1 - ACCURACY)))


def baseline(method: Callable[..., np.ndarray], drops: list[Any]) -> tuple[np.ndarray, float, int]:
    """The sum rates, the seconds per drop, and the most steps that a drop needed."""
    steps = [steps_needed(method, problem) for problem in drops]
    powers, seconds = harness.best_time(lambda: list(map(method, drops, steps)))
    return np.array(list(map(baselines.sum_rate, drops, powers))), seconds / len(drops), max(steps)


def compare(seed: int, users: int, count: int, compared: int) -> tuple[list[Any], list[Any]]:
    problems = harness.drops(seed, users, count)
    ours, sharded = harness.batch_time(jsr.solve, problems, users)
    harness.require_agreement(ours.result.status, jsr.Status.CONVERGED, 0)
    some = jax.tree.map(lambda field: np.asarray(field[:compared]), problems)
    by_wmmse, wmmse_time, steps = baseline(baselines.wmmse, harness.unstack(some))
    by_scipy, scipy_time, _ = baseline(baselines.l_bfgs_b, harness.unstack(some))

    # Different starts may end at different local optima, so count who wins.
    lead = ours.result.sum_rate[:compared] / np.maximum(by_wmmse, by_scipy) - 1
    if not np.any(lead > -ACCURACY):
        raise AssertionError("solve is worse than the baselines on every drop")
    tally = f"{np.sum(lead > 1e-6)} / {np.sum(abs(lead) <= 1e-6)} / {np.sum(lead < -1e-6)}"
    each, fastest = ours.seconds / count, min(wmmse_time, scipy_time)
    times = [1e6 * each, 1e6 * wmmse_time, 1e6 * scipy_time]
    main = [users, count, *times, fastest / each, fastest * count / sharded, tally]

    # A batch runs until its slowest drop is done.
    powers, seconds = harness.best_time(lambda: baselines.batched_wmmse(some, steps))
    run = functools.partial(jsr.wmmse, steps=steps + 1)
    compiled, _ = harness.batch_time(lambda problem: run(problem).solution.sum_rate, some, users)
    harness.require_agreement(compiled.result, baselines.sum_rate(some, powers), ACCURACY)
    wmmse = [users, compared, steps, 1e6 * seconds / compared, 1e6 * compiled.seconds / compared]
    return [*main, *ours.overheads()], wmmse


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    rows = [compare(options.seed, *size) for size in ([(3, 4, 2)] if options.quick else SIZES)]
    times = ["ours (µs)", "WMMSE (µs)", "L-BFGS-B (µs)", "ratio", "on all cores"]
    header = ["N", "drops", *times, "better / equal / worse", *harness.OVERHEADS]
    harness.print_table(header, [row for row, _ in rows])
    header = ["N", "drops", "steps", "batched NumPy WMMSE (µs)", "our WMMSE (µs)"]
    harness.print_table(header, [row for _, row in rows])


if __name__ == "__main__":
    main()
