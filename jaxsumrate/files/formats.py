"""Each file format, opened as named variables that are read only when asked for."""

import contextlib
import functools
import io
import json
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsumrate.files import limits, tables, text, workbooks
from jaxsumrate.files.contents import BARE, Contents, Variable, flatten, known


@contextlib.contextmanager
def opened(path: str | Path) -> Iterator[Contents]:
    """Opens a file, or standard input for "-". The format is told by content, not by name."""
    with contextlib.ExitStack() as stack:
        if str(path) == "-" or not Path(path).is_file():
            source = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open(path, "rb"))
            file: IO[bytes] = io.BytesIO(_read_all(source))
        else:
            file = stack.enter_context(open(path, "rb"))
        head = file.read(520)
        file.seek(0)
        context, reader = _recognise(head, Path(path).suffix.lower())
        contents = _guarded(context, reader, file, stack)
        variables = contents.variables
        # A file that is one struct or one object is read as its fields.
        prefixes = {name.partition(".")[0] if "." in name else "" for name in variables}
        skip = len(min(prefixes)) + 1 if len(prefixes) == 1 and min(prefixes) else 0
        guarded = {
            name[skip:]: held._replace(read=functools.partial(_guarded, f"in {name}", held.read))
            for name, held in variables.items()
        }
        yield contents._replace(variables=guarded)


def _recognise(head: bytes, suffix: str) -> tuple[str, Callable[..., Contents]]:
    """What to say before a reader's own error, and the reader."""
    if not head.strip():
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return "it cannot be read as .npy", _npy
    if head.startswith(b"PK\x03\x04"):
        return "it cannot be read as .npz or .xlsx", _archive
    if b"\x89HDF" in (head[:4], head[512:516]):
        return "it cannot be read as .mat", _mat_v73
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "it cannot be read as .mat", _mat_v5
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an .xls or password-protected workbook: save it as plain .xlsx")
    if suffix in (".npy", ".npz", ".xlsx") or (suffix == ".mat" and head.startswith(b"MATLAB")):
        raise ValueError(f"it is truncated, or not a {suffix} file")
    return "", functools.partial(_text, suffix)


def _guarded(context: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The libraries fail on a damaged file in many ways, all of which mean the same to a user."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(*arguments)
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{context}: {cause}" if context else cause) from None


def _read_all(file: IO[bytes]) -> bytes:
    if file.seekable():
        position = file.tell()
        limits.require_few_bytes(file.seek(0, io.SEEK_END) - position)
        file.seek(position)
        return file.read()
    data = file.read(limits.MAX_BYTES + 1)
    limits.require_few_bytes(len(data))
    return data


def _text(suffix: str, file: IO[bytes], _: contextlib.ExitStack) -> Contents:
    content = text.decode(_read_all(file))
    # Whole-line comments and code fences are blanked, which keeps the line numbers.
    bare = re.sub(r"(?m)^[ \t]*(//|```)[^\r\n]*", "", content)
    if suffix != ".json" and not re.match(r'\s*(\{\s*"|\[\s*\[)', bare):
        return Contents({BARE: known(tables.read_text(content))})
    try:
        document = json.loads(bare, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        hint = " (remove the last comma)" if re.search(r",\s*[]}]", bare) else ""
        raise ValueError(f"it is not valid JSON at {where}: {error.msg}{hint}") from None
    return Contents(flatten("" if isinstance(document, dict) else BARE, document))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document = dict(pairs)
    if len(document) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {max(keys, key=keys.count)!r} appears more than once")
    return document


def _array_variable(open_stream: Callable[[], IO[bytes]]) -> Variable:
    """One .npy stream, of which only the header is read for now."""
    npy, stream = np.lib.format, open_stream()
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (
        npy.read_array_header_1_0(stream) if old else npy.read_array_header_2_0(stream)
    )

    def read() -> np.ndarray:
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        limits.require_fits("the array", (*shape, -(-dtype.itemsize // 16)))
        return npy.read_array(open_stream(), allow_pickle=False)

    return Variable(shape, read)


def _npy(file: IO[bytes], _: contextlib.ExitStack) -> Contents:
    def rewound() -> IO[bytes]:
        file.seek(0)
        return file

    return Contents({BARE: _array_variable(rewound)})


def _archive(file: IO[bytes], stack: contextlib.ExitStack) -> Contents:
    archive = stack.enter_context(zipfile.ZipFile(file))
    if "xl/workbook.xml" in archive.namelist():
        return workbooks.read(file, archive, stack)
    arrays = [name for name in archive.namelist() if name.endswith(".npy")]
    return Contents({n[:-4]: _array_variable(functools.partial(archive.open, n)) for n in arrays})


def _mat_v5(file: IO[bytes], _: contextlib.ExitStack) -> Contents:
    import scipy.io

    def read(name: str, **options: bool) -> Any:
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[name], spmatrix=False, **options)[name]

    variables: dict[str, Variable] = {}
    for name, shape, kind in scipy.io.whosmat(file):
        if kind == "struct" and shape == (1, 1):
            variables |= flatten(name, read(name, simplify_cells=True))
        elif not name.startswith("__"):
            variables[name] = Variable(shape, functools.partial(read, name))
    return Contents(variables, is_workspace=True)


def _mat_v73(file: IO[bytes], stack: contextlib.ExitStack) -> Contents:
    """MATLAB writes columns first, so HDF5 shows every array with its axes reversed."""
    import h5py

    def numbers(dataset: Any) -> np.ndarray:
        limits.require_fits(dataset.name, dataset.shape)
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} is stored in another file")
        array = np.asarray(dataset[()])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def dense(dataset: Any) -> Any:
        if dataset.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
            return "".join(map(chr, numbers(dataset).ravel()))
        return numbers(dataset).T

    def sparse(group: Any, shape: tuple[int, int]) -> np.ndarray:
        values, rows = (
            numbers(group[n]) if n in group else np.zeros(0, int) for n in ("data", "ir")
        )
        columns = np.repeat(np.arange(shape[1]), np.diff(numbers(group["jc"]).astype(int)))
        matrix = np.zeros(shape, np.result_type(values, float))
        matrix[rows, columns] = values
        return matrix

    def visit(path: str, node: Any) -> None:
        name = path.replace("/", ".")
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            variables[name] = Variable(shape, functools.partial(sparse, node, shape))
        elif isinstance(node, h5py.Dataset) and "MATLAB_sparse" not in node.parent.attrs:
            variables[name] = Variable(node.shape[::-1], functools.partial(dense, node))

    variables: dict[str, Variable] = {}
    stack.enter_context(h5py.File(file, "r")).visititems(visit)
    return Contents({n: v for n, v in variables.items() if n[0] != "#"}, is_workspace=True)
