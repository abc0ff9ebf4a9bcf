"""Finding the square matrix, and its labels, in a table as people save it."""

import re
import string
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsumrate.files import charsets
from jaxsumrate.files.cells import Row, Rows, number
from jaxsumrate.files.limits import require_few_users
from jaxsumrate.files.text import split_rows

_LINK_END = re.compile(r"tx|rx|transmitter|receiver", re.IGNORECASE)


class Table(NamedTuple):
    """A square matrix, with the labels of its rows and columns where it has them.

    `notes` say what was passed over or moved; `cautions` say what may have been misread.
    """

    values: np.ndarray
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def read_bytes(data: bytes) -> Table:
    """The matrix in a file of delimited text."""
    content, caution = charsets.decode(data)
    table = read_text(content)
    # Digits are the same in every code page, so a wrong guess matters only to the labels.
    labels = (table.row_labels or []) + (table.column_labels or [])
    if caution and not all(label.isascii() for label in labels):
        return table._replace(cautions=(*table.cautions, caution))
    return table


def read_text(content: str) -> Table:
    """The matrix in delimited text."""
    return read_matrix(*split_rows(content))


def read_matrix(rows: Rows, delimiter: str = "") -> Table:
    """Reads the matrix, or raises a ValueError that says what is wrong and where."""
    body = _body(rows)
    first = body[0]
    # pandas and R print a header that has no cell above the row labels.
    is_short = len(body) > 1 and len(rows[first]) + 1 == len(rows[body[1]])
    if is_short and counts_upwards(rows[first].cells()):
        rows = rows | {first: Row(["", *rows[first].cells()])}

    numbers = np.zeros(max(len(rows[row]) for row in body), int)
    for row in body:
        numbers[: len(rows[row])] += rows[row].is_number
    numeric = np.flatnonzero(2 * numbers >= len(body))
    if not numeric.size:
        raise ValueError(f"the numbers from row {first} on do not line up in columns")
    body, columns = _without_numeric_labels(rows, body, range(numeric[0], numeric[-1] + 1))
    require_few_users(max(len(body), len(columns)))

    _require_numbers(rows, body, columns)
    _require_one_decimal_mark(rows, body, columns, delimiter)
    if len(body) == 1:
        _require_one_user(rows, body[0], columns[0], delimiter)
    matrix = np.array([rows[row].values[columns.start : columns.stop] for row in body])
    down, across = _labels(rows, body, columns)
    if down and re.fullmatch(r"(grand )?total|sum|mean|average|all", down[-1], re.IGNORECASE):
        raise ValueError(f"row {body[-1]} is labelled {down[-1]!r}: remove totals from the matrix")
    cautions = _cautions(rows, body, columns, delimiter)
    return _aligned(Table(matrix, down, across, _notes(rows, body), cautions))


def _outside(rows: Rows, body: list[int]) -> list[int]:
    return [row for row in rows if not body[0] <= row <= body[-1]]


def _notes(rows: Rows, body: list[int]) -> tuple[str, ...]:
    """The rows with numbers that are passed over. Refuses one that would change the matrix."""
    notes = []
    for row in _outside(rows, body):
        cells = rows[row].cells()
        line = " ".join(cells).strip()
        if re.search(r"scale factor|\d\s*\*$", line, re.IGNORECASE):
            raise ValueError(
                f"row {row} holds a common factor, {line[:40]!r}: save the full values"
            )
        if rows[row].numbers and not _whole_numbers(cells[1:]):
            notes.append(f"row {row} not used")
    return tuple(notes)


