"""The user's function, traced once. The fingerprint and the computation both come from that."""

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

# JAX keeps the trace of every function given to jit, scan, cond and the like, whatever has since
# become of the values that it reads. A context is part of the key of all those caches, so a new
# value passes them by, without throwing away what the user has compiled.
_TRACE_CONTEXT = jax.make_user_context()
_TRACE_NUMBERS = itertools.count()
# JAX leaves larger arrays out of a lowered program. All threads share the option, hence the lock.
_EMBEDDING_LIMIT = "jax_embedded_constants_max_bytes"
_EMBEDDING_LOCK = threading.Lock()


class Program(NamedTuple):
    """A function of a drop, as it was at one moment.

    Attributes:
        evaluate: from a drop's index to its results, without calling the user's Python again.
        results: the shape and dtype of each result for one drop, by name, in the order of leaves.
        structure: the pytree that the results form.
    """

    evaluate: Callable[[Array], list[Array]]
    results: dict[str, jax.ShapeDtypeStruct]
    structure: Any


def trace(function: Callable[[Array], Any], seed: int) -> Program:
    """Calls `function` once, as it is now."""
    if not callable(function):
        raise TypeError(f"a sweep needs a function of a key, not a {type(function).__name__}")
    if not jax.config.read("jax_enable_x64"):
        # JAX then rounds a 64-bit NumPy array to a copy, which it reuses in any context, even once
        # the array has changed, for as long as some cached trace holds that copy.
        jax.clear_caches()

    # The key is made within the program, so the fingerprint covers the settings that change it.
    def drop(index: Array) -> Any:
        return function(jax.random.fold_in(jax.random.key(seed), index))

    with _TRACE_CONTEXT(next(_TRACE_NUMBERS)):
        jaxpr, shapes = jax.make_jaxpr(drop, return_shape=True)(np.uint32(0))
    leaves, structure = jax.tree.flatten_with_path(shapes)
    if not leaves:
        raise ValueError("the function returns no arrays")
    results = dict(zip(_names([path for path, _ in leaves]), jax.tree.leaves(shapes), strict=True))
    for name, result in results.items():
        if not isinstance(result.dtype, np.dtype):
            raise TypeError(
                f"the result {name!r} has the type {result.dtype}, which NumPy cannot hold: "
                "return jax.random.key_data(key) in place of a key"
            )
    return Program(jaxpr_as_fun(jaxpr), results, structure)


def lower(function: Callable[[Array], Any], **options: Any) -> jax.stages.Lowered:
    """Lowers a function of an index, with a copy of each array that it reads, which may change."""
    with _EMBEDDING_LOCK, contextlib.ExitStack() as restore:
        if (limit := getattr(jax.config, _EMBEDDING_LIMIT, None)) is not None:
            restore.callback(jax.config.update, _EMBEDDING_LIMIT, limit)
            jax.config.update(_EMBEDDING_LIMIT, sys.maxsize)
        return jax.jit(function, **options).lower(np.uint32(0))


def _names(paths: Sequence[Any]) -> list[str]:
    """Joins each path with dots. Of `{"a": {"b": x}, "a.b": y}`, y is named `a.b#2`."""
    names: dict[str, None] = {}
    for path in paths:
        name = plain = jax.tree_util.keystr(path, simple=True, separator=".") or "result"
        repeats = itertools.count(2)
        while name in names:
            name = f"{plain}#{next(repeats)}"
        names[name] = None
    return list(names)
