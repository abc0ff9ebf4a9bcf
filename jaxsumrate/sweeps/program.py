"""The user's function, traced once. The fingerprint and the computation both come from that."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxpr_as_fun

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

    jaxpr: Any
    results: dict[str, jax.ShapeDtypeStruct]
    structure: Any

    def evaluate(self, key: Array) -> list[Array]:
        """The results for one drop, without calling the user's Python again."""
        return jaxpr_as_fun(self.jaxpr)(key)

    def constants(self) -> Iterator[Any]:
        """Every value that the function closed over, at any depth."""
        for jaxpr in _nested(self.jaxpr):
            yield from getattr(jaxpr, "consts", ())
            yield from (literal.val for literal in _literals(jaxpr))


def abstract_key() -> jax.ShapeDtypeStruct:
    """The type of a drop's key."""
    return jax.eval_shape(lambda: jax.random.key(0))


def trace(function: Callable[[Array], Any]) -> Program:
    """Calls `function` once, as it is now."""
    if not callable(function):
        raise TypeError(f"a sweep needs a function of a key, not a {type(function).__name__}")
    if not jax.config.read("jax_enable_x64"):
        # JAX then rounds a 64-bit NumPy array to a copy, which it reuses in any context, even once
        # the array has changed, for as long as some cached trace holds that copy.
        jax.clear_caches()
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
    _copy_constants(jaxpr)
    return Program(jaxpr, results, structure)


def _copy_constants(outermost: Any) -> None:
    """A trace only refers to the NumPy arrays that it read, which the caller may yet change."""
    # By identity, so that an array which is used twice is held once. Keeping the original beside
    # its copy stops another object from taking its id.
    copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def copied(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if id(value) not in copies:
            copy = value.copy()
            copies[id(value)] = copies[id(copy)] = value, copy
        return copies[id(value)][1]

    for jaxpr in _nested(outermost):
        if isinstance(constants := getattr(jaxpr, "consts", None), list):
            constants[:] = map(copied, constants)
        for literal in _literals(jaxpr):
            literal.val = copied(literal.val)


def _nested(jaxpr: Any) -> Iterator[Any]:
    """The jaxpr, and the bodies of its calls, loops and branches."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from _nested(inner)


def _literals(jaxpr: Any) -> Iterator[Literal]:
    outputs = getattr(jaxpr, "jaxpr", jaxpr).outvars
    operands = itertools.chain(outputs, *(equation.invars for equation in jaxpr.eqns))
    return (operand for operand in operands if isinstance(operand, Literal))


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
