"""The user's function, traced once. The fingerprint and the computation both come from that."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

# JAX keeps the trace of every function given to jit, scan, cond and the like, whatever has since
# become of the values that it reads. A context is part of the key of all those caches, so a new
# value passes them by, without throwing away what the user has compiled.
_TRACE_CONTEXT = jax.make_user_context()
_TRACE_NUMBERS = itertools.count()


class Program(NamedTuple):
    """A function from a key to arrays, as it was at one moment.

    Attributes:
        jaxpr: its operations, and the values that it closed over.
        results: the shape and dtype of each result for one drop, by name, in the order of leaves.
        structure: the pytree that the results form.
    """

    jaxpr: ClosedJaxpr
    results: dict[str, jax.ShapeDtypeStruct]
    structure: Any

    def evaluate(self, key: Array) -> list[Array]:
        """The results for one drop, without calling the user's Python again."""
        return jaxpr_as_fun(self.jaxpr)(key)


def abstract_key() -> jax.ShapeDtypeStruct:
    """The type of a drop's key."""
    return jax.eval_shape(lambda: jax.random.key(0))


def trace(function: Callable[[Array], Any]) -> Program:
    """Calls `function` once, as it is now."""
    if not callable(function):
        raise TypeError(f"a sweep needs a function of a key, not a {type(function).__name__}")
    with _TRACE_CONTEXT(next(_TRACE_NUMBERS)):
        # The lambda spares the function from having to be hashable.
        jaxpr, shapes = jax.make_jaxpr(lambda key: function(key), return_shape=True)(abstract_key())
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
    return Program(jaxpr, results, structure)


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
