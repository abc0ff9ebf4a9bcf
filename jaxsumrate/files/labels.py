"""The labels around a table's matrix, and the order of the columns that they call for."""

import re
import string
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsumrate.files.cells import Rows, whole_numbers

_LINK_END = re.compile(r"tx|rx|transmitter|receiver", re.IGNORECASE)
_UNPAIRED = "in different orders, and were paired as they stand"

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
        numbers = whole_numbers(_endings(across))
        if numbers and numbers != sorted(numbers):
            first = " ".join(", ".join(across[:4]).split())
            raise ValueError(
                f"the columns run {first}, out of order, and the rows have no labels to match "
                "them with: sort the columns, or label the rows"
            )
        return None, None
    wanted, have = (
        (down, across) if set(down) == set(across) else (_endings(down), _endings(across))
    )
    if _agree_but_for_one(wanted, have):
        return None, f"rows and columns have nearly the same labels {_UNPAIRED}"
    if wanted == have or sorted(wanted) != sorted(have) or len(set(have)) < len(have):
        return None, None
    # Transmitter k and receiver k are one link, but base station k need not serve user k.
    if wanted is not down and not all(_LINK_END.match(name) for name in down + across):
        return None, f"rows and columns are numbered {_UNPAIRED}"
    position = {name: column for column, name in enumerate(have)}
    return [position[name] for name in wanted], None


def as_text(stored: Any) -> list[str]:
    """The labels in a variable of any format."""
    return [str(np.squeeze(x)).strip() for x in np.ravel(np.asarray(stored, object))]


def is_reordered(names: list[str], expected: Labels) -> bool:
    """Whether the names are the expected ones in another order, or else numbered out of order."""
    if expected and sorted(names) == sorted(expected):
        return names != expected
    numbers = whole_numbers(_endings(names)) or []
    return numbers != sorted(numbers)


def _endings(names: list[str]) -> list[str]:
    """The number that each name ends in, without leading zeros; or else the name."""
    digits = [name[len(name.rstrip(string.digits)) :] for name in names]
    return [end.lstrip("0") or end[:1] or name for end, name in zip(digits, names, strict=True)]


def _agree_but_for_one(down: list[str], across: list[str]) -> bool:
    """Whether a lost or garbled label may be all that hides a different order."""
    common = set(down) & set(across)
    is_moved = any(a != b and a in common for a, b in zip(down, across, strict=False))
    return is_moved and len(common) == len(down) - 1
