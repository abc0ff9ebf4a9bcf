import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsumrate.files import limits
from jaxsumrate.files.interpret import sheets
from jaxsumrate.files.readers import cells, charsets, text

pytestmark = pytest.mark.quick

MATRIX = [[1.5, 0.002, 3], [0.25, 2, 0.004], [1, 7, 4.5]]
CLEAN = "1.5,0.002,3\n0.25,2,0.004\n1,7,4.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def labelled(header, labels, body=CLEAN):
    return header + "".join(map(str.__add__, labels, body.splitlines(keepends=True)))


def read(data):
    data = data if isinstance(data, bytes) else data.encode()
    return sheets.matrix(text.read(data))


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252 title": ("Gewinne für 3 Nutzer\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "quoted decimal commas": '"1,5","0,002",3\n"0,25",2,"0,004"\n1,7,"4,5"',
    "aligned by spaces": "   " + CLEAN.replace(",", "  \t "),
    "spaces around cells": CLEAN.replace(",", " , "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n") + ",,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "Fortran": CLEAN.replace("0.002", "2.0D-3").replace("0.004", "0.4d-02"),
    "title and notes": "Gains, measured at 2 GHz\nusers,3\n\n" + CLEAN + "end of table\n",
    "title with numbers, spaces": "Gains of 3 users at 2 GHz\n" + CLEAN.replace(",", " "),
    "title like an import": "Import test\n" + CLEAN,
    "title like an import, in lower case": "import test\n" + CLEAN,
    "title like a function": "Function of distance: G = f(d)\n" + CLEAN,
    "title half numbers": "Run 3 of 10\n" + CLEAN.replace(",", " "),
    "numbered ends of links": ",tx2,tx1,tx3\nrx1,0.002,1.5,3\nrx2,2,0.25,0.004\nrx3,7,1,4.5",
    "serving base stations": labelled(",UE1,UE2,UE3\n", ["BS2,", "BS3,", "BS1,"]),
    "comments and fence": "```csv\n# 1,2,3\n% 4,5,6\n" + CLEAN + "```\n",
    "separator line": "sep=;\n" + SEMICOLONS,
    "header": "a,b,c\n" + CLEAN,
    "header and units": "a,b,c\nW/W,W/W,W/W\n" + CLEAN,
    "label column": labelled("", ["a,", "b,", "c,"]),
    "labels with spaces": labelled(",tx 1,tx 2,tx 3\n", ["rx 1,", "rx 2,", "rx 3,"]),
    "pandas": labelled(",0,1,2\n", ["0,", "1,", "2,"]),
    "pandas, named index": labelled("rx,1,2,3\n", ["1,", "2,", "3,"]),
    "pandas, no index": "0,1,2\n" + CLEAN,
    "pandas, no header": labelled("", ["0,", "1,", "2,"]),
    "pandas, text header": labelled(",a,b,c\n", ["10,", "20,", "30,"]),
    "pandas, text index": labelled(",0,1,2\n", ["a,", "b,", "c,"]),
    "pandas, printed": labelled("  0 1 2\n", ["0 ", "1 ", "2 "], CLEAN.replace(",", " ")),
    "R": labelled('"V1" "V2" "V3"\n', ['"1" ', '"2" ', '"3" '], CLEAN.replace(",", " ")),
    "columns in another order": ",c,a,b\na,3,1.5,0.002\nb,0.004,0.25,2\nc,4.5,1,7",
    "in another order and case": ",C,A,B\na,3,1.5,0.002\nb,0.004,0.25,2\nc,4.5,1,7",
    "R, the same names": labelled("a b c\n", ["a ", "b ", "c "], CLEAN.replace(",", " ")),
    "R, in another order": "c a b\na 3 1.5 0.002\nb 0.004 0.25 2\nc 4.5 1 7",
    "settings above": "N = 3\nDate: today\nrange = [0, 7]\nNotes:\n- 3 users\n" + CLEAN,
    "MATLAB, printed": "G =\n\n" + CLEAN.replace(",", "   "),
    "MATLAB, between brackets": "G = [\n" + CLEAN.replace(",", " ").replace("\n", ";\n") + "];",
    "Markdown": "|a|b|c|\n|-|-|-|\n" + labelled("", "|||", CLEAN.replace(",", "|")),
    "stray quote in the title": '"Gains\n' + labelled("", ['"a",', '"b",', '"c",']),
    "inches": labelled("", ['5" dish,', '6" dish,', '7" dish,']),
    "mirrored": "c,b,a,\n3,0.002,1.5,a\n0.004,2,0.25,b\n4.5,7,1,c",
    "text column at the right": CLEAN.replace("\n", ",ok\n"),
    "full-width digits": CLEAN.replace("7", "７"),
}


