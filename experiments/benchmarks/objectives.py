"""Energy efficiency, the product of the SINRs and time sharing: how good, and how quick."""

import functools
import time
from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr
from jaxsumrate.certificates import compiling

# An efficiency misses another if it is short by this share.
MISS, STARTS = 1e-4, 20
# The channels of the published global solver's benchmark have these powers.
NOISE, P_MAX = 0.01, 1.0


def channel(rng: np.random.Generator, users: int, **limits: Any) -> Any:
    gains = rng.exponential(size=(users, users))
    return jax.device_get(jsr.from_gains(gains, NOISE, p_max=P_MAX, **limits))


def efficiencies(rng: np.random.Generator, users: int, count: int) -> list[Any]:
    """With weights, a total power, and minimum rates for a third of the users."""
    shortfalls, below = [], 0
    for _ in range(count):
        problem = channel(
            rng, users, weights=rng.uniform(0.5, 2, users), total_power=rng.uniform(0.1, 2)
        )
        costs = 10 ** rng.uniform(-1.5, 0.5), rng.uniform(1, 5, users)
        powers = np.asarray(problem.within_limits(rng.random(users) ** 4))
        least = np.log1p(jsr.sinr(problem, powers)) * (rng.random(users) < 1 / 3)
        starts = [powers, *rng.random((STARTS - 1, users)) ** 4]
        best = max(baselines.efficiency_by_slsqp(problem, *costs, least, x) for x in starts)
        found = jsr.max_efficiency(problem, *costs, min_rates=least)
        shortfalls.append(1 - found.sum_rate / (costs[0] + costs[1] @ found.powers) / best)
        proof = jsr.certify_efficiency(problem, *costs, min_rates=least, max_seconds=1)
        below += proof.upper_bound < best
    short = np.array(shortfalls)
    return [users, count, np.sum(short > MISS), np.sum(short < -MISS), 100 * short.max(), below]


def timed(call: Any) -> tuple[Any, float, float]:
    """The result, and the seconds without compiling and with it."""
    with compiling.stopwatch(time.monotonic) as clock:
        began, wall = clock(), time.monotonic()
        found = jax.block_until_ready(call())
        return found, clock() - began, time.monotonic() - wall


def times(name: str, calls: list[Any], gap: Any) -> list[Any]:
    found, seconds, waits = zip(*map(timed, calls), strict=True)
    return [name, len(calls), np.median(seconds), max(seconds), max(waits), max(map(gap, found))]


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    rng, keys = (
        np.random.default_rng(options.seed),
        jax.random.split(jax.random.key(options.seed), 3),
    )
    sizes = [(3, 3)] if options.quick else [(4, 100), (8, 100)]
    header = ["users", "problems", "misses", "ahead", "worst (%)", "bounds below SLSQP"]
    harness.print_table(header, [efficiencies(rng, *size) for size in sizes])
    if options.quick:
        return

    calls: list[Any]
    rows, call = [], functools.partial
    for users in (10, 20):
        prove = call(
            jsr.certify_efficiency, static_power=1, inefficiency=5, relative_tolerance=0.01
        )
        calls = [call(prove, channel(rng, users)) for _ in range(20)]
        rows.append(
            times(f"certify_efficiency, {users} users", calls, lambda x: 100 * (x[2] / x[1] - 1))
        )
    calls = [call(jsr.max_product, harness.d2d(160)(key)) for key in keys]
    rows.append(times("max_product, 160 links", calls, lambda x: x.status_name))
    for name, levels in {"any powers": None, "on or off": [0, 1]}.items():
        calls = [call(jsr.time_share, harness.d2d(50)(key), alpha=1, levels=levels) for key in keys]
        # The share by which all 50 rates would have to rise to reach the bound.
        rows.append(
            times(f"time_share, {name}", calls, lambda x: 100 * np.expm1((x[4] - x[3]) / 50))
        )
    header = ["call", "drops", "median (s)", "longest (s)", "with compiling (s)", "widest gap (%)"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
