"""An .xlsx workbook, opened as its sheets.

The parts are parsed here, not by a library, because limits must hold while they are read, and
because a formula without a value must not pass for an empty cell.
"""

import contextlib
import posixpath
import zipfile
from collections.abc import Callable
from typing import IO, NamedTuple

from jaxsumrate.files import limits
from jaxsumrate.files.readers import worksheets
from jaxsumrate.files.readers.contents import Contents, known
from jaxsumrate.files.readers.xmlparts import Attributes, Package, RichText

_TRUE = ("1", "true")
_SMALLEST_TEXT_CELL = len('<c t="s"><v>0</v></c>')
_UNUSED_STRINGS = 100_000  # that a writer may have left behind, beyond one for each cell
_LIBRARY_CALC_ID = "124519"  # the version of Excel's calculation that Python's writers claim
_LONGEST_FORMAT = 255  # characters, as in Excel
_EAST_ASIAN_DATES = {str(key) for key in (*range(27, 37), *range(50, 59))}  # built-in formats


class _Link(NamedTuple):
    """A part of the archive that the workbook refers to, and its kind, such as "worksheet"."""

    kind: str
    part: str


def read(file: IO[bytes], archive: zipfile.ZipFile, stack: contextlib.ExitStack) -> Contents:
    """Each sheet that is not empty, by its title."""
    limits.require_few_bytes(sum(member.file_size for member in archive.infolist()))
    package = Package(archive)
    links = _links(package)
    elements = package.elements("xl/workbook.xml", "sheet", "workbookPr", "calcPr")
    parts = _sheet_parts([given for tag, given in elements if tag == "sheet"], links)
    # The last of each is taken, which is the only one.
    settings, by_kind = dict(elements), dict(links.values())
    size = sum(member.file_size for member in archive.infolist() if member.filename in parts)
    from_1904 = settings.get("workbookPr", {}).get("date1904") in _TRUE
    shared = worksheets.Shared(
        _strings(package, by_kind.get("sharedStrings"), size // _SMALLEST_TEXT_CELL),
        _dates(package, by_kind.get("styles"), from_1904),
        _has_placeholders(settings.get("calcPr", {})),
    )

    sheets = (worksheets.read(package, part, title, shared) for part, title in parts.items())
    filled = [sheet for sheet in sheets if sheet.rows or sheet.uncalculated]
    small = [sheet for sheet in filled if all(row.numbers < 2 for row in sheet.rows.values())]
    return Contents(
        {sheet.title: known(sheet) for sheet in filled},
        is_workspace=True,
        not_matrices=frozenset(sheet.title for sheet in small if len(filled) > 1),
        flaw=next(filter(None, (sheet.flaw() for sheet in filled)), None),
    )


def _has_placeholders(calculation: Attributes) -> bool:
    """Whether the writer left all calculation to the program that opens the workbook."""
    by_hand = calculation.get("calcOnSave") == "0" and calculation.get("calcId") == _LIBRARY_CALC_ID
    return calculation.get("fullCalcOnLoad") in _TRUE or by_hand


def _links(package: Package) -> dict[str, _Link]:
    return {
        link.get("Id", ""): _Link(
            posixpath.basename(link.get("Type", "")),
            posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))).lstrip("/"),
        )
        for _, link in package.elements("xl/_rels/workbook.xml.rels", "Relationship")
    }


def _sheet_parts(sheets: list[Attributes], links: dict[str, _Link]) -> dict[str, str]:
    """The title of each part that is a sheet of cells."""
    parts: dict[str, str] = {}
    titles = set()
    for sheet in sheets:
        title = sheet.get("name", "")
        key = next((value for name, value in sheet.items() if name.endswith(":id")), "")
        if not key and sheet.get("state") == "veryHidden":
            continue  # what is left of a macro module
        if key not in links or links[key].part in parts or title in titles:
            raise ValueError(f"sheet {title!r} is missing, or is listed twice")
        titles.add(title)
        if links[key].kind != "chartsheet":
            parts[links[key].part] = title
    return parts


def _strings(package: Package, part: str | None, cells: int) -> list[str]:
    """The shared strings of a workbook whose sheets have room for this many cells."""
    strings: list[str] = []
    text = RichText()

    def end(tag: str, pieces: list[str]) -> None:
        if tag != "si":
            return text.end(tag, pieces)
        strings.append(text.take())
        package.filler -= 2  # si and t
        if len(strings) > cells + _UNUSED_STRINGS:
            raise ValueError(f"its unused texts are above the limit of {_UNUSED_STRINGS}")

    if part in package.archive.NameToInfo:
        package.parse(part, lambda *_: None, end)
    return strings


def _dates(package: Package, part: str | None, from_1904: bool) -> dict[str, Callable[[str], str]]:
    """The styles of dates. A gain such as 1.5 that Excel took for a date must not pass as 45778."""
    if part not in package.archive.NameToInfo:
        return {}
    codes: dict[str, str] = {}
    formats: list[str] = []
    section = ""
    for tag, given in package.elements(part, "numFmt", "xf", "cellXfs", "cellStyleXfs", "dxfs"):
        if tag == "numFmt" and section != "dxfs":
            codes[given.get("numFmtId", "")] = given.get("formatCode", "")
        elif tag == "xf" and section == "cellXfs":
            formats.append(given.get("numFmtId", "0"))
        elif tag not in ("numFmt", "xf"):
            section = tag
    if not codes and set(formats) <= {"0"}:
        return {}  # all is in the general format, which saves loading the library

    from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    def written(days: str) -> str:
        try:
            return str(from_excel(float(days), MAC_EPOCH if from_1904 else WINDOWS_EPOCH))
        except (OverflowError, ValueError):
            return "#VALUE!"

    codes = {str(key): code for key, code in BUILTIN_FORMATS.items()} | codes
    dated = {key for key, code in codes.items() if is_date_format(code[:_LONGEST_FORMAT])}
    dated |= _EAST_ASIAN_DATES - codes.keys()
    return {str(style): written for style, key in enumerate(formats) if key in dated}
