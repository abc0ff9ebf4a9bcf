"""Writes a dict of fields in each format that has named variables.

Every writer is called as `write(path, fields)`. A field is a number, an array, a string, a list
of strings (labels) or a dict (a struct or a group). The formats in `WITH_CELLS` also take a `Cell`
and SciPy's sparse matrices. Version 4 has neither structs nor a third axis. Arrays keep their
shape, except that MATLAB's formats hold a scalar as 1 x 1 and a vector as a row.
"""

import functools
import json
import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse

V73_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"


class Cell(list):
    """A cell array of one row."""


def is_cell(value):
    is_labels = isinstance(value, list) and value and all(isinstance(x, str) for x in value)
    return isinstance(value, Cell) or bool(is_labels)


def write_json(path, fields):
    path.write_text(json.dumps(fields, default=lambda array: array.tolist()), "utf-8")


def write_npz(path, fields, save=np.savez):
    def dotted(prefix, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                yield from dotted(f"{prefix}{name}.", value)
            else:
                yield prefix + name, value

    with open(path, "wb") as file:
        save(file, **dict(dotted("", fields)))


def write_hdf5(path, fields, userblock_size=0, **storage):
    """As h5py users do. `storage` holds options of `create_dataset` for the numeric arrays."""

    def fill(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            elif np.ndim(value) and np.size(value) and not is_cell(value):
                group.create_dataset(name, data=value, **storage)
            else:
                group[name] = value

    with h5py.File(path, "w", userblock_size=userblock_size) as file:
        fill(file, fields)


def write_v4(path, fields, order="<"):
    with open(path, "wb") as file:
        for name, value in fields.items():
            form = 0
            if isinstance(value, str) or is_cell(value):
                lines = [x.encode() for x in ([value] if isinstance(value, str) else value)]
                form, value = 1, [list(x.ljust(max(map(len, lines)))) for x in lines]
            elif scipy.sparse.issparse(value):
                entries = value.tocoo()
                triples = np.column_stack([entries.row + 1, entries.col + 1, entries.data])
                form, value = 2, np.vstack([triples, [*value.shape, 0]])
            array = np.atleast_2d(value)
            parts = [array.real, array.imag] if np.iscomplexobj(array) else [array]
            header = (1000 * (order == ">") + form, *array.shape, len(parts) - 1, len(name) + 1)
            file.write(struct.pack(f"{order}5i", *header) + name.encode() + b"\0")
            file.writelines(part.astype(f"{order}f8").tobytes("F") for part in parts)


def write_v5(path, fields, compress=False):
    def convert(value):
        if isinstance(value, dict):
            return {name: convert(inner) for name, inner in value.items()}
        if not is_cell(value):
            return value
        cell = np.empty((1, len(value)), object)
        for index, inner in enumerate(value):
            cell[0, index] = convert(inner)
        return cell

    with open(path, "wb") as file:
        scipy.io.savemat(file, convert(fields), do_compression=compress, long_field_names=True)


def write_v73(path, fields, header=V73_HEADER):
    """As MATLAB's save -v7.3 lays a file out: a header block, and each array's axes reversed."""

    def put(parent, name, value):
        if isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            for field, inner in value.items():
                put(node, field, inner)
        elif scipy.sparse.issparse(value):
            node, kind, value = parent.create_group(name), "double", value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["data"], node["ir"] = paired(value.data), value.indices.astype(np.uint64)
        else:
            if is_cell(value):
                held = parent.file.require_group("#refs#")
                references = [put(held, str(len(held)), inner).ref for inner in value]
                array, kind = np.array([references], h5py.ref_dtype), "cell"
            elif isinstance(value, str):
                array, kind = np.frombuffer(value.encode("utf-16-le"), "<u2")[None], "char"
            else:
                array, kind = paired(np.atleast_2d(value)), "double"
            stored = array.T if array.size else np.array(array.shape, np.uint64)
            node = parent.create_dataset(name, data=stored)
            if not array.size:
                node.attrs["MATLAB_empty"] = np.uint8(1)
        is_logical = getattr(value, "dtype", None) == np.dtype(bool)
        node.attrs["MATLAB_class"] = np.bytes_("logical" if is_logical else kind)
        return node

    def paired(array):
        if np.iscomplexobj(array):
            return np.rec.fromarrays([array.real, array.imag], names="real,imag")
        return array.astype(np.uint8 if array.dtype == bool else float)

    with h5py.File(path, "w", userblock_size=512 if header else 0) as file:
        for name, value in fields.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(header)


def write_octave(path, fields):
    """As Octave's save does by default."""

    def digits(x):
        text = f"({x.real:.17g},{x.imag:.17g})" if np.iscomplexobj(x) else f"{x:.17g}"
        return text.replace("inf", "Inf").replace("nan", "NaN")

    def body(value):
        if isinstance(value, dict):
            inner = "".join(entry(*item) for item in value.items())
            return f"scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{inner}"
        if is_cell(value):
            inner = "".join(entry("<cell-element>", x) + "\n" for x in value)
            return f"cell\n# rows: 1\n# columns: {len(value)}\n{inner}"
        if isinstance(value, str):
            return f"string\n# elements: 1\n# length: {len(value.encode())}\n{value}\n"
        is_logical = getattr(value, "dtype", None) == np.dtype(bool)
        kind = "bool " if is_logical else "complex " * np.iscomplexobj(value)
        if scipy.sparse.issparse(value):
            entries = value.tocsc().tocoo()
            triples = zip(entries.row + 1, entries.col + 1, entries.data, strict=True)
            size = f"# nnz: {value.nnz}\n# rows: {value.shape[0]}\n# columns: {value.shape[1]}\n"
            lines = "".join(f"{row} {column} {digits(x)}\n" for row, column, x in triples)
            return f"sparse {kind}matrix\n{size}{lines}"
        if np.ndim(value) == 0:
            return f"{kind}scalar\n{digits(np.asarray(value).item())}\n"
        array = np.atleast_2d(value)
        if array.ndim == 2:
            lines = "".join(f" {' '.join(map(digits, row))}\n" for row in array.tolist())
            return f"{kind}matrix\n# rows: {len(array)}\n# columns: {array.shape[1]}\n{lines}"
        lines = "".join(f" {digits(x)}\n" for x in array.ravel("F").tolist())
        return f"{kind}matrix\n# ndims: {array.ndim}\n {' '.join(map(str, array.shape))}\n{lines}"

    def entry(name, value):
        return f"# name: {name}\n# type: {body(value)}\n\n"

    entries = "".join(entry(*item) for item in fields.items())
    path.write_bytes(f"# Created by Octave 7.3.0\n{entries}".encode())


WRITERS = {
    "fields.json": write_json,
    "plain.npz": write_npz,
    "compressed.npz": functools.partial(write_npz, save=np.savez_compressed),
    "plain.h5": write_hdf5,
    "chunked.hdf5": functools.partial(write_hdf5, userblock_size=1024, compression="gzip"),
    "v4.mat": write_v4,
    "v4_big_endian.mat": functools.partial(write_v4, order=">"),
    "v6.mat": write_v5,
    "v7.mat": functools.partial(write_v5, compress=True),
    "v73.mat": write_v73,
    "octave.mat": write_octave,
}
WITH_CELLS = ["v6.mat", "v7.mat", "v73.mat", "octave.mat"]
ONLY_MATRICES = ["v4.mat", "v4_big_endian.mat"]
# Only in these is a changed digit or name noticed.
WITH_CHECKSUMS = ["plain.npz", "compressed.npz", "v7.mat"]
