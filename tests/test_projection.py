import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr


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


def test_schedules_keep_float64_for_the_int32_counts_of_optax():
    assert_allclose(jsr.schedules.power_law(0.4)(jnp.int32(6)), 0.4 * 7**-0.999, rtol=1e-15)
    steps = jsr.schedules.geometric(2.0, 1e-3, 5)(jnp.arange(5, dtype=jnp.int32))
    assert_allclose(steps, np.geomspace(2, 1e-3, 5), rtol=1e-14)