@pytest.mark.parametrize("kind", SAME)
def test_reads_like_the_clean_file(kind):
    assert_array_equal(read(SAME[kind]).values, MATRIX)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0.5", [[0.5]]),
        (",0\n0,0.5", [[0.5]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("1,2,3\n2,5,6\n3,8,9", [[1, 2, 3], [2, 5, 6], [3, 8, 9]]),
        (",0,1\n0,5,6\n1,7,8", [[5, 6], [7, 8]]),
        ("1,250;2,500\n3,125;4,000", [[1.25, 2.5], [3.125, 4]]),
        ("−3,-inf\n-Inf,+2", [[-3, -np.inf], [-np.inf, 2]]),
        ("1+2i,(3-4j)\n2j,1e-3-1e-2i", [[1 + 2j, 3 - 4j], [2j, 1e-3 - 1e-2j]]),
    ],
)
def test_values_that_resemble_labels_or_other_values(content, expected):
    assert_array_equal(read(content).values, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", "n/a"), "row 2, column 1 holds 'n/a'"),
        (CLEAN.replace("1.5", "#N/A"), "row 1, column 1 holds '#N/A'"),
        (CLEAN.replace("1.5", ""), "row 1, column 1 is empty"),
        (CLEAN.replace("7", "NaN"), "row 3, column 2 holds 'NaN'"),
        (CLEAN.replace("7", "10²"), "row 3, column 2"),
        (CLEAN.replace(",4.5", ""), "row 3, column 3 is empty"),
        (CLEAN.replace("4.5", "4,5"), "row 3, column 4 holds a number outside"),
        ("x,0.2\n0.1,2", "row 1, column 1 holds 'x'"),
        ("x,0.2\ny,2", "must be square"),
        ("0.5,x\ny,2", "row"),
        ("1.5,0.002,3\n0.25,2,0.004", "must be square.*2 x 3"),
        (labelled(",a,b\n", ["1,", "2,", "3,"], "5,6\n7,8\n9,9"), "must be square"),
        ("0,1,2\n1,5,6\n2,7,8", "row 1 and column 1 count upwards"),
        ("1,250\t2\n3\t4,000", "row 1, column 1.*decimals or thousands"),
        ("1.250;2\n3;4,5", "row 2, column 2.*one mark"),
        ("tx3,tx2,tx1\n" + CLEAN, "out of order"),
        (",a,b,Total\na,1,2,3\nb,4,5,9\nTotal,5,7,12", "row 4 is labelled 'Total'"),
        (",a,b\na,1,2\nb,4,5\nTotals:,5,7", "row 4 is labelled 'Totals:'"),
        (CLEAN + "2.75,9.002,7.504", "row 4 is the sum of the others"),
        (",a,b,Total\na,1,2,3\nb,4,5,9", "column 4 is the sum of the others"),
        ('"1,900.5",2,3\n1,"1,700.25",2\n4,3,7', "row 1, column 1.*thousands separator"),
        ("1.900,5;2.000,5\n3.000,5;4.000,5", "row 1, column 1.*thousands separator"),
        ("1;2\n3;4 000", "row 2, column 2.*thousands separator"),
        (",b,a,a\na,1,2,3\na,4,5,6\nb,7,8,9", "used twice"),
        (",,B,A\n,,u,u\nA,u,1.5,2\nC,u,3,4", "agree only in part"),
        ("G =\n 1.0e-09 *\n" + CLEAN.replace(",", " "), "row 2 holds a common factor"),
        ("Common scale factor is 1e-09\n" + CLEAN, "row 1 holds a common factor"),
        ("1,0.1", "only row"),
        ("[4 0.1; 0.3 5]", "row 1"),
        ("a,b,c\n", "no numbers"),
        (CLEAN.encode("utf-16")[:-1], "truncated"),
        (b"\x80\x04\x95\x01\x00\x00", "neither text"),
        ('"1","0.5"\n"0.01","0.1', "row 2, column 2 opens a quote"),
        ('"a,1,0.5\n"b",0.01,0.1\n"c,0.3,2', "row 1, column 1 opens a quote"),
        ('rx,a,b\n"north\n\nmast",1,0.5\nsouth,x,0.1', "row 3, column 2 holds 'x'"),
        ("rx,a,b\na,1", "row 2 ends before the columns that row 1 names"),
        ("a,b,c\n1.", "row 2 ends before"),
        ("Gains of 3 users\n", "row 1 is a line of words"),
        (",0,1,2\na,1,2,3\nb,4,5,6", "must be square.*2 x 3"),
        (",b,a\na,0.5,1\n,2,0.1", "row 3 has no label"),
        ("1," * 5000, "limit of 4096"),
    ],
)
def test_refusals_name_the_cause_and_the_place(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_what_is_doubtful_or_passed_over_is_reported():
    assert "row 1 counts upwards" in read("1,2,3\n4,.1,.2\n.3,5,.4").cautions[0]
    assert "different orders" in read(SAME["serving base stations"]).cautions[0]
    with pytest.raises(ValueError, match="agree only in part"):
        read(labelled(",c,?,b\n", ["a,", "b,", "c,"]))
    assert "cut short" in read("a b c\n1.5").cautions[0]
    assert "within quotes" in read('"a\n1,2\n3,4\n"\n5,6\n7,8').cautions[0]
    assert read(CLEAN + "weights,2.5").notes == ("row 4 not used",)


def test_labels():
    table = read(SAME["labels with spaces"])
    assert table.row_labels == ["rx 1", "rx 2", "rx 3"]
    assert table.column_labels == ["tx 1", "tx 2", "tx 3"]


def two_users(first, second, delimiter=","):
    rows = [["rx", first, second], [first, "1", "0.5"], [second, "0.01", "0.1"]]
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("delimiter", ",|")
@pytest.mark.parametrize(
    ("names", "encoding", "guess"),
    [
        ("北 南", "gbk", "GBK"),
        ("基站A 基站B", "gbk", "GBK"),
        ("東京 大阪", "cp932", "Shift-JIS"),
        ("ポート ソ表", "cp932", "Shift-JIS"),  # second bytes that equal | and a backslash
        ("Север Юг", "cp1251", "Windows-1251"),
        ("БС1 БС2", "cp1251", "Windows-1251"),
        ("Estação Åre", "cp1252", "Windows-1252"),
        ("Ä Ö", "cp1252", "Windows-1252"),
        ("München Köln", "cp1252", None),
        ("北 南", "utf-8", None),
        ("α β", "utf-8", None),
        ("München 90°", "utf-8", None),
        ("é è", "utf-8-sig", None),
    ],
)
def test_labels_in_any_code_page_and_a_caution_for_a_guess(names, encoding, guess, delimiter):
    table = read(two_users(*names.split(), delimiter).encode(encoding))
    assert table.row_labels == table.column_labels == names.split()
    assert [guess in c and "as UTF-8" in c for c in table.cautions] == [True] * bool(guess)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [("学校 医院", "gbk"), ("站1 站2", "gbk"), ("ﾃｽ ﾅｶ", "cp932"), ("Ві Сі", "cp1251")],
)
def test_a_code_page_that_is_valid_utf8_gets_a_caution(names, encoding):
    assert "read as UTF-8, but could be" in read(two_users(*names.split()).encode(encoding))[-1][0]


