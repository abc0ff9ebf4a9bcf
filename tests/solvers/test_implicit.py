import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import case_problem, random_problem

import jaxsumrate as jsr
from jaxsumrate.optimality import marginals


def optimum(problem):
    solution = jsr.solve(problem)
    return jnp.append(solution.powers / jax.lax.stop_gradient(problem.p_max), solution.sum_rate)


forward = jax.jit(lambda problem, direction: jax.jvp(optimum, (problem,), (direction,))[1])
reverse = jax.jit(jax.jacrev(optimum))


@pytest.mark.parametrize(("users", "budgets"), [(3, 0), (4, 3)])
def test_both_modes_match_finite_differences(users, budgets):
    rng, step, off = np.random.default_rng(users), 1e-5, 0
    for _ in range(30):
        problem = random_problem(rng, users, budgets)
        direction = jsr.Problem(*(np.asarray(x) * rng.normal(size=x.shape) for x in problem))
        ahead, behind = (
            jsr.solve(jax.tree.map(lambda x, d, h=h: x + h * d, problem, direction))
            for h in (step, -step)
        )
        moved = (ahead.powers - behind.powers) / problem.p_max
        expected = np.append(moved, ahead.sum_rate - behind.sum_rate) / (2 * step)
        assert_allclose(forward(problem, direction), expected, rtol=1e-4, atol=1e-5)

        jacobian = reverse(problem)
        pulled = sum(np.tensordot(j, d, d.ndim) for j, d in zip(jacobian, direction, strict=True))
        assert_allclose(pulled, expected, rtol=1e-4, atol=1e-5)
        assert_allclose(jacobian.weights[-1], jsr.solve(problem).rates, atol=1e-9)
        off += int((ahead.powers == 0).sum())
    assert off


@pytest.mark.parametrize(("users", "budgets"), [(3, 0), (4, 3)])
def test_finite_over_twelve_decades(users, budgets):
    rng = np.random.default_rng(0)
    for _ in range(200):
        problem = random_problem(rng, users, budgets, decades=12)
        jacobian = reverse(problem)
        assert all(np.isfinite(field).all() for field in jacobian)
        assert_allclose(jacobian.weights[-1], jsr.solve(problem).rates, atol=1e-7)


@pytest.mark.quick
def test_water_filling_has_its_closed_form_derivatives():
    def value(total):
        problem = jsr.make_problem(np.zeros((3, 3)), [0.1, 0.5, 5], total_power=total)
        return jsr.solve(problem).sum_rate

    both = jax.jit(jax.value_and_grad(jax.grad(value)))
    assert_allclose(both(2.0), [2 / 2.6, -2 / 2.6**2], rtol=1e-8)
    # One user takes the whole budget, and so sits on the limit that the budget implies too.
    assert_allclose(both(0.2), [1 / 0.3, -1 / 0.3**2], rtol=1e-8)


def test_first_order_methods_refuse():
    with pytest.raises(ValueError, match="derivatives only"):
        jax.grad(lambda p: jsr.solve(p, method="wmmse").sum_rate)(case_problem("three_users_0"))


def test_float32_gives_exact_zeros_and_the_rates_as_the_weights_gradient():
    rng = np.random.default_rng(0)
    gains = (10 ** rng.uniform(-4, 0, (2000, 4, 4))).astype(np.float32)
    problems = jsr.from_gains(gains, 1e-4, p_max=1, total_power=2)

    def value(problem):
        solution = jsr.solve(problem)
        return solution.sum_rate, (solution, marginals(problem, solution.powers))

    gradient, (solution, (gain, harm)) = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(problems)
    assert_allclose(gradient.weights, solution.rates, rtol=1e-5)
    assert (gain < 0.9 * harm).any() and not solution.powers[gain < 0.9 * harm].any()
