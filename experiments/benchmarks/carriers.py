"""Several carriers with a budget for each user: `solve` against water-filling, and the proofs.

Each gain fades independently on each carrier, with a mean of 1 for the direct ones. The mean of the
others and the SNR of evenly spread power are given for each kind of network.
"""

import functools
from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

# The mean cross gain, and the SNR.
KINDS = {"strong": (1, 1e2), "high SNR": (1, 1e6), "weak": (0.01, 1e2), "low SNR": (1, 0.1)}
GAP, MAX_SECONDS = 0.01, 20


def networks(seed: int, carriers: int, links: int, count: int) -> list[jsr.CarrierProblem]:
    """That many of each kind."""
    rng, found = np.random.default_rng(seed), []
    for cross, snr in list(KINDS.values()) * count:
        gains = rng.exponential(size=(carriers, links, links)) * np.where(np.eye(links), 1, cross)
        found.append(jax.device_get(jsr.from_carriers(gains, 1 / (snr * carriers), p_max=1.0)))
    return found


def measure(seed: int, carriers: int, links: int, count: int) -> list[Any]:
    problems = networks(seed, carriers, links, count)
    timings = [harness.best_time(functools.partial(jsr.solve, x), 2) for x in problems]
    harness.require_agreement([found.status for found, _ in timings], jsr.Status.CONVERGED, 0)
    ours, solving = np.array([(found.sum_rate, seconds) for found, seconds in timings]).T
    short = 100 * (1 - np.array(list(map(baselines.iterative_water_filling, problems))) / ours)
    memory = harness.peak_megabytes()

    found, seconds = harness.certified(problems, MAX_SECONDS, relative_tolerance=GAP)
    closed = f"{sum(one.certified for one in found)} of {len(found)}"
    row = [carriers, links, 1000 * np.median(solving), memory, short.min(), short.max(), closed]
    return [*row, np.median(seconds), 100 * max(one.relative_gap for one in found)]


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    sizes = [(4, 3, 1)] if options.quick else [(16, 4, 10), (64, 8, 2), (256, 8, 2), (1024, 8, 2)]
    header = ["carriers", "links", "solve (ms)", "process (MB)", "water-filling: least short (%)"]
    header += ["most (%)", "proved to 1 %", "median (s)", "widest gap (%)"]
    harness.print_table(header, [measure(options.seed, *size) for size in sizes])


if __name__ == "__main__":
    main()
