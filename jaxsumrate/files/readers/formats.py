"""Telling a file's format by its content, and opening it as named variables."""

import codecs
import contextlib
import functools
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from jaxsumrate.files import limits
from jaxsumrate.files.readers import (
    charsets,
    hdf5_process,
    json_text,
    matlab4,
    matlab5,
    numpy_arrays,
    octave,
    text,
    unsupported,
    workbooks,
)
from jaxsumrate.files.readers.contents import (
    BARE,
    NUMBERS,
    TOO_DEEP,
    Contents,
    Variable,
    cannot_decode,
    known,
)

_HEAD_BYTES = 1 << 16  # by which a format is told: room for comments before the first value
# A file with one of these names is refused if it is in no known format, and not taken for a table.
_NEVER_TABLES = (".npy", ".npz", ".xlsx", ".h5", ".hdf5", ".hdf", ".he5", ".pkl", ".pickle", ".pt")
_MATLAB_HEADER = re.compile(rb"MATLAB \d\.\d MAT-file")
# What `save -ascii` writes and `load` takes: numbers and comments.
_ASCII_MAT = re.compile(rb"(?i)(?:[-+0-9.ed,;\s]|inf|nan?|[%#].*)*+[infa]*")


@contextlib.contextmanager
def opened(path: str | Path, of_samples: bool = False) -> Iterator[Contents]:
    """Opens a file, or standard input for "-". The format is told by content, not by name.

    A text table has the size of a square matrix, unless it may be one `of_samples`.
    """
    read_table = functools.partial(text.read, of_samples=of_samples)
    with contextlib.ExitStack() as stack:
        if str(path) == "-" or not Path(path).is_file():
            source = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open(path, "rb"))
            file: IO[bytes] = io.BytesIO(_read_all(source))
        else:
            file = stack.enter_context(open(path, "rb"))
        name, reader = _guarded("", _recognise, file, Path(path).suffix.lower(), stack, read_table)
        file.seek(0)
        contents = _guarded(name and f"it cannot be read as {name}", reader)
        _require_within_reach(contents)
        # A file that is one struct or one object is read as its fields.
        prefixes = {name[: name.find(".") + 1] for name in contents.variables}
        prefix = prefixes.pop() if len(prefixes) == 1 else ""
        variables = {
            name.removeprefix(prefix): held._replace(read=functools.partial(_read, name, held))
            for name, held in contents.variables.items()
        }
        yield contents._replace(variables=variables, prefix=prefix)


def _recognise(
    file: IO[bytes], suffix: str, stack: contextlib.ExitStack, read_table: Callable[[bytes], Any]
) -> tuple[str, Callable[[], Contents]]:
    """The format's name, if its errors need one, and its reader."""
    head = file.read(_HEAD_BYTES)
    if not head.strip() and len(head) < _HEAD_BYTES:
        raise ValueError("it is empty")
    if head.startswith(numpy_arrays.SIGNATURE):
        return ".npy", lambda: numpy_arrays.read_npy(file)
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return ".npz or .xlsx", lambda: _archive(file, stack)
    if matlab4.is_version4(head):
        return "a version 4 .mat", lambda: matlab4.read(file)
    if matlab5.is_version5(head):
        return ".mat", lambda: matlab5.read(file)
    if hdf5_process.is_hdf5(file):
        return "HDF5 or .mat", lambda: hdf5_process.read(file, stack)
    if _MATLAB_HEADER.match(head):
        raise ValueError("it is a .mat file that is truncated or damaged")
    unsupported.refuse(head)

    start = _narrow(head, is_whole=False)
    if octave.is_octave(start):
        return "Octave's text", lambda: octave.read(_narrow(_read_all(file)))
    if json_text.is_json(start) or suffix == ".json":
        return "", lambda: json_text.read(_narrow(_read_all(file)))
    if suffix in _NEVER_TABLES or (suffix == ".mat" and not _ASCII_MAT.fullmatch(start)):
        raise ValueError(f"it is truncated or damaged, or not a {suffix} file")
    return "", lambda: Contents({BARE: known(read_table(_read_all(file)))})


def _archive(file: IO[bytes], stack: contextlib.ExitStack) -> Contents:
    archive = stack.enter_context(zipfile.ZipFile(file))
    if "xl/workbook.xml" in archive.namelist():
        return workbooks.read(file, archive, stack)
    unsupported.refuse_archive(archive)
    return numpy_arrays.read_npz(file, archive)


def _narrow(data: bytes, is_whole: bool = True) -> bytes:
    """Text without a byte-order mark, and with a byte for each digit and bracket."""
    if not data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and b"\0" not in data[:2]:
        return data.removeprefix(codecs.BOM_UTF8)
    if is_whole:
        return charsets.decode(data).text.encode()
    # The head may end within a character, and only its ASCII matters.
    return data.translate(None, b"\0\xfe\xff")


def _require_within_reach(contents: Contents) -> None:
    """A struct that is nested too deeply is passed over, unless the matrix can only be in it."""
    held = contents.variables.values()
    has_matrix = any(v.kind == NUMBERS and sum(size > 1 for size in v.shape) > 1 for v in held)
    if not has_matrix and any(variable.kind == TOO_DEEP for variable in held):
        raise cannot_decode(TOO_DEEP)


def _read(name: str, variable: Variable) -> Any:
    limits.require_fits(name, variable.shape)
    return _guarded(f"in {name}", variable.read)


def _guarded(context: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The libraries fail on a damaged file in many ways, all of which mean the same to a user."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments)
    except MemoryError:
        cause = "there is not enough memory"
    except Exception as error:
        cause = str(error) or type(error).__name__
    raise ValueError(" ".join((f"{context}: {cause}" if context else cause).split()))


def _read_all(file: IO[bytes]) -> bytes:
    if file.seekable():
        position = file.tell()
        limits.require_few_bytes(file.seek(0, io.SEEK_END) - position)
        file.seek(position)
        return file.read()
    data = file.read(limits.MAX_BYTES + 1)
    limits.require_few_bytes(len(data))
    return data
