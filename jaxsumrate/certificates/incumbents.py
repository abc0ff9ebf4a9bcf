"""The incumbent: the best feasible powers so far, against which every bound is measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint
from jaxsumrate.solvers import multistart
from jaxsumrate.solvers.multistart import best_kkt_point, kkt_solution
from jaxsumrate.solvers.solution import Solution
from jaxsumrate.trees import select


class Incumbent(NamedTuple):
    """The best feasible powers so far, their sum rate, and the budgets' multipliers near them."""

    powers: Array
    value: Array
    multipliers: Array


def first(objective: Objective, start: Array | None) -> tuple[Solution, Incumbent]:
    """The answer of `solve`, or else `start` brought within the limits."""
    if start is None:
        return _accepted(objective, best_kkt_point(objective))
    powers = objective.capped(objective.feasible(start))
    multipliers = jnp.zeros(len(objective.constrained(powers).budgets))
    return _accepted(objective, KktPoint(powers, multipliers))


@jax.jit
def try_starts(objective: Objective, incumbent: Incumbent, starts: Array) -> Incumbent:
    """The incumbent, or what a warm-up from `[count, N]` starts finds if that is better."""
    powers = multistart.best_of(objective, starts)
    found = Incumbent(powers, objective.value(powers), incumbent.multipliers)
    return select(found.value > incumbent.value, found, incumbent)


@jax.jit
def polish(objective: Objective, powers: Array, slack: float) -> tuple[Solution, Incumbent]:
    """The KKT point near powers that a search has found, unless it is worse by over `slack`."""
    powers = objective.capped(objective.feasible(powers))
    point = multistart.polish(objective, powers)
    gains = objective.value(point.powers) >= objective.value(powers) - slack
    return _accepted(objective, point._replace(powers=jnp.where(gains, point.powers, powers)))


def _accepted(objective: Objective, point: KktPoint) -> tuple[Solution, Incumbent]:
    solution = kkt_solution(objective, point)
    multipliers = point.multipliers[: len(objective.problem.budgets)]
    return solution, Incumbent(point.powers, solution.sum_rate, multipliers)
