"""Tables whose reading depends on the part that they play."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsumrate.files.interpret import labels, tables
from jaxsumrate.files.interpret.labels import Users
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.files.readers.cells import Row, Rows, Sheet, counts_upwards

Shape = tuple[int | None, int | None]  # rows and columns, None for any number
Block = tuple[list[int], range]
_UNIT = re.compile(r"(?<![A-Za-z])dB[mW]?\b|\b[kmuµμnpf]?W\b")
_VALUE = re.compile(r"[-+−]?[.,]?\d|#|(?i:[-+]?inf(inity)?|nan)$")
# Any text but a column's usual heading.
_NAME = re.compile(r"(?i)(?!(label|name|user|unit|power.?unit|fairness)s?$).")
# What R, pandas and spreadsheets write in place of a number.
_MISSING = re.compile(r"N/?A|<NA>|null|None|#[A-Z/0]+[!?]?|-+", re.IGNORECASE)


def matrix(sheet: Sheet, users: int | None = None, batch_axis: int | None = None) -> Table:
    """The square matrix on a sheet. Given the number of users, it may hold flattened samples."""
    if users is None:
        table = tables.read_matrix(sheet.rows, sheet.delimiter)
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
    table = samples(sheet, shapes, Users(0))
    by_row = not batch_axis and table.values.shape[1] == users**2
    names = (table.column_labels if by_row else table.row_labels) or []
    doubts = [f"each sample runs {labels.listed(names)}, and was used in that order"]
    cautions = (*table.cautions, *doubts * labels.is_shuffled(names))
    return Table(table.values, notes=table.notes, cautions=cautions)


def samples(sheet: Sheet, shapes: Sequence[Shape], users: Users) -> Table:
    """A block of numbers of one of these shapes. Unlike a square, it may not show a lost row."""
    rows, numbered, columns = tables.find_block(sheet.rows)
    blocks = list(_without_labels(rows, numbered, columns, users))[::-1]
    fitting = [
        (own, across)
        for (own, across), (height, width) in itertools.product(blocks, shapes)
        if height in (None, len(own)) and width in (None, len(across))
    ]
    body, columns = (fitting or blocks)[0]
    damaged = [row for row in tables.outside(rows, numbered) if _was_a_sample(rows[row], columns)]
    for part in (body, *([row] for row in damaged)):
        tables.require_numbers(rows, part, columns, is_short=False)
    for column in (columns.start - 1, columns.stop):
        if column >= 0 and all(_MISSING.fullmatch(rows[row].cell(column)) for row in body):
            cell = rows[body[0]].cell(column)
            raise ValueError(f"column {column + 1} holds {cell!r}, no numbers")
    tables.require_no_totals(rows, body, columns)
    if not fitting:
        wanted = dict.fromkeys(" x ".join(str(n or "samples") for n in shape) for shape in shapes)
        raise ValueError(f"it must be {' or '.join(wanted)}, but {tables.extent(body, columns)}")

    # pandas writes a missing sample as an empty row.
    steps = np.diff(body)
    skipped = [body[gap] + 1 for gap in np.flatnonzero(steps > steps.min(initial=2))[:1]]
    skipped += [row for row in rows if row > body[-1]][:1]
    lost = (f"row {row} holds no sample, and was not counted" for row in skipped)
    table = tables.read_block(rows, body, columns, sheet.delimiter)
    left, right, top = (x(rows, body, columns) for x in (labels.beside, labels.after, labels.above))
    down = users.among(labels.best(left) or labels.distinct(right), left + right)
    across = users.among(labels.best(top), top)
    return Table(table.values, down, across, table.notes, (*table.cautions, *lost))


def per_user(sheet: Sheet, key: str, users: Users, drops: int | None) -> Table:
    """A row or column of values, or the budgets' rows, in the users' order.

    The values are left as text, since they may carry units.
    """
    is_text = key in ("labels", "power_unit", "fairness")
    rows, body, columns = _find_values(sheet.rows, is_text)
    sizes = {users.number} if key in ("labels", "budgets") else {1, users.number, drops or 1}
    sizes = {1, drops or 1} if key == "total_power" else sizes

    def passed_over(block: Block) -> tuple[list[str], list[str]]:
        """The numbers that it takes for a header, and for an index."""
        top = labels.above(rows, *block)[0] if block[0] != body else []
        return top, labels.beside(rows, *block)[0] if block[1] != columns else []

    def is_possible(block: Block) -> bool:
        if ["1"] in passed_over(block) and not is_framed(block):
            return False  # pandas counts from 0
        return 1 in map(len, block) or (key == "budgets" and len(block[1]) == users.number)

    def fits(block: Block) -> bool:
        return (max(map(len, block)) if 1 in map(len, block) else users.number) in sizes

    def is_framed(block: Block) -> bool:
        """Whether it has labels on both sides, which meet in an empty cell."""
        down, across = labels.beside(rows, *block), labels.above(rows, *block)
        corner = labels.above(rows, block[0], range(block[1].start - 1, block[1].stop))
        return bool(down and across and all(down[0] + across[0]) and not corner[0][0])

    def is_like_pandas(block: Block) -> bool:
        """Whether what it passes over labels the matrix too, or is a header such as 0, 1, 2."""
        top, side = passed_over(block)
        both = ((top, users.columns or []), (side, users.rows or []))
        is_shared = any(top + side) and all(own == names[: len(own)] for own, names in both)
        return is_shared or top[:3] == ["0", "1", "2"]

    blocks = list(filter(is_possible, _without_labels(rows, body, columns, users)))
    if not blocks:
        wanted = f"{users.number} columns" if key == "budgets" else "one row or in one column"
        raise ValueError(f"its values must be in {wanted}")
    block = max(blocks, key=lambda x: (is_framed(x), fits(x), is_like_pandas(x)))
    down, across = labels.beside(rows, *block), labels.above(rows, *block)
    headings = [cells.texts() for row, cells in sheet.rows.items() if row < block[0][0]]
    texts = {*itertools.chain(*down, *map(dict.values, headings))}.difference(*users.labelings())
    if not is_text and any(map(_UNIT.search, texts)):
        raise ValueError("a heading names a unit: write it with each value instead, as in 20dBm")

    cells = np.array([rows[row].cells(block[1]) for row in block[0]])
    values = (cells if is_text else np.char.replace(cells, ",", ".")).astype(object)
    is_column = values.shape[1] == 1
    levels = down + across if values.size == 1 else down if is_column else across
    order, doubt = users.order(users.among(labels.best(levels), levels), key)
    values = (values.T if is_column else values)[:, order or slice(None)].squeeze()
    cautions = [doubt] if doubt else []
    if sum(map(fits, blocks)) > 1 and not is_framed(block):
        taken = "values" if block == (body, columns) else "labels"
        cautions.append(f"the first numbers of {key} could be labels or values: read as {taken}")
    notes = (f"{key} put in the order of the matrix's labels",) if order else ()
    return Table(values, notes=notes, cautions=tuple(cautions))


def _without_labels(rows: Rows, body: list[int], columns: range, users: Users) -> Iterator[Block]:
    """The block, and what is left of it without a header or an index that is made of numbers."""

    def are_labels(levels: labels.Levels, may_count: bool = True) -> bool:
        is_numbering = may_count and any(map(counts_upwards, levels[:1]))
        return is_numbering or users.are(labels.distinct(levels))

    depth = range(1 + (labels.MOST_LEVELS if users.number else 1))
    for top, left in itertools.product(depth, depth):
        block, is_tall = (body[top:], columns[left:]), len(body) > top + 1
        if (
            all(block)
            and (not top or are_labels(labels.above(rows, *block), top == 1))
            and (not left or are_labels(labels.beside(rows, *block), left == 1 or is_tall))
        ):
            yield block


def _was_a_sample(row: Row, columns: range) -> bool:
    """Whether a row outside the block looks like one of it, damaged."""
    cells = row.cells(columns)
    has_numbers = bool(row.is_number[columns.start : columns.stop].any())
    return all(map(_MISSING.fullmatch, cells)) or (has_numbers and not counts_upwards(cells))


def _find_values(rows: Rows, is_text: bool) -> tuple[Rows, list[int], range]:
    """The cells with units joined to their values, and the block from the first value on."""
    is_value = (_NAME if is_text else _VALUE).match
    lines = {row: _with_units(cells.cells()) for row, cells in rows.items()}
    ends = {row: [cell for cell in cells if cell][-1] for row, cells in lines.items()}
    body = list(itertools.dropwhile(lambda row: not is_value(ends[row]), lines))
    if not body:
        raise ValueError("it holds no values")
    used = sorted({n for row in body for n, cell in enumerate(lines[row]) if cell})
    rows = {row: Row([(cells + [""] * used[-1])[n] for n in used]) for row, cells in lines.items()}
    if is_text and len(body) > 1 and not rows[body[0]].cell(0):
        body = body[1:]  # the name of a column, with no index beside it
    has_values = [any(is_value(rows[row].cell(n)) for row in body) for n in range(len(used))]
    # Whatever stands before a column of text is part of the labels.
    texts = [n for n, found in enumerate(has_values[:-1]) if not found and len(body) > 1]
    return rows, body, range(texts[-1] + 1 if texts else has_values.index(True), len(used))


def _with_units(cells: list[str]) -> list[str]:
    """Moves each cell that is only a unit to the value before it."""
    for n in range(1, len(cells)):
        if _VALUE.match(cells[n - 1]) and _UNIT.fullmatch(cells[n]):
            if n > 1 and _VALUE.match(cells[n - 2]):
                raise ValueError(f"{cells[n]} follows several numbers: write it with each value")
            cells[n - 1 : n + 1] = cells[n - 1] + cells[n], ""
    return cells
