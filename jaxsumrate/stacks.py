"""What problems and results have in common: the drops of a stack, and how they print."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

# Of an array with more values, only the shape and the range are printed.
MOST_VALUES = 10
# What reading a leaf raises if it is traced or deleted, or if a tree map has replaced it.
_UNREADABLE = (AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def drop(stack: Any, axes: tuple[int, ...], index: Any) -> Any:
    """One drop of a tree whose leaves begin with `axes`, counted through them all."""
    drops, traced = math.prod(axes), isinstance(index, jax.core.Tracer)
    # JAX would silently give the last drop for any index beyond it.
    if not traced and not -drops <= index < drops:
        raise IndexError(f"there is no drop {index}: the drops are 0 to {drops - 1}")
    if any(np.shape(leaf)[: len(axes)] != axes for leaf in jax.tree.leaves(stack)):
        raise ValueError(f"every field of this stack must begin with the axes {axes} of its drops")
    place = (jax.numpy if traced else np).unravel_index(index % drops, axes)
    return jax.tree.map(lambda leaf: leaf[place], stack) if axes else stack


def printed(record: Any, summary: Callable[[Any], Sequence[str]] = lambda _: ()) -> str:
    """A named tuple's size and summary. Where its leaves allow no summary, each of its fields."""
    heading, lines = type(record).__name__, list[str]()
    with contextlib.suppress(*_UNREADABLE), np.errstate(all="ignore"):
        users = jax.tree.leaves(record)[0].shape[-1]
        drops = (core := getattr(record, "solution", record)).drops
        heading += ": " + f"{drops} drops of " * (drops != 1) + f"{users} user{'s' * (users != 1)}"
        heading += "".join(f" on {n} carrier{'s' * (n != 1)}" for n in _carriers(core))
        lines += summary(record)
    lines = lines or [f"{name}: {brief(value)}" for name, value in record._asdict().items()]
    return "\n".join([heading, *lines]).replace("\n", "\n  ")


def brief(value: Any, digits: int = 4) -> str:
    """An array on one line; anything else as Python prints it."""
    with contextlib.suppress(*_UNREADABLE):
        array = np.asarray(value, value.dtype)
        number = f"{{:.{digits}g}}".format
        if array.size > MOST_VALUES:
            return f"shape {array.shape}, from {number(array.min())} to {number(array.max())}"
        return " ".join(np.array2string(array, formatter={"float_kind": number}).split())
    return repr(value)


def _carriers(record: Any) -> tuple[int, ...]:
    """The axis between a solution's or a problem's drops and its users, if it has one."""
    if hasattr(record, "sum_rate"):
        return record.powers.shape[record.sum_rate.ndim : -1]
    return record.noise.shape[record.weights.ndim - 1 : -1] if hasattr(record, "noise") else ()
