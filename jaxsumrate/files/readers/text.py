"""From delimited text to rows of cells."""

import csv
import re
from collections import deque

from jaxsumrate.files import limits
from jaxsumrate.files.readers import charsets, foreign
from jaxsumrate.files.readers.cells import RowCollector, Sheet
from jaxsumrate.units import number

# Spreadsheet errors such as #N/A and #DIV/0! start like a comment, but are damaged values.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|```")
# A schedule's entry, or a number with a thousands separator, which then gets its own message.
_OTHER_VALUE = re.compile(r"(?i)true|false|-?\d{1,3}(\.\d{3})+,\d+|-?\d{1,3}(,\d{3})+\.\d+")
_LINES_PER_ROW = 8  # allowed on average, for blank lines, comments and labels of several lines
_SAMPLE_LINES, _SAMPLE_LENGTH = 50, 2000  # the last lines' first characters show the delimiter
_GLANCE = 200  # characters at the start of a line that tell a comment or another format
_QUOTED_REST = re.compile(r'[^"]*(?:""[^"]*)*"(?!")')
_FIRST_LOOK_BYTES = 4 * limits.MAX_ROW_LENGTH


def read(data: bytes, of_samples: bool = False) -> Sheet:
    """A file of delimited text, which holds one matrix or else may be one `of_samples`."""
    if len(data) > _FIRST_LOOK_BYTES and not of_samples:
        _sheet(data[:_FIRST_LOOK_BYTES], of_samples, is_whole=False)
    sheet = _sheet(data, of_samples, is_whole=True)
    if not sheet.rows:
        raise ValueError("it holds no numbers")
    return sheet


def _sheet(data: bytes, of_samples: bool, is_whole: bool) -> Sheet:
    """Each row that is not a comment. A file's mere start may end within quotes or brackets."""
    text, caution = charsets.decode(data, is_whole)
    lines = _lines(text, of_samples)
    if not of_samples:  # wide rows take seconds to parse, so they are counted first
        wide = (line for line in lines if len(line) > limits.MAX_USERS and line[-1].isdigit())
        limits.require_few_rows(sum(not _COMMENT.match(line.lstrip()) for line in wide))
    delimiter = _delimiter(lines)
    collector, beginnings, row = RowCollector(of_samples), {}, 0
    while lines:
        row, line = row + 1, lines.popleft()
        beginning = line.lstrip()[:_GLANCE].rstrip()
        foreign.require_no_sign(row, beginning)
        if not beginning or _COMMENT.match(beginning):
            continue
        limits.require_short_row(row, len(line))
        beginnings[row] = beginning
        cells, is_open = _cells(line, delimiter)
        if is_open:
            quoted = [lines.popleft() for _ in range(_lines_in_quotes(lines, delimiter, row))]
            cells, is_open = _cells("\n".join([line, *quoted]), delimiter)
        if is_open and is_whole:
            _require_no_hidden_numbers(row, cells, delimiter)
        if not of_samples:
            limits.require_few_users(len(cells) - limits.MARGIN)
        collector.add(row, cells)
    if is_whole:
        foreign.require_no_statements(beginnings)
    return Sheet(collector.rows, delimiter=delimiter, caution=caution)


def _lines(text: str, of_samples: bool) -> deque[str]:
    """The lines, which may end in LF, CRLF or CR."""
    most, limit = _LINES_PER_ROW * (limits.MAX_USERS + limits.MARGIN), f"{limits.MAX_USERS} users"
    if of_samples:
        most, limit = limits.MAX_SAMPLES + limits.MARGIN, f"{limits.MAX_SAMPLES} samples"
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n", most)
    if any(lines[most:]):
        raise ValueError(f"it has more than {most} lines, too many for the limit of {limit}")
    return deque(lines)


def _delimiter(lines: deque[str]) -> str:
    sample: list[str] = []
    for line in reversed(lines):
        bare = line.strip()
        if len(line) <= _SAMPLE_LENGTH and line.count('"') % 2:
            sample.append(bare.replace('"', ""))  # part of a label of several lines
        elif bare and not _COMMENT.match(bare):
            sample.append(line[:_SAMPLE_LENGTH])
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


def _require_no_hidden_numbers(row: int, cells: list[str], delimiter: str) -> None:
    """A quote that stays open does no harm in a title, but before numbers it would hide them."""
    if any(number(part.strip()) is not None for part in cells[-1].split(delimiter)):
        raise ValueError(f"row {row}, column {len(cells)} opens a quote that is not closed")


def _lines_in_quotes(lines: deque[str], delimiter: str, row: int) -> int:
    """How many of these lines go on a row whose quote is open; none if it does not close a cell."""
    cell_end = re.compile(r"[ \t]|$" if delimiter == " " else rf" *(?:{re.escape(delimiter)}|$)")
    length = opened = 0
    for count, line in enumerate(lines, 1):
        closed = _QUOTED_REST.match(line, 0, 2 * limits.MAX_CELL_LENGTH)
        if length - opened > 2 * limits.MAX_CELL_LENGTH:
            break
        length += len(line) + 1
        if closed:
            if not cell_end.match(line, closed.end()):
                break
            limits.require_short_row(row, opened := length)
            if not _cells(f'"{line}', delimiter)[1]:
                return count
    return 0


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
