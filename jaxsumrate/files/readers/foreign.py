"""Text in other formats, whose rows of numbers must not be mistaken for a bare table."""

import re

_NAME = r"[A-Za-z_][\w.$]*"
_ASSIGNMENT = rf"(?:\w+ )*{_NAME}(?:[\[(][\w:, ]*[\])])* *(?:=|<-) *"
# Each matches the start of a line, and no usual title, note or label.
_SIGNS = {
    "a Matrix Market file": r"%%?MatrixMarket",
    "a PDF, PostScript or RTF document": r"%PDF-|%!PS|\{\\rtf",
    "XML or HTML": r"<\?xml|<!doctype|<html|<svg|</[\w:.-]+>|<[\w:.-]+[ >].*</[\w:.-]+>$",
    "YAML": r"%YAML|- +(?:\[ *[-+.\d]|- +[-+.\d]|[-+.\d][-+.\de, ]*$)|[\w.-]+: +(?:[|>][-+]?|\[)$",
    "a script": (
        r"(?-i:#! ?/|#include *[<\"]|import [\w.]+(?: as \w+|;)$|from [\w.]+ import \w"
        rf"|def \w+\(.*:$|function .*= *\w+ *\()"
        rf"|{_ASSIGNMENT}.*(?:\"\"\"|''')|\][^;]*;$|\] *['*/.^]"
    ),
}
_PATTERNS = {kind: re.compile(sign, re.IGNORECASE) for kind, sign in _SIGNS.items()}
_STATEMENT = re.compile(rf"{_ASSIGNMENT}\S")
_OPEN_STATEMENT = re.compile(rf"{_ASSIGNMENT}[\w.]*[\[({{][^\])}}]*$")
_SETTING = re.compile(r"[\w.-]+:(?: +\S+)?$|\[[\w. -]+\]$|---$")
_LONE_MATRIX = re.compile(rf"{_NAME} *= *\[(?: *\.\.\.)?\n\];?")
_ROW_OF_NUMBERS = re.compile(r"[-+.\d]|inf", re.IGNORECASE)


def require_no_sign(row: int, line: str) -> None:
    """Raises if this line, given without the spaces around it, belongs to another format."""
    for kind, pattern in _PATTERNS.items():
        if line not in ("]", "];") and pattern.match(line):
            raise _refusal(kind, row, line)


def require_no_statements(lines: dict[int, str]) -> None:
    """Raises if these lines, which are all but the comments, make a script or a list of settings.

    A title may well be "N = 3" or "Date: today", so one such line is not enough.
    """
    words = {row: line for row, line in lines.items() if not _ROW_OF_NUMBERS.match(line)}
    # One matrix between brackets, with nothing else, can only mean what the table means.
    if _LONE_MATRIX.fullmatch("\n".join(words.values())):
        return
    for row, line in words.items():
        if _OPEN_STATEMENT.match(line):
            raise _refusal("a script", row, line)
    if lines and all(_STATEMENT.match(line) or _SETTING.match(line) for line in lines.values()):
        row, line = min(lines.items())
        raise _refusal("a script or a list of settings", row, line)


def _refusal(kind: str, row: int, line: str) -> ValueError:
    return ValueError(
        f"it looks like {kind}, not a table (row {row} is {line[:40]!r}): "
        "save the matrix as .csv, or the whole problem as .json, .npz or .mat"
    )
