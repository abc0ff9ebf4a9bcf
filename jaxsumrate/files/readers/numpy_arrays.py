"""NumPy's .npy files, and the .npz archives of them."""

import functools
import io
import math
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers.contents import (
    BARE,
    NUMBERS,
    TEXT,
    Contents,
    Variable,
    decode_name,
    undecoded,
)

SIGNATURE = b"\x93NUMPY"
_LONGEST_HEADER = 1 << 14  # NumPy refuses a header above 10000 bytes, but only after reading it
_CLASSES = {"O": "pickled objects", "V": "structured array", "M": "datetime", "m": "timedelta"}
# The record that ends a zip archive: its start, its size with the longest comment, and the place
# of its count of members.
_END_RECORD, _END_BYTES, _END_COUNT = b"PK\5\6", 22 + 0xFFFF, slice(10, 12)


def read_npy(file: IO[bytes]) -> Contents:
    """The one array."""

    def rewound() -> IO[bytes]:
        file.seek(0)
        return file

    return Contents({BARE: _array(rewound, file.seek(0, io.SEEK_END))})


def read_npz(file: IO[bytes], archive: zipfile.ZipFile) -> Contents:
    """Lists the arrays."""
    _require_whole_directory(file, archive)
    variables = {}
    for member in archive.infolist():
        # Opening compares the two copies of a member's name, which no checksum covers.
        archive.open(member).close()
        if not member.filename.endswith(".npy"):
            continue
        # zipfile expands the other methods without a bound.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("NumPy did not compress it: save it with numpy.savez_compressed")
        opener = functools.partial(archive.open, member)
        variables[member.filename.removesuffix(".npy")] = _array(opener, member.file_size)
    if not variables:
        raise ValueError("it is a zip archive with no arrays and no Excel workbook in it")
    return Contents(variables)


def _require_whole_directory(file: IO[bytes], archive: zipfile.ZipFile) -> None:
    """Damage to one entry of the directory makes zipfile pass over the later ones."""
    file.seek(max(file.seek(0, io.SEEK_END) - _END_BYTES, 0))
    tail = file.read()
    stated = int.from_bytes(tail[tail.rfind(_END_RECORD) :][_END_COUNT], "little")
    if stated not in (len(archive.infolist()), 0xFFFF):  # which stands for any larger count
        raise ValueError("its list of arrays is damaged")


def _array(open_stream: Callable[[], IO[bytes]], size: int) -> Variable:
    """An .npy stream of `size` bytes, of which only the header is read for now."""
    npy, head = np.lib.format, io.BytesIO(open_stream().read(_LONGEST_HEADER))
    is_first_version = npy.read_magic(head) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(head)
    header_bytes, data_bytes = head.tell(), math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biufcSU":
        return undecoded(_CLASSES.get(dtype.kind, str(dtype)), shape)
    is_text = dtype.kind in "SU"

    def read() -> np.ndarray:
        if is_text:
            limits.require_few_bytes(data_bytes)
        # This also makes the array end with its member, where zipfile compares the checksum.
        if header_bytes + data_bytes > size:
            raise ValueError("it is truncated, or its header is damaged")
        if header_bytes + data_bytes < size:
            raise ValueError("more follows the array: it is damaged, or several were saved in it")
        array = npy.read_array(open_stream(), allow_pickle=False)
        return (
            np.vectorize(decode_name, [object])(array).astype(str) if dtype.kind == "S" else array
        )

    # A matrix of strings can only be meant as numbers.
    return Variable(shape, read, TEXT if is_text and len(shape) < 2 else NUMBERS)
