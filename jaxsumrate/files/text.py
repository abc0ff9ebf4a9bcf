"""From bytes to text, from text to rows of cells, and from a cell to a number."""

import codecs
import csv
import re
import unicodedata

from jaxsumrate.files.limits import require_few_users

Rows = dict[int, list[str]]  # by row number, counted from 1 as editors and spreadsheets do

_REAL = r"(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+|[0-9]+,[0-9]+)(?:[ed][+-]?[0-9]+)?|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[+-]?{_REAL}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?((?:[+-]?{_REAL} ?(?=[+-]))?[+-]? ?{_REAL})[ij]\)?", re.IGNORECASE)
# Spreadsheet errors such as #N/A and #DIV/0! start like a comment, but are damaged values.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")
# Room for titles and labels around the largest matrix.
_MARGIN = 64


def decode(data: bytes) -> str:
    """The text, by its byte-order mark, its pattern of zero bytes, UTF-8, or else Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise ValueError(f"it starts as {encoding} text, but is truncated or damaged") from None
        # Digits are the same in every code page, so a wrong guess can only misspell a label.
        text = data.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is neither text nor a .npy, .npz, .mat or .xlsx file")
    return text


def number(cell: str) -> float | complex | None:
    """The cell's value, allowing decimal commas and Fortran's exponents, or None for text."""
    if not cell.isascii():
        # Superscripts would normalise to plain digits, and 10² is not 102.
        if any(unicodedata.category(character) == "No" for character in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip()
    if _NUMBER.fullmatch(cell):
        return float(_pythonic(cell))
    match = _COMPLEX.fullmatch(cell)
    return complex(_pythonic(match[1]).replace(" ", "") + "j") if match else None


def split_rows(text: str) -> tuple[Rows, str]:
    """The cells of each line that is not a comment, and the delimiter between them."""
    require_few_users(max(text.count("\n"), text.count("\r")) // 3 - _MARGIN)
    numbered = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    lines = {row: line for row, line in numbered if line.strip() and not _COMMENT.match(line)}
    sample = [line[:2000] for line in list(lines.values())[-50:]]
    delimiter = max("\t;,|", key=lambda delimiter: _evidence(sample, delimiter))
    if _evidence(sample, delimiter) <= 0:
        delimiter = " "
    if delimiter != " ":
        require_few_users(max(line.count(delimiter) for line in lines.values()) - _MARGIN)
    return {row: _cells(line, delimiter) for row, line in lines.items()}, delimiter


def _pythonic(digits: str) -> str:
    return digits.replace(",", ".").replace("d", "e").replace("D", "e")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.strip().rstrip(";").split())
        require_few_users(line.count(" ") - _MARGIN)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _evidence(lines: list[str], delimiter: str) -> int:
    """Numbers that the delimiter sets apart count for it; numbers left stuck together, against."""
    score = 0
    for line in lines:
        cells = _cells(line, delimiter)
        for cell in cells if len(cells) > 1 else []:
            parts = re.split(r"[\s;,|]+", cell)
            stuck = len(parts) > 1 and all(number(part) is not None for part in parts)
            score += 1 if number(cell) is not None else -2 * stuck
    return score
