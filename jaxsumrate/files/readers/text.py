"""From delimited text to rows of cells."""

import csv
import re
from collections.abc import Iterator

from jaxsumrate.files import limits
from jaxsumrate.files.readers import charsets, foreign
from jaxsumrate.files.readers.cells import (
    MARGIN,
    MAX_CELL_LENGTH,
    MAX_ROW_LENGTH,
    RowCollector,
    Rows,
    Sheet,
    number,
    require_short_row,
)

# Spreadsheet errors such as #N/A and #DIV/0! start like a comment, but are damaged values.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|```")
# A schedule's entry, or a number with a thousands separator, which then gets its own message.
_OTHER_VALUE = re.compile(r"(?i)true|false|-?\d{1,3}(\.\d{3})+,\d+|-?\d{1,3}(,\d{3})+\.\d+")
_LINES_PER_ROW = 8  # allowed on average, for blank lines, comments and labels of several lines
_SAMPLE_LINES, _SAMPLE_LENGTH = 50, 2000  # the last lines' first characters show the delimiter
_GLANCE = 200  # characters at the start of a line that tell a comment or another format
_QUOTED_REST = re.compile(r'[^"]*(?:""[^"]*)*"(?!")')

Span = tuple[int, int]  # where a line starts and ends in the text, which saves copying it
_FIRST_LOOK_BYTES = 4 * MAX_ROW_LENGTH


def read(data: bytes, of_samples: bool = False) -> Sheet:
    """A file of delimited text, which holds one matrix or else may be one `of_samples`."""
    if len(data) > _FIRST_LOOK_BYTES and not of_samples:
        split_rows(charsets.decode(data[:_FIRST_LOOK_BYTES], is_whole=False).text, is_whole=False)
    content, caution = charsets.decode(data)
    rows, delimiter = split_rows(content, of_samples=of_samples)
    if not rows:
        raise ValueError("it holds no numbers")
    return Sheet(rows, delimiter=delimiter, caution=caution)


def split_rows(text: str, is_whole: bool = True, of_samples: bool = False) -> tuple[Rows, str]:
    """The cells of each row that is not a comment, and the delimiter between them.

    Args:
        text: a file's contents.
        is_whole: if not, they are only its start, and may end within quotes or brackets.
        of_samples: as for `RowCollector`.
    """
    lines = _lines(text, of_samples)
    delimiter = _delimiter(text, lines)
    collector, beginnings = RowCollector(of_samples), {}
    remaining = iter(lines)
    for row, (start, end) in enumerate(remaining, 1):
        beginning = _beginning(text, start, end)
        foreign.require_no_sign(row, beginning)
        if _COMMENT.match(beginning):
            continue
        require_short_row(row, end - start)
        if beginning:
            beginnings[row] = beginning
            cells, is_open = _record(text, (start, end), remaining, delimiter, row)
            if is_open and is_whole:
                _require_no_hidden_numbers(row, cells, delimiter)
            if not of_samples:
                limits.require_few_users(len(cells) - MARGIN)
            collector.add(row, cells)
    if is_whole:
        foreign.require_no_statements(beginnings)
    return collector.rows, delimiter


def _lines(text: str, of_samples: bool) -> list[Span]:
    """The lines, which may end in LF, CRLF or CR."""
    most, limit = _LINES_PER_ROW * (limits.MAX_USERS + MARGIN), f"{limits.MAX_USERS} users"
    if of_samples:
        most, limit = limits.MAX_SAMPLES + MARGIN, f"{limits.MAX_SAMPLES} samples"
    lines: list[Span] = []
    start, feed = 0, -1
    while start < len(text):
        if len(lines) == most:
            raise ValueError(f"it has more than {most} lines, too many for the limit of {limit}")
        if feed < start:
            feed = _find(text, "\n", start, len(text))
        end = _find(text, "\r", start, feed)
        lines.append((start, end))
        start = end + (2 if end + 1 == feed else 1)
    return lines


def _find(text: str, character: str, start: int, end: int) -> int:
    found = text.find(character, start, end)
    return end if found < 0 else found


