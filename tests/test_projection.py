import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr


@pytest.mark.quick
def test_is_the_exact_projection_onto_a_half_space():
    normal, point = jnp.array([1.0, 2, -1]), jnp.array([3.0, 1, 0.5])
    projected, seen = jsr.subgradient_projection(lambda x: normal @ x, point)
    assert_allclose(projected, optax.projections.projection_halfspace(point, normal, 1.0))
    assert seen.value == 4.5


def test_stays_put_inside_and_where_the_subgradient_is_zero():
    point = jnp.array([0.1, 0.2])
    assert_array_equal(jsr.subgradient_projection(jnp.sum, point)[0], point)
    assert_array_equal(jsr.subgradient_projection(lambda x: 2 + 0 * x.sum(), point)[0], point)


def test_hsd_finds_the_nearest_point_of_a_disc():
    def step(point, size):
        objective = lambda x: jnp.sum((x - jnp.array([3.0, 4])) ** 2)  # noqa: E731
        return jsr.hsd_step(objective, lambda x: x @ x, point, size)

    sizes = jsr.schedules.power_law(0.2)(jnp.arange(20_000))
    assert_allclose(jax.lax.scan(step, jnp.array([1.0, 0]), sizes)[0], [0.6, 0.8], atol=1e-3)


def distance(point):
    return jnp.sum((point - jnp.array([3.0, -4])) ** 2)


def disc(point):
    return point @ point


def test_the_optimiser_has_the_iterates_of_hsd_step_and_compiles_once():
    schedule, box = jsr.schedules.power_law(0.2), {"lower": -0.7, "upper": 0.9}
    optimiser = jsr.hsd(disc, schedule, **box)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def advance(point, state):
        move, state = optimiser.update(jax.grad(distance)(point), state, point)
        return optax.apply_updates(point, move), state

    point = iterate = jnp.array([0.5, 0.0])
    state = optimiser.init(point)
    for count in range(10):
        point, state = advance(point, state)
        iterate, _ = jsr.hsd_step(distance, disc, iterate, schedule(count), **box)
        assert_allclose(state.iterate, iterate, rtol=1e-13)
        assert_allclose(state.evaluation.value, disc(iterate), rtol=1e-13)
    assert point[1] == -0.7


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_the_optimiser_ends_a_chain(dtype):
    ends = jsr.hsd(disc, jsr.schedules.geometric(0.5, 1e-4, 300), lower=-1.0)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), ends)

    def advance(carry, _):
        move, state = optimiser.update(jax.grad(distance)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], move), state), carry[0]

    start = jnp.zeros(2, dtype)
    _, points = jax.lax.scan(advance, (start, optimiser.init(start)), length=300)
    assert points.dtype == dtype
    assert_allclose(points[1], [0.3, -0.4], rtol=1e-6)  # unclipped, it would leave the disc
    assert_allclose(points[-1], [0.6, -0.8], atol=1e-5)


def test_the_optimiser_says_what_is_wrong_with_its_arguments():
    optimiser, point = jsr.hsd(disc, 0.1), jnp.ones(2)
    with pytest.raises(ValueError, match=r"update\(gradient, state, params\)"):
        optimiser.update(point, optimiser.init(point))
    with pytest.raises(AssertionError, match="different shapes"):
        optimiser.update(point[:1], optimiser.init(point), point)
    with pytest.raises(AssertionError, match="one vector"):
        optimiser.init(jnp.ones((2, 2)))
    with pytest.raises(TypeError, match="one vector"):
        optimiser.init({"rates": point})


def test_a_first_answer_waits_for_no_library_that_it_does_not_need():
    code = """if True:
        import sys, jax, jaxsumrate as jsr
        jax.config.update("jax_enable_x64", True)
        problem = jsr.from_gains([[1, 0.5], [0.4, 1]], 0.1, p_max=1)
        jsr.solve(problem), jsr.certify(problem)
        print(bool({"optax", "absl.testing", "scipy.sparse", "scipy.optimize"} & {*sys.modules}))
        with jax.checking_leaks():  # the import happens inside a trace
            jax.eval_shape(jsr.hsd_rate, problem)
        print("optax" in sys.modules)
    """
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"False", b"True"]


def test_schedules_keep_float64_for_the_int32_counts_of_optax():
    assert_allclose(jsr.schedules.power_law(0.4)(jnp.int32(6)), 0.4 * 7**-0.999, rtol=1e-15)
    steps = jsr.schedules.geometric(2.0, 1e-3, 5)(jnp.arange(5, dtype=jnp.int32))
    assert_allclose(steps, np.geomspace(2, 1e-3, 5), rtol=1e-14)
