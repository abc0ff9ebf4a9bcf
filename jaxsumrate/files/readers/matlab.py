"""MAT-files of versions 4 and 5, which SciPy reads. `save -v6` and `save -v7` write version 5."""

import codecs
import collections
import contextlib
import functools
import io
import math
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import scipy.io
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from jaxsumrate.files import limits
from jaxsumrate.files.readers import guard, matlab_values
from jaxsumrate.files.readers.contents import (
    CLOSED,
    LONG_CELL,
    TOO_DEEP,
    Contents,
    Tree,
    Variable,
    decode_name,
    undecoded,
)

_HEADER_BYTES, _TAG_BYTES, _COMPRESSED = 128, 8, 15
_SHAPE_TAG, _INT8, _UTF8 = slice(24, 32), 1, 16  # after the flags; and two types of a name
_START_BYTES = 1 << 13  # of a variable: enough to list it, and all of a small one
_SECONDS_PER_BYTE = 4e-7  # of a stored struct or cell array, which is slowest with tiny matrices
_SECONDS_PER_CELL = 2e-5  # for cells so alike that they take next to no bytes
_SECONDS_PER_VARIABLE = 0.02  # to inflate its start, which may grow a thousandfold
_RENAMED_REPEAT = re.compile(r"_\d+_")  # how SciPy marks a field whose name came before
_FAILED_CHECK = "it is damaged: compressed data fail their check"

Load = Callable[..., Any]  # gives a variable's value, under further options of `loadmat`


def read(file: IO[bytes]) -> Contents:
    """Lists the variables. Of two with one name, the later one counts."""
    is_version4 = scipy.io.matlab.matfile_version(file)[0] == 0
    return Contents(dict(_version4(file) if is_version4 else _version5(file)), is_workspace=True)


def _version4(file: IO[bytes]) -> Iterator[tuple[str, Variable]]:
    listed = scipy.io.whosmat(file, chars_as_strings=False)
    # SciPy stops on the last byte that the last variable should have.
    if file.tell() >= file.seek(0, io.SEEK_END):
        raise _truncated(*listed[-1][:2])
    counts = collections.Counter(name for name, _, _ in listed)
    for name, shape, kind in listed:
        if not name or not name.isprintable():
            raise ValueError("it is truncated or damaged in the name of a variable")
        load = functools.partial(_load, file, name, counts[name])
        yield name, _listed(shape, kind, load, stored_bytes=0, is_narrow=True)


