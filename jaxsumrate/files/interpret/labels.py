"""Finding the labels around a block of cells, and following them to the users."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate.files.readers.cells import Rows, counts_upwards, whole_numbers
from jaxsumrate.labels import Pairing, Positions, endings, pair

Labels = list[str] | None
Levels = list[list[str]]  # the columns beside a block or the rows above it, the nearest first
MOST_LEVELS = 3  # that make one label, as a site, a cell and a user do


class Users(NamedTuple):
    """How many users there are, and what the matrix and a `labels` variable call them."""

    number: int
    rows: Labels = None
    columns: Labels = None
    names: Labels = None

    def labelings(self) -> list[list[str]]:
        """Each list of labels, in the users' order. A matrix without any counts from 0."""
        numbers = None if self.rows or self.columns else list(map(str, range(self.number)))
        return [names for names in (self.names, self.rows, self.columns, numbers) if names]

    def are(self, labels: Labels) -> bool:
        """Whether these are the users' labels, in any order."""
        return any(set(names) == set(labels or ()) for names in self.labelings())

    def among(self, found: Labels, levels: Levels) -> Labels:
        """The labels that were found, unless they name no user and another level names all."""
        known = [names for names in self.labelings() if not counts_upwards(names)]
        if any({*names} & {*(found or ())} for names in self.labelings()):
            return found
        return next((level for level in levels if sorted(level) in map(sorted, known)), found)

    def order(self, labels: Labels, what: str) -> Pairing:
        """How values with these labels are put in the users' order."""
        if not labels:
            return Pairing()
        own = max(self.labelings(), key=lambda names: len({*names} & {*labels}))
        if len(labels) != len(own):
            if {*own} & {*labels} and not counts_upwards(labels):
                raise ValueError(f"{what} has labels for {len(labels)} of {len(own)} users")
            return Pairing()
        pairing = paired(own, labels, "the network", what)
        if pairing == Pairing() and is_shuffled(labels) and endings(labels) != endings(own):
            doubt = f"{what} runs {listed(labels)}, which are not the network's labels"
            return Pairing(caution=f"{doubt}, and was used in that order")
        return pairing

    def named(self, stored: Any) -> "Users":
        """With the names in a variable. The matrix's own labels set their order."""
        names = as_text(stored)
        if len(names) != self.number:
            raise ValueError(f"there are {len(names)} labels for {self.number} users")
        order = self.order(names, "labels").order if self.rows or self.columns else None
        return self._replace(names=[names[n] for n in order] if order else names)


def as_text(stored: Any) -> list[str]:
    """The labels in a variable of any format."""
    return [str(np.squeeze(x)).strip() for x in np.ravel(np.asarray(stored, object))]


def paired(users: list[str], labels: list[str], whose: str, what: str) -> Pairing:
    """`pair` for labels from a file, where 0, 1, 2 is taken for pandas' own numbering."""
    numbers = Positions(map(str, range(len(users))))
    users, labels = (numbers if names == numbers else names for names in (users, labels))
    return pair(users, labels, whose, what)


def beside(rows: Rows, body: list[int], columns: range) -> Levels:
    """The columns to the left of a block."""
    return [[rows[row].cell(column) for row in body] for column in reversed(range(columns.start))]


def after(rows: Rows, body: list[int], columns: range) -> Levels:
    """The columns to the right of a block."""
    width = max(len(rows[row]) for row in body[:2])
    return [[rows[row].cell(column) for row in body] for column in range(columns.stop, width)]


def above(rows: Rows, body: list[int], columns: range) -> Levels:
    """The rows above a block that are not empty there."""
    levels = (rows[row].cells(columns) for row in reversed(rows) if row < body[0])
    return [cells for cells in levels if any(cells)]


def distinct(levels: Levels) -> Labels:
    """The nearest level that names each value distinctly, or else several, as in "A u1"."""
    candidates = list(levels)
    joined = levels[0] if levels else []
    for outer in levels[1:MOST_LEVELS] if all(joined) else ():
        # A merged cell holds its text only once.
        filled: Iterator[str] = itertools.accumulate(outer, lambda a, b: b or a)
        joined = list(map("{} {}".format, filled, joined))
        candidates.append(joined)
    return next((names for names in candidates if len({*names} - {""}) == len(names)), None)


def best(levels: Levels) -> Labels:
    """Distinct labels, or else the nearest cells, which may still show a wrong order."""
    return distinct(levels) or next(iter(levels), None)


def of_matrix(rows: Rows, body: list[int], columns: range) -> tuple[Labels, Labels, Pairing]:
    """The labels of a square block's rows and columns, and how the columns match the rows."""
    left, right, top = (side(rows, body, columns) for side in (beside, after, above))
    down, across = distinct(left) or distinct(right), distinct(top)
    if down and across and counts_upwards(down):  # pandas' index may stand beside the labels
        down = Users(len(body), columns=across).among(down, left + right)
    if down and not across:
        # R writes no cell above the row labels, so its header stands one column to the left.
        shifted = (rows[row].cells() for row in rows if row < body[0])
        across = next((names for names in shifted if sorted(names) == sorted(down)), None)
    if down and across:
        return down, across, paired(down, across, "the rows", "the columns")

    side, head = down or best(left + right) or [], across or best(top) or []
    # A lost or repeated label may be all that hides another order.
    is_moved = any(a != b and a and a in head for a, b in zip(side, head, strict=False))
    if is_moved and head[-1] and len({*side} ^ {*head}) <= 2:
        lost = [f"row {row}" for row, name in zip(body, side, strict=True) if not name]
        lost += [f"column {n + 1}" for n, name in zip(columns, head, strict=True) if not name]
        trouble = f"{lost[0]} has no label" if lost else "the same label is used twice"
        raise ValueError(f"{trouble}, and the columns are not in the order of the rows")
    if across and is_shuffled(across):
        raise ValueError(
            f"the columns run {listed(across)}, out of order, and the rows have no labels to "
            "match them with: sort the columns, or label the rows"
        )
    return down, across, Pairing()


def is_shuffled(labels: list[str]) -> bool:
    """Whether the labels are numbered, and out of order."""
    numbers = whole_numbers(endings(labels)) or []
    return numbers != sorted(numbers)


def listed(labels: list[str]) -> str:
    """The first few, for a message."""
    return " ".join(", ".join(labels[:4]).split())
