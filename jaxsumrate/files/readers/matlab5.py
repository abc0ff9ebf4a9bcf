"""MAT-files of version 5, which `save`, `save -v6` and `save -v7` write.

After its header the file is a row of elements, each of which starts with its type and size. An
array is an element made of elements: flags, dimensions, a name, and then its values or its inner
arrays. SciPy's reader is not used: it allocates whatever size a file states, and cannot pass over
a field of a struct.
"""

import io
import math
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers import matlab_values
from jaxsumrate.files.readers.contents import (
    TOO_DEEP,
    Contents,
    Tree,
    Variable,
    decode_name,
    flatten,
    undecoded,
)
from jaxsumrate.files.readers.matlab_values import Shape
from jaxsumrate.files.readers.streams import Inflated, Stored

_HEADER_BYTES, _TAG_BYTES = 128, 8
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # by the version and mark that end the header

# The types of elements.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_LONG_TYPES = {12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED, _UTF8 = 14, 15, 16
_CHARACTER_TYPES = {1: "u1", 2: "u1", 4: "u2", _UTF8: "u1", 17: "u2", 18: "u4"}

# The classes of arrays, and their flags.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE = range(1, 6)
_NUMERIC, _LONG_CLASSES, _FUNCTION, _OPAQUE = range(6, 16), (14, 15), 16, 17
_CLASS_BITS, _LOGICAL, _COMPLEX = 0xFF, 0x200, 0x800

_LONGEST_NAME, _MOST_AXES = 4096, 64  # far above what is ever written
# Octave 7 states this size, 4 bytes too many, for a matrix of three or four characters.
_OVERSTATED_BYTES = 52
_LONGEST_UTF8 = 4  # bytes of one character
# Smaller compressed variables are verified even if unused, as the damage could be to a name.
_ALWAYS_VERIFIED_BYTES = 1 << 16


