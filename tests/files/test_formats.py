"""What each format holds, how it is told, and what is refused.

In data/formats, write_samples.m wrote octave_*, and the package mat-io wrote objects_*.
"""

import gzip
import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from files import writers
from files.writers import WITH_CELLS, WRITERS, Cell
from numpy.testing import assert_array_equal
from support import ROOT

from jaxsumrate.files.interpret import sheets
from jaxsumrate.files.readers import formats
from jaxsumrate.files.readers.contents import BARE, NUMBERS, TEXT

pytestmark = pytest.mark.quick

DATA = ROOT / "tests/data/formats"
G = np.array([[1, 0.25], [0.125, 2]])
C = np.array([[1, 0.25j], [0.125, 2]])
WITH_STRUCTS = [name for name in WRITERS if name not in writers.ONLY_MATRICES]


def read(path, name):
    with formats.opened(path) as contents:
        variable = contents.variables[name]
        value = variable.read()
    assert name == BARE or np.shape(value) == variable.shape
    return value


def kinds(path):
    with formats.opened(path) as contents:
        return {name: variable.kind for name, variable in contents.variables.items()}


@pytest.fixture
def save(tmp_path):
    def save(name, fields):
        WRITERS[name](tmp_path / name, fields)
        return tmp_path / name

    return save


@pytest.fixture
def holding(tmp_path):
    def holding(data, name="a.txt"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return holding


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_told_by_content_under_any_name(save, holding, monkeypatch, name):
    data = save(name, {"G": G, "labels": ["north", "süd"], "unit": "mW"}).read_bytes()
    for path in (holding(data, "a.csv"), holding(data, "a")):
        assert kinds(path) == {"G": NUMBERS, "labels": TEXT, "unit": TEXT}
        assert_array_equal(read(path, "G"), G)
        assert list(read(path, "labels")) == ["north", "süd"] and read(path, "unit") == "mW"
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert_array_equal(read("-", "G"), G)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "fields.json"])
def test_complex_values(save, name):
    assert_array_equal(read(save(name, {"C": C}), "C"), C)


@pytest.mark.parametrize("name", WITH_STRUCTS)
def test_stacks_and_structs(save, name):
    stack = np.arange(24.0).reshape(2, 3, 4)
    assert_array_equal(read(save(name, {"a": {"b": {"N": stack}}, "x": 1.0}), "a.b.N"), stack)
    with formats.opened(save(name, {"net": {"G": G, "x": 1.0}})) as contents:
        assert set(contents.variables) == {"G", "x"} and contents.prefix == "net."


@pytest.mark.parametrize("name", [*WITH_CELLS, *writers.ONLY_MATRICES])
@pytest.mark.parametrize("matrix", [np.array([[0, 2.5, 0], [1, 0, 0]]), np.zeros((2, 2))])
def test_sparse_matrices(save, name, matrix):
    assert_array_equal(read(save(name, {"S": scipy.sparse.csc_array(matrix)}), "S"), matrix)


@pytest.mark.parametrize("name", WITH_CELLS)
def test_a_cell_array_of_matrices_is_a_stack_of_drops(save, name):
    fields = {"G": Cell([G, scipy.sparse.csc_array(2 * G), C]), "x": Cell([1.0, 2.0])}
    path = save(name, fields | {"v": Cell([G[:1], G[:, :1]]), "mixed": Cell([G, "a"])})
    assert_array_equal(read(path, "G"), [G, 2 * G, C])
    assert_array_equal(read(path, "x"), [[[1]], [[2]]])
    assert_array_equal(read(path, "v"), [G[:1], G[:, :1].T])
    with formats.opened(path) as contents:
        assert [contents.variables[key].drop_axis for key in ("G", "x", "v")] == [0, 0, 0]
    assert kinds(path)["mixed"] == "cell"
    with pytest.raises(ValueError, match=r"cell 41 is \(1, 4\)"):
        read(save(name, {"G": Cell([G] * 40 + [G.ravel()])}), "G")


