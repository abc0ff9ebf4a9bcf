"""Time against the number of users, and compile time against the number of steps and of drops."""

import dataclasses
import functools
from pathlib import Path

import harness
import jax
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

USERS = [3, 8, 16, 32, 64, 128, 256, 512, 1024]
STEPS = 50
FIGURES = Path(__file__).resolve().parents[2] / "paper_figures"


def by_users(seed: int, users: int) -> list[float]:
    """One drop with exact moments, since sampling 1024 users' channels would take far longer."""
    config = dataclasses.replace(harness.network(users), samples=None)
    problem = jsr.networks.cellless(jax.random.key(seed), config)
    repeats = 5 if users < 512 else 1
    solve = harness.compiled_time(jsr.solve, problem, repeats=repeats)
    harness.require_agreement(solve.result.status, jsr.Status.CONVERGED, 0)
    hsd = harness.compiled_time(
        functools.partial(jsr.hsd_rate, steps=STEPS), problem, repeats=repeats
    )
    times = [1e3 * hsd.seconds / STEPS, 1e3 * solve.seconds]
    return [users, *times, hsd.compile_seconds, solve.compile_seconds, harness.peak_megabytes()]


def compile_times(seed: int, steps: int, drops: int) -> list[float]:
    problems = harness.drops(seed, 3, drops)
    functions = (lambda problem: jsr.hsd_rate(problem, steps=steps).solution, jsr.solve)
    jax.clear_caches()
    timings = [harness.compiled_time(jax.vmap(f), problems, repeats=1) for f in functions]
    return [steps, drops, *(timing.compile_seconds for timing in timings)]


def draw(table: np.ndarray) -> Figure:
    figure = Figure(figsize=(4.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.loglog(table[:, 0], table[:, 2], "D-", color="black", label="solve")
    axes.loglog(table[:, 0], table[:, 1], "o--", color="#003f7f", label="one HSD step")
    axes.set_xticks(table[:, 0], [f"{users:.0f}" for users in table[:, 0]])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Users", ylabel="Time for one network (ms)")
    axes.grid(color="0.9")
    axes.legend()
    return figure


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--out", type=Path, help="default: paper_figures/, or its quick/ folder")
    options = harness.start(flags)
    out = options.out or (FIGURES / "quick" if options.quick else FIGURES)
    out.mkdir(parents=True, exist_ok=True)

    rows = [by_users(options.seed, users) for users in USERS[: 1 if options.quick else None]]
    compiling = ["HSD compile (s)", "solve compile (s)"]
    header = ["N", "HSD step (ms)", "solve (ms)", *compiling, "peak memory (MB)"]
    harness.print_table(header, rows)
    figure = draw(np.array(rows))
    figure.savefig(out / "scaling.pdf", metadata={"CreationDate": None})
    figure.savefig(out / "scaling.png", dpi=200)
    np.savetxt(out / "scaling.csv", rows, "%.4g", ",", header=",".join(header), comments="")

    sizes = [] if options.quick else [(200, 100), (20_000, 100), (200, 10_000)]
    harness.print_table(
        ["steps", "drops", *compiling], [compile_times(options.seed, *s) for s in sizes]
    )


if __name__ == "__main__":
    main()