class _Elements:
    """Steps through the elements that lie between two positions."""

    def __init__(self, source: Stored | Inflated, order: str, position: int, end: float) -> None:
        self.source, self.order, self.position, self.end = source, order, position, end
        self._stated_end = position

    def copy(self) -> "_Elements":
        return _Elements(self.source, self.order, self.position, self.end)

    def skip(self) -> tuple[int, int, int]:
        """Passes over an element, and gives its type, and the position and size of its data."""
        tag = self.source.read(self.position, _TAG_BYTES // 2)
        (kind,) = struct.unpack(f"{self.order}I", tag)
        if kind >> 16:  # up to four bytes share the tag, whose first word then holds the size too
            kind, size, start, length = kind & 0xFFFF, kind >> 16, self.position + 4, 4
        else:
            (size,) = struct.unpack(f"{self.order}I", self.source.read(self.position + 4, 4))
            start = self.position + _TAG_BYTES
            length = size if kind == _COMPRESSED else size + -size % _TAG_BYTES
        _require(size <= length and start + size <= self.end)
        self.position, self._stated_end = start + length, start + size
        return kind, start, size

    def array(self) -> "_Elements":
        """The elements of the next array."""
        kind, start, size = self.skip()
        _require(kind == _ARRAY)
        if size == _OVERSTATED_BYTES:
            self.resume(start + size - 4)
            size -= 4
        return _Elements(self.source, self.order, start, start + size)

    def resume(self, position: int) -> None:
        """Goes on from where the last array truly ended. The outer size is off by as much."""
        self.end -= max(self._stated_end - position, 0)
        self.position = position

    def numbers(self, most: int, types: dict[int, str] = _NUMBER_TYPES) -> np.ndarray:
        kind, start, size = self.skip()
        _require(kind in types)
        dtype = np.dtype(self.order + types[kind])
        _require(size % dtype.itemsize == 0 and size // dtype.itemsize <= most)
        return np.frombuffer(self.source.read(start, size), dtype)

    def name(self) -> str:
        return _name(self.numbers(_LONGEST_NAME, _CHARACTER_TYPES).tobytes())

    def finish(self) -> None:
        _require(self.position >= self.end)


class _Header(NamedTuple):
    flags: int
    shape: Shape
    name: str


def is_version5(head: bytes) -> bool:
    """Whether a file starts with this version's header."""
    return head[_HEADER_BYTES - 4 : _HEADER_BYTES] in _BYTE_ORDERS


def read(file: IO[bytes]) -> Contents:
    """Lists the variables, and the fields of structs."""
    order = _BYTE_ORDERS[file.read(_HEADER_BYTES)[-4:]]
    end = file.seek(0, io.SEEK_END)
    stored = Stored(file, end)
    elements = _Elements(stored, order, _HEADER_BYTES, math.inf)
    tree: Tree = {}
    while elements.position < end:
        kind, start, size = elements.skip()
        _require(kind in (_ARRAY, _COMPRESSED))
        inflated = Inflated(file, start, start + size) if kind == _COMPRESSED else None
        if inflated:
            array = _Elements(inflated, order, 0, math.inf).array()
        else:
            array = _Elements(stored, order, start, start + size)
        header = _header(array)
        if start + size > end:
            limits.require_within_limits(header.name, header.shape)
            raise ValueError(f"it is truncated or damaged in {header.name or 'its last part'}")
        # The array without a name holds the data of all objects.
        if header.name:
            tree[header.name] = _node(array, header, depth=1)
        if inflated:
            if size <= _ALWAYS_VERIFIED_BYTES:
                inflated.verify()
            inflated.release()
    return Contents(flatten(tree), is_workspace=True)


def _require(is_sound: bool) -> None:
    if not is_sound:
        raise ValueError("it is damaged: the sizes and types in it do not agree")


def _name(data: bytes) -> str:
    name = decode_name(data.partition(b"\0")[0])
    _require(name.isprintable())
    return name


def _header(array: _Elements) -> _Header:
    if array.position == array.end:  # how [] is written within a cell or a struct
        return _Header(_NUMERIC[0], (0, 0), "")
    words = array.numbers(2)
    _require(len(words) == 2)
    flags = int(words[0])
    if flags & _CLASS_BITS == _OPAQUE:
        return _Header(flags, (), array.name())
    shape = tuple(map(int, array.numbers(_MOST_AXES)))
    _require(min(shape, default=-1) >= 0)
    return _Header(flags, shape + (1,) * (2 - len(shape)), array.name())


def _node(array: _Elements, header: _Header, depth: int) -> Variable | Tree:
    """A struct's fields, or any other variable."""
    kind, count = header.flags & _CLASS_BITS, math.prod(header.shape)
    if kind == _STRUCT and count == 1:
        return undecoded(TOO_DEEP) if depth > limits.MAX_DEPTH else _fields(array, depth)

    def cells() -> Iterator[Variable]:
        rest = array.copy()
        for _ in range(count):
            inner = rest.array()
            yield _variable(inner, _header(inner))
        rest.finish()

    is_cell = kind == _CELL
    if is_cell and count == 0:
        array.finish()
    variable = matlab_values.cell(header.shape, cells) if is_cell else _variable(array, header)

    def verified() -> object:
        value = variable.read()
        array.source.verify()
        return value

    return variable._replace(read=verified)


def _fields(array: _Elements, depth: int) -> Variable | Tree:
    widths = array.numbers(1)
    _, start, size = array.skip()
    _require(len(widths) == 1 and 0 <= widths[0] <= _LONGEST_NAME)
    width = max(int(widths[0]), 1)
    if size // width > limits.MAX_PARTS:
        return undecoded("struct")
    positions = range(start, start + size, width)
    fields: Tree = {}
    for name in [_name(bytes(array.source.read(at, width))) for at in positions]:
        inner = array.array()
        field = _node(inner, _header(inner), depth + 1)
        fields.setdefault(name, field)
        if isinstance(field, dict):
            array.resume(inner.position)
    array.finish()
    return fields


def _variable(array: _Elements, header: _Header) -> Variable:
    """What an array is, without looking into the arrays within it."""
    kind, shape = header.flags & _CLASS_BITS, header.shape
    if kind in _NUMERIC:
        if 0 in shape and array.position == array.end:
            return matlab_values.EMPTY
        return Variable(shape, lambda: _full(array.copy(), header))
    if kind == _SPARSE:
        return Variable(shape, lambda: _sparse(array.copy(), header))
    if kind == _CHAR:
        if 0 in shape and array.position < array.end:
            _require(array.copy().skip()[2] == 0)
        return matlab_values.characters(shape, lambda: _codes(array.copy(), shape))
    if kind == _OPAQUE:
        array.name()  # of the system of classes: MCOS or java
    if kind in (_OBJECT, _OPAQUE):
        return undecoded(array.name(), shape)
    if kind == _STRUCT:
        return undecoded("struct" if math.prod(shape) == 1 else "struct array", shape)
    _require(kind in (_CELL, _FUNCTION))
    return undecoded("cell" if kind == _CELL else "function_handle", shape)


def _full(array: _Elements, header: _Header) -> np.ndarray:
    count = math.prod(header.shape)
    # Whole numbers may be stored in a shorter type than their class, but never in a longer one.
    is_long = header.flags & _CLASS_BITS in _LONG_CLASSES
    types = _NUMBER_TYPES | _LONG_TYPES if is_long else _NUMBER_TYPES
    parts = [array.numbers(count, types) for _ in range(2 if header.flags & _COMPLEX else 1)]
    _require(all(len(part) == count for part in parts))
    array.finish()
    values = matlab_values.combine(*parts) if len(parts) == 2 else parts[0]
    return values.reshape(header.shape, order="F")


def _sparse(array: _Elements, header: _Header) -> np.ndarray:
    rows = array.numbers(limits.MAX_VALUES)
    starts = array.numbers(min(header.shape[1], limits.MAX_VALUES) + 1)
    if header.flags & _LOGICAL:  # MATLAB writes a byte for each true, under the type of a double
        array.skip()
        values = np.ones(len(rows))
    else:
        values = array.numbers(len(rows), _NUMBER_TYPES | _LONG_TYPES)
    if header.flags & _COMPLEX:
        values = matlab_values.combine(values, array.numbers(len(rows)))
    array.finish()
    return matlab_values.from_columns(header.shape, starts, rows, values)


def _codes(array: _Elements, shape: Shape) -> np.ndarray:
    count = math.prod(shape)
    codes = array.numbers(count * _LONGEST_UTF8, _CHARACTER_TYPES)
    if shape[0] == 1:
        return codes[None]
    # Writers differ on whether the dimensions count the bytes of UTF-8 or its characters.
    if codes.itemsize == 1 and len(codes) != count:
        codes = np.frombuffer(decode_name(codes.tobytes()).encode("utf-32-le"), "<u4")
    _require(len(codes) == count)
    return codes.reshape(shape, order="F")
