import datetime
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal

import jaxsumrate as jsr
from jaxsumrate.files import limits
from jaxsumrate.files.interpret import sheets
from jaxsumrate.files.readers import formats, workbooks

pytestmark = pytest.mark.quick

ONE, HALF = "<c><v>1</v></c>", "<c><v>0.5</v></c>"
UNCALCULATED = '<calcPr fullCalcOnLoad="1"/>'


def rows(*cells):
    return "".join(f"<row>{line}</row>" for line in cells)


MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml"


@pytest.fixture
def packed(tmp_path):
    def packed(cells, strings="", settings="", prolog="", styles="", main=MAIN, links=LINKS):
        """A workbook of one sheet, G, written by hand. Its record of its size is wrong."""
        targets = {"worksheet": "/xl/sheet.xml", "sharedStrings": "texts.xml", "styles": "s.xml"}
        spaces = f'xmlns="{main}" xmlns:x="{main}" xmlns:r="{links}"'
        listed = '<sheets><sheet name="G" sheetId="1" r:id="worksheet"/></sheets>'
        body = f'<dimension ref="A1"/><sheetData>{cells}</sheetData>'
        parts = {
            "[Content_Types].xml": (
                f'<Types><Override PartName="/xl/workbook.xml" ContentType="{TYPE}"/></Types>'
            ),
            "xl/workbook.xml": f"<workbook {spaces}><workbookPr/>{listed}{settings}</workbook>",
            "xl/_rels/workbook.xml.rels": "<Relationships>{}</Relationships>".format(
                "".join(
                    f'<Relationship Id="{kind}" Type="{links}/{kind}" Target="{target}"/>'
                    for kind, target in targets.items()
                )
            ),
            "xl/sheet.xml": f"{prolog}<worksheet {spaces}>{body}</worksheet>",
            "xl/texts.xml": f"<sst {spaces}>{strings}</sst>",
            "xl/s.xml": f"<styleSheet {spaces}>{styles}</styleSheet>",
        }
        with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts.items():
                archive.writestr(name, content)
        return tmp_path / "packed.xlsx"

    return packed


def sheet(path):
    with formats.opened(path) as contents:
        return contents.variables["G"].read()


def lines(path):
    return [row.cells() for row in sheet(path).rows.values()]


def saved(path, **sheets):
    workbook = openpyxl.Workbook()
    for title, table in sheets.items():
        added = workbook.create_sheet(title)
        for line in table:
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


@pytest.mark.parametrize("title", ["gains", "Sheet1"])
@pytest.mark.parametrize(
    "unused",
    [
        [["printed", "=TODAY()"]],
        [["=1", "=2"], ["=3", "=4"]],
        [[n] for n in range(4200)],
        [["text"] * 5000] * 5,
    ],
    ids=["a formula", "formulas", "long", "wide"],
)
def test_a_sheet_that_is_not_used_cannot_cause_a_refusal(tmp_path, title, unused):
    path = saved(tmp_path / "a.xlsx", log=unused, **{title: GAINS})
    assert jsr.load_problem(path, noise=1, p_max=1).coupling[0, 1] == 0.5


def test_a_sheet_that_is_too_large_is_passed_over_only_if_another_is_named(tmp_path):
    wide = [[0.5] * 5000] * 2
    path = saved(tmp_path / "a.xlsx", gains=GAINS, log=wide)
    assert jsr.load_problem(path, noise=1, p_max=1).coupling[0, 1] == 0.5
    with pytest.raises(ValueError, match="has both G and log"):
        jsr.load_problem(saved(path, G=GAINS, log=wide), noise=1, p_max=1)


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
def test_every_way_to_leave_a_formula_uncalculated(packed, cells, settings, place):
    with pytest.raises(ValueError, match=f"cell {place} of sheet 'G'"):
        sheet(packed(rows(ONE + cells), settings=settings))


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        ("<c><f>1-1</f><v>0</v></c>", "", ["0"]),
        ("<c><f>1/2</f><v>0.5</v></c><c><v>0</v></c>", UNCALCULATED, ["0.5", "0"]),
        ('<c t="str"><f>""</f><v></v></c>', UNCALCULATED, []),
        ('<c t="e"><f>1/0</f><v>#DIV/0!</v></c><c t="b"><v>1</v></c>', "", ["#DIV/0!", "True"]),
        (ARRAY + HALF, "", ["2", "0.5"]),
        ("<c><v>NaN</v></c>", "", ["NaN"]),
        ('<x:c r="D1"><x:v>4</x:v></x:c><c r="B1"><v>2</v></c>', "", ["2", "", "4"]),
        ('<c t="inlineStr"><is><r><t>a </t></r><r><t>b</t></r></is></c>', "", ["a b"]),
        ('<c t="s"><v>0</v></c>', "", ["東京"]),
    ],
)
def test_cells_as_programs_write_them(packed, cells, settings, expected):
    strings = '<si><t>東京</t><rPh sb="0" eb="2"><t>トウキョウ</t></rPh></si>'
    assert lines(packed(rows(ONE + cells), strings, settings)) == [["1", *expected]]


def plain(letters):
    return "".join(f'<c r="{c}1"><v>{ord(c) - ord("@")}</v></c>' for c in letters)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (plain("ABCD") + ONE, ["1", "2", "3", "4", "1"]),
        (plain("ABDE"), ["1", "2", "", "4", "5"]),
        (plain("DABC"), ["1", "2", "3", "4"]),
        (f"{plain('A')}<!--{plain('ABC')}-->", ["1"]),
    ],
)
def test_each_number_keeps_its_place(packed, cells, expected):
    assert lines(packed(rows(cells))) == [expected]


