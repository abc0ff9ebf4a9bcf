"""The loop over the chunks."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxsumrate import checks
from jaxsumrate.sweeps.checkpoints import Checkpoints, Plan
from jaxsumrate.sweeps.devices import ChunkFunction, chunk_function, on_first_process
from jaxsumrate.sweeps.fingerprint import fingerprint
from jaxsumrate.sweeps.program import trace

# `fold_in` takes 32 bits.
MAX_DROPS = 2**32


def sweep(function: Callable[[Array], Any], drops: int, **options: Any) -> Any:
    """Runs `function(key)` for each drop, and returns its results stacked, as NumPy arrays.

    Drop i gets the key `fold_in(key(seed), i)`, whatever the chunks and devices. Every device is
    used; after `jax.distributed.initialize`, every process must make the same call, and each gets
    all the results. Memory beyond the results is flat; `chunks` does not even keep those.

    Args:
        function: a pure JAX function from a PRNG key to a pytree of arrays. Each call of `sweep`
            traces and compiles it once, with the values that it reads at that moment.
        drops: how many.
        **options: those of `chunks`.

    Example:
        The mean sum rate of two Rayleigh links at full power, whose exact value is 0.807 nats:

        >>> def full_power(key):
        ...     return jsr.sum_rate(jsr.networks.gaussian_channel(key, users=2), [1, 1])
        >>> sum_rates = jsr.sweep(full_power, drops=10_000)
        >>> print(sum_rates.shape, sum_rates.mean().round(1))
        (10000,) 0.8
    """
    stacked, done = None, 0
    for chunk in chunks(function, drops, **options):
        leaves, structure = jax.tree.flatten(chunk)
        stacked = stacked or [np.empty((drops, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for whole, leaf in zip(stacked, leaves, strict=True):
            whole[done : done + len(leaf)] = leaf
        done += len(leaves[0])
    return jax.tree.unflatten(structure, stacked or [])


def chunks(
    function: Callable[[Array], Any],
    drops: int,
    *,
    seed: int = 0,
    chunk_size: int = 1024,
    batch_size: int = 64,
    out: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    recheck: int | None = None,
) -> Iterator[Any]:
    """Yields the results of `sweep` one chunk at a time.

    The function is traced by this call. The rest waits until the first chunk is asked for.

    Args:
        function: as for `sweep`.
        drops: how many.
        seed: of the drops' keys.
        chunk_size: drops between two saves, or two updates of the progress bar.
        batch_size: drops that one device runs at once under `vmap`. Use 1 for large drops.
        out: a folder for the finished chunks, from which the same call resumes. A folder made
            with another function, seed, number of drops, chunk size or `settings` is refused.
        settings: anything else to record there, as JSON.
        recheck: how many stored drops are computed again and compared before a folder is resumed,
            rounded up to whole chunks, and to at least two. `drops` compares them all. The default
            is two chunks, but 4096 drops after an upgrade or if the function has a callback.

    Example:
        >>> parts = jsr.sweeps.chunks(jax.random.normal, drops=250, chunk_size=100, out="study")
        >>> print([len(part) for part in parts])
        [100, 100, 50]
    """
    for name, count in {"drops": drops, "chunk_size": chunk_size, "batch_size": batch_size}.items():
        checks.require_count(name, count)
    if recheck is not None:
        checks.require_count("recheck", recheck)
    if drops > MAX_DROPS:
        raise ValueError(f"drops is {drops}, but one seed has only {MAX_DROPS}")
    plan = Plan(seed, int(drops), int(min(chunk_size, drops)), settings)
    store = None
    # A sweep has a mesh of its own, with which the caller's would clash.
    with jax.set_mesh(None):
        program = trace(function, seed)
        compute = chunk_function(program, plan.chunk_size, batch_size)
        if out is not None:
            store = Checkpoints(Path(out).absolute(), plan, program.results, fingerprint(program))

    def generate() -> Iterator[Any]:
        fetch = _resumable(compute, store, recheck) if store else compute
        quiet = None if jax.process_index() == 0 else True
        with tqdm(total=drops, unit=" drops", disable=quiet, delay=0.5) as bar:
            for index in range(plan.chunk_count):
                count = len(plan.drops_of(index))
                yield program.structure.unflatten([array[:count] for array in fetch(index)])
                bar.update(count)

    return generate()


def _resumable(compute: ChunkFunction, store: Checkpoints, recheck: int | None) -> ChunkFunction:
    """Process 0 owns the folder, and passes on what it finds, so no shared disk is needed."""
    for index in on_first_process(store.open, recheck):
        on_first_process(store.confirm, index, compute(index))

    def fetch(index: int) -> list[np.ndarray]:
        arrays = on_first_process(store.load, index)
        if arrays is None:
            arrays = compute(index)
            on_first_process(store.save, index, arrays)
        return arrays

    return fetch
