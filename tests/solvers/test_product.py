"""`max_product`, against the geometric program in log powers."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_feasible, d2d_drop, random_problem, stack

import jaxsumrate as jsr


def log_product(problem, powers):
    coupling, noise, _, _, weights = map(np.asarray, problem)
    on = weights > 0
    return weights[on] @ np.log((powers / (coupling @ powers + noise))[on])


def geometric_program(problem):
    on, p_max = np.asarray(problem.weights) > 0, np.asarray(problem.p_max)
    limits = {"type": "ineq", "fun": lambda x: 1 - np.asarray(problem.budgets) @ (on * np.exp(x))}
    found = scipy.optimize.minimize(
        lambda x: -log_product(problem, on * np.exp(x)),
        np.log(p_max) - 3,
        method="SLSQP",
        bounds=[(None, top) for top in np.log(p_max)],
        constraints=limits,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return -found.fun


@pytest.mark.quick
def test_it_reaches_the_optimum_with_weights_and_budgets():
    rng = np.random.default_rng(0)
    problems = [random_problem(rng, 5, 2, decades=6) for _ in range(40)]
    found = jax.jit(jax.vmap(jsr.max_product))(stack(problems))
    assert_array_equal(found.status_name, "converged")
    for problem, powers in zip(problems, np.asarray(found.powers), strict=True):
        assert_feasible(problem, powers)
        assert log_product(problem, powers) == pytest.approx(geometric_program(problem), abs=1e-6)


def test_its_derivative_under_strong_interference_and_a_minimum_agrees_with_differences():
    problem = d2d_drop(12, total_power=2 * float(d2d_drop(12).p_max[0]))

    @jax.jit
    def rates(weight):
        weighted = problem._replace(weights=problem.weights.at[0].set(weight))
        return jax.jvp(
            lambda x: jsr.max_product(x, min_rates=0.05).rates,
            (weighted,),
            (jax.tree.map(jax.numpy.zeros_like, weighted)._replace(weights=np.eye(12)[0]),),
        )

    (_, slopes), (above, _), (below, _) = rates(1.0), rates(1.0001), rates(0.9999)
    assert slopes[0] > 0.01 and below.min() >= 0.05 - 1e-12
    assert_allclose(slopes, (above - below) / 2e-4, atol=1e-5)
