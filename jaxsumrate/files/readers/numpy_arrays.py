"""NumPy's .npy files, and the .npz archives of them."""

import functools
import io
import math
import zipfile
from collections.abc import Callable
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxsumrate.files import limits
from jaxsumrate.files.readers import archives, guard
from jaxsumrate.files.readers.contents import (
    BARE,
    CLOSED,
    NUMBERS,
    TEXT,
    Contents,
    Variable,
    decode_names,
    undecoded,
)

_CLASSES = {"O": "pickled objects", "V": "structured array", "M": "datetime", "m": "timedelta"}
_SECONDS_PER_MEMBER = 0.002  # ten times what its header takes


def read(file: IO[bytes]) -> Contents:
    """Lists the arrays."""

    def rewound() -> IO[bytes]:
        file.seek(0)
        return file

    cautions: list[str] = []
    if rewound().read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        variable = _array(rewound, file.seek(0, io.SEEK_END), cautions.append)
        return Contents({BARE: variable}, cautions=cautions)
    archive, variables = archives.opened(file), {}
    for member in archive.infolist():
        guard.allow(_SECONDS_PER_MEMBER)
        if member.filename.endswith(".npy"):
            opener = functools.partial(archive.open, member)
            array = functools.partial(_array, opener, member.file_size, cautions.append)
            # zipfile may expand all of a member of any other method, just to give its header.
            is_bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
            is_cheap = is_bounded or member.file_size <= limits.MAX_BYTES >> 4
            name = member.filename.removesuffix(".npy")
            variables[name] = array() if is_cheap else Variable((), array, CLOSED)
    if not variables:
        raise ValueError("it is a zip archive with no arrays and no Excel workbook in it")
    return Contents(variables, cautions=cautions)


def _array(
    open_stream: Callable[[], IO[bytes]], size: int, warn: Callable[[str], None]
) -> Variable:
    """An .npy stream of `size` bytes, of which only the header is read for now."""
    stream = open_stream()
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.kind == "O" and not shape:
        return undecoded("pickled object")
    if dtype.kind not in "biufcSU":
        return undecoded(_CLASSES.get(dtype.kind, str(dtype)), shape)
    is_text, data_bytes = dtype.kind in "SU", math.prod(shape) * dtype.itemsize
    spare = size - stream.tell() - data_bytes
    if spare > 0:
        warn(
            f"{spare} bytes follow the array of shape {shape}, and were not read: more arrays "
            "may have been saved after it, or its header may be damaged"
        )

    def read() -> np.ndarray:
        if is_text:
            limits.require_few_bytes(data_bytes)
        if spare < 0:
            raise ValueError("it is truncated, or its header is damaged")
        array = npy.read_array(stream := open_stream(), allow_pickle=False)
        if isinstance(stream, zipfile.ZipExtFile):
            archives.read_to_end(stream)
        return decode_names(array) if dtype.kind == "S" else array

    # A matrix of strings can only be meant as numbers.
    return Variable(shape, read, TEXT if is_text and len(shape) < 2 else NUMBERS)