def _beginning(text: str, start: int, end: int, length: int = _GLANCE) -> str:
    """The first characters of a line, without its indentation."""
    beginning = text[start : min(end, start + length)].strip()
    return beginning or text[start:end].strip()[:length]


def _delimiter(text: str, lines: list[Span]) -> str:
    sample: list[str] = []
    for start, end in reversed(lines):
        line = _beginning(text, start, end, _SAMPLE_LENGTH)
        if line.count('"') % 2 and end - start <= _SAMPLE_LENGTH:
            sample.append(line.replace('"', ""))  # part of a label of several lines
        elif line and not _COMMENT.match(line):
            sample.append(text[start : min(end, start + _SAMPLE_LENGTH)])
        if len(sample) == _SAMPLE_LINES:
            break
    evidence = {delimiter: _evidence(sample, delimiter) for delimiter in "\t;,|"}
    best = max(evidence, key=evidence.__getitem__)
    return best if evidence[best] > 0 else " "


def _evidence(lines: list[str], delimiter: str) -> int:
    """Numbers that the delimiter sets apart count for it; numbers left stuck together, against."""
    score = 0
    for line in lines:
        cells = _cells(line, delimiter)[0] if delimiter in line else []
        for cell in cells if len(cells) > 1 else []:
            if number(cell) is not None or _OTHER_VALUE.fullmatch(cell):
                score += 1
            elif len(parts := re.split(r"[\s;,|]+", cell)) > 1:
                score -= 2 * all(number(part) is not None for part in parts)
    return score


def _record(
    text: str, line: Span, following: Iterator[Span], delimiter: str, row: int
) -> tuple[list[str], bool]:
    """As `_cells`, for the row that starts on this line. Takes the lines that its quotes span."""
    start, end = line
    cells, is_open = _cells(text[start:end], delimiter)
    closed = _end_of_quotes(text, start, end, delimiter, row) if is_open else end
    if closed == end:
        return cells, is_open
    while end < closed:
        end = next(following)[1]
    return _cells(re.sub(r"\r\n?", "\n", text[start:end]), delimiter)


def _require_no_hidden_numbers(row: int, cells: list[str], delimiter: str) -> None:
    """A quote that stays open does no harm in a title, but before numbers it would hide them."""
    if any(number(part.strip()) is not None for part in cells[-1].split(delimiter)):
        raise ValueError(f"row {row}, column {len(cells)} opens a quote that is not closed")


def _end_of_quotes(text: str, start: int, end: int, delimiter: str, row: int) -> int:
    """Where a row ends whose quotes run past `end`; `end` itself if they do not close a cell."""
    between = r" \t" if delimiter == " " else re.escape(delimiter)
    opening = re.compile(rf'(?<![^{between}\r\n])(?<! ) *"|(?<=[{between}])"')
    cell_end = re.compile(rf" *(?:[{between}\r\n]|\Z)")
    position, last = start, end
    while opened := opening.search(text, position, last):
        closed = _QUOTED_REST.match(text, opened.end(), opened.end() + 2 * MAX_CELL_LENGTH)
        if not closed or (closed.end() > last and not cell_end.match(text, closed.end())):
            return end
        position = closed.end()
        if position > last:
            line_end = re.compile(r"[\r\n]|\Z").search(text, position)
            last = line_end.start() if line_end else len(text)
            require_short_row(row, last - start)
    return last


def _cells(line: str, delimiter: str) -> tuple[list[str], bool]:
    """The cells, and whether the last one's quote is still open."""
    if delimiter == " ":
        line = line.strip().rstrip(";").rstrip()
        if '"' not in line:
            return line.split(), False
        # Spaces of any kind and number are one delimiter; a line break can only be within quotes.
        line = "\n".join(" ".join(part.split()) for part in line.split("\n"))
    if '"' not in line:
        return list(map(str.strip, line.split(delimiter))), False
    # The reader goes on to the second, empty line only from within a quote.
    reader = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        return list(map(str.strip, next(reader))), reader.line_num > 1
    except csv.Error:  # a cell beyond the module's own limit, which is above ours
        return [line], False
