"""One chunk on disk: an .npz file with an array for each result, and a stamp as its zip comment."""

import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsumrate.files.saving import atomic, write_npz

# The most that version 1.0 of the .npy format puts before the numbers.
MAX_HEADER_BYTES = 10 + 2**16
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
    """A sound file's contents."""

    arrays: dict[str, np.ndarray]
    stamp: Stamp | None


def write(path: Path, arrays: Mapping[str, np.ndarray], stamp: Stamp) -> None:
    """Writes atomically. The format has no name for bfloat16 and its kin, so they go as bytes."""
    storable = {name: array.view(_storable(array.dtype)) for name, array in arrays.items()}
    with atomic(path) as file:
        write_npz(file, storable, comment=json.dumps(stamp._asdict()))


def read(path: Path, like: Mapping[str, np.ndarray]) -> Chunk | None:
    """None if the file is missing or damaged, or has not the names and shapes of `like`."""
    try:
        with zipfile.ZipFile(path) as archive:
            stamp = Stamp(**json.loads(archive.comment)) if archive.comment else None
            return Chunk({name: _read_array(archive, name, like[name]) for name in like}, stamp)
    # zipfile and its decompressors meet damage with errors of a dozen unrelated types.
    except Exception:
        return None


def _read_array(archive: zipfile.ZipFile, name: str, like: np.ndarray) -> np.ndarray:
    with archive.open(f"{name}.npy") as entry:
        # Reading to the end checks the CRC, which `np.load` on the archive may not reach.
        content = entry.read(MAX_HEADER_BYTES + MAX_ITEM_BYTES * like.size)
        if entry.read(1):
            raise ValueError(f"{name} is too long")
    # Release 0.1.0 stored float8_e5m2 under a name that NumPy cannot read back.
    content = content[:32].replace(b"'<f1'", b"'|V1'") + content[32:]
    array = np.lib.format.read_array(io.BytesIO(content))
    if array.shape != like.shape:
        raise ValueError(f"{name} has another shape")
    return array.view(like.dtype) if array.dtype == _storable(like.dtype) else array


def _storable(dtype: np.dtype) -> np.dtype:
    is_numpy_type = issubclass(dtype.type, np.number | np.bool_)
    return dtype if is_numpy_type else np.dtype(f"V{dtype.itemsize}")
