"""A table's cells: the number that one holds, a row of them, and how many there may be."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.units import number, pythonic

_BLOCK = 64  # cells converted at once; a label sends only its own block down the slow path

_LOOSE_COMMA = re.compile(r",(?:(?![0-9])|(?<![0-9],))")


def whole_numbers(cells: list[str]) -> list[int] | None:
    """The cells as integers, if they are distinct integers, as numeric labels are."""
    values = [number(cell) for cell in cells]
    whole = [int(value) for value in values if isinstance(value, float) and value.is_integer()]
    return whole if len(set(whole)) == len(cells) else None


def counts_upwards(cells: list[str]) -> bool:
    """Whether the cells count upwards from 0 or from 1."""
    return whole_numbers(cells) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _plain_numbers(cells: list[str]) -> list[float] | None:
    """The fast path: what `number` gives if every cell is a real number, or else None."""
    joined = "\0".join(cells)
    # `float` alone would also take 1_000, the digits of other scripts, and a bare decimal comma.
    if joined.isascii() and "_" not in joined and not _LOOSE_COMMA.search(joined):
        respelled = pythonic(joined)
        with contextlib.suppress(ValueError):
            return list(map(float, cells if respelled == joined else respelled.split("\0")))
    return None


class Row:
    """A row of cells, held as one string and a few arrays, since there may be millions of cells.

    Attributes:
        text: all the cells, run together.
        values: each cell's number, or NaN.
        is_number: which cells are numbers.
        numbers: how many cells are numbers.
        filled: how many cells are not empty.
    """

    def __init__(self, cells: list[str]) -> None:
        self.text = "".join(cells)
        self._starts = np.zeros(len(cells) + 1, np.int32)
        np.cumsum(np.fromiter(map(len, cells), np.int32), out=self._starts[1:])
        self.is_number = np.ones(len(cells), bool)
        values: list[float | complex] = []
        for start in range(0, len(cells), _BLOCK):
            block = cells[start : start + _BLOCK]
            if plain := _plain_numbers(block):
                values += plain
            else:
                found = [number(cell) for cell in block]
                self.is_number[start : start + _BLOCK] = [value is not None for value in found]
                values += [np.nan if value is None else value for value in found]
        self.values = np.array(values)
        self.numbers = int(np.count_nonzero(self.is_number))
        self.filled = int(np.count_nonzero(np.diff(self._starts)))

    def __len__(self) -> int:
        return len(self.values)

    def cell(self, column: int) -> str:
        """One cell, which is empty beyond the row's end."""
        return self.run(range(column, column + 1))

    def cells(self, columns: range | None = None) -> list[str]:
        """The cells in these columns, or all of them."""
        return [self.cell(column) for column in (range(len(self)) if columns is None else columns)]

    def texts(self) -> dict[int, str]:
        """The cells that are not numbers, by column."""
        return {column: self.cell(column) for column in np.flatnonzero(~self.is_number).tolist()}

    def run(self, columns: range) -> str:
        """The cells in these columns, run together."""
        starts, end = self._starts, len(self.values)
        return self.text[starts[min(columns.start, end)] : starts[min(columns.stop, end)]]


Rows = dict[int, Row]  # by row number, counted from 1 as spreadsheets do


class RowCollector:
    """Gathers a table's rows, and refuses one that is too large as soon as that shows.

    A table `of_samples` may have more rows or columns than a network may have users.
    """

    def __init__(self, of_samples: bool = False) -> None:
        self.rows: Rows = {}
        self._of_samples = of_samples
        self._has_header, self._characters = False, 0
        self._leading: list[float] = []  # of each row that has one number more than the limit

    def add(self, row: int, cells: list[str]) -> None:
        """Keeps the row, unless it is empty."""
        if not any(cells):
            return
        if row in self.rows:
            raise ValueError(f"row {row} appears twice")
        if max(map(len, cells)) > (most := limits.MAX_CELL_LENGTH):
            raise ValueError(f"row {row} has a cell above the limit of {most} characters")
        limits.require_short_row(row, length := sum(map(len, cells)))
        self._characters += length  # a workbook's shared string can stand in millions of cells
        limits.require_few_bytes(self._characters)
        self.rows[row] = Row(cells)
        if not self._of_samples:
            limits.require_few_rows(len(self.rows))
            self._require_few_columns(self.rows[row])

    def _require_few_columns(self, row: Row) -> None:
        """One number too many for the limit is allowed only while it can be the row's label."""
        if row.numbers <= limits.MAX_USERS:
            self._has_header |= row.filled >= limits.MAX_USERS
            return
        limits.require_few_users(row.numbers - 1)
        leading = self._leading
        leading.append(float(row.values[row.is_number.argmax()].real))
        # A single such row may be a sound one with a stray number, which has its own message.
        if len(leading) > 1:
            is_new = leading[-1].is_integer() and leading[-1] not in leading[:-1]
            if not is_new or not (self._has_header or leading[-1] == leading[-2] + 1):
                limits.require_few_users(row.numbers)


class Sheet(NamedTuple):
    """A workbook's sheet, or a text table.

    Attributes:
        rows: those that are not empty.
        title: the name on its tab.
        delimiter: between the cells of a text table.
        caution: a doubt about the encoding of a text table.
    """

    rows: Rows
    title: str = ""
    delimiter: str = ""
    caution: str | None = None
