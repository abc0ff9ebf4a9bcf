"""Timing, memory and test networks for the benchmarks."""

import argparse
import math
import os
import resource
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsumrate as jsr
from jaxsumrate.certificates import compiling
from jaxsumrate.linalg import map_batch


class Timing(NamedTuple):
    """A compiled function's result, its compile and steady time, and XLA's memory for it."""

    result: Any
    compile_seconds: float
    seconds: float
    megabytes: float

    def overheads(self) -> list[str]:
        return [f"{self.compile_seconds:.1f}", f"{self.megabytes:.1f}"]


OVERHEADS = ["compile (s)", "memory (MB)"]


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--quick", action="store_true", help="a small run, to try the script")
    return flags


def start(flags: argparse.ArgumentParser) -> argparse.Namespace:
    options = flags.parse_args()
    jax.config.update("jax_enable_x64", True)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jax.config.update("jax_num_cpu_devices", cores or 1)
    print(f"\n{flags.description}\njax {jax.__version__}, cores: {cores}\n")
    return options


def network(users: int) -> jsr.networks.CelllessConfig:
    """The paper's network, grown at its density of users and of access points."""
    points, side = round(4 * users / 3), 100 * (users / 3) ** 0.5
    return jsr.networks.CelllessConfig(users=users, access_points=points, side_m=side)


def drops(seed: int, users: int, count: int) -> jsr.Problem:
    keys = jax.random.split(jax.random.key(seed), count)
    return jax.lax.map(lambda key: jsr.networks.cellless(key, network(users)), keys)


def d2d(links: int, side_m: float | None = None) -> Callable[[jax.Array], jsr.Problem]:
    """By default at the usual density, of 50 links to a square kilometre."""
    config = jsr.networks.D2DConfig(users=links, side_m=side_m or 1000 * (links / 50) ** 0.5)
    return lambda key: jsr.networks.d2d(key, config)


def unstack(problems: jsr.Problem) -> list[jsr.Problem]:
    """Each drop by itself, as NumPy arrays."""
    return [jsr.Problem(*fields) for fields in zip(*jax.device_get(problems), strict=True)]


def best_time(function: Callable[[], Any], repeats: int = 3) -> tuple[Any, float]:
    """The result, and the least of several wall-clock times. Both sides are timed this way."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return result, min(times)


def certified(
    problems: Sequence[Any], max_seconds: float, **keywords: Any
) -> tuple[list[jsr.Certificate], list[float]]:
    """Each problem's certificate, and the seconds that it took, compiling aside."""
    found, seconds = [], []
    for problem in problems:
        with compiling.stopwatch(time.monotonic) as clock:
            began = clock()
            found.append(jsr.certify(problem, max_seconds=max_seconds, **keywords))
            seconds.append(clock() - began)
    return found, seconds


def compiled_time(function: Callable[..., Any], *arguments: Any, repeats: int = 5) -> Timing:
    compiled, compiling = best_time(lambda: jax.jit(function).lower(*arguments).compile(), 1)
    result, seconds = best_time(lambda: compiled(*arguments), repeats)
    memory = compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return Timing(jax.device_get(result), compiling, seconds, size / 1e6)


def batch_time(function: Callable[[Any], Any], batch: Any, users: int) -> tuple[Timing, float]:
    """Times `function` over a batch: on one device, and then in seconds, sharded over all cores.

    The first is the one to hold against NumPy, which also takes the drops one after another.
    """

    def mapped(part: Any) -> Any:
        return map_batch(function, part, users)

    devices = jax.devices()[: math.gcd(len(jax.tree.leaves(batch)[0]), jax.device_count())]
    split = NamedSharding(Mesh(np.array(devices), ("drops",)), PartitionSpec("drops"))
    specs: Any = {"in_specs": split.spec, "out_specs": split.spec}
    sharded = jax.shard_map(mapped, mesh=split.mesh, check_vma=False, **specs)
    one_device = compiled_time(mapped, batch)
    return one_device, compiled_time(sharded, jax.device_put(batch, split)).seconds


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def require_agreement(ours: Any, theirs: Any, tolerance: float) -> None:
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, err_msg="the two sides disagree")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Prints Markdown, ready for the manual."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |")
    print(f"\npeak memory of the process: {peak_megabytes():.0f} MB")


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
