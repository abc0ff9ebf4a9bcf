"""The cells of one sheet of a workbook, and the formulas on it that were never calculated."""

import dataclasses
import functools
import re
import string
from collections.abc import Callable
from typing import NamedTuple

from jaxsumrate.files import limits
from jaxsumrate.files.readers.cells import RowCollector, Sheet, number
from jaxsumrate.files.readers.xmlparts import Attributes, Package, RichText, Shortcut

_LAST_ROW, _LAST_COLUMN = 1 << 20, 1 << 14  # of any .xlsx sheet: its last cell is XFD1048576
_RANGE = re.compile(r"([A-Z]+)[0-9]+:([A-Z]+)([0-9]{1,7})")
# A number as most programs write it. Runs of these make up nearly all of a large sheet.
_PLAIN = rb'<c r="[A-Z]{1,3}[0-9]+"(?: s="[0-9]+")?(?: t="n")?><v>[-+.0-9eE]+</v></c>'
_PLAIN_RUN = re.compile(rb"(%s)((?:%s)+)" % (_PLAIN, _PLAIN))
_STAND_IN = "0"  # for a formula without a value: it keeps a sheet of formulas from looking empty


class Shared(NamedTuple):
    """What the sheets of a workbook have in common.

    Attributes:
        strings: the texts that cells refer to by their index.
        dates: for each style that shows a number as a date, how to write that date.
        has_placeholders: the writer calculated nothing, and may have stored 0 for a formula.
    """

    strings: list[str]
    dates: dict[str, Callable[[str], str]]
    has_placeholders: bool


def read(package: Package, part: str, title: str, shared: Shared) -> Sheet:
    """Reads a sheet's part of the archive."""
    reader = _Reader(package, shared)
    try:
        package.parse(part, reader.start, reader.end, Shortcut(_PLAIN_RUN, reader.take_run))
    except ValueError as error:
        raise ValueError(f"in sheet {title!r}: {error}") from None
    unfilled = next((array.cells for array in reader.arrays if array.missing > 0), None)
    return Sheet(
        dict(sorted(reader.collector.rows.items())), title, reader.uncalculated or unfilled
    )


@dataclasses.dataclass
class _ArrayFormula:
    """A formula that stands in the first cell of a range, and gives values to all of it."""

    cells: str
    last_row: int
    missing: int


