"""Time against the number of users, and compile time against the number of steps and of drops."""

import dataclasses
import functools
from pathlib import Path

import harness
import jax
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

import jaxsumrate as jsr

USERS = [3, 8, 16, 32, 64, 128, 256, 512, 1024]
STEPS = 50
FIGURES = Path(__file__).resolve().parents[2] / "paper_figures"
STYLE_SHEET = Path(__file__).resolve().parents[1] / "figures.mplstyle"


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


def draw(path: Path) -> None:
    """Draws the times in a CSV file, as PDF and PNG beside it."""
    if not path.is_file():
        raise SystemExit(f"the results of an earlier run are needed, in {path}")
    users, step, solve = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T[:3]
    matplotlib.style.use(STYLE_SHEET)
    figure = Figure(figsize=(4.8, 3.2))
    axes = figure.subplots()
    axes.loglog(users, solve, "D-", label="solve, from start to end")
    axes.loglog(users, step, "o--", label="one HSD step")
    axes.set_xticks(users, [f"{count:.0f}" for count in users])
    axes.minorticks_off()
    axes.set(title="Time for one network, once compiled", xlabel="Users", ylabel="Time (ms)")
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
    figure.savefig(path.with_suffix(".png"))


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--out", type=Path, help="default: paper_figures/, or its quick/ folder")
    flags.add_argument(
        "--redraw", action="store_true", help="only draw the figure, from an earlier run's CSV"
    )
    options = harness.start(flags)
    out = options.out or (FIGURES / "quick" if options.quick else FIGURES)
    out.mkdir(parents=True, exist_ok=True)
    if options.redraw:
        draw(out / "scaling.csv")
        return

    rows = [by_users(options.seed, users) for users in USERS[: 1 if options.quick else None]]
    compiling = ["HSD compile (s)", "solve compile (s)"]
    header = ["N", "HSD step (ms)", "solve (ms)", *compiling, "peak memory (MB)"]
    harness.print_table(header, rows)
    np.savetxt(out / "scaling.csv", rows, "%.4g", ",", header=",".join(header), comments="")
    draw(out / "scaling.csv")

    sizes = [] if options.quick else [(200, 100), (20_000, 100), (200, 10_000)]
    harness.print_table(
        ["steps", "drops", *compiling], [compile_times(options.seed, *s) for s in sizes]
    )


if __name__ == "__main__":
    main()