def test_a_stray_byte_does_not_garble_the_rest_of_utf8():
    table = read(b"\xe9\n" + two_users("Köln", "Zoë").encode())
    assert table.row_labels == ["Köln", "Zoë"] and "some bytes are not" in table.cautions[0]


def test_a_guess_that_touches_no_label_needs_no_caution():
    assert read(("增益\n" + CLEAN).encode("gbk")).cautions == ()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("rest", ["mast", "# 1", "\n% mast", 'the "old"\nmast, 2', "</b>"])
def test_labels_of_several_lines(rest, delimiter, line_end):
    names = [f"north\n{rest}", f"south\n{rest}"]
    quoted = ['"' + name.replace('"', '""') + '"' for name in names]
    table = read(two_users(*quoted, delimiter).replace("\n", line_end))
    assert_array_equal(table.values, [[1, 0.5], [0.01, 0.1]])
    assert table.row_labels == table.column_labels == names and not table.cautions


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("<gains>\n1 0.1\n0.2 1\n</gains>", "XML or HTML"),
        ("<!DOCTYPE html>\n<pre>\n1 0.1\n0.2 1", "XML or HTML"),
        ("gains:\n- 1, 0.1\n- 0.2, 1", "YAML"),
        ("gains: |\n  1 0.1\n  0.2 1\nnoise: low", "YAML"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 0.5\n2 2 0.7", "a Matrix"),
        ("G = [\n1 0.1\n0.2 1\n]';", "a script"),
        ("G = [\n1 0.1\n0.2 1\n];\nG = G / 10;", "a script"),
        ("import numpy as np\n1, 0.1\n0.2, 1", "a script"),
        ("noise: 0.01", "a script or a list of settings"),
    ],
)
def test_other_formats_are_not_taken_for_a_table(content, kind):
    with pytest.raises(ValueError, match=f"looks like {kind}"):
        read(content)