class _Reader:
    """Follows a sheet's elements: `row` holds cells `c`, with a formula `f` and a value `v`."""

    def __init__(self, package: Package, shared: Shared) -> None:
        self.package, self.shared = package, shared
        self.collector = RowCollector()
        self.uncalculated: str | None = None
        self.arrays: list[_ArrayFormula] = []
        self._array_in_column: dict[int, _ArrayFormula] = {}
        self._inline = RichText()
        self._characters = 0
        self._row = self._column = 0
        self._cells: list[str] = []
        self._attributes: Attributes = {}
        self._value: str | None = None
        self._is_formula = False

    def start(self, tag: str, attributes: Attributes) -> None:
        if tag == "c":
            self._attributes, self._value, self._is_formula = attributes, None, False
            place = attributes.get("r")
            self._column = _column(place.rstrip(string.digits)) if place else self._column + 1
        elif tag == "row":
            self._start_row(attributes.get("r"))
        elif tag == "f":
            self._is_formula = True
            if attributes.get("t") in ("array", "dataTable"):
                self._start_array(attributes.get("ref", ""))

    def end(self, tag: str, pieces: list[str]) -> None:
        if tag == "v":
            self._value = "".join(pieces).strip()
        elif tag == "c":
            self._end_cell()
        elif tag == "row":
            self._end_row()
        elif tag == "is":
            self._value = self._inline.take()
        else:
            self._inline.end(tag, pieces)

    def take_run(self, run: bytes) -> bool:
        """The fast path: adds plain numbers, if they are no dates and go on without a gap."""
        text = run.decode()
        letters = re.findall(' r="([A-Z]+)', text)
        last = self._column + len(letters)
        if self.arrays or self._column != len(self._cells) or last > _LAST_COLUMN:
            return False
        if list(map(_column, letters)) != list(range(self._column + 1, last + 1)):
            return False
        if self.shared.dates.keys() & {"0", *re.findall(' s="([0-9]+)', text)}:
            return False
        self._cells += re.findall("<v>([^<]+)", text)
        self._column = last
        return True

    def _start_row(self, stated: str | None) -> None:
        row = float(stated) if stated else self._row + 1
        if not 1 <= row <= _LAST_ROW:
            raise ValueError(f"row {row:.0f} is outside the limit of {_LAST_ROW} rows")
        self._row, self._column = int(row), 0

    def _end_row(self) -> None:
        if not self._cells:
            return
        if self._row in self.collector.rows:
            raise ValueError(f"row {self._row} appears twice")
        self.collector.add(self._row, self._cells)
        # One shared string can stand in millions of cells.
        self._characters += len(self.collector.rows[self._row].text)
        limits.require_few_bytes(self._characters)
        self._cells = []

    def _start_array(self, cells: str) -> None:
        if corners := _RANGE.fullmatch(cells):
            columns, last_row = range(self._column, _column(corners[2]) + 1), int(corners[3])
            self.arrays.append(
                _ArrayFormula(cells, last_row, len(columns) * (last_row - self._row + 1))
            )
            self._array_in_column |= dict.fromkeys(columns, self.arrays[-1])
            self._skip(len(columns))

    def _end_cell(self) -> None:
        value, kind = self._value, self._attributes.get("t", "n")
        if self.arrays:
            array = self._array_in_column.get(self._column)
            if array and self._row <= array.last_row:
                array.missing -= 1
                self._is_formula = True
        if self._is_formula and not self._is_calculated(value, kind):
            self.uncalculated = self.uncalculated or self._place()
            value = _STAND_IN
        elif value and kind != "n":
            value = self._text(value, kind)
        elif value and self._attributes.get("s", "0") in self.shared.dates:
            value = self.shared.dates[self._attributes.get("s", "0")](value)
        if self._column > _LAST_COLUMN:
            raise ValueError(f"row {self._row} is above the limit of {_LAST_COLUMN} columns")
        if not value:
            return
        # The elements that held the value were no filler: c and v, or c, is and t; and any f.
        self.package.filler -= 2 + (kind == "inlineStr") + self._is_formula
        if self._column == len(self._cells) + 1:
            self._cells.append(value)
        else:
            self._put_out_of_turn(value)

    def _put_out_of_turn(self, value: str) -> None:
        if (gap := self._column - len(self._cells)) > 0:
            self._skip(gap - 1)
            self._cells += [""] * gap
        if self._cells[self._column - 1]:
            raise ValueError(f"cell {self._place()} appears twice")
        self._cells[self._column - 1] = value

    def _skip(self, columns: int) -> None:
        self.package.filler += columns
        self.package.require_little_filler()

    def _is_calculated(self, value: str | None, kind: str) -> bool:
        if not value:
            # Only a formula whose result is marked as text can truly have given "".
            return value is not None and kind in ("str", "inlineStr")
        return not (self.shared.has_placeholders and kind in ("n", "str") and number(value) == 0)

    def _text(self, value: str, kind: str) -> str:
        if kind == "s":
            if not value.isdecimal() or int(value) >= len(self.shared.strings):
                raise ValueError(f"cell {self._place()} refers to a text that is missing")
            return self.shared.strings[int(value)]
        return str(value != "0") if kind == "b" else value

    def _place(self) -> str:
        letters, column = "", self._column
        while column:
            column, letter = divmod(column - 1, 26)
            letters = string.ascii_uppercase[letter] + letters
        return f"{letters}{self._row}"


@functools.lru_cache(maxsize=_LAST_COLUMN)
def _column(letters: str) -> int:
    """The number of column A is 1, and that of AA is 27."""
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"column {letters[:10]!r} is outside the limit of columns A to XFD")
    return functools.reduce(lambda total, c: 26 * total + ord(c) - ord("A") + 1, letters.upper(), 0)