def _cautions(rows: Rows, body: list[int], columns: range, delimiter: str) -> tuple[str, ...]:
    edges = {
        f"row {body[0]}": rows[body[0]].cells(columns),
        f"column {columns[0] + 1}": [rows[row].cell(columns[0]) for row in body],
    }
    cautions = [
        f"{name} counts upwards like labels, but was read as gains"
        for name, cells in edges.items()
        if len(cells) > 2 and counts_upwards(cells)
    ]
    # Two stray quotes make one cell of all the rows between them.
    for row in (row for row in rows if delimiter and "\n" in rows[row].text):
        quoted = map(rows[row].cell, np.flatnonzero(~rows[row].is_number).tolist())
        lines = (line for cell in quoted if "\n" in cell for line in cell.split("\n"))
        if any(Row(line.split(delimiter)).numbers >= max(2, len(columns)) for line in lines):
            cautions.append(f"row {row} has rows of numbers within quotes, which were read as text")
            break
    return tuple(cautions)


def _body(rows: Rows) -> list[int]:
    """The rows from the first to the last that is mostly numbers; titles and notes are outside."""
    most = max((cells.numbers for cells in rows.values()), default=0)
    if not most:
        raise ValueError("it holds no numbers")
    full = [row for row, cells in rows.items() if 2 * cells.numbers > most]
    plain = [row for row in full if 2 * rows[row].numbers > rows[row].filled] or full
    return [row for row in rows if plain[0] <= row <= plain[-1]]


def _whole_numbers(cells: list[str]) -> list[int] | None:
    """The cells as integers, if they are distinct integers, as numeric labels are."""
    values = [number(cell) for cell in cells]
    whole = [int(value) for value in values if isinstance(value, float) and value.is_integer()]
    return whole if len(set(whole)) == len(cells) else None


def counts_upwards(cells: list[str]) -> bool:
    """Whether the cells count upwards from 0 or from 1."""
    return _whole_numbers(cells) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _without_numeric_labels(rows: Rows, body: list[int], columns: range) -> tuple[list[int], range]:
    """Drops a header row or an index column that is made of numbers, such as pandas writes."""
    top = rows[body[0]].cells(columns)
    side = [rows[row].cell(columns[0]) for row in body]
    above = [rows[row] for row in rows if row < body[0]]
    if len(body) == len(columns) + 1 and counts_upwards(top):
        return body[1:], columns
    if len(columns) == len(body) + 1 and counts_upwards(side):
        return body, columns[1:]
    if len(columns) > 1 and above and _whole_numbers(side):
        header = above[-1].cells(columns)
        if not header[0] and all(header[1:]):
            return body, columns[1:]
    if len(body) == 1 or len(columns) == 1:
        return body, columns

    across, down = _whole_numbers(top[1:]), _whole_numbers(side[1:])
    both_count = counts_upwards(top[1:]) and counts_upwards(side[1:])
    if number(top[0]) is None and across and down and (both_count or set(across) == set(down)):
        return body[1:], columns[1:]
    if number(top[0]) == 0 and both_count and len(body) > 2:
        raise ValueError(
            f"row {body[0]} and column {columns[0] + 1} count upwards, so they could be labels or "
            "values: empty the cell where they meet if they are labels"
        )
    return body, columns


def _require_numbers(rows: Rows, body: list[int], columns: range) -> None:
    """Raises unless the block is square, holds only numbers, and leaves none beside it."""
    strays = [row for row in _outside(rows, body) if rows[row].numbers]
    # Where the shape is wrong, a row just outside the block is likely a damaged part of it.
    suspects = (
        [] if len(body) >= len(columns) else [r for r in strays if r > body[-1]] + strays[::-1]
    )
    for row in body + suspects[:1]:
        values = rows[row].values[columns.start : columns.stop]
        unfit = np.flatnonzero(np.isnan(values) | (values == np.inf))
        if unfit.size or len(values) < len(columns):
            column = columns[unfit[0] if unfit.size else len(values)]
            cell = rows[row].cell(column)
            what = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
            raise ValueError(f"row {row}, column {column + 1} {what}")
    for row in body:
        if (beyond := rows[row].is_number[columns.stop :]).any():
            column = columns.stop + int(beyond.argmax())
            raise ValueError(f"row {row}, column {column + 1} holds a number outside the matrix")
    if len(body) != len(columns):
        raise ValueError(
            f"the matrix must be square, but rows {body[0]} to {body[-1]} and columns "
            f"{columns[0] + 1} to {columns[-1] + 1} make it {len(body)} x {len(columns)}"
        )


