"""What every format is opened as: named variables that are read only when asked for."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxsumrate.files import limits

BARE = "the matrix"
NUMBERS, TEXT = "numbers", "text"
TOO_DEEP, UNREADABLE, LONG_CELL = "nested too deeply", "unreadable", "long cell"
# A value that a library must load to tell what it is. Its `read` gives a Variable or a Tree, and
# the guard asks for that apart from the rest, so that a failure costs no other variable.
CLOSED = "closed"
_ABOVE_LIMITS = {
    TOO_DEEP: limits.TOO_DEEP,
    LONG_CELL: f"its cells are above the limit of {limits.MAX_PARTS}",
}
_ADVICE = {
    "string": "convert it with cellstr",
    "categorical": "convert it with cellstr",
    "table": "convert it with table2array",
    "cell": "a cell array must be one row or column, of names or of matrices of one size",
    "struct array": "gather the field that is needed in a cell array, as in {drops.G}",
    "pickled objects": "pickles are never loaded, so save each array under its own name",
    "pickled object": "it is most likely None, or else a dict, and pickles are never loaded: "
    "leave out a value that is None, and save each array under its own name",
    "pandas table": "save it with to_csv",
    "external link": "values in other files are never read",
    "external storage": "values in other files are never read",
}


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
    """A file's variables.

    Attributes:
        variables: by their names, with dots before the fields of structs.
        is_workspace: whether some may have nothing to do with the problem.
        not_matrices: those that are known to be something other than the matrix.
        prefix: what was taken off every name, such as "net." if the file is that one struct.
        cautions: doubts about the whole file.
        is_workbook: whether the variables are sheets, whose shapes are not known.
    """

    variables: dict[str, Variable]
    is_workspace: bool = False
    not_matrices: Sequence[str] = ()
    prefix: str = ""
    cautions: Sequence[str] = ()
    is_workbook: bool = False


# A struct's fields, or a whole file's variables, before they get dotted names.
Tree = dict[str, "Variable | Tree"]


def known(value: Any) -> Variable:
    """A value that has been read already."""
    is_text = isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")
    return Variable(getattr(value, "shape", ()), lambda: value, TEXT if is_text else NUMBERS)


def refused(error: ValueError, kind: str, shape: tuple[int, ...]) -> Variable:
    """A value that is listed, and refused only if it is needed."""

    def refuse() -> NoReturn:
        raise error

    return Variable(shape, refuse, kind)


def undecoded(kind: str, shape: tuple[int, ...] = ()) -> Variable:
    """A value of a class that cannot be read."""
    advice = _ADVICE.get(kind, "save it as a plain array")
    cause = _ABOVE_LIMITS.get(kind, f"its class is {kind!r}, which cannot be read: {advice}")
    return refused(ValueError(cause), kind, shape)


def cause_of(error: Exception) -> str:
    """Any failure of a reader, on one line."""
    if isinstance(error, MemoryError):
        return "it needs more memory than is free, or than the limit on memory allows"
    return " ".join(str(error).split()) or type(error).__name__


def flatten(tree: Tree) -> dict[str, Variable]:
    """Gives the fields of structs, groups and objects dotted names."""
    variables: dict[str, Variable] = {}

    def add(prefix: str, fields: Tree) -> None:
        for field, value in fields.items():
            name = prefix + field
            if isinstance(value, dict):
                add(f"{name}.", value)
            elif variables.setdefault(name, value) is not value:
                raise ValueError(f"the name {name!r} appears more than once")

    add("", tree)
    return variables


def decode_name(data: Any) -> str:
    """Text that a binary file holds with no word of its encoding, unless a library decoded it."""
    try:
        return data.decode() if isinstance(data, bytes) else str(data)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def decode_names(array: np.ndarray) -> np.ndarray:
    """An array of such texts."""
    return np.array([*map(decode_name, array.flat)], str).reshape(array.shape)
