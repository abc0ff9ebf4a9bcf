"""JSON: an object of named values, or a bare matrix."""

import json
import re
from typing import Any

import numpy as np

from jaxsumrate.files import limits, text
from jaxsumrate.files.contents import (
    BARE,
    NUMBERS,
    TEXT,
    Contents,
    Tree,
    Variable,
    flatten,
    known,
    undecoded,
)

_COMMENT_LINE = re.compile(rb"\n[ \t]*(?://|```)[^\r\n]*")
# Keys in single quotes or in none are not JSON, but the error should say so.
_START = re.compile(rb"""\s*(\{\s*(["'}]|\w+\s*:|\Z)|\[\s*[\[{])""")
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b'[]{},:"'))
_BLOCK = 1 << 20  # brackets summed at a time, which keeps them in the processor's cache


def is_json(head: bytes) -> bool:
    """Whether text starts as an object or as a matrix."""
    return _START.match(_without_comments(head)) is not None


def read(data: bytes) -> Contents:
    """Parses the whole text, once its punctuation has shown it to be within the limits."""
    data = _without_comments(data)
    punctuation = _punctuation(data)
    _require_shallow(punctuation)
    _require_small_arrays(punctuation)
    content = text.decode(data)
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        hint = " (remove the last comma)" if re.search(r",\s*[]}]", content) else ""
        raise ValueError(f"it is not valid JSON at {where}: {error.msg}{hint}") from None
    return Contents(flatten(_tree(document if isinstance(document, dict) else {BARE: document})))


def _without_comments(data: bytes) -> bytes:
    """Blanks whole-line comments and code fences, which keeps the line numbers."""
    if b"/" not in data and b"`" not in data:
        return data
    return _COMMENT_LINE.sub(b"\n", b"\n" + data)[1:]


def _punctuation(data: bytes) -> bytes:
    """The brackets, braces, commas and colons that lie outside strings."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Most strings are empty by now, and go without the slower pattern.
    marks = data.translate(None, _NOT_PUNCTUATION).replace(b'""', b"")
    return re.sub(rb'"[^"]*"', b"", marks) if b'"' in marks else marks


def _require_shallow(punctuation: bytes) -> None:
    marks = np.frombuffer(punctuation.translate(None, b",:"), np.uint8)
    for opening, closing in (b"[]", b"{}"):
        depth = 0
        for start in range(0, len(marks), _BLOCK):
            block = marks[start : start + _BLOCK]
            steps = (block == opening).view(np.int8) - (block == closing).view(np.int8)
            if steps.any():
                depths = steps.cumsum(dtype=np.int32)
                limits.require_shallow(depth + int(depths.max()))
                depth += int(depths[-1])


def _require_small_arrays(punctuation: bytes) -> None:
    """Finds each array's shape from its commas: a row ends at "]", a matrix at "]]", and so on."""
    if len(punctuation) < min(limits.MAX_VALUES, limits.MAX_USERS**2):
        return
    for match in re.finditer(rb"(\[+)[\[\],]*", punctuation):
        start, end = match.span()
        shape: tuple[int, ...] = ()
        inner = 1
        for axes in range(1, len(match[1]) + 1):
            close = punctuation.find(b"]" * axes, start, end)
            values = punctuation.count(b",", start, end if close < 0 else close) + 1
            shape, inner = (values // inner, *shape), values
        limits.require_within_limits("an array", shape)
        limits.require_fits("an array", (inner,))  # more than the shape says, if rows differ


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise ValueError(f"the key {key!r} appears more than once")
        document[key] = value
    return document


def _tree(document: dict[str, Any]) -> Tree:
    """Null stands for a value that is not set. The settings that made a file stay in one piece."""
    return {
        key: _tree(value) if isinstance(value, dict) and key != "settings" else _variable(value)
        for key, value in document.items()
        if value is not None
    }


def _variable(value: Any) -> Variable:
    if not isinstance(value, list):
        return known(value)
    shape = []
    first: Any = value
    while isinstance(first, list):
        if len({len(row) if isinstance(row, list) else None for row in first}) > 1:
            return known(value)  # it has no shape; if it is needed, its rows are said to differ
        shape.append(len(first))
        first = first[0] if first else None
    if isinstance(first, dict):
        return undecoded("list of objects", tuple(shape))
    # A matrix of strings can only be meant as numbers.
    is_text = isinstance(first, str) and len(shape) == 1
    return Variable(tuple(shape), lambda: value, TEXT if is_text else NUMBERS)
