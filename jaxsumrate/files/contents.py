"""What every format is opened as: named variables that are read only when asked for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate.files import limits

BARE = "the matrix"
NUMBERS, TEXT = "numbers", "text"


class Variable(NamedTuple):
    """One of a file's values.

    Attributes:
        shape: in the order in which `read` gives the axes; () for a scalar, or if not yet known.
        read: gives an array, text, a list, a Table or a Sheet, or raises a ValueError.
        kind: NUMBERS, TEXT, or the file's own word for a class that cannot be decoded.
        drop_axis: where the drops lie, if the format tells, as for a cell array of matrices.
    """

    shape: tuple[int, ...]
    read: Callable[[], Any]
    kind: str = NUMBERS
    drop_axis: int | None = None


class Contents(NamedTuple):
    """A file's variables. A workspace may hold some that have nothing to do with the problem."""

    variables: dict[str, Variable]
    is_workspace: bool = False
    not_matrices: frozenset[str] = frozenset()


def known(value: Any) -> Variable:
    """A value that has been read already."""
    is_text = isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")
    return Variable(getattr(value, "shape", ()), lambda: value, TEXT if is_text else NUMBERS)


def flatten(name: str, value: Any, depth: int = 0) -> dict[str, Variable]:
    """Nested objects and structs become dotted names."""
    limits.require_shallow(depth)
    if not isinstance(value, dict) or name == "settings":
        # JSON's null stands for a value that is not set.
        return {} if value is None else {name: known(value)}
    parts = (flatten(f"{name}.{k}" if name else k, inner, depth + 1) for k, inner in value.items())
    return {key: variable for part in parts for key, variable in part.items()}
