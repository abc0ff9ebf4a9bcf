"""What the solvers return."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate import report, stacks
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.problem import AnyProblem, weighted_sum

# HSD and WMMSE gain digits slowly, so they count as converged at this KKT residual.
FIRST_ORDER_TOLERANCE = 1e-3
# `solve` runs them this long, which brings most of the paper's drops within 1e-6 of the optimum.
FIRST_ORDER_STEPS = 4000


class Status(enum.IntEnum):
    """How a solver ended. `solution.status_name` names the code.

    Attributes:
        CONVERGED: the solver's optimality conditions hold, to its tolerance. That alone does not
            make the answer the global optimum.
        ITERATION_LIMIT: it stopped before they did.
        NUMERICAL_FAILURE: a value was not finite, or an inner solver failed.
        INFEASIBLE: no powers meet the limits.
        NOT_FOUND: none were found that do, but there may be some.
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NUMERICAL_FAILURE = 2
    INFEASIBLE = 3
    NOT_FOUND = 4


class Solution(NamedTuple):
    """Feasible powers and what they achieve.

    Attributes:
        powers: `[N]`, in the problem's unit. On carriers it is `[C, N]`, as are the next two.
        sinr: `[N]`, linear, not in decibels.
        rates: `[N]`, `log(1 + sinr)`, in nats.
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

    def __repr__(self) -> str:
        return stacks.printed(self, report.summary)

    @property
    def drops(self) -> int:
        """How many networks this answers, which is 1 unless it is a stack."""
        return np.size(self.sum_rate)

    def drop(self, index: Any) -> "Solution":
        """The solution of one drop, as in `Problem.drop`."""
        return stacks.drop(self, np.shape(self.sum_rate), index)

    @property
    def status_name(self) -> Any:
        """The status in words, such as "converged"; an array of them for a stack."""
        return np.choose(np.asarray(self.status), [status.name.lower() for status in Status])

    @property
    def rates_bits(self) -> Array:
        """The rates in bits, which is bit/s/Hz."""
        return self.rates / math.log(2)

    @property
    def sum_rate_bits(self) -> Array:
        """The weighted sum rate in bits."""
        return self.sum_rate / math.log(2)

    @property
    def sinr_db(self) -> Array:
        """The SINRs in decibels; minus infinity for a user without power."""
        with np.errstate(divide="ignore"):
            return 10 * self.sinr.__array_namespace__().log10(self.sinr)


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

    def __repr__(self) -> str:
        return stacks.printed(self)


def make_solution(
    problem: AnyProblem | CarrierProblem, powers: Array, residual: Array, tolerance: Array | float
) -> Solution:
    """Computes every field from feasible `powers`. A residual of NaN marks a failure."""
    sinr = powers / problem.interference(powers)
    rates = jnp.log1p(sinr)
    value = weighted_sum(problem, rates)
    status = jnp.where(residual <= tolerance, Status.CONVERGED, Status.ITERATION_LIMIT)
    status = jnp.where(jnp.isfinite(value + residual), status, Status.NUMERICAL_FAILURE)
    return Solution(powers, sinr, rates, value, status.astype(jnp.int32), residual)
