"""Reading a part of a file, plain or compressed, from any position and in bounded memory."""

import zlib
from typing import IO, Any, NamedTuple

_INPUT_BYTES, _OUTPUT_BYTES = 1 << 16, 1 << 20  # inflated in one step, at most
# A bookmark takes about 100 kB, and saves inflating again what lies before it.
_BOOKMARK_SPACING = 1 << 24


class Stored:
    """The bytes of a file up to `end`."""

    def __init__(self, file: IO[bytes], end: int) -> None:
        self._file, self._end = file, end

    def read(self, position: int, count: int) -> bytes:
        """Exactly so many bytes."""
        if position + count > self._end:
            raise ValueError("it is truncated or damaged")
        self._file.seek(position)
        return self._file.read(count)

    def verify(self) -> None:
        """There is no checksum."""


class _Bookmark(NamedTuple):
    inflater: Any
    input_position: int
    output_position: int


class Inflated:
    """What the zlib stream between `start` and `end` of a file holds."""

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        self._file, self._end = file, end
        self._bookmarks = [_Bookmark(None, start, 0)]
        self._is_verified = False
        self.release()

    def release(self) -> None:
        """Frees the working memory, until the next read."""
        self._inflater, self._input, self._output = self._bookmarks[0]

    def read(self, position: int, count: int) -> bytearray:
        """Exactly so many bytes."""
        self._approach(position)
        while self._output < position:
            self._inflate(position - self._output)
        data = bytearray()
        while len(data) < count:
            data += self._inflate(count - len(data))
        return data

    def verify(self) -> None:
        """Inflates what is left, since the checksum comes last."""
        if self._is_verified:
            return
        self._approach(max(self._output, self._bookmarks[-1].output_position))
        while not self._inflater.eof:
            self._inflate(_OUTPUT_BYTES)
        # A longer stated size would hide the variables that follow. Some writers pad to 8 bytes.
        if self._end - self._input >= 8:
            raise ValueError("it is damaged: compressed data end before their stated size")
        self._is_verified = True

    def _approach(self, position: int) -> None:
        """Moves to the last bookmark before `position`, unless the stream is nearer already."""
        mark = next(mark for mark in self._bookmarks[::-1] if mark.output_position <= position)
        if self._inflater is None or not mark.output_position <= self._output <= position:
            self._inflater = mark.inflater.copy() if mark.inflater else zlib.decompressobj()
            self._input, self._output = mark.input_position, mark.output_position

    def _inflate(self, most: int) -> bytes:
        if self._inflater.eof:
            raise ValueError("it is damaged: compressed data end too early")
        most = min(most, _OUTPUT_BYTES)
        self._file.seek(self._input)
        # A small read takes little input; the rest would only be copied back and forth.
        packed = self._file.read(min(most + 256, _INPUT_BYTES, self._end - self._input))
        try:
            data = self._inflater.decompress(packed, most)
        except zlib.error:
            raise ValueError("it is damaged: compressed data fail their check") from None
        if not (packed or data or self._inflater.eof):
            raise ValueError("it is truncated or damaged")
        left = self._inflater.unused_data if self._inflater.eof else self._inflater.unconsumed_tail
        self._input += len(packed) - len(left)
        self._output += len(data)
        is_due = self._output >= self._bookmarks[-1].output_position + _BOOKMARK_SPACING
        if is_due and not self._inflater.eof:
            self._bookmarks.append(_Bookmark(self._inflater.copy(), self._input, self._output))
        return data
