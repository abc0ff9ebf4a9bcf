"""The XML parts of a workbook, parsed as streams within bounds on time and memory."""

import re
import zipfile
from collections.abc import Callable
from typing import NamedTuple
from xml.parsers import expat

from jaxsumrate.files import limits
from jaxsumrate.files.readers.cells import MAX_CELL_LENGTH

# Elements that hold no value, and columns that are skipped. There is room for a format on each of
# a sheet's 2²⁰ rows, and passing over them all takes about a second.
MAX_FILLER = 1_200_000
_CHUNK_BYTES = 1 << 16
_MAX_TAG_BYTES = 1 << 20  # the parser starts an unfinished tag anew with every chunk

Attributes = dict[str, str]


class Shortcut(NamedTuple):
    """A way past the parser for a run of elements so regular that a pattern can read them.

    Attributes:
        pattern: has two groups, the run's first element and the others.
        take: reads those others, or returns False to leave them to the parser.
    """

    pattern: re.Pattern[bytes]
    take: Callable[[bytes], bool]


class Package:
    """A workbook's archive, and how much of what was read from it so far held no value."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.filler = 0

    def parse(
        self,
        part: str,
        start: Callable[[str, Attributes], None],
        end: Callable[[str, list[str]], None] | None = None,
        shortcut: Shortcut | None = None,
    ) -> None:
        """Calls `start` with each tag's attributes, and `end` with the text since the last start.

        Tags come without their prefix. Every element counts as filler, until a handler that
        finds a value in it takes it off the count again.
        """
        depth = ended = fed = 0
        pieces: list[str] = []

        def on_start(tag: str, attributes: Attributes) -> None:
            nonlocal depth
            depth += 1
            if depth > limits.MAX_DEPTH:
                limits.require_shallow(depth)
            self.filler += 1
            pieces.clear()
            start(tag.rpartition(":")[2] if ":" in tag else tag, attributes)

        def on_end(tag: str) -> None:
            nonlocal depth, ended
            depth -= 1
            ended += 1
            if end:
                end(tag.rpartition(":")[2] if ":" in tag else tag, pieces)

        def on_aside(*_: object) -> None:
            self.filler += 1

        def on_doctype(*_: object) -> None:
            raise ValueError(f"{part} declares a document type, which no workbook does")

        def feed(data: bytes) -> bool:
            """Parses more of the part, and tells whether an element ended in it."""
            nonlocal fed
            before, fed = ended, fed + len(data)
            parser.Parse(data, False)
            return ended > before

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = on_start, on_end
        parser.CharacterDataHandler = pieces.append
        parser.CommentHandler = parser.ProcessingInstructionHandler = on_aside
        parser.StartDoctypeDeclHandler = on_doctype  # its entities could expand without end
        if part not in self.archive.NameToInfo:
            raise ValueError(f"its part {part} is missing")
        try:
            with self.archive.open(part) as stream:
                while chunk := stream.read(_CHUNK_BYTES):
                    position = 0
                    for run in shortcut.pattern.finditer(chunk) if shortcut else ():
                        feed(chunk[position : run.start()])
                        # Its first element shows that the run is markup, and not in a comment.
                        is_markup = feed(run[1]) and parser.CurrentByteIndex == fed
                        is_taken = is_markup and shortcut and shortcut.take(run[2])
                        position = run.end() if is_taken else run.end(1)
                    feed(chunk[position:])
                    self.require_little_filler()
                    require_short_text(sum(map(len, pieces)))
                    if fed - parser.CurrentByteIndex > _MAX_TAG_BYTES:
                        raise ValueError(f"{part} has a tag above the limit of 1 MB")
            parser.Parse(b"", True)
        except expat.ExpatError as error:
            raise ValueError(f"its part {part} is damaged: {error}") from None

    def elements(self, part: str, *tags: str) -> list[tuple[str, Attributes]]:
        """The elements with these tags, in their order."""
        found: list[tuple[str, Attributes]] = []
        self.parse(part, lambda tag, given: found.append((tag, given)) if tag in tags else None)
        return found

    def require_little_filler(self) -> None:
        """Raises if a small archive would keep the reader busy with nothing."""
        if self.filler > MAX_FILLER:
            raise ValueError(
                f"its empty cells and formats are above the limit of {MAX_FILLER}: "
                "copy the values to a new workbook"
            )


def require_short_text(length: int) -> None:
    """Raises if a text is longer than any cell's."""
    if length > MAX_CELL_LENGTH:
        raise ValueError(f"it holds a text above the limit of {MAX_CELL_LENGTH} characters")


class RichText:
    """Joins the runs of a string, leaving out the phonetic guide that Japanese text carries."""

    def __init__(self) -> None:
        self._text = ""
        self._last_run = 0

    def end(self, tag: str, pieces: list[str]) -> None:
        """Takes note of the end of an element within the string."""
        if tag == "t":
            self._last_run = len(self._text)
            self._text += "".join(pieces)
            require_short_text(len(self._text))
        elif tag == "rPh":
            self._text = self._text[: self._last_run]

    def take(self) -> str:
        """The string so far, after which a new one begins."""
        text, self._text, self._last_run = self._text, "", 0
        # Excel escapes a carriage return, and an underscore that would look like an escape.
        return text.replace("_x000D_", "").replace("_x005F_", "_").strip()
