"""Tables whose reading depends on the part that they play."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from jaxsumrate.files.interpret.samples import Shape, read_samples
from jaxsumrate.files.interpret.tables import Table, read_matrix
from jaxsumrate.files.readers.cells import Rows, Sheet, counts_upwards

_VALUE = re.compile(r"[-+−]?[.,]?\d|#")
_UNIT = re.compile(r"\b(dB[mW]?|[kmuµμnpf]?W)\b")


def matrix(sheet: Sheet, users: int | None = None, batch_axis: int | None = None) -> Table:
    """The square matrix on a sheet. Given the number of users, it may hold flattened samples."""
    if users is None:
        table = read_matrix(sheet.calculated(), sheet.delimiter)
        # Digits are the same in every code page, so a wrong guess matters only to the labels.
        names = (table.row_labels or []) + (table.column_labels or [])
        if sheet.caution and not all(name.isascii() for name in names):
            return table._replace(cautions=(*table.cautions, sheet.caution))
        return table
    with contextlib.suppress(ValueError):
        if len((table := matrix(sheet)).values) == users:
            return table
    shapes: list[Shape] = [(None, users**2)] * (not batch_axis)
    shapes += [(users**2, None)] * (batch_axis != 0)
    return samples(sheet, shapes)._replace(row_labels=None, column_labels=None)


def samples(sheet: Sheet, shapes: Sequence[Shape]) -> Table:
    """A sheet's block of numbers, which has one of these shapes."""
    return read_samples(sheet.calculated(), shapes, sheet.delimiter)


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
