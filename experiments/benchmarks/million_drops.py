"""Simulating and solving three-user drops with `sweep`: time per drop and memory, by count."""

import time

import harness
import jax
import numpy as np

import jaxsumrate as jsr
from jaxsumrate import sweeps


def simulate_and_solve(key: jax.Array) -> jsr.Solution:
    return jsr.solve(jsr.networks.cellless(key))


def measure(seed: int, drops: int, chunk_size: int) -> list[object]:
    """Keeps every solution, as `sweep` does, and times the first chunk apart: it compiles."""
    began = time.perf_counter()
    stream = sweeps.chunks(simulate_and_solve, drops, seed=seed, chunk_size=chunk_size)
    kept = [next(stream)]
    compiled = time.perf_counter()
    kept.extend(stream)
    per_drop = (time.perf_counter() - compiled) / (drops - chunk_size)
    converged = sum(int(np.sum(chunk.status == jsr.Status.CONVERGED)) for chunk in kept)
    return [drops, converged, 1e6 * per_drop, compiled - began, harness.peak_megabytes()]


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    counts, chunk_size = ([256], 128) if options.quick else ([100_000, 1_000_000], 4096)
    header = ["drops", "converged", "per drop (µs)", "first chunk (s)", "peak memory (MB)"]
    harness.print_table(header, [measure(options.seed, drops, chunk_size) for drops in counts])


if __name__ == "__main__":
    main()
