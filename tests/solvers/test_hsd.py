import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import (
    CASES,
    assert_feasible,
    case_problem,
    dense_radii,
    every_case,
    paper_drops,
    pick,
    stack,
    sum_rates,
)

import jaxsumrate as jsr
from jaxsumrate.solvers import hsd

ALGORITHMS = [jsr.hsd_rate, jsr.hsd_sinr, jsr.wmmse]


@every_case
def test_reference_iterates(case):
    problem = jsr.make_problem(**case["problem"])
    for algorithm in ALGORITHMS:
        trace = algorithm(problem)
        for number, expected in case.get(algorithm.__name__, {}).items():
            assert_allclose(trace.iterates[int(number) - 1], expected, rtol=1e-9, atol=1e-300)
        assert_feasible(problem, trace.solution.powers)
        assert_allclose(trace.solution.sum_rate, sum_rates(problem, trace.solution.powers))


@pytest.mark.quick
def test_trace_describes_its_iterates():
    problem = case_problem("three_users_weighted")
    for algorithm, to_sinr in zip(
        ALGORITHMS, [np.expm1, np.asarray, lambda p: jsr.sinr(problem, p)], strict=True
    ):
        trace = algorithm(problem)
        assert trace.iterates.shape == (200, 3)
        for k in (0, 7, 199):
            sinr = to_sinr(trace.iterates[k])
            assert_allclose(trace.radii[k], dense_radii(problem, sinr).max(), rtol=1e-11)
            assert_allclose(trace.sum_rates[k], np.log1p(sinr) @ problem.weights)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_eager_jit_and_vmap_agree(algorithm):
    problems = [case_problem(f"three_users_{n}") for n in range(3)]
    eager = np.array([algorithm(problem).iterates for problem in problems])
    assert_allclose(jax.jit(algorithm)(problems[0]).iterates, eager[0], rtol=1e-11)
    assert_allclose(jax.vmap(algorithm)(stack(problems)).iterates, eager, rtol=1e-11)


def test_new_values_and_schedules_do_not_compile_again(caplog):
    jsr.hsd_rate(case_problem("three_users_0"), schedule=jsr.schedules.power_law(0.3, 0.8))
    other = case_problem("three_users_1")
    with jax.log_compiles():
        jsr.hsd_rate(other, schedule=jsr.schedules.power_law(0.2, 0.7))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records


def test_the_step_is_traced_once_whatever_the_values(monkeypatch):
    monkeypatch.setattr(hsd, "step", chex.assert_max_traces(hsd.step, n=1))
    for n, schedule in enumerate([None, optax.constant_schedule(0.01), lambda count: 1]):
        jsr.hsd_rate(case_problem(f"three_users_{n}"), steps=17, schedule=schedule, start=n)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        jsr.hsd_rate(case_problem("three_users_0"), steps=18)


def test_algorithm_1_is_the_optimiser_on_the_spectral_radius():
    problem, point = case_problem("three_users_weighted"), jnp.full(3, 0.01)
    radius = lambda rates: jsr.spectral_radius(problem, jnp.expm1(rates))  # noqa: E731
    optimiser = jsr.hsd(radius, jsr.schedules.power_law(0.4))

    def advance(carry, _):
        move, state = optimiser.update(-problem.weights, carry[1], carry[0])
        return (optax.apply_updates(carry[0], move), state), state.iterate

    _, iterates = jax.lax.scan(advance, (point, jax.jit(optimiser.init)(point)), length=199)
    assert_allclose(iterates, jsr.hsd_rate(problem, start=point).iterates[1:], rtol=1e-10)


def test_vmap_sweeps_a_schedule_and_optax_schedules_work():
    problem = case_problem("three_users_0")

    def second_iterate(scale):
        return jsr.hsd_rate(problem, schedule=jsr.schedules.power_law(scale)).iterates[1, 0]

    assert_allclose(jax.vmap(second_iterate)(jnp.array([0.1, 0.2])), [0.6, 0.7])
    constant = jsr.hsd_rate(problem, schedule=optax.constant_schedule(0.01), start=[0.1, 0.2, 0.3])
    assert_allclose(constant.iterates[3], [0.13, 0.23, 0.33])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_float32(algorithm):
    problem = jax.tree.map(jnp.float32, case_problem("three_users_0"))
    trace = algorithm(problem)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(trace)} == {"float32", "int32"}
    expected = CASES["three_users_0"][algorithm.__name__]["200"]
    assert_allclose(trace.iterates[-1], expected, rtol=1e-3)


def test_convergence_theorem_on_inverse_z_drops():
    drops = paper_drops(100)
    drops = pick(drops, np.flatnonzero(jax.vmap(jsr.convexity.is_inverse_z)(drops)))
    assert len(drops.noise) >= 5
    schedule = jsr.schedules.power_law(0.4, 0.7)
    traces = jax.vmap(lambda drop: jsr.hsd_rate(drop, steps=10_000, schedule=schedule))(drops)
    best = jax.vmap(lambda drop: jsr.wmmse(drop, steps=10_000).solution.sum_rate)(drops)

    assert traces.iterates.min() > 0  # (ii)
    # The iterate scaled back along its ray is in the region, so this bounds the distance to it.
    inside = np.log1p(np.expm1(traces.iterates) / np.maximum(traces.radii, 1)[..., None])
    distance = np.linalg.norm(traces.iterates - inside, axis=-1).max(axis=0)
    error = np.abs(traces.sum_rates - best[:, None]).max(axis=0)
    for gap in (distance, error):  # (iii) and (iv)
        assert gap[9999] < gap[999] / 3 < gap[99] / 9
        assert gap[9999] < 3e-3


def test_a_start_far_outside_does_not_overflow():
    trace = jsr.hsd_rate(case_problem("three_users_0"), start=1e4)
    assert np.isfinite(trace.radii).all()
    assert trace.solution.sum_rate > 0.95 * CASES["three_users_0"]["best_sum_rate"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"steps": 0}, "steps must be a positive integer"),
        ({"start": [1, 1]}, "start must be a scalar or have one entry"),
        ({"schedule": lambda count: -1.0}, r"step size\[0\] is -1"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        jsr.hsd_rate(case_problem("three_users_0"), **keywords)
