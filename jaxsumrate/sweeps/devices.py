"""Spreading a chunk over the devices, and sharing what process 0 finds with the others."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsumrate.sweeps.program import Program, lower

Answer = TypeVar("Answer")
ChunkFunction = Callable[[int], list[np.ndarray]]


def chunk_function(program: Program, chunk_size: int, batch_size: int) -> ChunkFunction:
    """From a chunk's index to its results. Each device has an equal share, in whole batches."""
    mesh = Mesh(np.array(jax.devices()), ("drops",))
    share = -(-chunk_size // mesh.size)
    batches = -(-share // batch_size)
    width = -(-share // batches)
    offsets = functools.partial(jnp.arange, mesh.size * batches * width, dtype=jnp.uint32)

    def evaluate(indices: Array) -> list[Array]:
        if width == 1:
            return lax.map(program.evaluate, indices)
        # lax.map's own batch_size fails on an empty result, such as a problem with no budgets.
        results = lax.map(jax.vmap(program.evaluate), indices.reshape(-1, width))
        return [result.reshape(len(indices), *result.shape[2:]) for result in results]

    split = PartitionSpec("drops")
    sharded = jax.shard_map(evaluate, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    run = sharded if mesh.size > 1 else evaluate
    placement = NamedSharding(mesh, split)
    # Lowered now, with the values and settings of the trace. A refusal may spare compiling it.
    try:
        lowered = lower(lambda first: run(first + offsets()), out_shardings=placement)
    except NotImplementedError as error:
        if "`Explicit` axes" in str(error):
            error.add_note("In a sweep, read that array through NumPy: array = np.asarray(array)")
        raise
    if width > 1 and "stablehlo.rng_bit_generator" in lowered.as_text():
        # Under vmap, the rbg generators draw for a whole batch from its first key.
        return chunk_function(program, chunk_size, batch_size=1)
    compiled = functools.cache(lowered.compile)

    def compute(index: int) -> list[np.ndarray]:
        results = compiled()(np.uint32(index * chunk_size))
        if jax.process_count() > 1:
            # One gather at a time: in JAX 0.12 several in one program can wait on each other for
            # ever, if one process compiled it and another took it from the compilation cache.
            with jax.set_mesh(None):
                results = multihost_utils.process_allgather(results, tiled=True)
        return [result[:chunk_size] for result in jax.device_get(results)]

    return compute


def on_first_process(action: Callable[..., Answer], *arguments: Any) -> Answer:
    """Runs `action` on process 0 alone. Every process gets its answer, or raises if it failed."""
    if jax.process_count() == 1:
        return action(*arguments)
    answer = None
    if jax.process_index() == 0:
        try:
            answer = action(*arguments)
        except Exception as error:
            _broadcast((None, repr(error)))  # or the others would wait for ever
            raise
    shared, failure = _broadcast((answer, None))
    if failure:
        raise ValueError(f"process 0 cannot use the sweep's folder: {failure}")
    return shared


def _broadcast(value: Any) -> Any:
    """Process 0's value. It travels as bytes, because a broadcast is a sum that changes dtypes."""
    content = np.frombuffer(pickle.dumps(value), np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.uint32(len(content))))
    shared = multihost_utils.broadcast_one_to_all(np.resize(content, size))
    return pickle.loads(np.asarray(shared, np.uint8).tobytes())