@pytest.mark.parametrize(
    "cell", ["1_0", "٣", ",5", "5,", "1,5", "1.2,3", "1d2", "0x1", "1e", ".", "-Infinity", "2j"]
)
def test_the_fast_path_takes_what_the_slow_one_takes(cell):
    row, value = cells.Row(["1"] * 100 + [cell]), cells.number(cell)
    assert row.is_number[-1] == (value is not None)
    assert_array_equal(row.values[-1], np.nan if value is None else value)


def square(users, header, label, delimiter):
    lines = [[label.format(n)] * bool(label) + ["0.5"] * users for n in range(users)]
    top = [""] * bool(label) + [header.format(n) for n in range(users)]
    return [delimiter.join(line) for line in [top] * bool(header) + lines]


@pytest.mark.parametrize("delimiter", ",\t ")
@pytest.mark.parametrize("label", ["", "u{}", "{}"])
@pytest.mark.parametrize("header", ["", "u{}", "{}"])
def test_one_user_too_many_shows_in_the_first_rows(monkeypatch, header, label, delimiter):
    monkeypatch.setattr(limits, "MAX_USERS", 8)
    assert read("\n".join(square(8, header, label, delimiter))).values.shape == (8, 8)
    with pytest.raises(ValueError, match="9 users or more, above the limit of 8"):
        read("\n".join(square(9, header, label, delimiter)[:3]))


@pytest.mark.parametrize(
    ("piece", "times", "message"),
    [
        ("\n", 40_000, "more than 33280 lines"),
        ("1\n", 5000, "more rows than the limit"),
        ("1", 40_000, "row 1 has a cell above the limit"),
        ("1,", 600_000, "row 1 is above the limit"),
    ],
)
def test_limits_on_lines_and_cells(piece, times, message):
    with pytest.raises(ValueError, match=message):
        read(piece * times)


def test_a_file_that_starts_too_large_is_not_decoded_to_its_end(monkeypatch):
    monkeypatch.setattr(limits, "MAX_USERS", 8)
    monkeypatch.setattr(text, "_FIRST_LOOK_BYTES", 100)
    data = "\n".join(square(9, "", "", ",")).encode() + b"\0"
    with pytest.raises(ValueError, match="neither text"):
        charsets.decode(data)
    with pytest.raises(ValueError, match="above the limit of 8"):
        read(data)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "gbk"])
def test_the_first_look_may_end_anywhere(monkeypatch, encoding):
    data = two_users('"北\n京"', "南").replace("0.5", '"0.5"').encode(encoding)
    for length in range(2, len(data)):
        monkeypatch.setattr(text, "_FIRST_LOOK_BYTES", length)
        assert read(data).row_labels == ["北\n京", "南"]


@pytest.mark.parametrize("kind", ["header", "pandas", "pandas, text index", "labels with spaces"])
def test_a_cut_before_the_last_number_is_refused(kind):
    content = SAME[kind]
    for length in range(content.index("\n"), content.rindex(",") + 2):
        with pytest.raises(ValueError):
            read(content[:length])


def test_fuzz_ends_in_a_square_matrix_or_a_one_line_error():
    rng, outcomes = random.Random(0), set()
    pieces = [*',;\t\n\r "#.-+eDij(0159\0é|', "", "", "", "nan", "inf", "1e999", "\n\n", ",0,1\n"]
    samples = [data if isinstance(data, bytes) else data.encode() for data in SAME.values()]
    for _ in range(10_000):
        data = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 6)):
            at = rng.randint(0, len(data))
            data[at : at + rng.choice([0, 1, 1, 4, 30])] = rng.choice(pieces).encode()
        try:
            values = read(bytes(data)).values
        except ValueError as error:
            assert "\n" not in str(error)
            assert str(error).startswith(("row", "column", "the", "it "))
            outcomes.add("error")
        else:
            assert values.shape == (len(values),) * 2 and not np.isnan(values).any()
            outcomes.add("matrix")
    assert outcomes == {"error", "matrix"}


def test_wide_rows_are_counted_before_they_are_parsed_and_comments_are_not(monkeypatch):
    monkeypatch.setattr(limits, "MAX_USERS", 3)
    assert_array_equal(read(" # run 1\n,,,,,\n" * 100 + CLEAN).values, MATRIX)
    monkeypatch.delattr(text, "RowCollector")
    with pytest.raises(ValueError, match="more rows than the limit"):
        read(CLEAN * 30)


def test_points_that_may_mark_thousands_get_a_caution():
    assert "not thousands" in read("1.200;3\n5;2.500").cautions[0]
    for clear in ("1.200,3\n5,2.500", "1.200;3.000\n5.000;2.500", "1.200;3\n5;0.500"):
        assert read(clear).cautions == ()
