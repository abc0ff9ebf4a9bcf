"""Writing networks and results, atomically and with a format version."""

import contextlib
import csv
import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsumrate.files.escapes import as_cell

FORMAT_VERSION = 1


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete, and leaves no trace otherwise."""
    path = path.resolve()
    temporary = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def to_json(fields: Mapping[str, Any]) -> str:
    """Strict JSON, with null for any number that is not finite. Complex ones are text: "1+2j"."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {key: plain(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [plain(inner) for inner in value]
        if isinstance(value, complex):
            return f"{value.real!r}{value.imag:+}j" if np.isfinite(value) else None
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(fields), allow_nan=False)


def stamped(fields: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, with the format version and the settings that made them."""
    return {**fields, "format_version": FORMAT_VERSION, "settings": dict(settings)}


def write_npz(file: IO[bytes], arrays: Mapping[str, np.ndarray], comment: str = "") -> None:
    """Like `np.savez`, which takes arrays named `file` or `allow_pickle` for its own arguments."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment.encode()
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array)


def save_fields(path: Path, fields: Mapping[str, Any]) -> None:
    """Writes .json, .npz or .mat. The last two hold nested fields as JSON text, and omit None."""
    suffix = path.suffix.lower()
    with atomic(path) as file:
        if suffix == ".json":
            file.write(to_json(fields).encode() + b"\n")
            return
        arrays: dict[str, Any] = {
            key: np.asarray(to_json(value) if isinstance(value, Mapping) else value)
            for key, value in fields.items()
            if value is not None
        }
        if suffix == ".npz":
            write_npz(file, arrays)
        else:
            import scipy.io

            # Lists of text become cell arrays, which MATLAB does not pad.
            cells = {
                k: v.astype(object) for k, v in arrays.items() if v.dtype.kind == "U" and v.ndim
            }
            scipy.io.savemat(file, arrays | cells, oned_as="column")


def save_rows(
    path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]], settings: Mapping[str, Any]
) -> None:
    """Writes CSV. The format version and the settings are two more columns of the first row."""

    def inert(cell: Any) -> Any:
        return as_cell(cell) if isinstance(cell, str) else "" if cell != cell else cell

    content = io.StringIO()
    writer = csv.writer(content, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([*header, "format_version", "settings"])
    for index, row in enumerate(rows):
        writer.writerow(
            [*map(inert, row), *(["", ""] if index else [FORMAT_VERSION, to_json(settings)])]
        )
    with atomic(path) as file:
        file.write(content.getvalue().encode())
