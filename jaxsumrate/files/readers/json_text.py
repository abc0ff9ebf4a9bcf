"""JSON: an object of named values, or a bare matrix."""

import itertools
import json
import re
from typing import Any

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers import charsets
from jaxsumrate.files.readers.contents import (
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

_COMMENT = re.compile(rb"[ \t]*(?://|```)[^\r\n]*")
_LATER_COMMENT = re.compile(b"\n" + _COMMENT.pattern)
# Keys in single quotes or in none are not JSON, but the error should say so.
_START = re.compile(rb"""\s*(\{\s*(["'}]|\w+\s*:|\Z)|\[\s*[\[{])""")
_OPENING = re.compile(rb"\[\[*")
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b'[]{},:"'))
_BLOCK = 1 << 20  # bytes handled at a time, which keeps them in the processor's cache


def is_json(head: bytes) -> bool:
    """Whether text starts as an object or as a matrix."""
    return _START.match(_without_comments(head)) is not None


def read(data: bytes) -> Contents:
    """Parses the whole text, once its punctuation has shown it to be within the limits."""
    data = _without_comments(data)
    punctuation = _punctuation(data)
    _require_small_arrays(punctuation)
    _require_shallow(punctuation)
    content, caution = charsets.decode(data)
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        hint = " (remove the last comma)" if re.search(r",\s*[]}]", content) else ""
        raise ValueError(f"it is not valid JSON at {where}: {error.msg}{hint}") from None
    variables = flatten(_tree(document if isinstance(document, dict) else {BARE: document}))
    return Contents(variables, cautions=(caution,) if caution and "labels" in content else ())


def _without_comments(data: bytes) -> bytes:
    """Blanks whole-line comments and code fences, which keeps the line numbers."""
    if first := _COMMENT.match(data):
        data = data[first.end() :]
    # Looking for one byte is many times faster than for the pattern.
    return _LATER_COMMENT.sub(b"\n", data) if b"/" in data or b"`" in data else data


def _punctuation(data: bytes) -> bytes:
    """The brackets, braces, commas and colons that lie outside strings."""
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    kept, is_in_string = [], False
    for start in range(0, len(data), _BLOCK):
        marks = data[start : start + _BLOCK].translate(None, _NOT_PUNCTUATION)
        # Most strings are empty by now. Between the other quotes, every second piece is a string.
        pieces = marks.replace(b'""', b"").split(b'"') if b'"' in marks else [marks]
        kept.append(b"".join(pieces[is_in_string::2]))
        is_in_string ^= len(pieces) % 2 == 0
    return b"".join(kept)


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
    end = 0
    while opening := _OPENING.search(punctuation, end):
        start, axes = opening.start(), len(opening[0])
        limits.require_shallow(axes)
        # The array has ended before the next key.
        colon = punctuation.find(b":", start)
        end = len(punctuation) if colon < 0 else colon
        last = max(punctuation.rfind(b"]", start, end), start)
        closes = [punctuation.find(b"]" * inner, start, last) for inner in range(1, axes)]
        sizes = [punctuation.count(b",", start, last if at < 0 else at) + 1 for at in [*closes, -1]]
        shape = [outer // inner for inner, outer in itertools.pairwise([1, *sizes])]
        limits.require_within_limits("an array", tuple(shape[::-1]))
        limits.require_fits("an array", (sizes[-1],))  # more than the shape says, if rows differ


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
