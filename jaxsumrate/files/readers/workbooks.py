"""An .xlsx workbook, opened with openpyxl as sheets that give their rows one by one.

Its parts are called, and not `load_workbook`. That would go through unused sheets, show either a
cell's formula or its value but never both, and drop cells that are stored out of order.
"""

import functools
import io
import re
import string
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils import column_index_from_string, get_column_letter, range_boundaries
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.xml.constants import REL_NS, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse

from jaxsumrate.files import limits
from jaxsumrate.files.readers import archives, guard
from jaxsumrate.files.readers.contents import Contents, Variable
from jaxsumrate.units import number

_LAST_ROW, _LAST_COLUMN = 1 << 20, 1 << 14  # of any .xlsx sheet: its last cell is XFD1048576
_GLANCE_BYTES = 1 << 20  # of a sheet, to tell if it may hold the matrix: five of the widest rows
_SECONDS_PER_GLANCE, _SECONDS_PER_CELL = 1.0, 1e-4  # several times what they take
_SECONDS_PER_BYTE = 8e-9  # to unpack a sheet and count its tags
_CELLS_AT_ONCE = 1000  # for which time is asked, since asking takes longer than an empty row
_LARGE_BYTES = 1 << 24  # a larger sheet takes seconds to parse, so its rows are counted first
_ROW_BYTES = 1 << 26  # twice the widest row, with Excel's longest formula in each cell
_END_OF_FILLED_ROW = re.compile(rb"</v></c></row>(?<=\d</v></c></row>)")
_LIBRARY_CALC_ID = "124519"  # the version of Excel's calculation that Python's writers claim
_EAST_ASIAN_DATES = {*range(27, 37), *range(50, 59)}  # built-in formats that openpyxl does not know
_STRICT_NAMESPACES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": SHEET_MAIN_NS.encode(),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": REL_NS.encode(),
}
_EMPTY, _NO_MATRIX, _FORMULAS, _NUMBERS = range(4)  # how likely a sheet is to hold the matrix


def read(file: IO[bytes]) -> Contents:
    """Each sheet that is not empty, by its title."""
    book = _Workbook(file)
    ranks = {title: book.glance(title) for title in book.parts}
    ranks = {title: rank for title, rank in ranks.items() if rank != _EMPTY}
    best = max([_FORMULAS, *ranks.values()])
    return Contents(
        {title: Variable((), functools.partial(book.rows, title)) for title in ranks},
        is_workspace=True,
        not_matrices=[title for title in ranks if ranks[title] < best and len(ranks) > 1],
        is_workbook=True,
    )


