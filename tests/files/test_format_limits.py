"""Files that are too large, too deep or damaged, in the formats with named variables."""

import contextlib
import json
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse
from files import writers
from files.writers import WITH_CELLS, WRITERS, Cell
from numpy.testing import assert_array_equal
from support import ROOT

import jaxsumrate as jsr
from jaxsumrate.files import limits
from jaxsumrate.files.readers import formats, guard, json_text

G = np.array([[1, 0.25], [0.125, 2]])
FIELDS = {"G": G, "weights": np.array([[3.0, 4]]), "labels": ["north", "south"]}


def read_all(path):
    with formats.opened(path) as contents:
        return {name: np.asarray(v.read()).tolist() for name, v in contents.variables.items()}


def load(path):
    return jsr.load_problem(path, variables={"gains": "G"}, noise=1, p_max=1)


def nested(depth, fields):
    return nested(depth - 1, {"a": fields}) if depth else fields


@pytest.fixture
def save(tmp_path):
    def save(name, fields):
        WRITERS[name](tmp_path / name, fields)
        return tmp_path / name

    return save


@contextlib.contextmanager
def in_memory(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(("limit", "exact"), [("MAX_USERS", 4), ("MAX_VALUES", 16)])
def test_a_matrix_may_reach_a_limit_but_not_pass_it(save, monkeypatch, name, limit, exact):
    path = save(name, {"G": np.eye(4)})
    monkeypatch.setattr(limits, limit, exact)
    assert load(path).noise.shape == (4,)
    monkeypatch.setattr(limits, limit, exact - 1)
    with pytest.raises(ValueError, match=f"limit of {exact - 1}"):
        load(path)


@pytest.mark.parametrize("name", [*WITH_CELLS, *writers.ONLY_MATRICES])
def test_a_large_sparse_matrix_is_never_filled_in(save, name):
    huge = scipy.sparse.csc_array(([1.0], ([0], [0])), (20000, 20000))
    path = save(name, {"G": G, "S": huge})
    load(path)
    with in_memory(1 << 22), pytest.raises(ValueError, match="above the limit"):
        read_all(path)


def test_a_huge_cell_array_in_a_struct_is_passed_over():
    path = ROOT / "tests/data/formats/huge_cell.mat"
    with in_memory(1 << 22), formats.opened(path) as contents:
        assert contents.variables["gains"].read()[0, 1] == 0.02
        assert contents.cautions[0].startswith("'s' was passed over: ")


def test_a_large_field_of_a_compressed_struct_is_not_held_in_memory(save):
    path = save("v7.mat", {"net": {"a": 2 * G, "large": np.zeros((1, 5 << 20)), "G": G}})
    with in_memory(1 << 23), formats.opened(path) as contents:
        for name, expected in (("G", G), ("a", 2 * G), ("G", G)):
            assert_array_equal(contents.variables[name].read(), expected)


@pytest.mark.parametrize("name", WITH_CELLS)
def test_the_cells_of_a_stack_count_together(save, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_VALUES", 11)
    with pytest.raises(ValueError, match=r"\(3, 2, 2\), above the limit"):
        read_all(save(name, {"G": Cell([G] * 3)}))


@pytest.mark.parametrize("name", ["plain.h5", *WITH_CELLS])
def test_a_struct_that_is_too_deep_blocks_only_what_is_in_it(save, name):
    assert list(read_all(save(name, nested(32, {"G": G}))).values()) == [G.tolist()]
    with pytest.raises(ValueError, match="deeper than the limit of 32"):
        load(save(name, nested(33, {"G": G})))
    assert load(save(name, nested(33, {"x": 1.0}) | {"G": G})).noise.shape == (2,)


@pytest.mark.parametrize("depth", [33, 100_000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_json_that_is_too_deep(tmp_path, opening, closing, depth):
    (tmp_path / "a.json").write_text(opening * depth + "1" + closing * depth)
    with pytest.raises(ValueError, match="deeper than the limit of 32"):
        read_all(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.eye(5).tolist(), "5 users"),
        (np.eye(5).astype(str).tolist(), "5 users"),
        (np.ones((5, 5, 1)).tolist(), "5 users"),
        (np.ones((8, 2, 2)).tolist(), r"\(8, 2, 2\), above"),
        ([[1], [1] * 30], "limit of 30 values"),
        ([1, [1], *[1] * 30], "limit of 30 values"),
    ],
)
def test_json_is_measured_before_it_is_parsed(save, monkeypatch, value, message):
    monkeypatch.setattr(limits, "MAX_USERS", 4)
    monkeypatch.setattr(limits, "MAX_VALUES", 30)
    monkeypatch.setattr(json_text, "_BLOCK", 7)
    harmless = {"note": '\\"' + "[{," * 40 + "\\", "x": [1] * 30, "y": np.ones((7, 2, 2))}
    assert read_all(save("fields.json", harmless))["note"] == harmless["note"]
    monkeypatch.delattr(json, "loads")
    with pytest.raises(ValueError, match=message):
        read_all(save("fields.json", harmless | {"G": value}))


@pytest.mark.parametrize("name", ["fields.json", "octave.mat"])
def test_too_much_text(save, monkeypatch, name):
    path = save(name, FIELDS)
    monkeypatch.setattr(limits, "MAX_BYTES", path.stat().st_size - 1)
    with pytest.raises(ValueError, match="contents are above the limit"):
        read_all(path)


def test_an_octave_range_is_measured_before_it_is_filled_in(tmp_path):
    (tmp_path / "a").write_text("# name: r\n# type: range\n# base, limit, increment\n1 1e12 1\n")
    with pytest.raises(ValueError, match="above the limit"):
        read_all(tmp_path / "a")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (2, 2), "chunks": (1 << 14, 1 << 14), "maxshape": (None, None)}, "a chunk"),
        ({"shape": (4096, 4096), "chunks": (1, 1)}, "16777216 chunks"),
        ({"shape": (1000,), "dtype": "S1000000"}, "512 MB"),
        ({"shape": (1 << 21,), "dtype": h5py.string_dtype()}, "2097152 strings"),
    ],
)
def test_hdf5_chunks_and_strings_have_limits(tmp_path, options, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", **{"dtype": "f4"} | options)
    with pytest.raises(ValueError, match=message):
        read_all(tmp_path / "a.h5")


def test_the_stated_length_of_an_hdf5_string_is_checked(save):
    path = save("chunked.hdf5", FIELDS)
    with h5py.File(path) as file:
        offset = file["labels"].id.get_offset()
    data = bytearray(path.read_bytes())
    data[offset + 3] = 0xFF
    path.write_bytes(data)
    with pytest.raises(ValueError, match="in labels: "):
        read_all(path)


def test_a_file_that_hangs_the_hdf5_library_is_refused_and_the_next_one_is_read(save):
    path = save("plain.h5", {"labels": ["a", "b"]})
    data = bytearray(path.read_bytes())
    heap = data.index(b"GCOL") + 16
    data[heap : heap + 16] = bytes(16)  # free space of no size, which the library never gets past
    path.write_bytes(data)
    with pytest.raises(ValueError, match="in labels: "):
        read_all(path)
    assert read_all(save("plain.h5", FIELDS))["G"] == G.tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_within_a_variable_is_refused(save, name):
    path = save(name, FIELDS)
    data, whole, losses = path.read_bytes(), read_all(path), set()
    for length in range(0, len(data), 1 if len(data) < 2000 else 499):
        path.write_bytes(data[:length])
        with contextlib.suppress(ValueError):
            found = read_all(path)
            assert found == {key: whole[key] for key in list(FIELDS)[: len(found)]}
            losses.add(len(FIELDS) - len(found))
    assert name.endswith(".mat") or not losses


def test_octaves_text_is_refused_if_cut_within_a_variable_that_is_not_used(save):
    path = save("octave.mat", {"G": G, "unused": Cell([G, "text", G])})
    data = path.read_bytes()
    for length in range(data.index(b"# name: unused") + 1, len(data.rstrip()) + 1):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"truncated|type"), formats.opened(path):
            pass


