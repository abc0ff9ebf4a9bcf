"""Any function of a drop, over any number of drops: chunked, sharded and resumable."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.extend.core import Literal
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxsumrate import checks
from jaxsumrate.files.checkpoints import Checkpoints
from jaxsumrate.version import __version__

MAX_DROPS = 2**32


def sweep(function: Callable[[Array], Any], drops: int, **options: Any) -> Any:
    """Runs `function(key)` for each drop, and returns its results stacked, as NumPy arrays.

    Drop i gets the key `fold_in(key(seed), i)`, whatever the chunks and devices. Every device is
    used; after `jax.distributed.initialize`, every process must make the same call, and each gets
    all the results. Memory beyond the results is flat; `chunks` does not even keep those.

    Args:
        function: a pure JAX function from a PRNG key to a pytree of arrays. It is compiled once.
        drops: how many.
        **options: those of `chunks`.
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
) -> Iterator[Any]:
    """Yields the results of `sweep` one chunk at a time.

    Args:
        function: as for `sweep`.
        drops: how many.
        seed: of the drops' keys.
        chunk_size: drops between two saves, or two updates of the progress bar.
        batch_size: drops that one device runs at once under `vmap`. Use 1 for large drops.
        out: a folder for the finished chunks, from which the same call resumes. A folder made
            with another function, seed, number of drops, chunk size or `settings` is refused.
        settings: anything else to record there, as JSON.
    """
    for name, count in (("drops", drops), ("chunk_size", chunk_size), ("batch_size", batch_size)):
        checks.require_count(name, count)
    if drops > MAX_DROPS:
        raise ValueError(f"drops is {drops}, but one seed has only {MAX_DROPS}")
    chunk_size, compiled = min(chunk_size, drops), jax.jit(function)
    compute = _chunk_function(compiled, seed, chunk_size, batch_size)

    if out is not None:
        manifest = {"seed": seed, "drops": drops, "chunk_size": chunk_size, "settings": settings}
        compute = _resumable(compute, compiled.trace(jax.random.key(seed)), Path(out), manifest)

    quiet = None if jax.process_index() == 0 else True
    with tqdm(total=drops, unit=" drops", disable=quiet, delay=0.5) as bar:
        for index, first in enumerate(range(0, drops, chunk_size)):
            count = min(chunk_size, drops - first)
            yield _leading(compute(index), count)
            bar.update(count)


def _chunk_function(
    function: Callable[[Array], Any], seed: int, chunk_size: int, batch_size: int
) -> Callable[[int], Any]:
    """Spreads a chunk evenly over all devices, padded to whole batches."""
    mesh = Mesh(np.array(jax.devices()), ("drops",))
    share = -(-chunk_size // mesh.size)
    batches = -(-share // batch_size)
    width = -(-share // batches)

    def on_device(first: Array) -> Any:
        offset = first + lax.axis_index("drops").astype(jnp.uint32) * (batches * width)
        indices = offset + jnp.arange(batches * width, dtype=jnp.uint32)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), indices)
        if width == 1:
            return lax.map(function, keys)
        # lax.map's own batch_size fails on an empty result, such as a problem with no budgets.
        results = lax.map(jax.vmap(function), keys.reshape(batches, width))
        return jax.tree.map(lambda leaf: leaf.reshape(len(keys), *leaf.shape[2:]), results)

    everywhere, split = PartitionSpec(), PartitionSpec("drops")
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=everywhere, out_specs=split, check_vma=False
    )
    # Only other processes' shares need gathering; local ones can be read where they are.
    placement = NamedSharding(mesh, everywhere if jax.process_count() > 1 else split)
    run = jax.jit(sharded, out_shardings=placement)

    def compute(index: int) -> Any:
        results = jax.device_get(run(np.uint32(index * chunk_size)))
        if not jax.tree.leaves(results):
            raise ValueError("the function returns no arrays")
        return _leading(results, chunk_size)

    return compute


def _resumable(
    compute: Callable[[int], Any], traced: jax.stages.Traced, out: Path, settings: dict[str, Any]
) -> Callable[[int], Any]:
    """Process 0 owns the folder, and passes on what it finds, so no shared disk is needed."""
    shapes, structure = jax.tree.flatten_with_path(traced.out_info)
    blank = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "result": np.zeros(
            (settings["chunk_size"], *leaf.shape), leaf.dtype
        )
        for path, leaf in shapes
    }
    program = _fingerprint(traced)
    versions = f"jaxsumrate {__version__}, jax {jax.__version__}, {jax.default_backend()}"
    store = Checkpoints(out, blank) if jax.process_index() == 0 else None

    def on_first_process(action: Callable[[Checkpoints], bool]) -> bool:
        """Runs `action` there; every process learns its answer, or that it failed."""
        try:
            answer = action(store) if store else False
        except (OSError, ValueError):
            _from_first_process(np.int32(-1))
            raise
        shared = int(_from_first_process(np.int32(answer)))
        if shared < 0:
            raise ValueError(f"process 0 cannot use {out}")
        return bool(shared)

    if not on_first_process(lambda store: store.open(settings, program, versions)):
        first = jax.tree.leaves(compute(0))
        on_first_process(lambda store: store.require_same(0, first))

    def resumed(index: int) -> Any:
        stored = store.load(index) if store else None
        if _from_first_process(np.int32(stored is not None)):
            return jax.tree.unflatten(
                structure, _from_first_process(stored or list(blank.values()))
            )
        results = compute(index)
        on_first_process(lambda store: store.save(index, jax.tree.leaves(results)))
        return results

    return resumed


def _fingerprint(traced: jax.stages.Traced) -> str:
    """Stands for the program, less its name, and for every value that it closes over."""
    digest = hashlib.sha256(traced.lower().as_text().partition("\n")[2].encode())
    # Newer JAX leaves large constants out of the text.
    for constant in _constants(traced.jaxpr):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "eqns", ()):
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from _constants(inner)


def _leading(results: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:count], results)


def _from_first_process(values: Any) -> Any:
    if jax.process_count() == 1:
        return values
    shared = multihost_utils.broadcast_one_to_all(values)
    return jax.tree.map(lambda leaf, like: np.asarray(leaf, like.dtype), shared, values)