def test_a_grid_of_cells_is_not_taken_for_drops(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"G": G.astype(object)})
    with pytest.raises(ValueError, match="one row or column"):
        read(tmp_path / "a.mat", "G")


IN_VERSION_4 = {"G": G, "C": C, "S": G, "SC": C, "x": [[3]], "unit": "mW"}
IN_VERSION_4 |= {"padded": ["süd", "north"]}
IN_ALL = IN_VERSION_4 | {
    "N": np.arange(1, 13).reshape(2, 2, 3, order="F"),
    "I": np.eye(2),
    "P": np.eye(3)[:, [1, 2, 0]],
    "B": np.eye(2),
    "K": [[1, 2], [3, 4]],
    "F": G,
    "r": [[0, 0.1, 0.2, 0.3]],
    "found": [[1, 3]],
    "odd": [[np.inf, -np.inf, np.nan, np.nan]],
    "none": np.zeros((0, 0)),
    "names": ["北", "süd"],
    "drops": [G, 2 * G],
    "trap": "a\n# name: G\n# type: scalar\n7",
    "net.short": ["ab", "cd"],
    "net.inner.noise": [[0.5]],
    "shared": [[1, 2]],
}


@pytest.mark.parametrize(
    ("name", "values", "others"),
    [
        ("v4", IN_VERSION_4, {}),
        ("v7", IN_ALL, {"runs": "struct array"}),
        ("text", IN_ALL, {"runs": "struct array", "f": "function_handle", "g": "function_handle"}),
    ],
)
def test_what_octave_wrote(name, values, others):
    path = DATA / f"octave_{name}.mat"
    assert {key: kind for key, kind in kinds(path).items() if key not in values} == others
    for key, value in values.items():
        assert_array_equal(read(path, key), value, err_msg=key)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.partition("\n")[2].encode(),
        lambda text: text.replace("#", "%").encode(),
        lambda text: (text.replace("0.25", "7") + text).encode(),
    ],
    ids=["Windows", "UTF-16", "no header", "per cent signs", "appended"],
)
def test_octaves_text_as_it_is_passed_on(save, holding, change):
    text = save("octave.mat", {"G": G, "unit": "mW"}).read_text()
    assert_array_equal(read(holding(change(text)), "G"), G)


@pytest.mark.parametrize("name", ["objects_v7.mat", "objects_v73.mat.gz"])
def test_matlab_objects_are_passed_over_and_never_read_as_their_handles(holding, name):
    data = (DATA / name).read_bytes()
    path = holding(gzip.decompress(data) if name.endswith(".gz") else data)
    assert_array_equal(read(path, "G"), [[1, 0.2], [0.1, 1]])
    assert read(path, "net.noise") == 0.01 and read(path, "empty").size == 0
    classes = {"names": "string", "net.note": "string", "t": "table", "when": "datetime"}
    assert set(kinds(path)) == {*classes, "G", "net.noise", "empty", "cell"}
    for key, kind in classes.items():
        with pytest.raises(ValueError, match=f"in {key}: its class is '{kind}'"):
            read(path, key)


def test_a_big_endian_version_5_file(holding):
    words = [14, 80, 6, 8, 6, 0, 5, 8, 2, 2, 0x10001, ord("G") << 24, 9, 32]
    body = np.array(words, ">u4").tobytes() + G.astype(">f8").tobytes("F")
    assert_array_equal(read(holding(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + body), "G"), G)


def test_only_matlabs_marks_reverse_the_axes_of_hdf5(tmp_path):
    path = tmp_path / "a.mat"
    writers.write_v73(path, {"copied": G}, header=b"")
    with h5py.File(path, "a") as file:
        file["plain"] = G
    assert_array_equal(read(path, "copied"), G)
    assert_array_equal(read(path, "plain"), G)

    writers.write_hdf5(path, {"G": G}, userblock_size=512)
    for block, expected in ((b'{"made with": "MATLAB"}', G), (writers.V73_HEADER, G.T)):
        path.write_bytes(block + path.read_bytes()[len(block) :])
        assert_array_equal(read(path, "G"), expected)


