"""Tables whose reading depends on the part that they play."""

import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsumrate.files import charsets
from jaxsumrate.files.cells import Rows, counts_upwards
from jaxsumrate.files.samples import Shape, read_samples
from jaxsumrate.files.tables import Table, read_matrix
from jaxsumrate.files.text import split_rows

_VALUE = re.compile(r"[-+−]?[.,]?\d|#")
_UNIT = re.compile(r"\b(dB[mW]?|[kmuµμnpf]?W)\b")


class Sheet(NamedTuple):
    """A workbook's sheet, or a text table of samples.

    Attributes:
        rows: those that are not empty.
        title: the name on its tab.
        uncalculated: the first cell or range whose formula has no value, if there is one.
        delimiter: between the cells of a text table.
    """

    rows: Rows
    title: str = ""
    uncalculated: str | None = None
    delimiter: str = ""

    def matrix(self, users: int | None = None, batch_axis: int | None = None) -> Table:
        """The square matrix on it. Given the number of users, it may hold flattened samples."""
        if users is None:
            return read_matrix(self._calculated(), self.delimiter)
        with contextlib.suppress(ValueError):
            if len((table := self.matrix()).values) == users:
                return table
        shapes: list[Shape] = [(None, users**2)] * (not batch_axis)
        shapes += [(users**2, None)] * (batch_axis != 0)
        return self.samples(shapes)._replace(row_labels=None, column_labels=None)

    def samples(self, shapes: Sequence[Shape]) -> Table:
        """Its block of numbers, which has one of these shapes."""
        return read_samples(self._calculated(), shapes, self.delimiter)

    def vector(self) -> Table:
        """Its one row or one column of values."""
        return read_vector(self._calculated())

    def lines(self) -> list[list[str]]:
        """All its cells, row by row."""
        return [row.cells() for row in self._calculated().values()]

    def flaw(self) -> str | None:
        """Why the sheet cannot be read, if a formula on it has no value."""
        return self.uncalculated and (
            f"the formula in cell {self.uncalculated} of sheet {self.title!r} has no "
            "calculated value: recalculate the workbook in a spreadsheet program and save it"
        )

    def _calculated(self) -> Rows:
        if self.uncalculated:
            raise ValueError(self.flaw())
        return self.rows


def from_text(data: bytes) -> Sheet:
    """A file of delimited text that may hold many samples."""
    rows, delimiter = split_rows(charsets.decode(data).text, of_samples=True)
    return Sheet(rows, delimiter=delimiter)


def read_vector(rows: Rows) -> Table:
    """One row or one column of values, left as text since they may carry units."""
    lines = [_with_units(row.cells()) for row in rows.values()]
    first = next((n for n, cells in enumerate(lines) if _VALUE.match(cells[-1])), None)
    if first is None:
        raise ValueError("it holds no numbers")
    if len(lines) > first + 1 and counts_upwards([cell for cell in lines[first] if cell]):
        # Numbers above a wider row are pandas' header.
        first += sum(map(bool, lines[first])) < sum(map(bool, lines[first + 1]))
    body = lines[first:]
    if len(body) == 1:
        start = next(n for n, cell in enumerate(body[0]) if _VALUE.match(cell))
        cells, beside = body[0][start:], [body[0][:start]]
    else:
        width = max(map(len, body))
        cells, beside = [(line + [""] * width)[width - 1] for line in body], [x[:-1] for x in body]
    if any(_UNIT.search(cell) for line in lines[:first] + beside for cell in line):
        raise ValueError("a heading names a unit: write it with each value instead, as in 20dBm")

    labels = [line[-1] if line else "" for line in beside]
    if any(map(_VALUE.match, labels)) and not counts_upwards(labels):
        raise ValueError("its numbers must be in one row or in one column")
    values = np.array([cell.replace(",", ".") for cell in cells], object)
    return Table(values, labels if len(body) > 1 and all(labels) else None)


def _with_units(cells: list[str]) -> list[str]:
    """Drops empty cells at the end, and joins a cell that is only a unit to the value before it."""
    joined: list[str] = []
    for cell in cells[: max(n for n, cell in enumerate(cells) if cell) + 1]:
        if joined and _VALUE.match(joined[-1]) and _UNIT.fullmatch(cell):
            if len(joined) > 1 and _VALUE.match(joined[-2]) and not _UNIT.search(joined[-2]):
                raise ValueError(f"{cell} follows several numbers: write it with each value")
            joined[-1] += cell
        else:
            joined.append(cell)
    return joined
