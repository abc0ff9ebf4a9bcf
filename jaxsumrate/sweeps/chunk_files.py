"""One chunk on disk: an .npz file with an array for each result, and a stamp as its zip comment."""

import ast
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxsumrate.files.saving import atomic, write_npz

# Version 1.0 of the .npy format starts with this, and then two bytes give its header's length.
NPY_MAGIC = b"\x93NUMPY\x01\x00"
MAX_HEADER_BYTES = len(NPY_MAGIC) + 2 + 2**16
# That of complex128. No more is read than a result of the right shape could take.
MAX_ITEM_BYTES = 16


class Stamp(NamedTuple):
    """Shows up a chunk that was copied from elsewhere. Release 0.1.0 wrote none.

    Attributes:
        place: a digest of the sweep's settings and the chunk's index.
        writer: a digest of the fingerprint of the function that computed it.
    """

    place: str
    writer: str


class Chunk(NamedTuple):
    """A sound file's contents. A result of an unexpected dtype is in `other_dtypes` alone."""

    arrays: dict[str, np.ndarray]
    other_dtypes: dict[str, str]
    stamp: Stamp | None


def write(path: Path, arrays: Mapping[str, np.ndarray], stamp: Stamp) -> None:
    """Writes atomically. The format has no name for bfloat16 and its kin, so they go as bytes."""
    storable = {name: array.view(_storable(array.dtype)) for name, array in arrays.items()}
    with atomic(path) as file:
        write_npz(file, storable, comment=json.dumps(stamp._asdict()))


def read(path: Path, like: Mapping[str, np.ndarray]) -> Chunk | None:
    """None if the file is missing or damaged, or has not the names and shapes of `like`."""
    arrays, other_dtypes = {}, {}
    try:
        with zipfile.ZipFile(path) as archive:
            stamp = Stamp(**json.loads(archive.comment)) if archive.comment else None
            for name, expected in like.items():
                dtype, order, content = _read_npy(archive, name, expected.shape)
                if dtype in (expected.dtype.str, _storable(expected.dtype).str):
                    flat = np.frombuffer(content, expected.dtype)
                    arrays[name] = flat.reshape(expected.shape, order=order).copy()
                else:
                    other_dtypes[name] = np.dtype(dtype).name
    # zipfile and its decompressors meet damage with errors of a dozen unrelated types.
    except Exception:
        return None
    return Chunk(arrays, other_dtypes, stamp)


def _read_npy(
    archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]
) -> tuple[str, Literal["C", "F"], bytes]:
    """Unlike `np.load`, this allocates nothing on a header's word, and checks the CRC first."""
    with archive.open(f"{name}.npy") as entry:
        content = entry.read(MAX_HEADER_BYTES + MAX_ITEM_BYTES * math.prod(shape))
        if entry.read(1) or not content.startswith(NPY_MAGIC):
            raise ValueError(f"{name} is not an array of the expected size")
    start = len(NPY_MAGIC) + 2
    end = start + int.from_bytes(content[len(NPY_MAGIC) : start], "little")
    header = ast.literal_eval(content[start:end].decode("latin-1"))
    if header["shape"] != shape:
        raise ValueError(f"{name} has another shape")
    return header["descr"], "F" if header["fortran_order"] else "C", content[end:]


def _storable(dtype: np.dtype) -> np.dtype:
    is_numpy_type = issubclass(dtype.type, np.number | np.bool_)
    return dtype if is_numpy_type else np.dtype(f"V{dtype.itemsize}")
