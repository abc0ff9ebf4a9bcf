"""Labels in files as pandas writes them, followed from one table to another."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr
from jaxsumrate.files.interpret.powers import read_powers
from jaxsumrate.files.loading import read_network

pytestmark = pytest.mark.quick

G = np.array([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]])
FLAGS = {"noise": 0.01, "p_max": 1}
COUPLING = G / np.diag(G)[:, None] - np.eye(3)
VALUES = np.array([1.5, 2, 5])
SHUFFLE = [2, 0, 1]


def levels(*labels, names=None):
    return pd.MultiIndex.from_tuples(labels, names=names)


INDEXES = {
    "names": pd.Index(["north", "south", "east"]),
    "named index": pd.Index(["north", "south", "east"], name="site"),
    "numbers": pd.RangeIndex(3),
    "identifiers": pd.Index([17, 4, 30]),
    "like numbers": pd.Index(["5G", "4G", "6G"]),
    "levels": levels(("A", "u1"), ("A", "u2"), ("B", "u1")),
    "named levels": levels(("A", "u1"), ("A", "u2"), ("B", "u1"), names=["cell", "user"]),
    "numbered users": levels(("A", 0), ("A", 1), ("B", 0)),
    "numbered cells": levels((0, "a"), (0, "b"), (1, "a")),
    "numbered levels": levels((0, 0), (0, 1), (1, 0), names=["cell", "user"]),
    "three levels": levels(("x", "A", "u"), ("x", "B", "u"), ("y", "A", "u")),
}


@pytest.fixture(params=INDEXES)
def frame(request):
    return pd.DataFrame(G, INDEXES[request.param], INDEXES[request.param])


@pytest.fixture
def book(tmp_path):
    def book(gains, options=None, **sheets):
        with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as writer:
            is_bare = isinstance(gains, np.ndarray)
            pd.DataFrame(gains).to_excel(
                writer, sheet_name="gains", header=not is_bare, index=not is_bare
            )
            for title, values in sheets.items():
                values.to_excel(writer, sheet_name=title, **options or {})
        return tmp_path / "a.xlsx"

    return book


@pytest.mark.parametrize("order", [[0, 1, 2], SHUFFLE, [0, 2, 1]], ids=str)
def test_columns_follow_the_rows(frame, book, tmp_path, order):
    frame.iloc[:, order].to_csv(tmp_path / "a.csv")
    for path in (tmp_path / "a.csv", book(frame.iloc[:, order])):
        assert_allclose(jsr.load_problem(path, **FLAGS).coupling, COUPLING)


def test_other_sheets_follow_the_matrix(frame, book):
    series = pd.Series(VALUES, frame.index).iloc[SHUFFLE]
    budgets = pd.DataFrame([VALUES, 2 * VALUES], columns=frame.index).iloc[:, SHUFFLE]
    sheets = {"weights": series, "noise": series.rename("noise"), "min_rates": series.to_frame().T}
    problem, min_rates, *_ = jsr.load_study(book(frame, budgets=budgets, **sheets))
    assert_allclose([problem.weights, problem.noise * np.diag(G), min_rates], [VALUES] * 3)
    assert_allclose(problem.budgets, [VALUES, 2 * VALUES])


def test_powers_follow_the_network(frame, book, tmp_path):
    network = read_network(book(frame), **FLAGS)
    series = pd.Series(VALUES, frame.index).iloc[SHUFFLE]
    for powers in (series, series.to_frame().T):
        powers.to_csv(tmp_path / "p.csv")
        read = read_powers(tmp_path / "p.csv", network)
        assert_array_equal(read.values, [VALUES])
        assert not read.cautions


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("gains", [G, pd.DataFrame(G)], ids=["bare", "frame"])
def test_pandas_own_numbering_is_no_value(book, gains, header, index):
    sheets = {"weights": pd.Series(VALUES), "noise": pd.Series([0.01])}
    sheets |= {"p_max": pd.DataFrame([VALUES]), "budgets": pd.DataFrame([VALUES, VALUES])}
    sheets |= {"labels": pd.Series(["a", "b", "c"]), "max_rates": pd.Series([np.inf, 1, 2])}
    network = read_network(book(gains, {"header": header, "index": index}, **sheets))
    _, noise, p_max, budgets, weights = (field[0] for field in network.problem)
    assert_allclose([p_max, weights, *budgets], [VALUES] * 4)
    assert_allclose([noise * np.diag(G), network.goal.max_rates[0]], [[0.01] * 3, [np.inf, 1, 2]])
    assert network.labels == ["a", "b", "c"]
    # The header 0, 1, 2 could also be a budget.
    assert ["budgets" in caution for caution in network.cautions] == [True] * (header and not index)


@pytest.mark.parametrize(("wrap", "rates"), [(pd.DataFrame, [0.5, 0.5]), (np.array, [0, 0.5])])
def test_a_zero_above_one_value_for_two_users_is_read_like_the_matrix(book, wrap, rates):
    path = book(wrap(G[:2, :2]), {"index": False}, min_rates=pd.Series([0.5]))
    with pytest.warns(UserWarning, match="could be labels or values"):
        assert_allclose(jsr.load_study(path, **FLAGS).min_rates, rates)


def test_values_may_go_by_the_columns_or_by_a_labels_sheet(book):
    weights = pd.Series(VALUES, ["a", "b", "c"]).iloc[SHUFFLE]
    path = book(pd.DataFrame(G, ["x", "y", "z"], ["a", "b", "c"]), weights=weights)
    assert_allclose(jsr.load_problem(path, **FLAGS).weights, VALUES)
    path = book(G, weights=weights, labels=pd.Series(["a", "b", "c"], name="site"))
    assert_allclose(jsr.load_problem(path, **FLAGS).weights, VALUES)


def test_a_labels_sheet_does_not_rename_the_rows(book):
    frame = pd.DataFrame(G, ["a", "b", "c"], ["a", "b", "c"])
    path = book(frame, labels=pd.Series(["c", "a", "b"]))
    assert read_network(path, **FLAGS).labels == ["a", "b", "c"]


def test_other_labels_keep_their_order_with_a_caution_if_they_are_shuffled(book):
    path = book(G, weights=pd.Series(VALUES, ["u3", "u1", "u2"]))
    with pytest.warns(UserWarning, match="weights runs u3, u1, u2"):
        assert_allclose(jsr.load_problem(path, **FLAGS).weights, VALUES)


def test_labels_tell_which_way_a_square_of_powers_lies(tmp_path):
    fields = {"gains": [G.tolist()] * 3, "labels": ["a", "b", "c"], **FLAGS}
    (tmp_path / "a.json").write_text(json.dumps(fields))
    network = read_network(tmp_path / "a.json", batch_axis=0)
    powers = pd.DataFrame(G, columns=fields["labels"]).iloc[:, SHUFFLE]
    for table in (powers, powers.T):
        table.to_csv(tmp_path / "p.csv")
        assert_array_equal(read_powers(tmp_path / "p.csv", network).values, G)


def test_labels_are_found_in_any_column(book, tmp_path):
    frame = pd.DataFrame(G, INDEXES["names"], INDEXES["names"])
    weights = pd.DataFrame({"site": list("xyz"), "weight": VALUES}, frame.index).iloc[SHUFFLE]
    assert_allclose(jsr.load_problem(book(frame, weights=weights), **FLAGS).weights, VALUES)
    numbered = frame.iloc[:, SHUFFLE].assign(rx=frame.index).reset_index(drop=True)
    numbered.to_csv(tmp_path / "a.csv")
    assert_allclose(jsr.load_problem(tmp_path / "a.csv", **FLAGS).coupling, COUPLING)


def test_an_accent_may_be_stored_apart_from_its_letter(book):
    frame = pd.DataFrame(G, ["\xe4", "\xf6", "\xfc"], ["a\u0308", "o\u0308", "u\u0308"])
    assert_allclose(jsr.load_problem(book(frame.iloc[:, SHUFFLE]), **FLAGS).coupling, COUPLING)
