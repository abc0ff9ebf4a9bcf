import io
import json
import random

import jax
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from files.writers import write_v73
from numpy.testing import assert_allclose
from support import LITERATURE, published

import jaxsumrate as jsr
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

FIELDS = published("four_links")
GAINS = np.array(FIELDS["gains"])
REST = {key: value for key, value in FIELDS.items() if key != "gains"}
BITS = LITERATURE["four_links"]["sum_rate_bits"]


def write_workbook(path, sheets):
    workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    workbook.save(path)


def write_json(path, fields, encoding="utf-8"):
    path.write_text(json.dumps(fields, default=np.ndarray.tolist), encoding)


NAMED = {
    "a.json": write_json,
    "a.npz": lambda path, fields: np.savez(path, **fields),
    "v5.mat": scipy.io.savemat,
    "columns.mat": lambda path, fields: scipy.io.savemat(path, fields, oned_as="column"),
    "struct.mat": lambda path, fields: scipy.io.savemat(path, {"net": fields}),
    "v73.mat": write_v73,
}
BARE = {
    "a.npy": np.save,
    "a.csv": lambda path, matrix: np.savetxt(path, matrix, delimiter=","),
    "a.tsv": lambda path, matrix: np.savetxt(path, matrix, delimiter="\t"),
    "a.txt": np.savetxt,
    "a.xlsx": lambda path, matrix: write_workbook(path, {"Sheet1": matrix.tolist()}),
    "bare.json": write_json,
    "bare.mat": lambda path, matrix: scipy.io.savemat(path, {"G": matrix}),
}
SIGNS = np.where(np.arange(16).reshape(4, 4) % 3, 1, -1)
FORMS = {
    "linear": (GAINS, {}),
    "dB": (10 * np.log10(GAINS), {"db": True}),
    "amplitude": (SIGNS * np.sqrt(GAINS), {"amplitude": True}),
    "transposed": (GAINS.T, {"transpose": True}),
}


