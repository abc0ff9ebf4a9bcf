"""Finding a block of samples in a table. Unlike a square, it has no shape that shows a loss."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsumrate.files.interpret import tables
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.readers.cells import Rows, counts_upwards

Shape = tuple[int | None, int | None]  # rows and columns, None for any number
# What R, pandas and spreadsheets write in place of a number.
_MISSING = re.compile(r"N/?A|<NA>|null|None|#[A-Z/0]+[!?]?|-+", re.IGNORECASE)


def read_samples(rows: Rows, shapes: Sequence[Shape], delimiter: str = "") -> Table:
    """Reads a block of numbers that has one of these shapes, with the cells beside it as labels."""
    rows, body, columns = tables.find_block(rows)
    blocks = list(_without_numbering(rows, body, columns))
    fitting = (
        (own, across)
        for (own, across), (height, width) in itertools.product(blocks, shapes)
        if height in (None, len(own)) and width in (None, len(across))
    )
    found = next(fitting, None)
    body, columns = found or blocks[0]
    damaged = [row for row in tables.outside(rows, body) if _was_a_sample(rows, row, columns)]
    for part in (body, *([row] for row in damaged)):
        tables.require_numbers(rows, part, columns, is_short=False)
    for column in (columns.start - 1, columns.stop):
        if column >= 0 and all(_MISSING.fullmatch(rows[row].cell(column)) for row in body):
            raise ValueError(
                f"column {column + 1} holds {rows[body[0]].cell(column)!r}, no numbers"
            )
    if not found:
        wanted = dict.fromkeys(" x ".join(str(n or "samples") for n in shape) for shape in shapes)
        raise ValueError(f"it must be {' or '.join(wanted)}, but {tables.extent(body, columns)}")
    tables.require_one_decimal_mark(rows, body, columns, delimiter)

    down = [rows[row].cell(columns.start - 1) for row in body] if columns.start else None
    header = max((row for row in rows if row < body[0]), default=None)
    tables.require_no_totals(body, down)
    return Table(
        np.array([rows[row].values[columns.start : columns.stop] for row in body]),
        down,
        rows[header].cells(columns) if header else None,
        tables.unused_rows(rows, body, columns),
        (*tables.doubts(rows, body, columns, delimiter), *_skipped(rows, body)),
    )


def _without_numbering(
    rows: Rows, body: list[int], columns: range
) -> Iterator[tuple[list[int], range]]:
    """The block without a header and an index such as pandas writes, and then with them."""
    for own, across in itertools.product((body[1:], body), (columns[1:], columns)):
        if not own or not across:
            continue
        header = own == body or counts_upwards(rows[body[0]].cells(across))
        if header and (
            across == columns or counts_upwards([rows[r].cell(columns[0]) for r in own])
        ):
            yield own, across


def _was_a_sample(rows: Rows, row: int, columns: range) -> bool:
    """Whether a row outside the block looks like one of it, damaged."""
    cells = rows[row].cells(columns)
    has_numbers = bool(rows[row].is_number[columns.start : columns.stop].any())
    return all(map(_MISSING.fullmatch, cells)) or (has_numbers and not counts_upwards(cells))


def _skipped(rows: Rows, body: list[int]) -> list[str]:
    """Cautions about rows that may have been samples. pandas writes a missing one as empty."""
    steps = np.diff(body)
    empty = [body[gap] + 1 for gap in np.flatnonzero(steps > steps.min(initial=2))[:1]]
    below = [row for row in rows if row > body[-1]][:1]
    return [f"row {row} holds no sample, and was not counted" for row in empty + below]
