"""The text that Octave's `save` writes by default.

Each entry has lines such as `# name: G`, `# type: matrix` and `# rows: 2`, and then its numbers.
The entries within a cell array or a struct follow it, and only their count says where they end.
"""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers import matlab_values
from jaxsumrate.files.readers.contents import (
    TOO_DEEP,
    Contents,
    Tree,
    Variable,
    decode_name,
    flatten,
    undecoded,
)
from jaxsumrate.files.readers.matlab_values import Shape

_NUMERIC_TYPE = re.compile(
    r"(sparse |float |u?int\d+ )?(complex |bool ?)?(scalar|matrix|diagonal matrix)?"
)
_START = re.compile(
    rb"\A\s*[#%] Created by Octave"
    rb"|^[#%] name: .*\n[#%] type: .*(matrix|scalar|string|cell|struct|range|bool|handle)",
    re.MULTILINE,
)
_KEYWORD = re.compile(rb"\s*# ?(\w+): ?(.*)\n")
# One at a time, since early releases of Python 3.11 get a possessive repeat of this wrong.
_COMMENT_OR_SPACE = re.compile(rb"#(?! ?(?:name|type):).*\n|\s+")
_LONGEST_NUMBER = 128  # bytes, with room for a complex one at any precision that is of use
_RANGE_TOLERANCE = 3 * np.finfo(float).eps  # within which Octave lets a range reach its limit


class _Container(NamedTuple):
    """An entry that is followed by `entries` inner ones."""

    kind: str
    shape: Shape
    entries: int


