"""Telling a file's format by its content, and opening it as named variables."""

import codecs
import contextlib
import functools
import io
import os
import re
import struct
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from jaxsumrate.files import limits
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.readers import charsets, guard, json_text, octave, text, unsupported
from jaxsumrate.files.readers.cells import RowCollector, Sheet
from jaxsumrate.files.readers.contents import (
    BARE,
    NUMBERS,
    TOO_DEEP,
    UNREADABLE,
    Contents,
    Variable,
    cause_of,
    known,
)

_HEAD_BYTES = 1 << 16  # by which a format is told: room for comments before the first value
_NEVER_TABLES = (".npy", ".npz", ".xlsx")
# Under one of these names, what is no table of numbers is called damaged.
_SELDOM_TABLES = (".mat", ".h5", ".hdf5", ".hdf", ".he5", ".pkl", ".pickle", ".pt")
_MATLAB_HEADER = re.compile(rb"MATLAB \d\.\d MAT-file")
_VERSION5_MARKS = (b"\0\1IM", b"\1\0MI")  # the version and byte order, which end the header
_HDF5_SIGNATURE, _SMALLEST_USER_BLOCK = b"\x89HDF\r\n\x1a\n", 512
_LONGEST_NAME = 256  # in version 4. MATLAB allows 63 letters; other writers allow more


@contextlib.contextmanager
def opened(path: str | Path, of_samples: bool = False) -> Iterator[Contents]:
    """Opens a file, or standard input for "-". The format is told by content, not by name.

    A text table has the size of a square matrix, unless it may be one `of_samples`.
    An error about the variables, also one of the caller's, names the file and is safe to print.
    """
    source = "standard input" if str(path) == "-" else path
    try:
        with contextlib.ExitStack() as stack:
            yield _contents(path, of_samples, stack)
    except (OverflowError, ValueError) as error:
        raise ValueError(printable(f"{source}: {error}")) from None


def _contents(path: str | Path, of_samples: bool, stack: contextlib.ExitStack) -> Contents:
    file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open(path, "rb"))  # noqa: SIM115
    if str(path) == "-" or not Path(path).is_file():
        file = io.BytesIO(_read_all(file))
    if binary := _explained("", _binary_format, file):
        guarded = guard.opened(binary[1], _path(file, stack))
        contents = _explained(f"it cannot be read as {binary[0]}", stack.enter_context, guarded)
    else:
        contents = _explained("", _read_text, file, Path(path).suffix.lower(), of_samples)
    _require_within_reach(contents)
    # A file that is one struct or one object is read as its fields.
    prefixes = {name[: name.find(".") + 1] for name in contents.variables}
    prefix = prefixes.pop() if len(prefixes) == 1 else ""
    read = _read_sheet if contents.is_workbook else _read
    variables = {
        name.removeprefix(prefix): held._replace(read=functools.partial(read, name, held))
        for name, held in contents.variables.items()
    }
    return contents._replace(variables=variables, prefix=prefix)


def _binary_format(file: IO[bytes]) -> tuple[str, str] | None:
    """The format's name and the module that reads it, or None for text."""
    head = file.read(_HEAD_BYTES)
    if not head.strip() and len(head) < _HEAD_BYTES:
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return ".npy", "numpy_arrays"
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        names = _explained("it cannot be read as .npz or .xlsx", zipfile.ZipFile, file).namelist()
        if "xl/workbook.xml" in names:
            return ".xlsx", "workbooks"
        unsupported.refuse_archive(names)
        return ".npz", "numpy_arrays"
    if _is_version4(head) or head[124:128] in _VERSION5_MARKS:
        return ".mat", "matlab"
    if _is_hdf5(file):
        return "HDF5 or .mat", "hdf5"
    if _MATLAB_HEADER.match(head):
        raise ValueError("it is a .mat file that is truncated or damaged")
    unsupported.refuse(head)
    return None


