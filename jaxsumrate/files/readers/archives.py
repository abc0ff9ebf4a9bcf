"""Zip archives, with the checks for damage that zipfile leaves out."""

import io
import zipfile
from typing import IO

# The record that ends a zip archive: its start, its size with the longest comment, and the place
# of its count of members.
_END_RECORD, _END_BYTES, _END_COUNT = b"PK\5\6", 22 + 0xFFFF, slice(10, 12)
_BLOCK_BYTES = 1 << 20


def opened(file: IO[bytes]) -> zipfile.ZipFile:
    """The archive, provided that no member has gone missing or changed its name."""
    archive = zipfile.ZipFile(file)
    # Damage to one entry of the directory makes zipfile pass over the later ones.
    file.seek(max(file.seek(0, io.SEEK_END) - _END_BYTES, 0))
    tail = file.read()
    stated = int.from_bytes(tail[tail.rfind(_END_RECORD) :][_END_COUNT], "little")
    if stated not in (len(archive.infolist()), 0xFFFF):  # which stands for any larger count
        raise ValueError("its list of members is damaged")
    for member in archive.infolist():
        # Opening compares the two copies of a member's name, which no checksum covers.
        archive.open(member).close()
    return archive


def read_to_end(member: IO[bytes]) -> None:
    """Makes zipfile compare the checksum."""
    while member.read(_BLOCK_BYTES):
        pass
