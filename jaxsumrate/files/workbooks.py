"""A workbook's sheets as rows of cells."""

import contextlib
import zipfile
from typing import IO

from jaxsumrate.files import limits, text
from jaxsumrate.files.contents import Contents, known
from jaxsumrate.files.sheets import Sheet


def read(file: IO[bytes], archive: zipfile.ZipFile, stack: contextlib.ExitStack) -> Contents:
    """Each sheet that is not empty, by its title."""
    import openpyxl

    limits.require_few_bytes(sum(member.file_size for member in archive.infolist()))
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
    stack.callback(workbook.close)
    sheets: dict[str, text.Rows] = {}
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some writers state them wrongly
        rows = sheets[sheet.title] = {}
        for row, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if any(value is not None and str(value).strip() for value in values):
                rows[row] = ["" if value is None else str(value).strip() for value in values]
                limits.require_few_users(len(rows) - 64)

    def is_data(rows: text.Rows) -> bool:
        return any(sum(text.number(cell) is not None for cell in r) > 1 for r in rows.values())

    filled = {name: known(Sheet(rows)) for name, rows in sheets.items() if rows}
    small = {name for name in filled if not is_data(sheets[name]) and len(filled) > 1}
    return Contents(filled, is_workspace=True, not_matrices=frozenset(small))