def _require_one_user(rows: Rows, row: int, column: int, delimiter: str) -> None:
    """Raises if a lone number is rather what is left of a larger table."""
    for other in rows:
        cells = [cell for cell in rows[other].cells() if cell]
        if other != row and rows[other].numbers and not counts_upwards(cells):
            raise ValueError(f"rows {row} and {other} both hold numbers, but make no matrix")
    beside = [cell for n, cell in enumerate(rows[row].cells()) if n != column]
    if len(rows) == 1 and any(re.search(r"\d", cell) for cell in beside):
        raise ValueError(f"row {row} is the only row, but holds several numbers")
    header = max((other for other in rows if other < row), default=None)
    # Between spaces, the words of a title cannot be told from the names of columns.
    is_labelled = header and delimiter != " " and rows[header].cell(column + 1)
    if is_labelled and not rows[row].cell(column + 1):
        raise ValueError(
            f"row {row}, column {column + 2} is empty, though row {header} has a label for it"
        )


def _require_one_decimal_mark(rows: Rows, body: list[int], columns: range, delimiter: str) -> None:
    with_commas = [row for row in body if "," in rows[row].run(columns)]
    if not with_commas:
        return
    row = with_commas[0]
    column = next(column for column in columns if "," in rows[row].cell(column))
    where = f"row {row}, column {column + 1} holds {rows[row].cell(column)!r}"
    if any("." in rows[row].run(columns) for row in body):
        raise ValueError(f"{where}, but other cells have a decimal point: use one mark throughout")
    cells = (cell for row in with_commas for cell in rows[row].cells(columns) if "," in cell)
    if delimiter != ";" and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in cells):
        raise ValueError(f"{where}: the comma could mark decimals or thousands; write a point")


def _labels(
    rows: Rows, body: list[int], columns: range
) -> tuple[list[str] | None, list[str] | None]:
    """The nearest column beside the matrix, and row above it, that name each user distinctly."""

    def first_distinct(candidates: Iterable[list[str]]) -> list[str] | None:
        return next((names for names in candidates if len(set(names) - {""}) == len(body)), None)

    outside = [*reversed(range(columns.start)), *range(columns.stop, len(rows[body[0]]))]
    beside = ([rows[row].cell(column) for row in body] for column in outside)
    above = (rows[row].cells(columns) for row in reversed(rows) if row < body[0])
    return first_distinct(beside), first_distinct(above)


def _aligned(table: Table) -> Table:
    """Puts the columns in the order of the rows, where the labels show that they differ."""
    matrix, down, across = table[:3]
    if across is None:
        return table

    def endings(names: list[str]) -> list[str]:
        digits = [name[len(name.rstrip(string.digits)) :] for name in names]
        return [d.lstrip("0") or d[:1] or name for d, name in zip(digits, names, strict=True)]

    if down is None:
        order = _whole_numbers(endings(across))
        if order and order != sorted(order):
            first = " ".join(", ".join(across[:4]).split())
            raise ValueError(
                f"the columns run {first}, out of order, and the rows have no "
                "labels to match them with: sort the columns, or label the rows"
            )
        return table
    wanted, have = (down, across) if set(down) == set(across) else (endings(down), endings(across))
    if wanted == have or sorted(wanted) != sorted(have) or len(set(have)) < len(have):
        return table
    # Transmitter k and receiver k are one link, but base station k need not serve user k.
    if wanted is not down and not all(_LINK_END.match(name) for name in down + across):
        caution = "rows and columns are numbered in different orders, and were paired as they stand"
        return table._replace(cautions=(*table.cautions, caution))
    position = {name: column for column, name in enumerate(have)}
    order = [position[name] for name in wanted]
    notes = (*table.notes, "columns put in the order of the rows' labels")
    return Table(matrix[:, order], down, [across[n] for n in order], notes, table.cautions)