def bits(path, **options):
    return float(jsr.solve(jsr.load_problem(path, **options)).sum_rate) / np.log(2)


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        (NAMED | BARE)[name](tmp_path / name, content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", [*NAMED, *BARE])
def test_four_links_from_every_format_in_every_form(save, name, form):
    matrix, options = FORMS[form]
    if name in NAMED:
        assert_allclose(bits(save(name, REST | {"gains": matrix}), **options), BITS, rtol=1e-10)
    else:
        assert_allclose(bits(save(name, matrix), **REST, **options), BITS, rtol=1e-10)


@pytest.mark.parametrize("name", ["a.npz", "v73.mat", "a.csv", "a.xlsx"])
def test_standard_input(save, monkeypatch, name):
    data = save(name, FIELDS if name in NAMED else GAINS).read_bytes()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert_allclose(bits("-", **REST), BITS)


@pytest.mark.parametrize(("float64", "tolerance"), [(True, 1e-12), (False, 1e-6)])
def test_tiny_gains(save, float64, tolerance):
    path = save("a.json", FIELDS | {"gains": GAINS * 1e-13, "noise": 1e-17})
    with jax.enable_x64(float64):
        assert_allclose(bits(path), BITS, rtol=tolerance)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_matlab_habits(save, name):
    sparse = REST | {"gains": scipy.sparse.csc_array(GAINS)}
    assert_allclose(bits(save(name, sparse)), BITS)
    integers = REST | {"gains": np.rint(GAINS * 1e4).astype(np.int16), "noise": np.uint8(1)}
    assert_allclose(bits(save(name, integers)), BITS)
    path = save(name, REST | {"H": np.sqrt(GAINS) * np.exp(1j * SIGNS), "nbrOfSetups": 7})
    assert_allclose(bits(path, variables={"gains": "H"}, amplitude=True), BITS)
    with pytest.raises(ValueError, match="--amplitude"):
        bits(path, variables={"gains": "H"})
    with pytest.raises(ValueError, match=r"no variable 'G'.*H \(4x4\)"):
        bits(path, variables={"gains": "G"})

    scales = np.array([1.0, 2, 3])
    drops = {"gains": GAINS[..., None] * scales, "noise": np.outer([1, 2, 3, 4], scales)}
    batch = jsr.load_problem(save(name, REST | drops))
    assert_allclose(batch.coupling[2], jsr.from_gains(**FIELDS).coupling)
    assert_allclose(batch.noise[2], [1, 2, 3, 4] / np.diag(GAINS))


def test_an_ambiguous_batch_axis_is_asked_for(save):
    stack = np.array([GAINS * n for n in (1, 2, 3, 4)])
    with pytest.raises(ValueError, match="--batch-axis"):
        jsr.load_problem(save("a.npy", stack), **REST)
    first = jsr.load_problem(save("a.npy", stack), batch_axis=0, **REST)
    last = jsr.load_problem(save("a.npy", np.moveaxis(stack, 0, -1)), batch_axis=-1, **REST)
    assert_allclose(first.noise[3], 1e-4 / np.diag(4 * GAINS))
    assert_allclose(last.coupling, first.coupling)


def test_the_uatf_form_of_the_cell_free_book(save):
    bk, ck, sigma2, p = np.array([1, 2, 3, 4]), GAINS, np.array([4, 3, 2, 1]), np.arange(4) / 4
    problem = jsr.load_problem(save("v5.mat", {"bk": bk, "ck": ck, "sigma2": sigma2}), p_max=1)
    assert_allclose(jsr.sinr(problem, p), bk * p / (ck.T @ p + sigma2))


def test_units_and_overrides(save):
    path = save("a.json", FIELDS)
    network = read_network(path, noise="-10dBm", p_max="700mW, 0.8W,900 mW,30dBm", weights="1/2")
    assert network.power_unit == "mW" and "mW" in network.convention
    assert_allclose(network.problem.p_max[0], [700, 800, 900, 1000])
    assert_allclose(network.problem.noise[0], 0.1 / np.diag(GAINS))
    assert_allclose(network.problem.weights, 0.5)

    in_watts = save("a.json", FIELDS | {"power_unit": "W", "budgets": [[0.5] * 4]})
    problem = jsr.load_problem(in_watts, p_max="100mW")
    assert_allclose(problem.noise, 0.1 / np.diag(GAINS))
    assert_allclose(problem.budgets, 0.0005)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"weight": 2, "weights": None}, {}, "did you mean 'weights'"),
        ({"priorities": 2}, {}, "'priorities' is not a known key"),
        ({"wieght": 2, "weights": None}, {}, "did you mean 'weights'"),
        ({"p_max_dBm": 20, "p_max": None}, {}, "looks like decibels"),
        ({"weights": 10**400}, {}, "too large"),
        ({"noise": None}, {}, r"noise is missing.*holds gains \(4x4\), p_max \(4\)"),
        ({"p_max": None}, {}, "a power limit is missing"),
        ({"coupling": GAINS}, {}, "both gains and coupling"),
        ({"gains": -GAINS}, {}, r"gains\[0, 0\] is -0.431.*--db"),
        ({"gains": [[1, None], [1, 1]], "p_max": 1, "weights": 1}, {}, r"gains\[0, 1\] is nan"),
        ({"gains": [[1, 2], [1]]}, {}, "differ in length"),
        ({"gains": GAINS[:3]}, {}, r"shape \(3, 4\)"),
        ({"noise": -94}, {}, "needs its unit"),
        ({"p_max": [1, 2]}, {}, r"p_max has shape \(2,\), which does not fit 4 users"),
        ({"format_version": 2}, {}, "upgrade"),
        ({}, {"noise": "-94dBm"}, "noise has a unit but p_max has none"),
        ({}, {"p_max": "1,1,1,1W"}, "some values of p_max have a unit"),
        ({}, {"noise": "-94dB", "p_max": "1W"}, "the unit 'dB'"),
        ({}, {"noise": "1MW", "p_max": "1W"}, "the unit 'MW'"),
        ({}, {"weights": "3W"}, "not a plain number"),
        ({}, {"db": True, "amplitude": True}, "--db alone"),
    ],
)
def test_refusals(save, change, options, message):
    fields = {key: value for key, value in (FIELDS | change).items() if value is not None}
    with pytest.raises(ValueError, match=message):
        jsr.load_problem(save("a.json", fields), **options)


