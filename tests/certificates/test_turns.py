"""How the driver shares out its time, on a clock that only the methods' steps advance."""

import types

import pytest
from support import case_problem

import jaxsumrate as jsr
from jaxsumrate.certificates import Method, Step, compiling

TICK = 0.02


@pytest.fixture
def race(monkeypatch):
    """Runs methods whose gaps are given functions of their own seconds, and lists their turns."""
    problem, turns = case_problem("six_users"), []
    best = jsr.certify(problem).solution.sum_rate.item()  # with nothing left to compile
    clock = types.SimpleNamespace(monotonic=lambda: TICK * len(turns))
    monkeypatch.setattr(compiling, "time", clock)

    def method(name, gap, head_start=0, outlook=None):
        def step(*_):
            turns.append(name)
            bound = best + gap(TICK * turns.count(name))
            return Step((), bound, outlook=outlook and best + outlook)

        return Method(name, step, head_start=lambda *_: head_start)

    def run(*rows):
        return jsr.certify(problem, max_seconds=20, methods=[method(*row) for row in rows]), turns

    return run


def test_one_that_is_behind_but_closing_fast_gets_most_of_the_time(race):
    found, turns = race(("stalled", lambda _: 0.1), ("closing", lambda t: 0.5 / t))
    assert found.proof == "closing" and turns.count("closing") > 0.9 * len(turns)


def test_one_that_is_far_off_gets_little_more_than_its_trial(race):
    found, turns = race(("far", lambda t: 2 * t**-0.05), ("near", lambda t: 0.05 * t**-0.1))
    assert found.proof == "near" and 0.1 <= TICK * turns.count("far") <= 0.2


def test_a_close_rival_keeps_a_share(race):
    _, turns = race(("second", lambda _: 0.101), ("first", lambda _: 0.1))
    assert 7 < turns.count("first") / turns.count("second") < 9


def test_an_outlook_counts_in_place_of_a_pace(race):
    found, turns = race(
        ("steady", lambda _: 0.1), ("late", lambda t: 3 if t < 15 else 0.01, 0, 0.01)
    )
    assert found.proof == "late" and turns.count("late") > 0.8 * len(turns)


def test_head_starts_and_waits(race):
    _, turns = race(
        ("waiting", lambda _: 0.01, -10), ("first", lambda _: 1, 2), ("plain", lambda _: 1)
    )
    assert TICK * turns.index("plain") == pytest.approx(2, abs=0.05)
    assert TICK * turns.index("waiting") == pytest.approx(10, abs=0.05)
