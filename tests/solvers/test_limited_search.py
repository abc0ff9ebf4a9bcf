"""Rate limits must not spoil the search, nor its last steps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_feasible

import jaxsumrate as jsr


@pytest.mark.parametrize("seed", [42, 43, 44])
def test_limits_that_the_plain_answer_meets_cost_nothing_at_fifty_users(seed):
    problem = jsr.networks.gaussian_channel(jax.random.key(seed), 50, noise=0.01)
    plain = jsr.solve(problem)
    minima = [{"min_rates": share * plain.rates} for share in (0, 0.5, 0.99)]
    for limit in [*minima, {"max_rates": 1.01 * plain.rates + 0.01}]:
        solution = jsr.solve(problem, **limit)
        assert solution.status == jsr.Status.CONVERGED
        assert solution.sum_rate >= plain.sum_rate * (1 - 1e-9)


def test_a_cap_does_not_lead_to_a_poor_local_optimum():
    problem, cap = jsr.networks.gaussian_channel(jax.random.key(13), 6, noise=0.1), 10**0.5
    witness = np.array([0.9996, 0, 0, 0, 0.01735, 0.3114])
    assert jsr.sinr(problem, witness).max() <= cap
    assert jsr.solve(problem, max_rates=np.log1p(cap)).sum_rate >= jsr.sum_rate(problem, witness)


def test_capped_d2d_links_converge():
    config = jsr.networks.D2DConfig(users=6, side_m=500 * (6 / 50) ** 0.5)
    for seed in range(40):
        problem = jsr.networks.d2d(jax.random.key(seed), config)
        solution = jsr.solve(problem, max_rates=np.log1p(100))
        assert solution.status == jsr.Status.CONVERGED
        assert_feasible(problem, solution.powers)
        assert solution.sinr.max() <= 100 * (1 + 1e-12)


def test_the_derivative_at_a_cap_of_zero_is_that_from_the_right():
    problem = jsr.from_gains([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]], 0.01, p_max=1)

    def outputs(caps):
        solution = jsr.solve(problem, max_rates=caps)
        return jax.numpy.r_[solution.sum_rate, solution.rates, solution.powers]

    along, step = jax.jit(lambda caps, move: jax.jvp(outputs, [caps], [move])), 1e-6
    # The first user wants the room, and the last does not.
    for move in np.eye(3)[[0, 2]]:
        caps = np.where(move, 0, np.inf)
        (here, slope), (ahead, _) = along(caps, move), along(caps + step * move, move)
        assert_allclose(slope, (ahead - here) / step, rtol=1e-3, atol=1e-3)
        assert (slope[0] > 0.9) == move[0]
