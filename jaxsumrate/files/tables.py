"""Finding the square matrix, and its labels, in a table as people save it."""

import re
from typing import NamedTuple

import numpy as np

from jaxsumrate.files.limits import require_few_users
from jaxsumrate.files.text import Rows, decode, number, split_rows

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
    return read_text(decode(data))


def read_text(content: str) -> Table:
    """The matrix in delimited text."""
    return read_matrix(*split_rows(content))


def read_matrix(rows: Rows, delimiter: str = "") -> Table:
    """Reads the matrix, or raises a ValueError that says what is wrong and where."""
    rows = {row: cells for row, cells in rows.items() if any(cells)}
    values = {row: [number(cell) for cell in cells] for row, cells in rows.items()}
    body = _body(rows, values)
    first = body[0]
    # pandas and R print a header that has no cell above the row labels.
    if len(body) > 1 and len(rows[first]) + 1 == len(rows[body[1]]) and counts_upwards(rows[first]):
        rows[first], values[first] = ["", *rows[first]], [None, *values[first]]
    width = max(map(len, rows.values()))
    for row in rows:
        padding = width - len(rows[row])
        rows[row], values[row] = rows[row] + [""] * padding, values[row] + [None] * padding

    filled = np.array([[value is not None for value in values[row]] for row in body])
    numeric = np.flatnonzero(2 * filled.sum(axis=0) >= len(body))
    if not numeric.size:
        raise ValueError(f"the numbers from row {first} on do not line up in columns")
    columns = list(range(numeric[0], numeric[-1] + 1))
    body, columns = _without_numeric_labels(rows, body, columns)
    require_few_users(max(len(body), len(columns)))

    _require_numbers(rows, values, body, columns)
    _require_one_decimal_mark(rows, body, columns, delimiter)
    matrix = np.array([values[row][columns[0] : columns[-1] + 1] for row in body])
    down, across = _labels(rows, body, columns)
    if down and re.fullmatch(r"(grand )?total|sum|mean|average|all", down[-1], re.IGNORECASE):
        raise ValueError(f"row {body[-1]} is labelled {down[-1]!r}: remove totals from the matrix")
    return _aligned(Table(matrix, down, across, *_remarks(rows, body, columns)))


def _remarks(rows: Rows, body: list[int], columns: list[int]) -> tuple[tuple[str, ...], ...]:
    """Notes and cautions about what stands around the matrix. Refuses what would change it."""
    notes, cautions = [], []
    for row in (row for row in rows if row not in body):
        line = " ".join(rows[row]).strip()
        if re.search(r"scale factor|\d\s*\*$", line, re.IGNORECASE):
            raise ValueError(
                f"row {row} holds a common factor, {line[:40]!r}: save the full values"
            )
        if any(number(c) is not None for c in rows[row]) and not _whole_numbers(rows[row][1:]):
            notes.append(f"row {row} not used")
    edges = {
        f"row {body[0]}": [rows[body[0]][column] for column in columns],
        f"column {columns[0] + 1}": [rows[row][columns[0]] for row in body],
    }
    for name, cells in edges.items():
        if len(cells) > 2 and counts_upwards(cells):
            cautions.append(f"{name} counts upwards like labels, but was read as gains")
    beside = [cell for n, cell in enumerate(rows[body[0]]) if n != columns[0]]
    if len(body) == 1 and len(rows) == 1 and any(re.search(r"\d", cell) for cell in beside):
        raise ValueError(f"row {body[0]} is the only row, but holds several numbers")
    return tuple(notes), tuple(cautions)


def _body(rows: Rows, values: dict[int, list[float | complex | None]]) -> list[int]:
    """The rows from the first to the last that is mostly numbers; titles and notes are outside."""
    counts = {row: len(cells) - cells.count(None) for row, cells in values.items()}
    most = max(counts.values(), default=0)
    if not most:
        raise ValueError("it holds no numbers")
    full = [row for row, count in counts.items() if 2 * count > most]
    plain = [row for row in full if 2 * counts[row] > sum(map(bool, rows[row]))] or full
    return [row for row in rows if plain[0] <= row <= plain[-1]]


def _whole_numbers(cells: list[str]) -> list[int] | None:
    """The cells as integers, if they are distinct integers, as numeric labels are."""
    values = [number(cell) for cell in cells]
    whole = [int(value) for value in values if isinstance(value, float) and value.is_integer()]
    return whole if len(set(whole)) == len(cells) else None


