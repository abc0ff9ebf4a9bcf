"""The incumbent: the best feasible powers so far, against which every bound is measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.problem import Problem, sum_rate
from jaxsumrate.solvers import multistart
from jaxsumrate.solvers.multistart import best_kkt_point, kkt_solution
from jaxsumrate.solvers.solution import Solution, within_limits


class Incumbent(NamedTuple):
    """The best feasible powers so far, their sum rate, and the budgets' prices near them."""

    powers: Array
    value: Array
    prices: Array


def first(problem: Problem, start: Array | None) -> tuple[Solution, Incumbent]:
    """The answer of `solve`, or else `start` brought within the limits."""
    if start is None:
        powers, prices = best_kkt_point(problem)
    else:
        powers, prices = within_limits(problem, start), jnp.zeros(len(problem.budgets))
    solution = kkt_solution(problem, powers, prices)
    return solution, Incumbent(powers, solution.sum_rate, prices)


@jax.jit
def challenge(problem: Problem, incumbent: Incumbent, starts: Array) -> Incumbent:
    """The incumbent, or what a short climb from `[count, N]` starts finds if that is better."""
    powers = multistart.most_promising(problem, starts)
    found = Incumbent(powers, sum_rate(problem, powers), incumbent.prices)
    return jax.tree.map(
        lambda a, b: jnp.where(found.value > incumbent.value, a, b), found, incumbent
    )


@jax.jit
def polish(problem: Problem, incumbent: Incumbent, slack: float) -> tuple[Solution, Incumbent]:
    """Climbs from a point that a search has found to the KKT point above it, less `slack`."""
    powers, prices = multistart.polish(problem, incumbent.powers[None])
    climbed = kkt_solution(problem, powers, prices)
    as_found = kkt_solution(problem, incumbent.powers, prices)
    gains = climbed.sum_rate >= as_found.sum_rate - slack
    solution = jax.tree.map(lambda a, b: jnp.where(gains, a, b), climbed, as_found)
    return solution, Incumbent(solution.powers, solution.sum_rate, prices)
