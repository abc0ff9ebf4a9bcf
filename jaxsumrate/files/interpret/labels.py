"""The labels around a table's matrix, and the order of the columns that they call for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsumrate.files.readers.cells import Rows, whole_numbers
from jaxsumrate.labels import endings, pair

Labels = list[str] | None


def find(rows: Rows, body: list[int], columns: range) -> tuple[Labels, Labels]:
    """The nearest column beside the matrix, and row above it, that name each user distinctly."""

    def beside() -> Iterator[list[str]]:
        width = max(len(rows[row]) for row in body[:2])
        for column in (*reversed(range(columns.start)), *range(columns.stop, width)):
            yield [rows[row].cell(column) for row in body]

    def above() -> Iterator[list[str]]:
        return (rows[row].cells(columns) for row in reversed(rows) if row < body[0])

    def first_distinct(candidates: Iterator[list[str]]) -> Labels:
        return next((names for names in candidates if len(set(names) - {""}) == len(body)), None)

    down, across = first_distinct(beside()), first_distinct(above())
    if down and not across:
        # R writes no cell above the row labels, so its header stands one column to the left.
        shifted = (rows[row].cells() for row in rows if row < body[0])
        across = next((names for names in shifted if sorted(names) == sorted(down)), None)
    side, top = down or next(beside(), []), across or next(above(), [])
    if [*side, *top].count("") == 1 and top[-1:] != [""] and _agree_but_for_one(side, top):
        place = (
            f"row {body[side.index('')]}" if "" in side else f"column {columns[top.index('')] + 1}"
        )
        raise ValueError(f"{place} has no label, and the columns are not in the order of the rows")
    return down, across


def column_order(down: Labels, across: Labels) -> tuple[list[int] | None, str | None]:
    """The columns in the order of the rows, if the labels show that it differs; or a caution."""
    if across is None:
        return None, None
    if down is None:
        numbers = whole_numbers(endings(across))
        if numbers and numbers != sorted(numbers):
            first = " ".join(", ".join(across[:4]).split())
            raise ValueError(
                f"the columns run {first}, out of order, and the rows have no labels to match "
                "them with: sort the columns, or label the rows"
            )
        return None, None
    return pair(down, across, "the rows", "the columns")


def as_text(stored: Any) -> list[str]:
    """The labels in a variable of any format."""
    return [str(np.squeeze(x)).strip() for x in np.ravel(np.asarray(stored, object))]


def is_reordered(names: list[str], expected: Labels) -> bool:
    """Whether the names are the expected ones in another order, or else numbered out of order."""
    if expected and sorted(names) == sorted(expected):
        return names != expected
    numbers = whole_numbers(endings(names)) or []
    return numbers != sorted(numbers)


def _agree_but_for_one(down: list[str], across: list[str]) -> bool:
    """Whether a lost or garbled label may be all that hides a different order."""
    common = set(down) & set(across)
    is_moved = any(a != b and a in common for a, b in zip(down, across, strict=False))
    return is_moved and len(common) == len(down) - 1
