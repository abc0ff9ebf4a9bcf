import contextlib
import datetime
import io
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal

import jaxsumrate as jsr
from jaxsumrate.files import limits
from jaxsumrate.files.interpret import sheets
from jaxsumrate.files.readers import workbooks, xmlparts

ONE, HALF = "<c><v>1</v></c>", "<c><v>0.5</v></c>"
UNCALCULATED = '<calcPr fullCalcOnLoad="1"/>'


def rows(*lines):
    return "".join(f"<row>{line}</row>" for line in lines)


def packed(cells, strings="", settings="", prolog=""):
    """A workbook of one sheet, G, written by hand."""
    links = [("worksheet", "/xl/sheet.xml"), ("sharedStrings", "strings.xml")]
    parts = {
        "workbook.xml": f'<workbook><sheet name="G" r:id="worksheet"/>{settings}</workbook>',
        "_rels/workbook.xml.rels": "<Relationships>{}</Relationships>".format(
            "".join(f'<Relationship Id="{k}" Type="a/{k}" Target="{to}"/>' for k, to in links)
        ),
        "sheet.xml": f"{prolog}<worksheet><sheetData>{cells}</sheetData></worksheet>",
        "strings.xml": f"<sst>{strings}</sst>",
    }
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(f"xl/{name}", content)
    return file


def sheet(file):
    with contextlib.ExitStack() as stack, zipfile.ZipFile(file) as archive:
        return workbooks.read(file, archive, stack).variables["G"].read()


def saved(path, **sheets):
    workbook = openpyxl.Workbook()
    for title, lines in sheets.items():
        added = workbook.create_sheet(title)
        for line in lines:
            added.append(line)
    workbook.save(path)
    return path


GAINS = [[1, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("sheets", "place"),
    [
        ({"gains": GAINS, "total_power": [["=1/10"]]}, "A1 of sheet 'total_power'"),
        ({"gains": GAINS, "weights": [[2], ["=A1"]]}, "A2 of sheet 'weights'"),
        ({"gains": GAINS, "budgets": [[1, 1], ["=1", "=2"]]}, "A2 of sheet 'budgets'"),
        ({"G": [[1, 0.5, "=1"], [0.5, 1, "=1"], ["=1"] * 3]}, "C1 of sheet 'G'"),
        ({"G": [["=1", "=2"], ["=3", "=4"]], "notes": [["none"]]}, "A1 of sheet 'G'"),
    ],
)
def test_a_formula_without_a_value_is_refused(tmp_path, sheets, place):
    with pytest.raises(ValueError, match=f"cell {place} .*recalculate.*save"):
        jsr.load_problem(saved(tmp_path / "a.xlsx", **sheets), noise=1, p_max=1)


def test_a_formula_on_another_sheet_is_passed_over_once_the_matrix_is_named(tmp_path):
    path = saved(tmp_path / "a.xlsx", G=GAINS, notes=[["printed", "=TODAY()"]])
    with pytest.raises(ValueError, match="cell B1 of sheet 'notes'"):
        jsr.load_problem(path, noise=1, p_max=1)
    assert jsr.load_problem(path, noise=1, p_max=1, variables={"gains": "G"}).coupling[0, 1] == 0.5


ARRAY = '<c><f t="array" ref="B1:C1">X</f><v>2</v></c>'


@pytest.mark.parametrize(
    ("cells", "settings", "place"),
    [
        ("<c><f>1/2</f></c>", "", "B1"),
        ("<c><f>1/2</f><v/></c>", "", "B1"),
        ('<c t="str"><f>1/2</f></c>', "", "B1"),
        ('<c r="AB1"><f t="shared" si="0"/></c>', "", "AB1"),
        ("<c><f>1/2</f><v>0</v></c>", UNCALCULATED, "B1"),
        ("<c><f>1/2</f><v>0</v></c>", '<calcPr calcId="124519" calcOnSave="0"/>', "B1"),
        (ARRAY, "", "B1:C1"),
        (ARRAY + "<c/>", "", "C1"),
        (ARRAY + "<c><v>0</v></c>", UNCALCULATED, "C1"),
    ],
)
def test_every_way_to_leave_a_formula_uncalculated(cells, settings, place):
    with pytest.raises(ValueError, match=f"cell {place} of sheet 'G'"):
        sheet(packed(rows(ONE + cells), settings=settings)).lines()


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        ("<c><f>1-1</f><v>0</v></c>", "", ["0"]),
        ("<c><f>1/2</f><v>0.5</v></c><c><v>0</v></c>", UNCALCULATED, ["0.5", "0"]),
        ('<c t="str"><f>""</f><v></v></c>', UNCALCULATED, []),
        ('<c t="e"><f>1/0</f><v>#DIV/0!</v></c><c t="b"><v>1</v></c>', "", ["#DIV/0!", "True"]),
        (ARRAY + HALF, "", ["2", "0.5"]),
        ('<x:c r="D1"><x:v>4</x:v></x:c><c r="B1"><v>2</v></c>', "", ["2", "", "4"]),
        ('<c t="inlineStr"><is><r><t>a </t></r><r><t>b</t></r></is></c>', "", ["a b"]),
        ('<c t="s"><v>0</v></c>', "", ["東京"]),
    ],
)
def test_cells_as_programs_write_them(cells, settings, expected):
    strings = "<si><t>東京</t><rPh><t>トウキョウ</t></rPh></si>"
    assert sheet(packed(rows(ONE + cells), strings, settings)).lines() == [["1", *expected]]