@pytest.mark.parametrize("name", writers.WITH_CHECKSUMS)
def test_no_changed_byte_changes_what_a_file_with_checksums_holds(save, name):
    path = save(name, FIELDS)
    data, whole, refused = path.read_bytes(), read_all(path), 0
    for position, byte in enumerate(data):
        path.write_bytes(data[:position] + bytes([byte ^ 0x41]) + data[position + 1 :])
        try:
            assert read_all(path) == whole
        except ValueError as error:
            refused += 1
            assert "\n" not in str(error)
    assert refused > len(data) / 2


@pytest.mark.parametrize("name", ["compressed.npz", "v7.mat"])
def test_the_checksum_of_a_large_variable_is_compared(save, name):
    # Random bytes are stored as they are, so that nothing but the checksum can tell.
    path = save(name, {"x": np.random.default_rng(0).integers(256, size=1 << 18, dtype=np.uint8)})
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match=r"CRC|fail their check"):
        read_all(path)


def test_bytes_after_an_array_bring_a_caution(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((3, 2, 2)))
    shorter = (tmp_path / "a.npy").read_bytes().replace(b"(3, 2, 2)", b"(2, 2, 2)")
    (tmp_path / "a.npy").write_bytes(shorter)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("G.npy", shorter)
    for name in ("a.npy", "a.npz"):
        with pytest.warns(UserWarning, match="32 bytes follow the array"):
            problem = jsr.load_problem(tmp_path / name, noise=1, p_max=1, batch_axis=0)
        assert problem.noise.shape == (2, 2)