def test_json_as_people_save_it(tmp_path):
    path = tmp_path / "a.JSON"
    write_json(path, LITERATURE["four_links"] | {"gains": GAINS.astype(str)}, "utf-16")
    assert_allclose(bits(path), BITS)
    path.write_text("// four links\r\n" + json.dumps(FIELDS), "utf-8-sig")
    assert_allclose(bits(path), BITS)
    path.write_text(json.dumps(FIELDS | {"labels": [*"东南西北"]}, ensure_ascii=False), "gbk")
    assert "UTF-8" in read_network(path).cautions[0]
    path.write_text('{"noise": 1, "noise": 2}')
    with pytest.raises(ValueError, match="'noise' appears more than once"):
        bits(path)


def test_workbooks_as_people_save_them(tmp_path):
    path = tmp_path / "a.xlsx"
    body = [[None, n, *(str(x).replace(".", ",") for x in row)] for n, row in enumerate(GAINS)]
    table = [["Gains"], [], [None, None, 0, 1, 2, 3], *body]
    weights = [["weight"], *([weight] for weight in REST["weights"])]
    write_workbook(path, {"notes": [["made in", 2024]], "G": table, "weights": weights})
    assert_allclose(bits(path, noise=1e-4, p_max=REST["p_max"]), BITS)

    write_workbook(path, {"one": GAINS.T.tolist(), "two": GAINS.tolist()})
    with pytest.raises(ValueError, match="holds one, two"):
        bits(path, **REST)
    assert_allclose(bits(path, variables={"gains": "two"}, **REST), BITS)


def test_labels_that_suggest_a_transpose_give_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text(",rx1,rx2\ntx1,1,0.1\ntx2,0.2,1")
    with pytest.warns(UserWarning, match="--transpose"):
        jsr.load_problem(tmp_path / "a.csv", noise=1, p_max=1)


def test_bad_drops_are_set_aside(save):
    stack = np.array([GAINS * n for n in (1, np.nan, 3, 4, -5)])
    network = read_network(save("a.npy", stack), **REST)
    assert list(network.faults) == [1, 4] and "gains[0, 0] is nan" in network.faults[1]
    assert_allclose(network.problem.noise[:, 0], 1e-4 / GAINS[0, 0] / np.array([1, 3, 4]))
    with pytest.raises(ValueError, match="drop 1"):
        jsr.load_problem(save("a.npy", stack), **REST)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", gains=GAINS.astype(object))
    with pytest.raises(ValueError, match="pickled"):
        jsr.load_problem(tmp_path / "a.npz", **REST)


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**9, 3, 3)])
def test_the_size_limit_comes_before_the_memory(tmp_path, shape):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="above the limit"):
        jsr.load_problem(tmp_path / "a.npy", **REST)


@pytest.mark.parametrize("name", [*NAMED, "a.npy", "a.xlsx"])
def test_a_truncated_file_gets_one_line(save, name):
    path = save(name, FIELDS if name in NAMED else GAINS)
    data = path.read_bytes()
    for length in [0, 3, len(data) - 9, *random.Random(0).sample(range(len(data) - 9), 20)]:
        if data[length : length + 4] == b"\x0e\0\0\0":
            continue  # cut between two variables, a v5 file is a sound file with fewer of them
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=rf"^[^\n]*{name}: [^\n]+$"):
            jsr.load_problem(path, **({} if name in NAMED else REST))


LABELLED = [[None, "a", "b"], ["a", 1, 0.1], ["b", 0.2, 1]]