def test_hdf5_as_people_write_it(tmp_path):
    path, stack = tmp_path / "a.h5", np.arange(8200.0).reshape(2, 2, 2050)
    with h5py.File(path, "w") as file:
        file.create_dataset("run/G", data=stack.astype(">f4"), chunks=(2, 2, 1))
        file["alias"] = h5py.SoftLink("/run/G")
        file["fixed"] = np.array([b"north", b"south"])
        file["many"] = list("abcdefghi")
        file.attrs["noise"], file["run"].attrs["labels"] = 0.5, ["a", "süd"]
    assert_array_equal(read(path, "run.G"), stack)
    assert_array_equal(read(path, "alias"), stack)
    assert list(read(path, "fixed")) == ["north", "south"]
    assert "".join(read(path, "many")) == "abcdefghi"
    assert read(path, "noise") == 0.5 and list(read(path, "run.labels")) == ["a", "süd"]


def test_hdf5_never_leads_to_another_file_or_in_a_circle(save, tmp_path):
    other, path = str(save("plain.h5", {"G": G})), tmp_path / "a.h5"
    layout = h5py.VirtualLayout((2, 2), float)
    layout[:] = h5py.VirtualSource(other, "G", (2, 2))
    with h5py.File(path, "w") as file:
        file["outside"] = h5py.ExternalLink(other, "/")
        file["through"] = h5py.SoftLink("/outside/G")
        file.create_dataset("raw", (2, 2), float, external=other)
        file.create_virtual_dataset("virtual", layout)
        file["group/up"] = file["/"]
        file["circle"] = h5py.SoftLink("/circle")
        file["dangling"] = h5py.SoftLink("/nowhere")
    assert kinds(path) == {
        **dict.fromkeys(["outside", "through"], "external link"),
        **dict.fromkeys(["raw", "virtual"], "external storage"),
        **dict.fromkeys(["group.up", "circle", "dangling"], "link"),
    }
    with pytest.raises(ValueError, match="other files are never read"):
        read(path, "through")


def test_two_hdf5_files_can_be_open_at_once(save):
    with formats.opened(save("plain.h5", {"G": G})) as first:
        assert_array_equal(read(save("v73.mat", {"G": 2 * G}), "G"), 2 * G)
        assert_array_equal(first.variables["G"].read(), G)


def test_two_values_cannot_share_a_dotted_name(save):
    with pytest.raises(ValueError, match=r"'a\.b' appears more than once"):
        kinds(save("fields.json", {"a": {"b": 1}, "a.b": 2}))


@pytest.mark.parametrize("name", ["binary", "float_binary", "hdf5", "zip"])
def test_octaves_other_formats_are_refused_with_advice(holding, name):
    with pytest.raises(ValueError, match=r"Octave's.*save.* -v7"):
        kinds(holding((DATA / f"octave_{name}.mat").read_bytes()))


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("value", [G, G.tolist(), {"gains": G}, ((1.0, 0.5), (0.25, 1.0))])
def test_pickles_are_refused_with_advice(holding, protocol, value):
    with pytest.raises(ValueError, match=r"pickle.*numpy\.savez"):
        kinds(holding(pickle.dumps(value, protocol)))


@pytest.mark.parametrize(
    ("member", "message"),
    [("archive/data.pkl", r"torch\.save"), ("content.xml", "as .xlsx"), ("a.csv", "no arrays")],
)
def test_other_zip_archives_are_refused(tmp_path, member, message):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr(member, "1")
    with pytest.raises(ValueError, match=message):
        kinds(tmp_path / "a")


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".xlsx"])
def test_a_file_that_is_not_what_it_says_is_not_read_as_a_table(holding, suffix):
    with pytest.raises(ValueError, match=f"not a {suffix} file"):
        kinds(holding(b"some title\n1 0.25\n0.125 2\n", f"a{suffix}"))