def test_a_sparse_matrix_with_an_index_outside_it_is_refused(save):
    matrix = scipy.sparse.csc_array(G)
    matrix.indices[-1] = 1 << 30
    with pytest.raises(ValueError, match="in G: "):
        read_all(save("v6.mat", {"G": matrix}))


MISBEHAVING = """
import os
import numpy as np
from jaxsumrate.files import limits
from jaxsumrate.files.readers.contents import Contents, Variable

def read(file):
    limits.MAX_SECONDS = 0.1
    acts = {
        "crash": os.abort,
        "hang": lambda: sum(range(1 << 60)),
        "swell": lambda: np.empty(limits.MAX_MEMORY, np.uint8),
        "pickle": lambda: np.array([None]),
        "sound": lambda: np.array("jax" in __import__("sys").modules),
    }
    return Contents({name: Variable((), act) for name, act in acts.items()})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces both limits")
def test_the_guard_names_each_failure_and_goes_on_without_jax(tmp_path, monkeypatch):
    (tmp_path / "misbehaving.py").write_text(MISBEHAVING)
    findable = f"import jaxsumrate.files.readers as r; r.__path__.append({str(tmp_path)!r}); this"
    monkeypatch.setattr(guard, "_PROGRAM", guard._PROGRAM.replace("this.", f"{findable}."))
    monkeypatch.setattr(guard, "_idle", {})
    causes = {
        "crash": "crashed",
        "swell": "limit on memory",
        "pickle": None,
        "hang": "limit on time",
    }
    with guard.opened("misbehaving", __file__) as contents:
        for name, cause in causes.items():
            with pytest.raises(ValueError, match=cause):
                contents.variables[name].read()
            assert not contents.variables["sound"].read()
    guard._stop(guard._idle.popitem()[1])


def test_a_process_that_was_started_early_is_used_and_replaced_once_it_has_ended(save, monkeypatch):
    monkeypatch.setattr(guard, "_idle", {})
    path = save("v6.mat", {"G": G})
    guard.prepare("matlab")
    [early] = guard._idle.values()
    assert read_all(path) == {"G": G.tolist()} and [*guard._idle.values()] == [early]
    early.kill()
    early.wait()
    assert read_all(path) == {"G": G.tolist()}
    guard._stop(guard._idle.popitem()[1])
