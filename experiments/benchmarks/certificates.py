"""`certify`: the paper's drops, a published benchmark, and what it proves in a minute."""

import functools
import math
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np

import jaxsumrate as jsr

BIT = math.log(2)


def timed(
    problems: list[jsr.Problem], repeats: int, **settings: Any
) -> tuple[list[Any], np.ndarray]:
    """Each certificate and its time, once compiled."""
    certify: Any = functools.partial(jsr.certify, **settings)
    # A poor start reaches the parts that the first problem alone might not need.
    for start in (0 * problems[0].p_max, None):
        certify(problems[0], max_seconds=5, start=start)
    runs = [harness.best_time(functools.partial(certify, problem), repeats) for problem in problems]
    return [run[0] for run in runs], np.array([run[1] for run in runs])


def paper_drops(seed: int, count: int) -> None:
    """As one stack, against solving them with no proof."""
    problems = harness.drops(seed, 3, count)
    certify = functools.partial(jsr.certify, problems, 1e-6)
    _, first = harness.best_time(certify, 1)
    found, seconds = harness.best_time(certify)
    solving = harness.compiled_time(jax.vmap(jsr.solve), problems).seconds
    header = ["drops", "closed to 1e-6", "mean boxes", "time (s)", "vmap(solve) (s)", "ratio"]
    row = [count, found.certified.sum(), found.boxes.mean(), seconds, solving, seconds / solving]
    harness.print_table([*header, "first call (s)"], [[*row, first]])


def interference_channels(path: Path, sizes: list[int] | None) -> None:
    """The benchmark of Matthiesen, Hellings, Jorswieck and Utschick (arXiv:1910.07853)."""
    data, rows = dict(np.load(path)), []
    for users in sizes or data["users"].tolist():
        stored, seconds, boxes = (data[k][users - 2] for k in ("sum_rate_bits", "seconds", "boxes"))
        gains = data["gains"][:, :users, :users]
        problems = harness.unstack(jsr.from_gains(gains, 0.01, p_max=1))
        solved = np.array([jsr.solve(problem).sum_rate for problem in problems]) / BIT
        found, ours = timed(problems, 2, tolerance=0.01 * BIT)
        stack, together = harness.best_time(functools.partial(build_and_certify, gains), 5)
        if np.any(np.minimum([c.upper_bound for c in found], stack.upper_bound) / BIT < stored):
            raise AssertionError(f"an upper bound is below a published value at K = {users}")
        closed = np.sum([c.certified for c in found] & stack.certified)
        counts = [np.sum(solved >= stored - 0.01), closed, np.mean([c.boxes for c in found])]
        times = 1e3 * np.array([ours.mean(), together / len(gains), seconds.mean()])
        rows.append([users, *counts, boxes.mean(), *times, times[2] / times[1]])
    header = ["K", "solve within 0.01 bit", "closed", "boxes", "published boxes", "alone (ms)"]
    harness.print_table([*header, "in a stack (ms)", "published (ms)", "ratio"], rows)


def build_and_certify(gains: np.ndarray) -> jsr.Certificate:
    return jsr.certify(jsr.from_gains(gains, 0.01, p_max=1), 0.01 * BIT)


def largest_network(seed: int, sizes: range, count: int) -> None:
    """Grows the network until fewer than half of the drops are proved to 1 % in a minute."""
    rows = []
    for users in sizes:
        problems = harness.unstack(harness.drops(seed, users, count))
        found, seconds = timed(problems, 1, relative_tolerance=0.01)
        closed = sum(c.certified for c in found)
        gaps = 100 * np.array([c.relative_gap for c in found])
        rows.append([users, f"{closed} of {count}", np.median(seconds), gaps.max()])
        if 2 * closed < count:
            break
    harness.print_table(["N", "proved to 1 %", "median time (s)", "widest gap (%)"], rows)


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
        largest_network(options.seed, range(3, 4) if options.quick else range(8, 25, 8), 10)


if __name__ == "__main__":
    main()