@pytest.mark.parametrize("suffix", [".h5", ".hdf5", ".hdf", ".pt", ".mat"])
def test_a_table_may_have_the_name_of_a_binary_file_but_a_damaged_one_is_refused(holding, suffix):
    path = holding(b"some title\n1 0.25\n0.125 2\n", f"a{suffix}")
    assert_array_equal(sheets.matrix(read(path, BARE)).values, G)
    for damaged in (b"\x89HDX\r\n\x1a\n\0\0\x08", b"\x89HD"):
        with pytest.raises(ValueError, match=f"damaged, or not a {suffix} file"):
            kinds(holding(damaged, f"a{suffix}"))


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_npz_members_in_any_compression(tmp_path, method):
    with (
        zipfile.ZipFile(tmp_path / "a", "w", method) as archive,
        archive.open("G.npy", "w") as file,
    ):
        np.save(file, G)
    assert_array_equal(read(tmp_path / "a", "G"), G)


def test_a_none_in_an_npz_file_is_named(save):
    with pytest.raises(ValueError, match=r"in weights: .*most likely None"):
        read(save("plain.npz", {"G": G, "weights": None}), "weights")


@pytest.mark.parametrize("name", ["plain.npz", "plain.h5", *WITH_CELLS])
def test_booleans_stay_booleans(save, name):
    on = G > 0.5
    fields = {"on": on, "net": {"on": on, "C": C, "count": on.astype(np.uint8)}}
    expected = {"on": on, "net.on": on, "net.C": C}
    if name in WITH_CELLS:
        fields |= {"drops": Cell([on, ~on]), "sparse": scipy.sparse.csc_array(on)}
        expected |= {"drops": np.array([on, ~on]), "sparse": on}
    path = save(name, fields)
    for key, value in expected.items():
        assert_array_equal(read(path, key), value, strict=True)
    assert read(path, "net.count").dtype != bool


def test_a_false_that_a_sparse_matrix_stores_is_false(save):
    matrix = scipy.sparse.csc_array(np.ones((2, 2), bool))
    matrix.data[1] = False
    assert_array_equal(read(save("v6.mat", {"S": matrix}), "S"), [[1, 1], [0, 1]])


@pytest.mark.parametrize(("name", "header"), [("v4.mat", 0), ("v6.mat", 128)])
@pytest.mark.parametrize("matrix", [G, np.eye(100)], ids=["small", "large"])
def test_a_variable_that_was_appended_replaces_the_earlier_one(save, holding, name, header, matrix):
    first, second = (save(name, {"G": value}).read_bytes() for value in (2 * matrix, matrix))
    assert_array_equal(read(holding(first + second[header:]), "G"), matrix)


@pytest.mark.parametrize(("form", "encoding"), [(4, "utf-16"), (17, "utf-16"), (16, "utf-8")])
def test_a_unicode_name_and_text_whose_size_counts_units(holding, form, encoding):
    data = "süd📡".encode(encoding.replace("16", "16-le"))
    size, padded = len(data) // (1 if form == 16 else 2), data.ljust(16, b"\0")
    words = [14, 64, 6, 8, 4, 0, 5, 8, 1, size, 0x20010, 0xA4C3, form, len(data)]
    body = np.array(words, "<u4").tobytes() + padded
    assert read(holding(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + body), "ä") == "süd📡"


def test_tables_are_still_tables(holding):
    assert_array_equal(sheets.matrix(read(DATA / "octave_ascii.mat", BARE)).values, G)
    for title in (b"MATLAB results", b"# name: trial\n# type: measured", b"cell gains\nof today"):
        assert_array_equal(
            sheets.matrix(read(holding(title + b"\n1 0.25\n0.125 2\n"), BARE)).values, G
        )
