"""HDF5: plain files in NumPy's order of axes, and MATLAB's version 7.3 in the reverse order."""

import math
from collections.abc import Callable, Iterator
from typing import IO, Any

import h5py
import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers import guard, matlab_values
from jaxsumrate.files.readers.contents import (
    NUMBERS,
    TEXT,
    TOO_DEEP,
    Contents,
    Tree,
    Variable,
    decode_name,
    decode_names,
    flatten,
    undecoded,
)

_NUMERIC_CLASSES = {"", "double", "single", "logical", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MATLAB_GROUPS = ("#refs#", "#subsystem#")  # what cells and objects refer to
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_CHUNKS_AT_ONCE = 1024  # the library takes some kilobytes for each chunk of one read
_SECONDS_PER_NODE, _SECONDS_PER_CHUNK = 5e-3, 2e-4  # ten times what they take; a string is a chunk


def read(file: IO[bytes]) -> Contents:
    """Each dataset, and each attribute of a group, by its path with dots for slashes."""
    head = file.read(128)
    if head.startswith((b"HDF5-based Julia", b"Julia data file")):
        raise ValueError("it is Julia's JLD: save it with MAT.jl, which records the axes' order")
    root = h5py.File(file, "r")
    reader = _Reader(root, head.startswith(b"MATLAB 7.3") or head[124:] == b"\0\2IM")
    return Contents(flatten(reader.fields(root, depth=0)), is_workspace=True)


class _Reader:
    def __init__(self, root: h5py.File, has_matlab_header: bool) -> None:
        self._root, self._has_matlab_header = root, has_matlab_header
        self._seen: set[Any] = set()

    def fields(self, group: h5py.Group, depth: int) -> Tree:
        self._seen.add(group.id)
        fields: Tree = {}
        for name in group:
            guard.allow(_SECONDS_PER_NODE)
            if name in _MATLAB_GROUPS:
                continue
            node = self._follow(group, name)
            if isinstance(node, str):
                fields[name] = undecoded(node)
            elif "OCTAVE_NEW_FORMAT" in node.attrs:
                raise ValueError("it is in Octave's -hdf5 format: in Octave, save it with -v7")
            elif not self._is_struct(node):
                fields[name] = self._variable(node)
            elif node.id in self._seen:  # a second name for a group, or a cycle
                fields[name] = undecoded("link")
            elif depth >= limits.MAX_DEPTH:
                fields[name] = undecoded(TOO_DEEP)
            else:
                fields[name] = self.fields(node, depth + 1)
        if not self._is_matlab(group):
            for name in group.attrs:
                guard.allow(_SECONDS_PER_NODE)
                fields.setdefault(name, _attribute(group, name))
        return fields

    def _follow(self, group: h5py.Group, name: str) -> Any:
        """What a name leads to within this file, or the class of the link that is not followed."""
        node, steps = group, [name]
        for _ in range(2 * limits.MAX_DEPTH):  # soft links may go in a circle
            step = steps.pop(0)
            link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
            if isinstance(link, h5py.HardLink):
                node = node[step]
            elif isinstance(link, h5py.SoftLink):
                node = self._root if link.path.startswith("/") else node
                steps = [part for part in link.path.split("/") if part not in ("", ".")] + steps
            elif link is None and node is group and step == name:
                raise ValueError(f"it is damaged: {name!r} is listed but cannot be found")
            else:
                return "external link" if link else "link"
            if not steps:
                # The group is listed under its own name.
                is_alias = isinstance(group.get(name, getlink=True), h5py.SoftLink)
                return "link" if is_alias and self._is_struct(node) else node
        return "link"

    def _is_matlab(self, node: Any) -> bool:
        # Tools that copy a dataset leave the header behind, but keep the class and the order.
        return self._has_matlab_header or "MATLAB_class" in node.attrs

    def _is_struct(self, node: Any) -> bool:
        if not isinstance(node, h5py.Group) or _class(node) not in ("", "struct"):
            return False
        if "MATLAB_sparse" in node.attrs or "pandas_type" in node.attrs:
            return False
        # In a struct array, each field is a dataset of references that has no class.
        if _class(node) and len(node):
            name = next(iter(node))
            first = node[name] if isinstance(node.get(name, getlink=True), h5py.HardLink) else None
            return not (_holds_references(first) and not _class(first))
        return True

    def _variable(self, node: Any, in_cell: bool = False) -> Variable:
        kind = _class(node)
        if isinstance(node, h5py.Dataset):
            if node.external or node.is_virtual:
                return undecoded("external storage")
            if self._is_matlab(node) and node.shape is not None:
                return self._matlab(node, in_cell)
            return _described(node, lambda: _values(node))
        if "MATLAB_sparse" in node.attrs and kind in _NUMERIC_CLASSES:
            return self._sparse(node)
        if "pandas_type" in node.attrs:
            return undecoded("pandas table")
        return undecoded(
            "struct array" if kind == "struct" and not in_cell else kind or "named type"
        )

    def _matlab(self, dataset: h5py.Dataset, in_cell: bool) -> Variable:
        """MATLAB writes columns first, so HDF5 shows every array with its axes reversed."""
        kind, shape = _class(dataset), dataset.shape[::-1]
        # An object is stored as integers that say where its data are.
        if (
            kind not in {*_NUMERIC_CLASSES, "char", "cell"}
            or "MATLAB_object_decode" in dataset.attrs
        ):
            return undecoded(kind or "object")
        if dataset.attrs.get("MATLAB_empty"):  # the dataset holds the dimensions
            return matlab_values.NO_TEXT if kind == "char" else matlab_values.EMPTY
        if _holds_references(dataset):
            if in_cell:
                return undecoded("cell", shape)
            return matlab_values.cell(shape, lambda: self._cells(dataset))
        if kind == "char" and dataset.dtype.kind == "u":
            return matlab_values.characters(shape, lambda: _values(dataset).T)
        return _described(dataset, lambda: _typed(_values(dataset).T, kind))._replace(shape=shape)

    def _cells(self, dataset: h5py.Dataset) -> Iterator[Variable]:
        # A cell array is listed by its first cells, so the references are read a few at a time.
        axis = int(np.argmax(dataset.shape))
        for start in range(0, dataset.size, _CHUNKS_AT_ONCE):
            for reference in dataset[_along(axis, start, _CHUNKS_AT_ONCE)].flat:
                guard.allow(_SECONDS_PER_NODE)
                yield self._variable(self._root[reference], in_cell=True)

    def _sparse(self, group: h5py.Group) -> Variable:
        parts = {name: self._follow(group, name) for name in ("jc", "ir", "data") if name in group}
        if not all(isinstance(part, h5py.Dataset) for part in parts.values()) or "jc" not in parts:
            raise ValueError(f"the sparse matrix {group.name} is damaged")
        if any(part.external or part.is_virtual for part in parts.values()):
            return undecoded("external storage")
        shape = (int(group.attrs["MATLAB_sparse"]), parts["jc"].size - 1)

        def read() -> np.ndarray:
            import scipy.sparse  # which takes longer than reading most files

            # A matrix of zeros has neither rows nor values.
            values, rows, starts = (
                _values(parts[name]).ravel() if name in parts else np.zeros(0, int)
                for name in ("data", "ir", "jc")
            )
            values = values.astype(np.result_type(values, float))
            matrix = scipy.sparse.csc_array((values, rows, starts), shape)
            return _typed(matlab_values.dense(matrix), _class(group))

        return Variable(shape, read)


def _described(stored: Any, read: Callable[[], np.ndarray]) -> Variable:
    """A dataset or an attribute, by its shape and its type."""
    if stored.shape is None:
        return matlab_values.EMPTY
    kind = _kind(stored.dtype)
    is_known = kind in (NUMBERS, TEXT)
    return Variable(stored.shape, read, kind) if is_known else undecoded(kind, stored.shape)


def _values(dataset: h5py.Dataset) -> np.ndarray:
    limits.require_fits("the dataset", dataset.shape)
    if _kind(dataset.dtype) == TEXT:
        limits.require_few_parts(dataset.size, "strings")
        matlab_values.require_short_text(dataset.size, dataset.dtype.itemsize)
        guard.allow(_SECONDS_PER_CHUNK * dataset.size)
    if not dataset.chunks or not dataset.size:
        return _decoded(np.asarray(dataset[()], dataset.dtype))
    counts = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    limits.require_few_parts(math.prod(counts), "chunks")
    # A chunk is inflated whole, and may be far larger than its dataset.
    limits.require_fits("a chunk", dataset.chunks)
    guard.allow(_SECONDS_PER_CHUNK * math.prod(counts))
    axis = int(np.argmax(counts))
    step = dataset.chunks[axis] * max(_CHUNKS_AT_ONCE * counts[axis] // math.prod(counts), 1)
    array = np.empty(dataset.shape, dataset.dtype)
    for start in range(0, dataset.shape[axis], step):
        array[_along(axis, start, step)] = dataset[_along(axis, start, step)]
    return _decoded(array)


def _along(axis: int, start: int, count: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, start + count))


def _typed(values: np.ndarray, kind: str) -> np.ndarray:
    return values.astype(bool) if kind == "logical" else values


def _class(node: Any) -> str:
    return decode_name(node.attrs.get("MATLAB_class", ""))


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _kind(dtype: np.dtype) -> str:
    if h5py.check_string_dtype(dtype):
        return TEXT
    is_complex = dtype.names in _COMPLEX_FIELDS and all(dtype[n].kind in "iuf" for n in (0, 1))
    if is_complex or dtype.kind in "biufc":
        return NUMBERS
    return "compound" if dtype.kind == "V" else "references or ragged arrays"


def _decoded(array: np.ndarray) -> np.ndarray:
    """Strings as text, and pairs of fields as complex numbers."""
    if parts := array.dtype.names:
        return matlab_values.combine(array[parts[0]], array[parts[1]])
    if array.dtype.kind in "biufc":
        return array
    matlab_values.require_short_text(array.size, max(map(len, array.flat), default=0))
    return decode_names(array)


def _attribute(group: h5py.Group, name: str) -> Variable:
    """Scalars such as the noise are often kept as attributes."""
    return _described(group.attrs.get_id(name), lambda: _decoded(np.asarray(group.attrs[name])))
