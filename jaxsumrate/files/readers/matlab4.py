"""MAT-files of version 4: a row of matrices, each under five integers and its name."""

import io
import struct
from typing import IO, NamedTuple

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers import matlab_values
from jaxsumrate.files.readers.contents import Contents, Variable

_HEADER_BYTES = 20
_LONGEST_NAME = 256  # MATLAB allows 63 letters; other writers allow more
_PRECISIONS = ("f8", "f4", "i4", "i2", "u2", "u1")
_FULL, _TEXT, _SPARSE = range(3)


class _Header(NamedTuple):
    dtype: np.dtype
    form: int
    shape: tuple[int, int]
    is_complex: bool
    name_bytes: int


def is_version4(head: bytes) -> bool:
    """The format has no signature, but no text starts with a valid header."""
    return _header(head) is not None


def read(file: IO[bytes]) -> Contents:
    """Lists the variables."""
    variables, position, end = {}, 0, file.seek(0, io.SEEK_END)
    while position < end:
        file.seek(position)
        header = _header(file.read(_HEADER_BYTES))
        ended_name = file.read(header.name_bytes) if header else b""
        name = ended_name.rstrip(b"\0").decode("latin-1")
        if header is None or not ended_name.endswith(b"\0") or not name.isprintable():
            raise ValueError(f"it is truncated or damaged at byte {position}")
        start = position + _HEADER_BYTES + header.name_bytes
        rows, columns = header.shape
        position = start + rows * columns * header.dtype.itemsize * (1 + header.is_complex)
        if position > end:
            limits.require_within_limits(name, header.shape)
            raise ValueError(f"it is truncated or damaged in {name}")
        variables[name] = _variable(file, start, header)
    return Contents(variables, is_workspace=True)


def _header(data: bytes) -> _Header | None:
    if len(data) < _HEADER_BYTES:
        return None
    # The first integer's decimal digits are the byte order, a zero, the precision and the form.
    for order, thousands in (("<", 0), (">", 1000)):
        code, rows, columns, is_complex, name_bytes = struct.unpack_from(f"{order}5i", data)
        precision, form = divmod(code - thousands, 10)
        if (
            precision in range(len(_PRECISIONS))
            and form in (_FULL, _TEXT, _SPARSE)
            and min(rows, columns) >= 0
            and is_complex in (0, 1)
            and 1 < name_bytes <= _LONGEST_NAME
        ):
            dtype = np.dtype(order + _PRECISIONS[precision])
            # A sparse matrix has a fourth column in place of a second part.
            is_complex = is_complex and form != _SPARSE
            return _Header(dtype, form, (rows, columns), bool(is_complex), name_bytes)
    return None


def _variable(file: IO[bytes], start: int, header: _Header) -> Variable:
    rows, columns = header.shape

    def values(first: int, count: int) -> np.ndarray:
        file.seek(start + first * header.dtype.itemsize)
        return np.frombuffer(file.read(count * header.dtype.itemsize), header.dtype)

    def full() -> np.ndarray:
        size = rows * columns
        flat = values(0, size)
        flat = matlab_values.combine(flat, values(size, size)) if header.is_complex else flat
        return flat.reshape(header.shape, order="F")

    def codes() -> np.ndarray:
        # Octave stores the bytes of UTF-8, with a sign on some machines.
        stored = full().astype(int)
        return stored.astype(np.uint8 if stored.max() <= 0xFF else np.uint16)

    if header.form == _FULL:
        return Variable(header.shape, full)
    if header.form == _TEXT:
        return matlab_values.characters(header.shape, codes)

    # Each row is an entry's row, column and value, and the last row holds the shape.
    if rows == 0 or columns not in (3, 4):
        raise ValueError("a sparse matrix is damaged")
    shape = (int(values(rows - 1, 1)[0]), int(values(2 * rows - 1, 1)[0]))

    def sparse() -> np.ndarray:
        limits.require_fits("the list of entries", (rows - 1,))
        row, column, *parts = full()[:-1].T
        entries = matlab_values.combine(*parts) if len(parts) == 2 else parts[0]
        return matlab_values.from_entries(shape, row - 1, column - 1, entries)

    return Variable(shape, sparse)
