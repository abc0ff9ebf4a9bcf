import json

import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr
from jaxsumrate.files.interpret.powers import read_powers
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

LIMITS = {"noise": 1, "p_max": 1}
RNG = np.random.default_rng(0)
GAINS = RNG.exponential(size=(5, 3, 3))
SAMPLES = GAINS.reshape(5, 9)


def save(path, values):
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"X": values, "Y": np.ones((3, 5))})
    elif path.suffix == ".json":
        path.write_text(json.dumps({"X": values.tolist()}))
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in values.tolist():
            book.active.append(row)
        book.save(path)
    else:
        np.savetxt(path, values, delimiter=",")
    return path


def as_pandas_writes(values, header, index):
    rows = [[*[row] * index, *cells] for row, cells in enumerate(values.tolist())]
    rows = [[*[""] * index, *range(values.shape[1])]] * header + rows
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def assert_holds(path, gains, **options):
    found = jsr.load_problem(path, **LIMITS, **options)
    assert_allclose(found.coupling, jsr.from_gains(gains, **LIMITS).coupling)
    assert found.coupling.shape == gains.shape


@pytest.mark.parametrize("samples", [SAMPLES, SAMPLES.T], ids=["rows", "columns"])
@pytest.mark.parametrize("suffix", ["npy", "mat", "json", "csv", "xlsx"])
def test_either_way_round_in_every_format(tmp_path, suffix, samples):
    path = save(tmp_path / f"set.{suffix}", samples)
    assert_holds(path, GAINS, users=3)
    assert_holds(path, GAINS.swapaxes(1, 2), users=3, transpose=True)
    with pytest.raises(ValueError, match="--users"):
        read_network(path, **LIMITS)
    with pytest.raises(ValueError, match=r"samples|no gains"):
        read_network(path, **LIMITS, users=4)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("by_column", [False, True])
def test_numbered_rows_and_columns_are_no_samples_and_no_powers(tmp_path, by_column, header, index):
    path, powers = tmp_path / "set.csv", np.array([[0.0, 1, 2], [1, 0, 1], *np.eye(3)])
    path.write_text(as_pandas_writes(SAMPLES.T if by_column else SAMPLES, header, index))
    assert_holds(path, GAINS, users=3)
    network = read_network(path, **LIMITS, users=3)
    path.write_text(as_pandas_writes(powers.T if by_column else powers, header, index))
    assert_array_equal(read_powers(path, network).values, powers)


@pytest.mark.parametrize("shape", [(5000, 4), (4, 5000)])
def test_a_text_table_may_have_more_samples_than_a_network_has_users(tmp_path, shape):
    path = save(tmp_path / "set.csv", RNG.exponential(size=shape))
    assert read_network(path, **LIMITS, users=2).drops == 5000


@pytest.mark.parametrize("row", [0, 2, 4])
def test_a_damaged_sample_is_not_passed_over(tmp_path, row):
    lines = as_pandas_writes(SAMPLES, False, False).splitlines()
    lines[row] = "0.5,0.25"
    (tmp_path / "set.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"row {row + 1}, column 3 is empty"):
        read_network(tmp_path / "set.csv", **LIMITS, users=3)


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_as_many_samples_as_values(tmp_path, suffix):
    gains = RNG.exponential(size=(100, 10, 10))
    path = save(tmp_path / f"set.{suffix}", gains.reshape(100, 100).T)
    with pytest.warns(UserWarning, match="--users 10 if it is 100 flattened samples"):
        jsr.load_problem(path, **LIMITS)
    with pytest.raises(ValueError, match="--batch-axis"):
        jsr.load_problem(path, **LIMITS, users=10)
    assert_holds(path, gains, users=10, batch_axis=-1)
    assert_holds(path, gains.reshape(100, 100).T, users=100)


@pytest.mark.parametrize(
    ("gains", "is_doubted"),
    [
        ((RNG.exponential(size=(9, 3, 3)) + 10 * np.eye(3)).reshape(9, 9), True),
        (RNG.exponential(size=(16, 16)), False),
        (RNG.exponential(size=(99, 99)), False),
        (RNG.exponential(size=(100, 100)) + 2 * np.eye(100), False),
    ],
)
def test_the_caution_follows_the_values(tmp_path, gains, is_doubted):
    assert bool(read_network(save(tmp_path / "set.npy", gains), **LIMITS).cautions) == is_doubted


ROWS = "5,.1,.2,6\n7,.3,.4,8\n"


@pytest.mark.parametrize(
    ("text", "options", "drops", "caution"),
    [
        ("1,2,3,4\n" + ROWS, {}, 2, ""),
        ("id,1,2,3,4\na,5,.1,.2,6\nb,7,.3,.4,8\n", {}, 2, ""),
        (as_pandas_writes(1 + SAMPLES[:4, :3], True, True), {}, 3, ""),
        ("id,a,b,c\n1,5,7,9\n2,.1,.3,.5\n3,.2,.4,.6\n4,6,8,9\n", {"batch_axis": -1}, 3, ""),
        ("id,a,b,c\n1,.1,.2,6\n2,.3,.4,8\n3,.3,.4,8\n", {}, 3, "column 1 counts upwards"),
        (ROWS + ",,,\n" + ROWS * 2, {}, 6, "row 3 holds no sample"),
        (ROWS + "5;.1;.2;6\n", {}, 2, "row 3 holds no sample"),
        (ROWS.replace("\n", "\n\n") * 3, {}, 6, ""),
    ],
)
def test_what_surrounds_the_samples(tmp_path, text, options, drops, caution):
    (tmp_path / "set.csv").write_text(text)
    network = read_network(tmp_path / "set.csv", **LIMITS, users=2, **options)
    assert network.drops == drops and len(network.cautions) == bool(caution)
    assert caution in "".join(network.cautions)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS + "NA,NA,NA,NA\n", "row 3, column 1 holds 'NA'"),
        ("#N/A,#N/A,#N/A,#N/A\n" + ROWS, "row 1, column 1 holds '#N/A'"),
        ("5,6,NA\n" * 4, "column 3 holds 'NA'"),
        ("a,5,.1,.2,6\nmean,5,.1,.2,6\n", "remove totals"),
    ],
)
def test_missing_samples_and_totals_are_refused(tmp_path, text, message):
    (tmp_path / "set.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_network(tmp_path / "set.csv", **LIMITS, users=2)


@pytest.mark.parametrize("header", ["g11,g12,g21,g22", "g11,g21,g12,g22"])
def test_a_header_out_of_order_gets_a_caution(tmp_path, header):
    (tmp_path / "set.csv").write_text(f"{header}\n{ROWS}")
    cautions = read_network(tmp_path / "set.csv", **LIMITS, users=2).cautions
    assert ["runs g11, g21" in caution for caution in cautions] == [True] * ("21,g12" in header)
