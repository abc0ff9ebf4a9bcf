"""`beamform` against WMMSE and the proved optimum, on Rayleigh channels with a noise of 1."""

import functools
from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

# A sum rate misses the optimum if it is short of the proved bound by this share.
MISS = 1e-4
# WMMSE is timed twice: it stops early or late, once a step adds less than one of these, in nats.
LAST_GAINS = 1e-4, 1e-8
GAP, MAX_SECONDS = 1e-3, 10


def channels_of(seed: int, drops: int, users: int, antennas: int) -> np.ndarray:
    parts = np.random.default_rng(seed).normal(size=(2, drops, users, antennas))
    return (parts[0] + 1j * parts[1]) / 2**0.5


def against_wmmse(channels: np.ndarray, snr_db: float, *, proved: bool) -> list[Any]:
    power, (drops, users, antennas) = 10 ** (snr_db / 10), channels.shape
    beamform = jax.vmap(functools.partial(jsr.beamform, noise=1, total_power=power))
    timing = harness.compiled_time(beamform, channels)
    harness.require_agreement(timing.result.status, jsr.Status.CONVERGED, 0)
    harness.require_agreement(np.linalg.norm(timing.result.beams, axis=(1, 2)) ** 2, power, 1e-9)
    ours = baselines.downlink_rates(channels, timing.result.beams).sum(axis=1)
    runs = (functools.partial(baselines.downlink_wmmse, channels, power, x) for x in LAST_GAINS)
    (_, early), (beams, late) = map(harness.best_time, runs)
    short = 100 * (1 - baselines.downlink_rates(channels, beams).sum(axis=1) / ours)
    misses: Any = "-"
    if proved:
        problems = jsr.models.dual_uplink(channels, 1, total_power=power)
        bounds = jsr.certify(problems, 0, relative_tolerance=MISS / 10).upper_bound
        misses = np.sum(ours < (1 - MISS) * bounds)
    row = [users, antennas, snr_db, drops, misses, np.sum(short < -1e-9), np.sum(short > 0.1)]
    times = [1e6 * timing.seconds / drops, early / timing.seconds, late / timing.seconds]
    return [*row, short.max(), *times, timing.compile_seconds]


def proofs(channels: np.ndarray, snr_db: float) -> list[Any]:
    uplinks = [jsr.models.dual_uplink(x, 1, total_power=10 ** (snr_db / 10)) for x in channels]
    found, seconds = harness.certified(uplinks, MAX_SECONDS, relative_tolerance=GAP)
    closed = f"{sum(one.certified for one in found)} of {len(found)}"
    row = [channels.shape[1], snr_db, closed, int(np.median([one.boxes for one in found]))]
    return [*row, np.median(seconds), max(seconds), 100 * max(one.relative_gap for one in found)]


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    draw = functools.partial(channels_of, options.seed)
    sizes = [(8, 3, 3)] if options.quick else [(200, 4, 4), (20, 16, 8), (20, 16, 64)]
    snrs = [10] if options.quick else [10, 20]
    header = ["users", "antennas", "SNR (dB)", "drops", "misses", "WMMSE ahead", "0.1 % behind"]
    header += ["at worst (%)", "ours (µs)", "ratio, early", "ratio, late", "compile (s)"]
    rows = [against_wmmse(draw(*x), snr, proved=x[1] <= 4) for x in sizes for snr in snrs]
    harness.print_table(header, rows)

    sizes = [(2, 3, 3)] if options.quick else [(20, 4, 4), (20, 6, 6), (4, 8, 8)]
    header = ["users", "SNR (dB)", "proved to 0.1 %", "cones", "median (s)", "longest (s)"]
    rows = [proofs(draw(*size), snr) for size in sizes for snr in snrs]
    harness.print_table([*header, "widest gap (%)"], rows)


if __name__ == "__main__":
    main()