def plain(letters):
    return "".join(f'<c r="{c}1"><v>{ord(c) - ord("@")}</v></c>' for c in letters)


@pytest.mark.parametrize("chunk", [7, 60, 1000])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (plain("ABCD") + ONE, ["1", "2", "3", "4", "1"]),
        (plain("ABDE"), ["1", "2", "", "4", "5"]),
        (plain("DABC"), ["1", "2", "3", "4"]),
        (f"{plain('A')}<!--{plain('ABC')}-->", ["1"]),
    ],
)
def test_the_fast_path_keeps_each_number_in_its_place(monkeypatch, cells, expected, chunk):
    monkeypatch.setattr(xmlparts, "_CHUNK_BYTES", chunk)
    assert sheet(packed(rows(cells))).lines() == [expected]


def test_a_date_is_not_a_gain(tmp_path):
    path = saved(tmp_path / "a.xlsx", G=[[1, 0.5], [0.5, datetime.date(2025, 5, 1)]])
    with pytest.raises(ValueError, match="row 2, column 2 holds '2025-05-01"):
        sheets.matrix(sheet(path))


def test_the_last_row_of_a_sheet_is_within_reach():
    cells = f'<row r="1048575">{ONE}{HALF}</row><row>{HALF}{ONE}</row>'
    assert_array_equal(sheets.matrix(sheet(packed(cells))).values, GAINS)


REFUSED = {
    "row 2000000000 is outside the limit": {"cells": f'<row r="2000000000">{ONE}</row>'},
    "column 'AAAA' is outside the limit": {"cells": rows('<c r="AAAA1"/>')},
    "limit of 16384 columns": {"cells": rows('<c r="XFE1"><v>1</v></c>')},
    "9 users or more": {"cells": rows(HALF * 9, HALF * 9) + "<never reached"},
    "more rows than the limit": {"cells": rows(*[ONE] * 100)},
    "nested deeper": {"cells": "<a>" * 40},
    "empty cells and formats": {"cells": "<row/>" * 2000},
    "empty cells and formats are": {"cells": rows('<c r="XFD1"><v>1</v></c>')},
    "a text above the limit": {"cells": "", "strings": f"<si><t>{'a' * 40_000}</t></si>"},
    "unused texts": {"cells": "", "strings": "<si><t>a</t></si>" * 100},
    "a tag above the limit": {"cells": f'<row a="{"a" * 1_200_000}"/>'},
    "document type": {"cells": "&a;", "prolog": '<!DOCTYPE a [<!ENTITY a "b">]>'},
    "row 1 appears twice": {"cells": f'<row r="1">{ONE}</row>' * 2},
    "cell A1 appears twice": {"cells": rows('<c r="A1"><v>1</v></c>' * 2)},
    "A1 refers to a text that is missing": {"cells": rows('<c t="s"><v>-1</v></c>')},
    "is damaged": {"cells": "<row>"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_limits_and_damage(monkeypatch, message):
    monkeypatch.setattr(limits, "MAX_USERS", 8)
    monkeypatch.setattr(xmlparts, "MAX_FILLER", 1000)
    monkeypatch.setattr(workbooks, "_UNUSED_STRINGS", 10)
    with pytest.raises(ValueError, match=message):
        sheet(packed(**REFUSED[message]))


def test_values_do_not_count_as_filler(monkeypatch):
    monkeypatch.setattr(xmlparts, "MAX_FILLER", 100)
    cells = ONE + "<c><f>1</f><v>1</v></c>" + '<c t="inlineStr"><is><t>1</t></is></c>'
    assert sheets.matrix(sheet(packed(rows(*[cells * 10] * 30)))).values.shape == (30, 30)


@pytest.mark.parametrize(
    "parts",
    [
        {"cells": " " * 20_000},
        {"cells": rows('<c t="s"><v>0</v></c>' * 20), "strings": f"<si><t>{'a' * 1000}</t></si>"},
    ],
    ids=["unpacked", "with shared strings written out"],
)
def test_the_limit_on_bytes(monkeypatch, parts):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="contents are above the limit"):
        sheet(packed(**parts))
