"""One step of Algorithm 1, against the paper's recipe in NumPy."""

import baselines
import harness
import jax

import jaxsumrate as jsr

STEPS = 200
# users, drops, and the drops and steps that NumPy is timed on; all would take it hours.
SIZES = [(3, 1, 1, 199), (3, 1000, 20, 199), (16, 20, 4, 199), (64, 8, 2, 20), (256, 2, 1, 3)]


def compare(seed: int, users: int, count: int, numpy_drops: int, numpy_steps: int) -> list[object]:
    problems = harness.drops(seed, users, count)

    def run(problem: jsr.Problem) -> jax.Array:
        return jsr.hsd_rate(problem, steps=STEPS).iterates[numpy_steps]

    ours, sharded = harness.batch_time(run, problems, users)
    some = harness.unstack(problems)[:numpy_drops]
    theirs, seconds = harness.best_time(
        lambda: [baselines.algorithm_1(problem, numpy_steps) for problem in some],
        repeats=3 if users < 64 else 1,
    )
    harness.require_agreement(ours.result[:numpy_drops], theirs, 1e-8)
    step, numpy_step = ours.seconds / (count * STEPS), seconds / (numpy_drops * numpy_steps)
    ratios = [numpy_step / step, numpy_step * count * STEPS / sharded]
    return [users, count, 1e6 * step, 1e6 * numpy_step, *ratios, *ours.overheads()]


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    rows = [compare(options.seed, *size) for size in ([(3, 4, 2, 20)] if options.quick else SIZES)]
    header = ["N", "drops", "ours (µs)", "NumPy (µs)", "ratio", "on all cores", *harness.OVERHEADS]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