class _Workbook:
    """What the sheets have in common, and the part of the archive that holds each."""

    def __init__(self, file: IO[bytes]) -> None:
        reader = ExcelReader(_transitional(file), read_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_workbook()
        self.archive, self.epoch = reader.archive, reader.wb.epoch
        self.parts: dict[str, str] = {}
        for sheet, link in reader.parser.find_sheets():
            title = unescape(sheet.name)
            if title in self.parts or link.target not in reader.valid_files:
                raise ValueError(f"sheet {title!r} is missing, or is listed twice")
            if not link.Type.endswith("chartsheet"):
                self.parts[title] = link.target
        shared = {link.Type.rpartition("/")[2]: link.target for link in reader.parser.rels.values()}
        found = {kind: part for kind, part in shared.items() if part in reader.valid_files}
        self.strings = _Strings(self.archive, found.get("sharedStrings"))
        self.dates = (
            _date_styles(self.archive.read(found["styles"])) if "styles" in found else set()
        )
        # Read as stored, since openpyxl takes a missing mark for a set one.
        marks = fromstring(self.archive.read(reader.parser.workbook_part_name)).find("{*}calcPr")
        mark = ({} if marks is None else marks.attrib).get
        by_hand = mark("calcOnSave") == "0" and mark("calcId") == _LIBRARY_CALC_ID
        self.has_placeholders = mark("fullCalcOnLoad") in ("1", "true") or by_hand

    def glance(self, title: str) -> int:
        """Ranks a sheet by its start. One that cannot be read may well be the matrix."""
        guard.allow(_SECONDS_PER_GLANCE)
        rank, start = _EMPTY, b""
        try:
            start = self.archive.open(self.parts[title]).read(_GLANCE_BYTES)
            for _, cells in _Parser(start, self).rows():
                numbers = sum(number(cell) is not None for cell in cells if cell)
                if numbers > 1:
                    return _NUMBERS
                rank = max(rank, _FORMULAS if numbers + cells.count(None) > 1 else _NO_MATRIX)
        except Exception as error:
            is_cut = isinstance(error, SyntaxError) and len(start) == _GLANCE_BYTES
            return max(rank, _NO_MATRIX) if is_cut else _NUMBERS
        return rank

    def rows(self, title: str) -> Iterator[tuple[int, list[str | None]]]:
        """The number and the cells of each row that is not empty."""
        size = self.archive.getinfo(self.parts[title]).file_size
        limits.require_few_bytes(size)
        guard.allow(_SECONDS_PER_BYTE * size)
        data = self.archive.read(self.parts[title])
        if size > _LARGE_BYTES:
            _require_few_rows(data)
        parser = _Parser(data, self)
        try:
            for row, cells in parser.rows():
                if None in cells:
                    raise _uncalculated(f"{get_column_letter(cells.index(None) + 1)}{row}", title)
                yield row, cells
        except SyntaxError as error:  # which the errors of XML parsers are
            raise ValueError(f"it is damaged: {error}") from None
        for place, missing in parser.missing.items():
            if missing > 0:
                raise _uncalculated(place, title)


class _Parser(WorkSheetParser):
    """Gives each cell as text, and None for a formula that has no value."""

    row_counter: int
    col_counter: int

    def __init__(self, data: bytes, book: _Workbook) -> None:
        super().__init__(io.BytesIO(data), book.strings, True, book.epoch, book.dates)
        self._has_placeholders = book.has_placeholders
        # An array formula stands in the first cell of its range, and gives values to all of it.
        self._array_in_column: dict[int, tuple[str, int]] = {}  # the range, and its last row
        self.missing: dict[str, int] = {}  # how many cells of each range have not come yet

    def rows(self) -> Iterator[tuple[int, list[str | None]]]:
        filler = unpaid = 0
        for row, stored in self.parse():
            filled = [(column, text) for column, text in stored if text != ""]
            filler, unpaid = filler + 1 + len(stored) - len(filled), unpaid + 1 + len(stored)
            limits.require_little_filler(filler)
            if unpaid > _CELLS_AT_ONCE:
                guard.allow(_SECONDS_PER_CELL * unpaid)
                unpaid = 0
            if not filled:
                continue
            texts = dict(filled)
            if not 1 <= row <= _LAST_ROW or max(texts) > _LAST_COLUMN:
                raise ValueError(f"row {row} is outside the limit of a sheet, A1 to XFD1048576")
            if len(texts) < len(filled):
                raise ValueError(f"a cell of row {row} appears twice")
            yield row, [texts.get(column, "") for column in range(1, max(texts) + 1)]

    def parse_row(self, row: Any) -> tuple[int, list[tuple[int, str | None]]]:
        # Unlike openpyxl's own, keeps no record of the row's format: there may be a million.
        self.row_counter = int(float(row.get("r") or self.row_counter + 1))
        self.col_counter = 0
        return self.row_counter, [self.parse_cell(cell) for cell in row]

    def parse_cell(self, element: Any) -> tuple[int, str | None]:
        kind = element.get("t", "n")
        if kind == "n" and int(element.get("s") or 0) not in self.date_formats:
            # A number keeps its own digits, which is also much faster than converting it twice.
            letters = element.get("r", "").rstrip(string.digits)
            self.col_counter = (
                column_index_from_string(letters) if letters else self.col_counter + 1
            )
            text = (element.findtext(VALUE_TAG) or "").strip()
        else:
            value = super().parse_cell(element)["value"]
            text = "" if value is None else value if kind == "s" else _unescaped(str(value))
        if not self._is_formula(element.find(FORMULA_TAG)):
            return self.col_counter, text
        if not text:  # only a formula whose result is marked as text can truly have given ""
            has_value = kind in ("str", "inlineStr") and len(element) > 1
        else:
            has_value = not (self._has_placeholders and kind in ("n", "str") and number(text) == 0)
        return self.col_counter, text if has_value else None

    def _is_formula(self, formula: Any) -> bool:
        if formula is None and not self.missing:
            return False
        if formula is not None and formula.get("t") in ("array", "dataTable"):
            left, top, right, bottom = range_boundaries(cells := formula.get("ref", "A1"))
            self.missing[cells] = (right - left + 1) * (bottom - top + 1) * (":" in cells)
            self._array_in_column |= dict.fromkeys(range(left, right + 1), (cells, bottom))
        cells, bottom = self._array_in_column.get(self.col_counter, ("", 0))
        if is_in_array := self.row_counter <= bottom:
            self.missing[cells] -= 1
        return is_in_array or formula is not None


class _Strings:
    """The shared strings, read only as far as needed. openpyxl's own reader spoils escapes."""

    def __init__(self, archive: zipfile.ZipFile, part: str | None) -> None:
        events = iterparse(archive.open(part)) if part else ()
        self._rest = (node for _, node in events if node.tag == f"{{{SHEET_MAIN_NS}}}si")
        self._nodes: list[Any] = []
        # The checksum comes last, and a label must not be used before it is compared.
        if part and archive.getinfo(part).file_size <= limits.MAX_BYTES:
            archives.read_to_end(archive.open(part))

    def __getitem__(self, index: int) -> str:
        while len(self._nodes) <= index and (node := next(self._rest, None)) is not None:
            self._nodes.append(node)
        if not 0 <= index < len(self._nodes):
            raise ValueError("a cell refers to a text that is missing")
        if not isinstance(self._nodes[index], str):
            self._nodes[index] = _unescaped(Text.from_tree(self._nodes[index]).content)
        return self._nodes[index]


def _require_few_rows(data: bytes) -> None:
    """Counts tags as most programs spell them. What this misses is found while parsing."""
    starts = range(0, len(data) - _ROW_BYTES, _ROW_BYTES) if b"\0" not in data[:4] else ()  # UTF-8
    if any(data.find(b"row", start, start + _ROW_BYTES) < 0 for start in starts):
        raise ValueError(f"it is damaged, or has a row above the limit of {_ROW_BYTES >> 20} MB")
    limits.require_few_rows(len(_END_OF_FILLED_ROW.findall(data)))
    empty_cells = data.count(b"<c ") + data.count(b"<c/>") - data.count(b"</c>")
    limits.require_little_filler(
        data.count(b"<row") - limits.MAX_USERS - limits.MARGIN + empty_cells
    )


def _date_styles(data: bytes) -> set[int]:
    """A gain such as 1.5 that Excel took for a date must not pass as 45778."""
    tree = fromstring(data)
    # openpyxl refuses many a font or fill that other programs write.
    tree[:] = [*tree.findall("{*}numFmts"), *tree.findall("{*}cellXfs")]
    for style in tree.iterfind("{*}cellXfs/*"):
        style[:] = []
    styles = Stylesheet.from_tree(tree)
    built_in = _EAST_ASIAN_DATES - styles.custom_formats.keys()
    formats = enumerate(style.numFmtId for style in styles.cellXfs.xf)
    return styles.date_formats | {index for index, key in formats if key in built_in}


def _transitional(file: IO[bytes]) -> IO[bytes]:
    """The workbook, or a copy in the namespaces that openpyxl knows if it was saved as Strict."""
    archive = archives.opened(file)
    if not any(strict in archive.read("xl/workbook.xml") for strict in _STRICT_NAMESPACES):
        return file
    limits.require_few_bytes(sum(member.file_size for member in archive.infolist()))
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as written:
        for name in archive.namelist():
            data = archive.read(name)
            for strict, usual in _STRICT_NAMESPACES.items():
                data = data.replace(strict, usual)
            written.writestr(name, data)
    return copy


def _unescaped(text: str) -> str:
    """Excel writes a control character as in _x000B_, and some programs each half of an emoji."""
    units = unescape(text).replace("\r", "").encode("utf-16", "surrogatepass")
    return units.decode("utf-16", "replace").strip()


def _uncalculated(place: str, title: str) -> ValueError:
    return ValueError(
        f"the formula in cell {place} of sheet {title!r} has no calculated value: recalculate the "
        "workbook in a spreadsheet program and save it"
    )
