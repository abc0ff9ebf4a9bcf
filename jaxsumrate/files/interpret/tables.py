"""Finding the matrix, and its labels, in a table as people save it."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate.files.interpret import labels
from jaxsumrate.files.interpret.axes import flattening_hint
from jaxsumrate.files.limits import require_few_users
from jaxsumrate.files.readers.cells import Row, Rows, counts_upwards, number, whole_numbers

_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|all):?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'’\s])\d{3}(\1\d{3})*([.,]\d+)?")
_SUM_ROUNDING = 1e-3  # the share by which a printed total may miss the sum of the printed values


class Table(NamedTuple):
    """Values, with the labels of their rows and columns where they have them.

    `notes` say what was passed over or moved; `cautions` say what may have been misread.
    """

    values: Any
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def read_matrix(rows: Rows, delimiter: str = "") -> Table:
    """Reads the square matrix, or raises a ValueError that says what is wrong and where."""
    try:
        rows, body, columns = _below_levels(rows) or _find_matrix(rows)
        require_few_users(max(len(body), len(columns)))
        require_numbers(rows, body, columns, is_short=len(body) < len(columns))
        require_no_totals(rows, body, columns)
        _require_square(rows, body, columns)
        if len(body) == 1:
            _require_one_user(rows, body[0], columns[0], delimiter)
    except ValueError:
        _require_no_thousands(rows)  # such cells pass for text, with any of the above as a result
        raise
    table = read_block(rows, body, columns, delimiter)
    down, across, (order, doubt) = labels.of_matrix(rows, body, columns)
    values, notes = table.values, table.notes
    if order and across:
        values, across = values[:, order], [across[column] for column in order]
        notes += ("columns put in the order of the rows' labels",)
    return Table(values, down, across, notes, (*table.cautions, *filter(None, [doubt])))


def read_block(rows: Rows, body: list[int], columns: range, delimiter: str) -> Table:
    """A block that is known to hold only numbers, without its labels."""
    _require_one_decimal_mark(rows, body, columns, delimiter)
    values = np.array([rows[row].values[columns.start : columns.stop] for row in body])
    notes, cautions = _unused_rows(rows, body, columns), _doubts(rows, body, columns, delimiter)
    return Table(values, notes=notes, cautions=cautions)


def find_block(rows: Rows) -> tuple[Rows, list[int], range]:
    """The rows, and those of them and of the columns that are mostly numbers."""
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
    return rows, body, range(numeric[0], numeric[-1] + 1)


def require_no_totals(rows: Rows, body: list[int], columns: range) -> None:
    """Raises if the last row is labelled as a summary."""
    name = rows[body[-1]].cell(columns.start - 1 if columns.start else columns.stop)
    if _TOTAL.fullmatch(name):
        raise ValueError(f"row {body[-1]} is labelled {name!r}: remove totals from the matrix")


def extent(body: list[int], columns: range) -> str:
    """Where a block lies and how large it is, for a message."""
    return (
        f"rows {body[0]} to {body[-1]} and columns {columns[0] + 1} to {columns[-1] + 1} "
        f"make it {len(body)} x {len(columns)}"
    )


def outside(rows: Rows, body: list[int]) -> list[int]:
    """The rows above and below a block."""
    return [row for row in rows if not body[0] <= row <= body[-1]]


def _unused_rows(rows: Rows, body: list[int], columns: range) -> tuple[str, ...]:
    """The rows with numbers that are passed over. Refuses one that would change the matrix."""
    notes = []
    for row in outside(rows, body):
        cells = rows[row].cells(range(max(len(rows[row]), columns.stop)))
        line = " ".join(cells).strip()
        if re.search(r"scale factor|\d\s*\*$", line, re.IGNORECASE):
            raise ValueError(
                f"row {row} holds a common factor, {line[:40]!r}: save the full values"
            )
        if rows[row].numbers and not whole_numbers(cells[1:]):
            notes.append(f"row {row} not used")
    return tuple(notes)


def _doubts(rows: Rows, body: list[int], columns: range, delimiter: str) -> tuple[str, ...]:
    """Cautions about a block that is valid as it was read."""
    edges = {
        f"row {body[0]}": rows[body[0]].cells(columns),
        f"column {columns[0] + 1}": [rows[row].cell(columns[0]) for row in body],
    }
    cautions = [
        f"{name} counts upwards like labels, but was read as values"
        for name, cells in edges.items()
        if len(cells) > 2 and counts_upwards(cells)
    ]
    # Labels, with a 0 where they meet, would pass for a user who is off.
    is_numbered = len(body) == len(columns) and any(map(whole_numbers, edges.values()))
    if is_numbered and not cautions and rows[body[0]].values[columns[0]] == 0:
        cautions.append(f"{' or '.join(edges)} could be labels, but was read as values")
    if len(body) == 1 and any(cells.filled > rows[body[0]].filled for cells in rows.values()):
        cautions.append("it holds one number, but more columns of text: is it cut short?")
    # Where a comma marks decimals, 1.200 among whole numbers is more than a thousand.
    dotted = [row for row in body if delimiter in (";", "\t") and "." in rows[row].run(columns)]
    values = (cell for row in dotted for cell in rows[row].cells(columns))
    may_group = dotted and all(_GROUPED.fullmatch(cell) for cell in values if "." in cell)
    if may_group and any(rows[row].run(columns).count(".") < len(columns) for row in body):
        cautions.append(f"the points in row {dotted[0]} were read as decimals, not thousands")
    # Two stray quotes make one cell of all the rows between them.
    for row in (row for row in rows if delimiter and "\n" in rows[row].text):
        quoted = rows[row].texts().values()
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
    # pandas' header above one labelled column is all numbers, and the rows below it are not.
    plain = full if len(plain) == 1 and rows[plain[0]].text == "0" else plain
    return [row for row in rows if plain[0] <= row <= plain[-1]]


def _find_matrix(rows: Rows) -> tuple[Rows, list[int], range]:
    rows, body, columns = find_block(rows)
    has_header, has_index = _numeric_labels(rows, body, columns)
    return rows, body[has_header:], columns[has_index:]


def _below_levels(rows: Rows) -> tuple[Rows, list[int], range] | None:
    """The matrix, if its rows and columns have the same labels of several levels, as in pandas."""
    ends = {row: np.flatnonzero(cells.is_number).max(initial=-1) + 1 for row, cells in rows.items()}
    width = max(ends.values(), default=0)
    full = [row for row in rows if ends[row] == width]
    for depth in range(2, min(labels.MOST_LEVELS, width - 2) + 1):
        body, columns = full[depth - width :], range(depth, width)
        head = [row for row in rows if row < body[0] and rows[row].run(columns)][-depth:]
        if len(head) == depth and not any(rows[row].is_number[:depth].any() for row in head):
            down = labels.distinct(labels.beside(rows, body, columns))
            across = labels.distinct(labels.above(rows, body, columns))
            if down and across and sorted(down) == sorted(across):
                return rows, body, columns
    return None


def _numeric_labels(rows: Rows, body: list[int], columns: range) -> tuple[bool, bool]:
    """Whether the first row, and the first column, are labels such as pandas writes."""
    top = rows[body[0]].cells(columns)
    side = [rows[row].cell(columns[0]) for row in body]
    above = [rows[row] for row in rows if row < body[0]]
    if len(body) == len(columns) + 1 and counts_upwards(top):
        return True, False
    # The one row without a label is a header, even if the rows below it make no square.
    is_labelled = [bool(rows[row].run(range(columns.start))) for row in body]
    if len(body) > 1 and counts_upwards(top) and not is_labelled[0] and all(is_labelled[1:]):
        return True, False
    # A lone row that starts with 0 or 1 is not numbered if a damaged row follows it.
    is_cut_off = len(body) == 1 and any(rows[row].numbers for row in rows if row > body[0])
    if len(columns) == len(body) + 1 and counts_upwards(side) and not is_cut_off:
        return False, True
    if len(columns) > 1 and above and whole_numbers(side):
        header = above[-1].cells(columns)
        if not header[0] and all(header[1:]):
            return False, True
    if len(body) == 1 or len(columns) == 1:
        return False, False

    across, down = whole_numbers(top[1:]), whole_numbers(side[1:])
    both_count = counts_upwards(top[1:]) and counts_upwards(side[1:])
    if number(top[0]) is None and across and down and (both_count or set(across) == set(down)):
        return True, True
    if number(top[0]) == 0 and both_count and len(body) > 2:
        raise ValueError(
            f"row {body[0]} and column {columns[0] + 1} count upwards, so they could be labels or "
            "values: empty the cell where they meet if they are labels"
        )
    return False, False


def require_numbers(rows: Rows, body: list[int], columns: range, is_short: bool) -> None:
    """Raises unless the block holds only numbers, and leaves none beside it."""
    strays = [row for row in outside(rows, body) if rows[row].numbers]
    # Where the block is short of rows, one just outside it is likely a damaged part of it.
    suspects = [row for row in strays if row > body[-1]] + strays[::-1] if is_short else []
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


def _require_square(rows: Rows, body: list[int], columns: range) -> None:
    if len(body) == len(columns):
        return
    hint = flattening_hint((len(body), len(columns)))
    values = np.array([rows[row].values[columns.start : columns.stop] for row in body])
    for place, lines in ((f"row {body[-1]}", values), (f"column {columns.stop}", values.T)):
        if len(lines) > 2 and np.allclose(lines[:-1].sum(0), lines[-1], _SUM_ROUNDING, 0):
            hint = f"; {place} is the sum of the others: remove totals from the matrix"
    raise ValueError(f"the matrix must be square, but {extent(body, columns)}{hint}")


def _require_no_thousands(rows: Rows) -> None:
    for row, cells in rows.items():
        for column, cell in cells.texts().items():
            if _GROUPED.fullmatch(cell):
                raise ValueError(
                    f"row {row}, column {column + 1} holds {cell[:40]!r}: save the numbers "
                    "without a thousands separator"
                ) from None


def _require_one_user(rows: Rows, row: int, column: int, delimiter: str) -> None:
    """Raises if a lone number is rather what is left of a larger table."""
    for other in rows:
        cells = [cell for cell in rows[other].cells() if cell]
        if other != row and rows[other].numbers and not counts_upwards(cells):
            raise ValueError(f"rows {row} and {other} both hold numbers, but make no matrix")
    beside = [cell for n, cell in enumerate(rows[row].cells()) if n != column]
    if len(rows) == 1 and any(re.search(r"\d", cell) for cell in beside):
        raise ValueError(f"row {row} is the only row, but holds several numbers")
    if delimiter == " " and (len(beside) > 1 or rows[row].cell(column + 1)):
        raise ValueError(f"row {row} is a line of words, and no other row holds a number")
    if header := max((other for other in rows if other < row), default=None):
        names = rows[header].cells()
        if delimiter == " ":  # only the header may still show what the delimiter was
            names = re.split(r"[;,|](?! )", " ".join(names))
        if any(names[column + 1 :]) and not rows[row].cell(column + 1):
            raise ValueError(f"row {row} ends before the columns that row {header} names")


def _require_one_decimal_mark(rows: Rows, body: list[int], columns: range, delimiter: str) -> None:
    """Raises unless it is clear what the commas in a block's numbers mean."""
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
