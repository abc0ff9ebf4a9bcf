"""Branch and bound: the paper's drops, a published benchmark, and the largest network it closes."""

import functools
import math
from pathlib import Path
from typing import Any

import harness
import numpy as np

import jaxsumrate as jsr

BIT = math.log(2)


def timed(problems: list[jsr.Problem], tolerance: float) -> tuple[list[Any], np.ndarray, float]:
    """Each certificate and its time, and the time that compiling took before."""
    certify = functools.partial(jsr.certify, tolerance=tolerance)

    def compile_all() -> None:
        # A poor start reaches the parts that the first problem alone might not need.
        for start in (0 * problems[0].p_max, None):
            certify(problems[0], max_seconds=0, start=start)

    _, compiling = harness.best_time(compile_all, 1)
    runs = [harness.best_time(functools.partial(certify, problem), 1) for problem in problems]
    return [run[0] for run in runs], np.array([run[1] for run in runs]), compiling


def paper_drops(seed: int, count: int) -> None:
    found, seconds, compiling = timed(harness.unstack(harness.drops(seed, 3, count)), 1e-6)
    searched = [c.boxes for c in found if c.proof == "branch-and-bound"]
    header = ["drops", "closed to 1e-6", "by search", "mean boxes", "total (s)", "compile (s)"]
    closed = sum(c.certified for c in found)
    boxes = sum(searched) / max(len(searched), 1)
    harness.print_table(header, [[count, closed, len(searched), boxes, seconds.sum(), compiling]])


def interference_channels(path: Path, sizes: list[int] | None) -> None:
    """The benchmark of Matthiesen, Hellings, Jorswieck and Utschick (arXiv:1910.07853)."""
    data, rows = dict(np.load(path)), []
    for users in sizes or data["users"].tolist():
        stored, seconds, boxes = (data[k][users - 2] for k in ("sum_rate_bits", "seconds", "boxes"))
        problems = harness.unstack(jsr.from_gains(data["gains"][:, :users, :users], 0.01, p_max=1))
        solved = np.array([jsr.solve(problem).sum_rate for problem in problems]) / BIT
        found, ours, _ = timed(problems, 0.01 * BIT)
        if np.any(np.array([c.upper_bound for c in found]) / BIT < stored):
            raise AssertionError(f"an upper bound is below a published value at K = {users}")
        counts = [int(np.sum(solved >= stored - 0.01)), sum(c.certified for c in found)]
        means = [np.mean([c.boxes for c in found]), boxes.mean(), 1e3 * ours.mean()]
        rows.append([users, *counts, *means, 1e3 * seconds.mean(), seconds.mean() / ours.mean()])
    header = ["K", "solve within 0.01 bit", "closed", "boxes", "published boxes", "time (ms)"]
    harness.print_table([*header, "published (ms)", "ratio"], rows)


def largest_network(seed: int, sizes: range, count: int) -> None:
    """Grows the network until a drop stays open after a minute."""
    rows = []
    for users in sizes:
        found, seconds, _ = timed(harness.unstack(harness.drops(seed, users, count)), 1e-2)
        closed = sum(c.certified for c in found)
        worst = [max(c.boxes for c in found), seconds.max(), max(c.gap for c in found)]
        rows.append([users, f"{closed} of {count}", *worst])
        if closed < count:
            break
    harness.print_table(["N", "closed to 1e-2", "most boxes", "longest (s)", "widest gap"], rows)


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--channels", type=Path, help="the published benchmark, as .npz")
    flags.add_argument("--users", type=int, nargs="+", help="only these sizes of it")
    flags.add_argument("--only", choices=["drops", "channels", "largest"])
    options = harness.start(flags)
    if options.only in (None, "drops"):
        paper_drops(options.seed, 5 if options.quick else 1000)
    if options.only in (None, "channels") and options.channels:
        interference_channels(options.channels, options.users)
    if options.only in (None, "largest"):
        largest_network(options.seed, range(3, 4) if options.quick else range(8, 41, 2), 3)


if __name__ == "__main__":
    main()