@pytest.mark.parametrize(
    ("sheets", "field", "expected"),
    [
        ({"p_max": [[20, "dBm"]], "noise": [["0dBm"]]}, "p_max", [100, 100]),
        ({"weights": [[None, 0], [0, 5], [1, 7]]}, "weights", [5, 7]),
        ({"weights": [[1], [2]]}, "weights", [1, 2]),
        ({"Weights": [[5], [7]]}, "weights", [5, 7]),
        ({"Total power": [[5]]}, "budgets", [[0.2, 0.2]]),
        ({"weights": [["weight", 5, 7]]}, "weights", [5, 7]),
        ({"weights": [["user", "weight"], ["a", 5], ["b", "7,5"]]}, "weights", [5, 7.5]),
        ({"weights": [["b", 5], ["a", 7]]}, "weights", [7, 5]),
        ({"weights": [[10, "x", 5], [20, "y", 7]]}, "weights", [5, 7]),
        ({"weights": [[10, 1, 5], [20, 2, 7]]}, "weights", [5, 7]),
        ({"G": [["E", 1, 0.1], ["W", 0.2, 1]], "weights": [["W", "E"], [5, 7]]}, "weights", [7, 5]),
        ({"p_max": [["b", None, "a"], [1, "W", 2, "W"]], "noise": [["1W"]]}, "p_max", [2, 1]),
        ({"p_max": [[20]], "power_unit": [["mW"]], "total_power": [["1W"]]}, "p_max", [20, 20]),
        ({"budgets": [[1, 0.5], [3, "1/4"]]}, "budgets", [[1, 0.5], [3, 0.25]]),
        ({"budgets": [[1, 0.5]]}, "budgets", [[1, 0.5]]),
    ],
)
def test_a_workbooks_other_sheets(tmp_path, sheets, field, expected):
    write_workbook(tmp_path / "a.xlsx", {"G": LABELLED, "noise": [[1]], "p_max": [[1]]} | sheets)
    assert_allclose(getattr(jsr.load_problem(tmp_path / "a.xlsx"), field), expected)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"Total power": [["=1/10"]]}, "formula in cell A1"),
        ({"weights": [[5], ["#N/A"]]}, "'#N/A', not a plain number"),
        ({"weights": [["b", 5], ["c", 7]]}, "agree only in part"),
        ({"Weights": [["b", "c"], [5, 7]]}, "agree only in part"),
        ({"weights": [["a", "n/a"], ["b", 7]]}, "labels for 1 of 2 users"),
        ({"weights": [["a", "b"], [None, 7]]}, "labels for 1 of 2 users"),
        ({"weights": [[1], [5], [7]]}, "does not fit 2 users"),
        ({"labels": [["x"], ["y"], ["z"]]}, "3 labels for 2 users"),
        ({"labels": [["a"], ["z"]]}, "agree only in part"),
        ({"weights": [[5, 6], [7, 8]]}, "one row or in one column"),
        ({"total_power": [["limit_dBm"], [20]]}, "a heading names a unit"),
        ({"total_power": [["limit (dBm)"], [20]]}, "a heading names a unit"),
    ],
)
def test_other_sheets_are_not_misread(tmp_path, sheets, message):
    write_workbook(tmp_path / "a.xlsx", {"G": LABELLED} | sheets)
    with pytest.raises(ValueError, match=message):
        jsr.load_problem(tmp_path / "a.xlsx", noise=1, p_max=1)


def test_as_many_drops_as_users(save):
    fields = REST | {"gains": np.dstack([GAINS] * 4), "noise": np.arange(1.0, 5).reshape(1, 1, 4)}
    with pytest.warns(UserWarning, match="read as one value per user"):
        batch = jsr.load_problem(save("v5.mat", fields), batch_axis=-1)
    assert_allclose(batch.noise[2], 3 / np.diag(GAINS))
    assert_allclose(batch.p_max[2], REST["p_max"])


@pytest.mark.parametrize("key", ["source", "comment", "name", "description", "_notes"])
def test_whatever_lies_within_an_ignored_key_is_ignored(save, key):
    notes = {"who": "me", "places": np.eye(4), "setup": {"weights": 7}}
    assert_allclose(bits(save("a.json", REST | {"G": GAINS, key: notes})), BITS)


def test_the_matrix_may_still_lie_within_an_ignored_name(save):
    assert_allclose(bits(save("v5.mat", {"source": FIELDS, "seed": 1})), BITS)


def test_null_and_empty_values(save):
    assert_allclose(bits(save("a.json", FIELDS | {"total_power": None})), BITS)
    assert_allclose(bits(save("v5.mat", FIELDS | {"total_power": np.zeros((0, 0))})), BITS)
    stack = np.array([GAINS] * 2, object)
    stack[0, 0, 1] = None
    assert list(read_network(save("a.json", REST | {"gains": stack})).faults) == [0]


def test_unknown_keys_beside_a_mapped_one_give_a_warning(save):
    with pytest.warns(UserWarning, match="unknown keys were not used: priority"):
        jsr.load_problem(
            save("a.json", REST | {"G": GAINS, "priority": 2}), variables={"gains": "G"}
        )