def counts_upwards(cells: list[str]) -> bool:
    """Whether the cells count upwards from 0 or from 1."""
    return _whole_numbers(cells) in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _without_numeric_labels(
    rows: Rows, body: list[int], columns: list[int]
) -> tuple[list[int], list[int]]:
    """Drops a header row or an index column that is made of numbers, such as pandas writes."""
    top = [rows[body[0]][column] for column in columns]
    side = [rows[row][columns[0]] for row in body]
    above = [rows[row] for row in rows if row < body[0]]
    if len(body) == len(columns) + 1 and counts_upwards(top):
        return body[1:], columns
    if len(columns) == len(body) + 1 and counts_upwards(side):
        return body, columns[1:]
    if len(columns) > 1 and above and _whole_numbers(side):
        header = above[-1][columns[0] : columns[-1] + 1]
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


def _require_numbers(
    rows: Rows, values: dict[int, list[float | complex | None]], body: list[int], columns: list[int]
) -> None:
    """Raises unless the block is square, holds only numbers, and leaves none beside it."""
    strays = [row for row in rows if row not in body and set(values[row]) != {None}]
    square = len(body) == len(columns)
    # Where the shape is wrong, a row just outside the block is likely a damaged part of it.
    suspects = (
        [] if len(body) >= len(columns) else [r for r in strays if r > body[-1]] + strays[::-1]
    )
    for row in body + suspects[:1]:
        for column in columns:
            value, cell = values[row][column], rows[row][column]
            if value is None or value != value or value == np.inf:
                what = f"holds {cell[:40]!r}, not a finite number" if cell else "is empty"
                raise ValueError(f"row {row}, column {column + 1} {what}")
    for row in body:
        for column in range(columns[-1] + 1, len(values[row])):
            if values[row][column] is not None:
                raise ValueError(
                    f"row {row}, column {column + 1} holds a number outside the matrix"
                )
    if not square:
        raise ValueError(
            f"the matrix must be square, but rows {body[0]} to {body[-1]} and columns "
            f"{columns[0] + 1} to {columns[-1] + 1} make it {len(body)} x {len(columns)}"
        )
    if len(body) == 1 and any(not counts_upwards([c for c in rows[row] if c]) for row in strays):
        raise ValueError(f"rows {body[0]} and {strays[0]} both hold numbers, but make no matrix")


def _require_one_decimal_mark(
    rows: Rows, body: list[int], columns: list[int], delimiter: str
) -> None:
    commas = [(row, column) for row in body for column in columns if "," in rows[row][column]]
    if not commas:
        return
    row, column = commas[0]
    where = f"row {row}, column {column + 1} holds {rows[row][column]!r}"
    if any("." in rows[row][column] for row in body for column in columns):
        raise ValueError(f"{where}, but other cells have a decimal point: use one mark throughout")
    grouped = (re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", rows[r][c]) for r, c in commas)
    if delimiter != ";" and all(grouped):
        raise ValueError(f"{where}: the comma could mark decimals or thousands; write a point")


def _labels(
    rows: Rows, body: list[int], columns: list[int]
) -> tuple[list[str] | None, list[str] | None]:
    """The nearest column beside the matrix, and row above it, that name each user distinctly."""

    def first_distinct(candidates: list[list[str]]) -> list[str] | None:
        return next((names for names in candidates if len(set(names) - {""}) == len(body)), None)

    outside = [*reversed(range(columns[0])), *range(columns[-1] + 1, len(rows[body[0]]))]
    beside = [[rows[row][column] for row in body] for column in outside]
    above = [[rows[row][column] for column in columns] for row in reversed(rows) if row < body[0]]
    return first_distinct(beside), first_distinct(above)


def _aligned(table: Table) -> Table:
    """Puts the columns in the order of the rows, where the labels show that they differ."""
    matrix, down, across = table[:3]
    if across is None:
        return table

    def endings(names: list[str]) -> list[str]:
        return [str(int(found[0])) if (found := re.search(r"[0-9]+$", n)) else n for n in names]

    if down is None:
        order = _whole_numbers(endings(across))
        if order and order != sorted(order):
            raise ValueError(
                f"the columns run {', '.join(across[:4])}, out of order, and the rows have no "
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
    order = [have.index(name) for name in wanted]
    notes = (*table.notes, "columns put in the order of the rows' labels")
    return Table(matrix[:, order], down, [across[n] for n in order], notes, table.cautions)