class _Text:
    """Steps through the lines. Numbers are passed over, and parsed only if they are needed."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data, 0

    def damaged(self, expected: str) -> ValueError:
        line = self.data.count(b"\n", 0, self.position) + 1
        return ValueError(f"it is truncated or damaged near line {line}: expected {expected}")

    def skip_comments(self) -> None:
        while match := _COMMENT_OR_SPACE.match(self.data, self.position):
            self.position = match.end()

    def optional(self, keyword: str) -> str | None:
        match = _KEYWORD.match(self.data, self.position)
        if not match or match[1] != keyword.encode():
            return None
        self.position = match.end()
        return decode_name(match[2]).strip()

    def word(self, keyword: str) -> str:
        if not (word := self.optional(keyword)) or not word.isprintable():
            raise self.damaged(f"'# {keyword}:'")
        return word

    def count(self, keyword: str) -> int:
        return self._counts(self.word(keyword), 1)[0]

    def line(self) -> str:
        end = self.data.find(b"\n", self.position)
        if end < 0:
            raise self.damaged("another line")
        line, self.position = self.data[self.position : end], end + 1
        return decode_name(line)

    def string(self, length: int) -> memoryview:
        start, end = self.position, self.position + length
        if self.data[end : end + 1] != b"\n":
            raise self.damaged(f"a string of {length} bytes")
        self.position = end + 1
        return memoryview(self.data)[start:end]

    def dimensions(self) -> Shape | None:
        """The shape in the form that allows any number of axes, if that form is used."""
        if axes := self.optional("ndims"):
            return self._counts(self.line(), *self._counts(axes, 1))
        return None

    def rows_and_columns(self) -> Shape:
        return self.count("rows"), self.count("columns")

    def numbers(self, name: str, shape: Shape, lines: int, count: int) -> Callable[[], np.ndarray]:
        """Passes over `count` real numbers in so many lines, and gives what will parse them."""
        start = self.position
        end = self.data.find(b"#", start)
        end = len(self.data) if end < 0 else end
        if count and self.data.count(b"\n", start, end) < lines:
            limits.require_within_limits(name, shape)
            raise self.damaged(f"{lines} lines of numbers for {name}")
        self.position = end

        def parse() -> np.ndarray:
            fault = ValueError(f"it is damaged: the text does not hold just {count} numbers")
            if end - start > (count + 1) * _LONGEST_NUMBER:
                raise fault
            body = self.data[start:end].translate(bytes.maketrans(b"(,)", b"   "))
            try:
                # NumPy may stop at a fault without a word; a last zero shows that it did not.
                values = np.fromstring(re.sub(rb"NA\b", b"NaN", body) + b" 0", sep=" ")
            except ValueError:
                raise fault from None
            if len(values) != count + 1:
                raise fault
            return values[:-1]

        return parse

    def _counts(self, line: str, length: int) -> Shape:
        words = line.split()
        if len(words) != length or not all(word.isdecimal() for word in words):
            raise self.damaged("a size")
        return tuple(map(int, words))


def is_octave(head: bytes) -> bool:
    """Whether text starts as Octave writes it. Its first comment can be turned off."""
    return _START.search(head) is not None


def read(data: bytes) -> Contents:
    """Lists the variables, and the fields of structs."""
    if data[: data.find(b"\n") + 1].endswith(b"\r\n"):
        data = data.replace(b"\r\n", b"\n")
    if data.startswith(b"%"):  # Octave takes either mark
        data = b"#" + data[1:].replace(b"\n%", b"\n#")
    text = _Text(data)
    tree: Tree = {}
    text.skip_comments()
    while not tree or text.position < len(data):
        tree.update([_node(text, depth=1)])
        text.skip_comments()
    if not data.endswith(b"\n"):
        raise ValueError("it is truncated: its last line has no end")
    return Contents(flatten(tree), is_workspace=True)


def _node(text: _Text, depth: int) -> tuple[str, Variable | Tree]:
    name, entry = _entry(text)
    if isinstance(entry, Variable):
        return name, entry
    if entry.kind == "struct" and depth <= limits.MAX_DEPTH:
        return name, dict(_node(text, depth + 1) for _ in range(entry.entries))
    if entry.kind == "cell":
        cells = [_closed(text, _entry(text)[1]) for _ in range(entry.entries)]
        return name, matlab_values.cell(entry.shape, lambda: cells)
    return name, _closed(text, entry._replace(kind=TOO_DEEP) if entry.kind == "struct" else entry)


def _closed(text: _Text, entry: Variable | _Container) -> Variable:
    """Passes over the entries within an entry, however deep they lie."""
    if isinstance(entry, Variable):
        return entry
    left = entry.entries
    while left:
        inner = _entry(text)[1]
        left += inner.entries - 1 if isinstance(inner, _Container) else -1
    return undecoded(entry.kind, entry.shape)


def _entry(text: _Text) -> tuple[str, Variable | _Container]:
    name, kind = text.word("name"), text.word("type").removeprefix("global ")
    while kind == "lazy_index":  # what `find` returns: a wrapper around a matrix
        _, kind = text.word("name"), text.word("type")
    kind = kind.removeprefix("null_")
    if _NUMERIC_TYPE.fullmatch(kind):
        return name, _numeric(text, name, kind)
    if kind in ("string", "sq_string"):
        return name, _characters(text)
    if kind in ("range", "double_range"):
        return name, _range(text, name)
    if kind == "permutation matrix":
        return name, _permutation(text, name)
    return name, _container(text, kind)


def _container(text: _Text, kind: str) -> _Container:
    if kind == "cell":
        shape = text.dimensions() or text.rows_and_columns()
        return _Container(kind, shape, math.prod(shape))
    if kind in ("scalar struct", "struct"):
        shape = text.dimensions() or (1, 1)
        kind = "struct" if kind == "scalar struct" else "struct array"
        return _Container(kind, shape, text.count("length"))
    if kind == "class":
        return _Container(text.word("classname"), (), text.count("length"))
    if kind == "function handle":
        *_, subtype = map(text.optional, ("octaveroot", "path", "subtype"))
        if text.line() == "@<anonymous>":
            text.line()
            captured = int(text.optional("length") or 0)
        else:  # a subfunction is followed by a cell array of its parents' names
            captured = _container(text, "cell").entries if subtype == "scopedfunction" else 0
        return _Container("function_handle", (), max(captured, 0))
    if kind == "inline function":
        while text.position < len(text.data) and text.line():
            pass
        return _Container(kind, (), 0)
    # Its end cannot be found. Octave itself stops writing at an object, and loses what follows.
    raise ValueError(f"it has a value of the type {kind!r}: save the other variables without it")


def _numeric(text: _Text, name: str, kind: str) -> Variable:
    parts = 2 if "complex" in kind else 1

    def typed(values: np.ndarray) -> np.ndarray:
        values = values.astype(bool if "bool" in kind else "f4" if "float" in kind else float)
        return matlab_values.combine(*values.T) if parts == 2 else values[:, 0]

    if kind.startswith("sparse"):
        entries, shape = text.count("nnz"), text.rows_and_columns()
        parse = text.numbers(name, shape, entries, entries * (2 + parts))

        def sparse() -> np.ndarray:
            table = parse().reshape(entries, 2 + parts)
            rows, columns = table[:, :2].T - 1
            return _from_entries(shape, rows, columns, typed(table[:, 2:]))

        return Variable(shape, sparse)

    # A matrix is written row by row; with `ndims`, a value a line and the first axis fastest.
    dimensions = text.dimensions() if kind.endswith("matrix") else (1, 1)
    shape = dimensions or text.rows_and_columns()
    is_diagonal = "diagonal" in kind
    count = min(shape) if is_diagonal else math.prod(shape)
    parse = text.numbers(name, shape, count if dimensions else min(count, shape[0]), count * parts)

    def full() -> np.ndarray:
        values = typed(parse().reshape(count, parts))
        if is_diagonal:
            return _from_entries(shape, np.arange(count), np.arange(count), values)
        return values.reshape(shape, order="F" if dimensions else "C")

    return Variable(shape, full)


def _characters(text: _Text) -> Variable:
    if shape := text.dimensions():
        flat = np.frombuffer(text.string(math.prod(shape)), np.uint8)
        return matlab_values.characters(shape, lambda: flat.reshape(shape, order="F"))
    rows = [text.string(text.count("length")) for _ in range(text.count("elements"))]
    shape = (len(rows), max(map(len, rows), default=0))
    return matlab_values.characters(shape, lambda: np.array(rows, np.uint8))


def _range(text: _Text, name: str) -> Variable:
    has_length = "length" in text.line()  # in place of the limit, if the step is zero
    base, limit, step = map(float, text.numbers(name, (1, 3), 1, 3)())
    steps = limit - 1 if has_length else (limit - base) / step if step else -1
    if not math.isfinite(steps):
        return undecoded("infinite range")
    count = max(math.floor(steps) + 1, 0)
    if step and math.isclose(base + count * step, limit, rel_tol=_RANGE_TOLERANCE):
        count += 1
    low, high = sorted((base, limit if step else base))
    return Variable((1, count), lambda: (base + step * np.arange(count)).clip(low, high)[None])


def _permutation(text: _Text, name: str) -> Variable:
    size, by_columns = text.count("size"), text.word("orient") == "c"
    parse = text.numbers(name, (size, size), size, size)

    def full() -> np.ndarray:
        ones = _from_entries((size, size), parse() - 1, np.arange(size), np.ones(size))
        return ones if by_columns else ones.T

    return Variable((size, size), full)


def _from_entries(
    shape: Shape, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The full matrix with these entries, whose rows and columns count from 0."""
    for indices, size in zip((rows, columns), shape, strict=True):
        if not ((indices >= 0) & (indices < size) & (indices % 1 == 0)).all():
            raise ValueError("the sparse matrix is damaged: its indices do not fit its shape")
    matrix = np.zeros(shape, values.dtype)
    np.add.at(matrix, (rows.astype(int), columns.astype(int)), values)
    return matrix
