import jax
import numpy as np
import pytest
from support import assert_feasible, brute_force, random_problem

import jaxsumrate as jsr
from jaxsumrate.certificates import Step, sinr_search


def searched(problem, steps):
    """Branches on SINRs alone, from zero powers, and holds every step to the price search."""
    best = max(brute_force(problem, 11), jsr.certify(problem, 1e-7).solution.sum_rate)
    taken = []

    def checked(method):
        def step(*given):
            taken.append(method.step(*given))
            assert best <= taken[-1].bound
            return taken[-1] if len(taken) < steps else Step(None, np.inf)

        return method._replace(step=step)

    methods = [checked(sinr_search.ROOT), checked(sinr_search.METHOD)]
    certificate = jsr.certify(problem, 0, 600, relative_tolerance=1e-3, start=0, methods=methods)
    assert_feasible(problem, certificate.solution.powers)
    return certificate


@pytest.mark.parametrize("warm_bytes", [sinr_search.WARM_BYTES, 0], ids=["warm", "cold"])
def test_it_closes_from_a_poor_incumbent(monkeypatch, warm_bytes):
    monkeypatch.setattr(sinr_search, "WARM_BYTES", warm_bytes)
    rng = np.random.default_rng(bool(warm_bytes))
    found = [searched(random_problem(rng, 3, 3, rng.choice([2, 12])), 3000) for _ in range(30)]
    assert all(certificate.certified for certificate in found)
    assert sum(certificate.boxes > 5 for certificate in found) >= 5


def test_a_breakdown_of_the_solver_costs_only_tightness(monkeypatch):
    rng, begin = np.random.default_rng(0), sinr_search.begin

    def broken(*arguments):
        forms, state = begin(*arguments)
        ruined = jax.tree.map(lambda x: x * np.nan, state.primal)
        return forms, state._replace(primal=ruined) if rng.random() < 0.3 else state

    monkeypatch.setattr(sinr_search, "begin", broken)
    found = [searched(random_problem(rng, 3, 3), 600) for _ in range(10)]
    assert sum(certificate.certified for certificate in found) >= 7


def test_halves_cover_their_box_until_it_is_too_short_to_split():
    box = sinr_search.SinrBox(np.array([0.0, 1.0]), np.array([3.0, np.nextafter(1, 2)]))
    lower, upper = sinr_search.halves(box, 0)
    assert lower.low[0] == 0 and lower.high[0] == upper.low[0] == pytest.approx(1)
    assert upper.high[0] == 3 and sinr_search.halves(box, 1) == []
