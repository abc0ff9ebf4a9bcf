"""Random problems in every format and form come back as they were, and damage is never misread."""

import zlib

import numpy as np
import openpyxl
import pytest
import scipy.sparse
from files import writers
from numpy.testing import assert_allclose

from jaxsumrate.files.loading import read_network


def write_npy(path, matrix):
    with open(path, "wb") as file:
        np.save(file, matrix)


def write_xlsx(path, matrix):
    workbook = openpyxl.Workbook()
    for row in matrix.tolist():
        workbook.active.append([x if isinstance(x, float) else str(x) for x in row])
    workbook.save(path)


def delimited(delimiter):
    return lambda path, matrix: path.write_text(
        "".join(delimiter.join(map(repr, row)) + "\n" for row in matrix.tolist())
    )


BARE = {
    "bare.npy": write_npy,
    "bare.xlsx": write_xlsx,
    "bare.csv": delimited(","),
    "bare.tsv": delimited("\t"),
    "bare.txt": delimited(" "),
}
FORMATS = [*writers.WRITERS, *BARE]
FORMS = ["linear", "db", "path_loss", "amplitude", "complex", "transpose", "coupling", "ck"]


def random_file(path, form, rng, *, simple=False):
    """Writes a random problem, and returns the options that read it and its expected fields."""
    name = path.name
    flat = name in writers.ONLY_MATRICES or (name in BARE and name != "bare.npy")
    users = int(rng.integers(2, 6))
    drops = () if simple or flat or rng.random() < 0.5 else (7,)
    gains = 10 ** rng.uniform(-3, 1, (*drops, users, users))
    noise, p_max, weights = 10 ** rng.uniform(-1, 1, (3, users))
    budgets = rng.uniform(0.1, 1, (int(rng.integers(3)), users))
    direct = np.diagonal(gains, axis1=-2, axis2=-1)
    cross = gains * (1 - np.eye(users))
    expected = [cross / direct[..., None], noise / direct, p_max, budgets, weights]

    phases = np.exp(2j * np.pi * rng.random(gains.shape))
    key, matrix, options = {
        "linear": ("gains", gains, {}),
        "db": ("gains", 10 * np.log10(gains), {"db": True}),
        "path_loss": ("gains", -10 * np.log10(gains), {"path_loss": True}),
        "amplitude": ("gains", np.sign(phases.real) * gains**0.5, {"amplitude": True}),
        "complex": ("gains", phases * gains**0.5, {"amplitude": True}),
        "transpose": ("gains", gains.swapaxes(-1, -2), {"transpose": True}),
        "coupling": ("coupling", expected[0], {}),
        "ck": ("ck", cross.swapaxes(-1, -2), {}),
    }[form]
    rest = {"noise": expected[1] if form == "coupling" else noise, "p_max": p_max}
    rest |= {"bk": direct} if form == "ck" else {}
    # A file that is cut between two variables is sound, so a damaged one holds no optional ones.
    (options if simple else rest).update(weights=weights, budgets=budgets)
    if name in BARE:
        BARE[name](path, matrix)
        return options | rest, expected

    if drops and name in writers.WITH_CELLS and rng.random() < 0.5:
        matrix = writers.Cell(matrix)
    elif drops and name.endswith(".mat"):
        matrix = np.moveaxis(matrix, 0, -1)
    elif name in writers.WITH_CELLS and not simple and rng.random() < 0.5:
        matrix = scipy.sparse.csc_array(matrix)
    fields = {key: matrix, **rest}
    writers.WRITERS[name](path, fields if flat or rng.random() < 0.5 else {"net": fields})
    return options, expected


def assert_same(network, expected):
    assert not network.faults
    for found, field in zip(network.problem, expected, strict=True):
        assert found.shape[-1] == field.shape[-1] and found.size >= field.size
        assert_allclose(found, np.broadcast_to(field, found.shape), rtol=1e-12)


def can_hold(name, form):
    if name in BARE:
        return form not in ("coupling", "ck")
    return form != "complex" or name != "fields.json"


@pytest.mark.parametrize("name", FORMATS)
def test_every_form_comes_back_from_every_format(tmp_path, name):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    for form in 4 * [form for form in FORMS if can_hold(name, form)]:
        options, expected = random_file(tmp_path / name, form, rng)
        assert_same(read_network(tmp_path / name, **options), expected)


def damaged_reads(path, damage, count):
    """For each damaged copy of a few random files: what was read, or None, and what was written."""
    rng = np.random.default_rng(zlib.crc32(path.name.encode()))
    for form in ("linear", "db", "amplitude"):
        options, expected = random_file(path, form, rng, simple=True)
        data = path.read_bytes()
        for _ in range(count):
            path.write_bytes(damage(data, rng))
            try:
                yield read_network(path, **options), expected
            except ValueError as error:
                assert str(error).startswith(f"{path}: ") and "\n" not in str(error)
                yield None, expected


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_short_is_refused_or_whole(tmp_path, name):
    def cut(data, rng):
        # A table cut inside its last number is another table, as the manual says.
        is_table = name in ("bare.csv", "bare.tsv", "bare.txt")
        last_number = data.replace(b",", b" ").split()[-1]
        return data[: rng.integers(len(data) - is_table * len(last_number))]

    reads = list(damaged_reads(tmp_path / name, cut, 40))
    for network, expected in reads:
        if network:
            assert_same(network, expected)
    assert sum(network is None for network, _ in reads) > 100


@pytest.mark.parametrize("name", FORMATS)
def test_a_changed_byte_gives_a_refusal_or_the_problem_unless_it_cannot_be_seen(tmp_path, name):
    def change(data, rng):
        changed = bytearray(data)
        changed[rng.integers(len(data))] ^= int(rng.integers(1, 256))
        return changed

    reads = list(damaged_reads(tmp_path / name, change, 60))
    for network, expected in reads:
        if network and name in (*writers.WITH_CHECKSUMS, "bare.xlsx"):
            assert_same(network, expected)
        elif network:
            # Without a checksum a value may become another, but the network keeps its size.
            assert network.problem.coupling.shape == (1, *expected[0].shape)
    assert any(network is None for network, _ in reads)