@pytest.mark.parametrize(
    ("stored", "meant"),
    [("a_x000B_b", "a\vb"), ("a_x005F_x000B_b", "a_x000B_b"), ("_xD83D__xDCE1_", "📡")],
)
def test_escapes_are_decoded_in_every_kind_of_string(packed, stored, meant):
    cells = f'<c t="s"><v>0</v></c><c t="s"><v>1</v></c><c t="str"><f>X</f><v>{stored}</v></c>'
    cells += f'<c t="inlineStr"><is><t>{stored}</t></is></c>'
    strings = f"<si><t>{stored}</t></si><si><r><t>{stored}</t></r></si>"
    assert lines(packed(rows(cells), strings)) == [[meant] * 4]


def test_a_workbook_saved_as_strict(packed):
    main = "http://purl.oclc.org/ooxml/spreadsheetml/main"
    links = "http://purl.oclc.org/ooxml/officeDocument/relationships"
    assert lines(packed(rows(ONE + HALF), main=main, links=links)) == [["1", "0.5"]]


def test_of_the_styles_only_dates_matter(packed):
    styles = '<fills><fill/></fills><cellXfs><xf numFmtId="2"/><xf numFmtId="31"/></cellXfs>'
    path = packed(rows(HALF + '<c s="1"><v>45778</v></c>'), styles=styles)
    assert lines(path) == [["0.5", "2025-05-01 00:00:00"]]


def test_a_date_is_not_a_gain(tmp_path):
    path = saved(tmp_path / "a.xlsx", G=[[1, 0.5], [0.5, datetime.date(2025, 5, 1)]])
    with pytest.raises(ValueError, match="row 2, column 2 holds '2025-05-01"):
        sheets.matrix(sheet(path))


def test_the_last_row_of_a_sheet_is_within_reach(packed):
    cells = f'<row r="1048575">{ONE}{HALF}</row><row>{HALF}{ONE}</row>'
    assert_array_equal(sheets.matrix(sheet(packed(cells))).values, GAINS)


ENTITIES = "".join(f'<!ENTITY a{n + 1} "{f"&a{n};" * 10}">' for n in range(10))
REFUSED = {
    "row 2000000000 is outside the limit": {"cells": f'<row r="2000000000">{ONE}</row>'},
    "'AAAA' is not a valid column": {"cells": rows('<c r="AAAA1"/>')},
    "outside the limit of a sheet": {"cells": rows('<c r="XFE1"><v>1</v></c>')},
    "9 users or more": {"cells": rows(HALF * 9, HALF * 9) + "<never reached"},
    "more rows than the limit": {"cells": rows(*[ONE] * 100)},
    "above the limit of 32767 characters": {
        "cells": rows('<c t="s"><v>0</v></c>'),
        "strings": f"<si><t>{'a' * 40_000}</t></si>",
    },
    "amplification": {"cells": "&a10;", "prolog": f'<!DOCTYPE a [<!ENTITY a0 "b">{ENTITIES}]>'},
    "row 1 appears twice": {"cells": f'<row r="1">{ONE}</row>' * 2},
    "a cell of row 1 appears twice": {"cells": rows('<c r="A1"><v>1</v></c>' * 2)},
    "refers to a text that is missing": {"cells": rows('<c t="s"><v>-1</v></c>')},
    "is damaged": {"cells": "<row>"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_limits_and_damage(packed, monkeypatch, message):
    monkeypatch.setattr(limits, "MAX_USERS", 8)
    with pytest.raises(ValueError, match=message):
        sheet(packed(**REFUSED[message]))


def test_empty_rows_and_unused_texts_are_passed_over(packed):
    path = packed("<row/>" * 20_000 + rows(ONE), "<si><t>a</t></si>" * 200_000)
    assert lines(path) == [["1"]]


def test_values_do_not_count_as_filler(packed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILLER", 100)
    cells = ONE + "<c><f>1</f><v>1</v></c>" + '<c t="inlineStr"><is><t>1</t></is></c>'
    with packed(rows(*[cells * 10] * 30)).open("rb") as file:
        assert [row for _, row in workbooks.read(file).variables["G"].read()] == [["1"] * 30] * 30


def test_shared_strings_count_as_often_as_they_are_used(packed, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="contents are above the limit"):
        sheet(packed(rows('<c t="s"><v>0</v></c>' * 20), f"<si><t>{'a' * 1000}</t></si>"))


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_BYTES", "contents are above"),
        ("MAX_USERS", "more rows"),
        ("MAX_FILLER", "empty cells"),
    ],
)
def test_a_large_sheet_is_refused_before_its_first_value(packed, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 8)
    monkeypatch.setattr(workbooks, "_LARGE_BYTES", 0)
    with (
        packed(rows(*[""] * 9, *[ONE] * 100)).open("rb") as file,
        pytest.raises(ValueError, match=message),
    ):
        next(workbooks.read(file).variables["G"].read())


def test_a_large_sheet_is_refused_for_a_long_stretch_without_rows(packed, monkeypatch):
    monkeypatch.setattr(workbooks, "_LARGE_BYTES", 0)
    monkeypatch.setattr(workbooks, "_ROW_BYTES", 1000)
    with packed(rows(*[ONE] * 500)).open("rb") as file:
        assert len([*workbooks.read(file).variables["G"].read()]) == 500
    with (
        packed(rows(ONE) + "<a>" * 500 + "</a>" * 500).open("rb") as file,
        pytest.raises(ValueError, match="a row above the limit"),
    ):
        next(workbooks.read(file).variables["G"].read())