def _version5(file: IO[bytes]) -> Iterator[tuple[str, Variable]]:
    """SciPy cannot list a file that holds an object, so it is shown one variable at a time."""
    end, position = file.seek(0, io.SEEK_END), _HEADER_BYTES
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    order: Any = "little" if header.endswith(b"IM") else "big"
    codec = f"padded_utf_16_{order[0]}e"
    counts: collections.Counter[str] = collections.Counter()
    while position < end:
        guard.allow(_SECONDS_PER_VARIABLE)
        file.seek(position)
        form, size = (int.from_bytes(file.read(_TAG_BYTES // 2), order) for _ in range(2))
        file.seek(position)
        start = file.read(_TAG_BYTES + min(size, _START_BYTES))
        position += _TAG_BYTES + size
        is_whole = size <= _START_BYTES
        shown = start if form == _COMPRESSED else _with_name_as_bytes(start, order)
        alone = io.BytesIO(header + shown)
        if is_whole and form == _COMPRESSED and position <= end:
            _require_sound(start[_TAG_BYTES:])
        try:
            [(name, shape, kind)] = scipy.io.whosmat(alone, chars_as_strings=False)
        except (OSError, TypeError, ValueError, zlib.error):  # an object has no shape to list
            name, shape, kind = "one of its variables", (), None
        if position > end:
            raise _truncated(name, shape)
        if kind is None:
            yield _object(header + start + file.read(position - file.tell()))
            continue
        counts[name] += 1
        source, count = (alone, 1) if is_whole else (file, counts[name])
        load = functools.partial(_load, source, name, count, uint16_codec=codec)
        if name != "__function_workspace__":  # the data of all objects
            yield decode_name(name.encode("latin-1")), _listed(shape, kind, load, size)


def _with_name_as_bytes(start: bytes, order: Any) -> bytes:
    """SciPy refuses a name that is marked as UTF-8 unless it is ASCII. It follows the shape."""
    size = int.from_bytes(start[_SHAPE_TAG][4:], order)
    at = _SHAPE_TAG.stop + size + -size % _TAG_BYTES + 3 * (order == "big")
    is_marked = start[at : at + 1] == bytes([_UTF8])
    return start[:at] + bytes([_INT8]) + start[at + 1 :] if is_marked else start


def _truncated(name: str, shape: tuple[int, ...]) -> ValueError:
    limits.require_within_limits(name, shape)
    return ValueError(f"it is truncated or damaged in {name}")


def _require_sound(packed: bytes) -> None:
    """A small variable is checked even if it is unused, as the damage could be to its name."""
    inflater = zlib.decompressobj()
    with contextlib.suppress(zlib.error):
        inflater.decompress(packed)
    # A longer stated size would hide the variables that follow. Some writers pad to a whole tag.
    if not inflater.eof or len(inflater.unused_data) >= _TAG_BYTES:
        raise ValueError(_FAILED_CHECK)


def _load(file: IO[bytes], name: str, count: int, **options: Any) -> Any:
    """The last of the `count` variables that have this name."""
    options |= {"chars_as_strings": False, "spmatrix": False}
    try:
        value = scipy.io.loadmat(file, variable_names=[name] * count, **options)[name]
    except zlib.error:
        raise ValueError(_FAILED_CHECK) from None
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"it is truncated or damaged: {error}") from None
    if isinstance(value, str):  # SciPy's word on a variable that it cannot read
        raise ValueError(value)
    return value


def _listed(
    shape: tuple[int, ...], kind: str, load: Load, stored_bytes: int, is_narrow: bool = False
) -> Variable:
    """A variable of which only the header has been read."""
    count = math.prod(shape)

    def whole() -> Variable | Tree:
        guard.allow(_SECONDS_PER_BYTE * stored_bytes + _SECONDS_PER_CELL * count)
        # Only this option tells logical arrays from integers, but it drops imaginary parts.
        return _node(load(), functools.cache(lambda: load(mat_dtype=True)), depth=1)

    def numbers() -> np.ndarray:
        values = matlab_values.dense(load())
        return values.astype(bool) if kind == "logical" else values

    if kind == "char":
        return matlab_values.characters(shape, lambda: _codes(load(), is_narrow))
    if kind == "struct" and count != 1:
        return undecoded("struct array", shape)
    if kind == "cell" and (count > limits.MAX_PARTS or count not in (0, max(shape))):
        return undecoded("cell" if count != max(shape) else LONG_CELL, shape)
    if kind == "function":
        return undecoded("function_handle", shape)
    if kind in ("struct", "cell", "object"):
        return Variable(shape, whole, CLOSED)
    return Variable(shape, numbers)


def _node(value: Any, typed: Callable[[], Any], depth: int) -> Variable | Tree:
    """What SciPy has loaded. `typed` gives the same value with MATLAB's own types."""
    if type(value) is np.ndarray and value.size == 1:
        if value.dtype.names and depth > limits.MAX_DEPTH:
            return undecoded(TOO_DEEP)
        if value.dtype.names or value.flat[0] is None:  # which is a struct without fields
            return {
                name: _node(value.flat[0][name], _part(typed, 0, name), depth + 1)
                for name in value.dtype.names or ()
                if not _RENAMED_REPEAT.match(name)
            }
    if type(value) is np.ndarray and value.dtype == object:
        return matlab_values.cell(
            value.shape,
            lambda: (_variable(cell, _part(typed, n)) for n, cell in enumerate(value.flat)),
        )
    return _variable(value, typed)


def _part(whole: Callable[[], Any], index: int, field: str | None = None) -> Callable[[], Any]:
    return lambda: whole().flat[index][field] if field else whole().flat[index]


def _variable(value: Any, typed: Callable[[], Any]) -> Variable:
    """What a value is, without looking at the values within it."""
    if isinstance(value, MatlabOpaque):
        return undecoded(_words(value)[-1])
    if isinstance(value, MatlabObject):
        return undecoded(value.classname, value.shape)
    if isinstance(value, MatlabFunction):
        return undecoded("function_handle", value.shape)
    if value.dtype.names:
        return undecoded("struct" if value.size == 1 else "struct array", value.shape)
    if value.dtype == object:
        return undecoded("cell", value.shape)
    if value.dtype.kind == "U":
        return matlab_values.characters(value.shape, lambda: _codes(value))

    def numbers() -> np.ndarray:
        values = matlab_values.dense(value)
        return values.astype(bool) if values.dtype == "u1" and typed().dtype == bool else values

    return Variable(value.shape, numbers)


def _object(alone: bytes) -> tuple[str, Variable]:
    """The name and class of the one variable in a file, which is damaged if it is no object."""
    with contextlib.suppress(OSError, TypeError, ValueError, zlib.error):
        name, value = scipy.io.loadmat(io.BytesIO(alone)).popitem()
        if isinstance(value, MatlabOpaque):
            *_, name, _, kind = name, *_words(value)
            return name, undecoded(kind)
    raise ValueError("it is damaged in the header of a variable")


def _words(value: MatlabOpaque) -> list[str]:
    """An object's system of classes and its class, which before SciPy 1.18 follow its name."""
    return [*map(decode_name, value.item()[:-1])]


def _codes(characters: np.ndarray, is_narrow: bool = False) -> np.ndarray:
    """Code points, or bytes where the file has those: in version 4, and as `_padded` marks them."""
    codes = np.ascontiguousarray(characters, "U1").view(np.uint32)
    is_narrow = is_narrow or bool(((codes < 0x80) | (codes >> 8 == 0xDC)).all())
    return codes.astype(np.uint8) if is_narrow else codes


def _padded(name: str) -> codecs.CodecInfo | None:
    """Codecs that give at least a character for each byte, and keep what they cannot decode.

    SciPy takes a text's dimensions to count characters, but MATLAB counts units of UTF-16 and
    Octave counts bytes. Without these, one accent could make a whole struct unreadable.
    """
    encoding = name.removeprefix("padded_")

    def decode(data: Any, errors: str = "strict") -> tuple[str, int]:
        try:
            text = bytes(data).decode(encoding, "surrogatepass")
        except UnicodeDecodeError:  # a matrix is stored by columns, which tears characters apart
            text = bytes(data).decode("ascii", "surrogateescape")
        return text.ljust(len(data), "\0"), len(data)

    return codecs.CodecInfo(codecs.getencoder(encoding), decode) if encoding != name else None


codecs.register(_padded)
# No option sets the codecs for Unicode. Should this table move, SciPy's own decoding remains.
with contextlib.suppress(AttributeError, KeyError):
    for _order in "<>":
        _table = scipy.io.matlab._mio5_params.MDTYPES[_order]["codecs"]
        _table |= {key: f"padded_{codec}" for key, codec in _table.items() if "padded" not in codec}
