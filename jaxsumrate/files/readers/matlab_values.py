"""Cell arrays, characters and sparse matrices, which MATLAB's and Octave's formats all have."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers import guard
from jaxsumrate.files.readers.contents import NUMBERS, TEXT, Variable, decode_name, undecoded

Shape = tuple[int, ...]
EMPTY = Variable((0, 0), lambda: np.zeros((0, 0)))
NO_TEXT = Variable((0,), lambda: np.zeros(0, str), TEXT)

# A cell array is listed by its first elements: so many, or fewer once they hold so many values.
# The others are checked if it is read, as an unused one must cost little.
_SAMPLED_CELLS, _SAMPLED_VALUES = 16, 1 << 16
_SECONDS_PER_CELL = 1e-4  # ten times what it takes to check and copy one


def cell(shape: Shape, elements: Callable[[], Iterable[Variable]]) -> Variable:
    """A cell array of names is a list of labels, and one of matrices is a stack of drops."""
    count = math.prod(shape)
    if count == 0:
        return EMPTY
    # A grid of cells has no one order, and may be a matrix cut into pieces.
    if count != max(shape):
        return undecoded("cell", shape)
    sample: list[Variable] = []
    for element in elements():
        sample.append(element)
        values = sum(math.prod(seen.shape) for seen in sample)
        if len(sample) == _SAMPLED_CELLS or values > _SAMPLED_VALUES:
            break

    def checked(fits: Callable[[Variable], bool]) -> Iterable[Any]:
        limits.require_few_parts(count, "cells")
        guard.allow(_SECONDS_PER_CELL * count)
        for index, element in enumerate(elements(), 1):
            if not fits(element):
                found = element.shape if element.kind == NUMBERS else element.kind
                raise ValueError(f"cell {index} is {found}, unlike the cells before it")
            yield element.read()

    def names() -> np.ndarray:
        labels, longest = [], 0
        for value in checked(_is_name):
            labels.append("".join(map(str, np.ravel(value))))
            longest = max(longest, len(labels[-1]))
            require_short_text(count, longest)
        return np.array(labels)

    def drops() -> np.ndarray:
        stack = np.zeros((count, *sample[0].shape), bool)
        for index, matrix in enumerate(checked(is_like_first)):
            if matrix.dtype != bool:
                stack = stack.astype(np.result_type(stack, matrix, float), copy=False)
            stack[index] = matrix.reshape(stack.shape[1:])
        return stack

    def is_like_first(element: Variable) -> bool:
        return element.kind == NUMBERS and _upright(element.shape) == _upright(sample[0].shape)

    if any(element.kind == TEXT for element in sample) and all(map(_is_name, sample)):
        return Variable((count,), names, TEXT)
    if sample and all(map(is_like_first, sample)):
        return Variable((count, *sample[0].shape), drops, drop_axis=0)
    return undecoded("cell", shape)


def characters(shape: Shape, codes: Callable[[], np.ndarray]) -> Variable:
    """One row is a string, and several are labels. `codes` gives units of UTF-8, -16 or -32."""
    if 0 in shape:
        return NO_TEXT
    if len(shape) != 2:
        return undecoded("char array", shape)

    def read() -> str | np.ndarray:
        limits.require_few_parts(shape[0], "strings")
        require_short_text(*shape)
        # Shorter names are padded to the longest.
        rows = [_decode(row).rstrip(" \0") for row in codes()]
        return rows[0] if shape[0] == 1 else np.array(rows)

    return Variable(() if shape[0] == 1 else shape[:1], read, TEXT)


def require_short_text(count: int, longest: int) -> None:
    """Raises if an array of strings is too large. NumPy pads each one to the longest."""
    limits.require_few_bytes(count * longest * np.dtype("U1").itemsize)


def combine(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Unlike `real + 1j * imaginary`, keeps an infinite part from making the other one NaN."""
    values = real.astype(complex)
    values.imag = imaginary
    return values


def dense(matrix: Any) -> np.ndarray:
    """An array as it is, or one of SciPy's sparse arrays filled in."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if matrix.format == "csc":  # whose indices SciPy would follow to anywhere in memory
        matrix.check_format(full_check=True)
    return matrix.toarray()


def _is_name(element: Variable) -> bool:
    """A string, or a number that stands among strings."""
    return element.kind in (TEXT, NUMBERS) and math.prod(element.shape) <= 1


def _upright(shape: Shape) -> Shape:
    """A row and a column of one length are the same vector."""
    return shape[::-1] if len(shape) == 2 and shape[0] == 1 else shape


def _decode(row: np.ndarray) -> str:
    if row.itemsize == 1:
        return decode_name(row.tobytes())
    units = row.astype(f"<u{row.itemsize}").tobytes()
    return units.decode(f"utf-{8 * row.itemsize}-le", errors="replace")
