"""What the solvers return."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import total
from jaxsumrate.problem import AnyProblem

# HSD and WMMSE gain digits slowly, so they count as converged at this KKT residual.
FIRST_ORDER_TOLERANCE = 1e-3
# `solve` runs them this long, which brings most of the paper's drops within 1e-6 of the optimum.
FIRST_ORDER_STEPS = 4000


class Status(enum.IntEnum):
    """How a solver ended. `Status(int(solution.status))` names the code."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NUMERICAL_FAILURE = 2
    INFEASIBLE = 3


class Solution(NamedTuple):
    """Feasible powers and what they achieve.

    Attributes:
        powers: `[N]`, in the problem's unit.
        sinr: `[N]`, linear.
        rates: `[N]`, in nats.
        sum_rate: the weighted sum of the rates.
        status: a `Status`, as an integer.
        residual: the relative error in the optimality conditions that decided the status.
    """

    powers: Array
    sinr: Array
    rates: Array
    sum_rate: Array
    status: Array
    residual: Array


class Trace(NamedTuple):
    """The course of an iteration.

    Attributes:
        iterates: `[steps, N]`: rates, SINRs or powers, as the method has it. Row 0 is the start.
        sum_rates: `[steps]`, the objective at each iterate. HSD's iterates lie just outside the
            region, so theirs may exceed the optimum.
        radii: `[steps]`, the spectral radius function at each iterate.
        solution: feasible powers made from the last iterate.
    """

    iterates: Array
    sum_rates: Array
    radii: Array
    solution: Solution


def make_solution(
    problem: AnyProblem, powers: Array, residual: Array, tolerance: float
) -> Solution:
    """Computes every field from feasible `powers`. A residual of NaN marks a failure."""
    sinr = powers / problem.interference(powers)
    rates = jnp.log1p(sinr)
    value = total(problem.weights * rates)
    status = jnp.where(residual <= tolerance, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = jnp.where(jnp.isfinite(value + residual), status, Status.NUMERICAL_FAILURE)
    return Solution(powers, sinr, rates, value, status.astype(jnp.int32), residual)