def _is_version4(head: bytes) -> bool:
    """The format has no signature, but no text starts with five such integers."""
    for order, thousands in (("<", 0), (">", 1000)):
        code, *shape, is_complex, name_bytes = struct.unpack(f"{order}5i", head[:20].ljust(20))
        is_typed = 0 <= code - thousands < 100 and is_complex in (0, 1)
        if is_typed and min(shape) >= 0 and 1 < name_bytes <= _LONGEST_NAME:
            return True
    return False


def _is_hdf5(file: IO[bytes]) -> bool:
    """The signature comes first, or after a user block whose size is a power of two."""
    position = 0
    while True:
        file.seek(position)
        found = file.read(len(_HDF5_SIGNATURE))
        if found in (_HDF5_SIGNATURE, b""):
            return found == _HDF5_SIGNATURE
        position = max(2 * position, _SMALLEST_USER_BLOCK)


def _path(file: IO[bytes], stack: contextlib.ExitStack) -> str:
    """Where another process finds the file. Standard input is copied."""
    path = os.path.realpath(file.name) if hasattr(file, "name") else ""
    if os.path.isfile(path) and not path.startswith("/dev/fd/"):
        return path
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input")
    file.seek(0)
    Path(path).write_bytes(file.read())
    return path


def _read_text(file: IO[bytes], suffix: str, of_samples: bool) -> Contents:
    file.seek(0)
    start = _narrow(file.read(_HEAD_BYTES), is_whole=False)
    file.seek(0)
    if octave.is_octave(start):
        return _explained(
            "it cannot be read as Octave's text", octave.read, _narrow(_read_all(file))
        )
    if json_text.is_json(start) or suffix == ".json":
        return json_text.read(_narrow(_read_all(file)))
    damaged = f"it is truncated or damaged, or not a {suffix} file"
    # MATLAB's header has a number in it, which must not pass for a table when the rest is cut off.
    if suffix in _NEVER_TABLES or (suffix == ".mat" and start.startswith(b"MATLAB")):
        raise ValueError(damaged)
    context = f"{damaged}; read as a table" * (suffix in _SELDOM_TABLES)
    sheet = _explained(context, lambda: text.read(_read_all(file), of_samples))
    if context and not any(row.numbers for row in sheet.rows.values()):
        raise ValueError(damaged)
    return Contents({BARE: known(sheet)})


def _narrow(data: bytes, is_whole: bool = True) -> bytes:
    """Text without a byte-order mark, and with a byte for each digit and bracket."""
    if not data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and b"\0" not in data[:2]:
        return data.removeprefix(codecs.BOM_UTF8)
    if is_whole:
        return charsets.decode(data).text.encode()
    # The head may end within a character, and only its ASCII matters.
    return data.translate(None, b"\0\xfe\xff")


def _require_within_reach(contents: Contents) -> None:
    """A struct that is too deep or unreadable is passed over, unless the matrix must be in it."""
    held = contents.variables.values()
    if not any(v.kind == NUMBERS and sum(size > 1 for size in v.shape) > 1 for v in held):
        for name, variable in contents.variables.items():
            if variable.kind in (TOO_DEEP, UNREADABLE):
                _explained(f"in {name}" * (variable.kind == UNREADABLE), variable.read)


def _read(name: str, variable: Variable) -> Any:
    limits.require_fits(name, variable.shape)
    return _explained(f"in {name}", variable.read)


def _read_sheet(title: str, variable: Variable) -> Sheet:
    """Gathers the rows as they come, so that a sheet that is too large is given up at once."""
    collector = RowCollector()
    _explained(f"in sheet {title!r}", variable.read, collector.add)
    return Sheet(dict(sorted(collector.rows.items())), title)


def _explained(context: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The libraries fail on a damaged file in many ways, all of which mean the same to a user."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments)
    except Exception as error:
        raise ValueError(f"{context}: " * bool(context) + cause_of(error)) from None


def _read_all(file: IO[bytes]) -> bytes:
    if file.seekable():
        position = file.tell()
        limits.require_few_bytes(file.seek(0, io.SEEK_END) - position)
        file.seek(position)
        return file.read()
    data = file.read(limits.MAX_BYTES + 1)
    limits.require_few_bytes(len(data))
    return data
