"""One drop of the cell-free book's network with MMSE combining, against plain NumPy."""

import dataclasses

import harness
import jax
import numpy as np
import numpy_cell_free

import jaxsumrate as jsr
from jaxsumrate.networks import BOOK, CelllessConfig

QUICK = dataclasses.replace(BOOK, users=8, access_points=16, side_m=400, pilot_length=4)
SCHEMES = {"LP-MMSE with LSFD": {"combiner": "local-mmse", "lsfd": True}, "P-MMSE": {}}
# The two sides draw different samples. With 500, a user's rate has a standard error of up to 3 %.
USER_TOLERANCE, SUM_TOLERANCE = 0.15, 0.015


def ours(key: jax.Array, config: CelllessConfig) -> tuple[harness.Timing, float]:
    timing = harness.compiled_time(jsr.networks.cellless, key, config, repeats=3)
    return timing, harness.peak_megabytes()


def baseline_seconds(seed: int, config: CelllessConfig, problem: jsr.Problem) -> float:
    layout = jax.device_get(jsr.networks.cellless_layout(jax.random.key(seed), config))
    (coupling, noise), seconds = harness.best_time(
        lambda: numpy_cell_free.drop(np.random.default_rng(seed), layout, config), repeats=2
    )
    theirs = jsr.make_problem(coupling, noise, p_max=config.p_max_mw)
    rates, others = (np.log1p(jsr.sinr(side, config.p_max_mw)) for side in (problem, theirs))
    harness.require_agreement(rates, others, USER_TOLERANCE)
    harness.require_agreement(rates.sum(), others.sum(), SUM_TOLERANCE)
    return seconds


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    network = QUICK if options.quick else BOOK
    configs = [dataclasses.replace(network, **scheme) for scheme in SCHEMES.values()]  # type: ignore[arg-type]
    # Ours run first, so that the process's peak memory is theirs.
    timings = [ours(jax.random.key(options.seed), config) for config in configs]
    rows = []
    for name, config, (timing, peak) in zip(SCHEMES, configs, timings, strict=True):
        theirs = baseline_seconds(options.seed, config, timing.result)
        times = [timing.seconds, theirs, theirs / timing.seconds, timing.compile_seconds]
        rows.append([name, *times, peak])
    header = ["combiner", "ours (s)", "NumPy (s)", "ratio", "compile (s)", "our process (MB)"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
