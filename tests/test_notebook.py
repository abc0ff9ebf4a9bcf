"""Printing, stacks, tables, plots and grades, as Python users reach them."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import d2d_drop, dense_radii, published, stack, sum_rates

import jaxsumrate as jsr
from jaxsumrate import grading
from jaxsumrate.certificates import groups


@pytest.fixture(scope="module")
def problem():
    return jsr.from_gains(**published("four_links"))


@pytest.fixture(scope="module")
def drops(problem):
    scales = np.random.default_rng(0).uniform(0.1, 2, (12, 4, 4))
    return stack([problem._replace(coupling=scale * problem.coupling) for scale in scales])


@pytest.fixture(scope="module")
def proved(drops):
    return jsr.certify(drops)


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_records_print_in_a_few_lines_and_stay_tuples(drops, proved):
    for whole in (drops, proved, proved.solution):
        for record, size in ((whole, "12 drops of 4 users"), (whole.drop(3), "4 users")):
            heading, *lines = repr(record).splitlines()
            assert heading == f"{type(record).__name__}: {size}"
            assert 4 <= len(lines) <= 7 and max(map(len, lines)) < 100
            assert isinstance(record, tuple) and len(record) == 5 + (whole is not drops)
            assert repr(pickle.loads(pickle.dumps(record))) == str(record)
    assert "status: 12 converged, 12 certified" in repr(proved)
    one = proved.drop(3)
    shown = repr(one).partition("upper bound (nats): ")[2].split()[0]
    assert float(shown) == pytest.approx(one.upper_bound, rel=1e-8)


@pytest.mark.parametrize("status", jsr.Status, ids=lambda status: status.name)
def test_the_status_is_in_words(proved, status):
    solution = proved.solution.drop(0)._replace(status=np.int32(status))
    assert solution.status_name == status.name.lower()
    assert f"status: {status.name.lower()}" in repr(solution)


def test_records_print_whatever_their_leaves_are(drops, proved):
    printed = []
    for record in (drops, proved.solution):
        jax.eval_shape(jax.vmap(lambda one: printed.append(repr(one))), record)
        assert "float64[4]" in printed[-1] and ": 4 users" in printed[-1]
        assert "12 drops" in repr(jax.eval_shape(lambda same: same, record))
    for record in (drops, proved.solution, proved):
        assert "(12, 4)" in repr(jax.tree.map(np.shape, record))
        assert f"{record._fields[-1]}: None" in repr(jax.tree.map(lambda _: None, record))


def test_a_stack_hands_over_its_drops(problem, drops, proved):
    assert (problem.drops, drops.drops, proved.drops, proved.solution.drops) == (1, 12, 12, 12)
    grid = jax.tree.map(lambda x: x.reshape(3, 4, *x.shape[1:]), drops)
    for one in (drops.drop(7), drops.drop(-5), grid.drop(7), jax.jit(jsr.Problem.drop)(grid, 7)):
        jax.tree.map(lambda field, whole: assert_array_equal(field, whole[7]), one, drops)
    one = proved.drop(7)
    assert (one.certified, one.stopped_by, one.gap) == (True, None, proved.gap[7])
    assert one.solution.sum_rate == pytest.approx(sum_rates(drops.drop(7), one.solution.powers))
    for record, index in ((problem, 1), (drops, 12), (proved, -13), (proved.solution, 12)):
        with pytest.raises(IndexError, match=f"no drop {index}"):
            record.drop(index)
    with pytest.raises(ValueError, match="every field"):
        drops._replace(noise=problem.noise).drop(0)


def test_bits_and_decibels(proved):
    solution = proved.solution
    assert_allclose(solution.rates_bits, np.log2(1 + solution.sinr), atol=1e-14)
    assert_allclose(2**solution.sum_rate_bits, np.exp(solution.sum_rate))
    for decibels in (solution.sinr_db, jax.jit(lambda traced: traced.sinr_db)(solution)):
        assert_allclose(10 ** (decibels / 10), solution.sinr)


@pytest.mark.quick
def test_tables_and_columns(proved):
    solution = proved.solution
    rows = jsr.report.table(proved.drop(2), bits=True, labels="abcd").splitlines()[1:5]
    assert [row.split()[0] for row in rows] == list("abcd")
    assert_allclose([float(row.split()[-1]) for row in rows], solution.rates_bits[2], rtol=1e-5)
    columns = jsr.report.columns(proved, bits=True)
    assert_array_equal(columns["power"], solution.powers[columns["drop"], list(columns["user"])])
    assert_allclose(columns["upper_bound"][::4], proved.upper_bound / np.log(2))
    with pytest.raises(ValueError, match="2 labels for 4 users"):
        jsr.report.table(proved.drop(0), labels=["a", "b"])
    with pytest.raises(ValueError, match="not ndarray"):
        jsr.report.table(solution.powers)


def test_a_certificates_plot_shows_the_bound(proved):
    bars = jsr.plots.draw(proved.drop(1)).axes[2].patches
    expected = proved.solution.sum_rate[1], proved.upper_bound[1]
    assert_array_equal([bar.get_height() for bar in bars], expected)
    figure = jsr.plots.draw(proved, bits=True)
    drawn = curves(figure.axes[2])["proved bound"][:, 0]
    assert_allclose(np.unique(drawn), np.sort(proved.upper_bound) / np.log(2))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_traces_plot_marks_just_the_infeasible_iterates(problem):
    trace = jsr.hsd_rate(problem, steps=30, schedule=jsr.schedules.power_law(5, 0.5))
    radii = np.array([dense_radii(problem, np.expm1(rates)).max() for rates in trace.iterates])
    outside = np.flatnonzero(radii > 1 + 1e-9)
    assert 0 < len(outside) < 30
    assert_array_equal(curves(jsr.plots.draw(trace).axes[2])["infeasible"][:, 0], outside + 1)
    assert "infeasible" not in curves(jsr.plots.draw(jsr.wmmse(problem)).axes[2])


def test_a_stack_is_graded_by_one_certify(drops, proved, monkeypatch):
    calls = []
    monkeypatch.setattr(grading, "certify", lambda *a, **k: calls.append(a) or jsr.certify(*a, **k))
    powers = np.random.default_rng(1).uniform(0, 1, (12, 4)) * drops.p_max
    powers[0, 0], powers[1, 1] = -0.1, 2 * drops.p_max[1, 1]
    grades = jsr.score(drops, powers)
    assert len(calls) == 1
    assert list(grades.status) == ["a negative power", "above a limit"] + ["feasible"] * 10
    values = [sum_rates(drops.drop(i), np.maximum(powers[i], 0)) for i in range(12)]
    assert_allclose(grades.sum_rate, values)
    assert_allclose(grades.share_of_bound, values / proved.upper_bound, rtol=1.1e-3)
    assert np.all(grades.upper_bound >= proved.solution.sum_rate) and grades.load[1] == 2
    assert "over the 10 feasible drops" in repr(grades)
    assert len(np.unique(curves(jsr.plots.draw(grades).axes[0])["these powers"][:, 0])) == 10

    schedule = np.array([False, True, True, False])
    one = jsr.score(drops.drop(5), schedule, proved.drop(5))
    assert one.sum_rate == pytest.approx(sum_rates(drops.drop(5), schedule * drops.p_max[5]))
    assert len(calls) == 1 and repr(one).startswith("feasible: yes")


def test_a_large_network_gets_the_time_that_its_groups_need(monkeypatch):
    problem, asked = d2d_drop(50), {}

    def certify(problem, **keywords):
        asked.update(keywords)
        return jsr.certify(problem, start=problem.p_max, methods=())

    monkeypatch.setattr(grading, "certify", certify)
    jsr.score(problem, problem.p_max)
    assert asked["max_seconds"] >= 50 * groups.QUICK_SECONDS


def test_score_refuses_what_it_cannot_grade(problem, drops, proved):
    for arguments, message in [
        ((drops, np.ones((4, 12))), "must have shape"),
        ((problem, [0, np.nan, 0, 0]), "must be finite"),
        ((problem, np.ones(4), proved), "certificate is not for"),
    ]:
        with pytest.raises(ValueError, match=message):
            jsr.score(*arguments)
    with pytest.raises(ValueError, match="on the host"):
        jax.jit(jsr.score)(problem, problem.p_max)
