"""`certify_efficiency`: the most efficient powers found, and a proved bound on the efficiency."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate import report, stacks
from jaxsumrate.certificates.certificate import Certificate, Interrupted
from jaxsumrate.certificates.certify import Request, proved
from jaxsumrate.certificates.progress import Callback
from jaxsumrate.problem import Problem, refuse_general, require_problem
from jaxsumrate.solvers.solution import Solution


class EfficiencyCertificate(NamedTuple):
    """A solution, and a proved bound on the energy efficiency of any other.

    Whether certified or not, `efficiency <= the global optimum <= upper_bound`.

    Attributes:
        solution: the best found. Its `sum_rate` is still `Σ w r`.
        efficiency: that of the solution, in weighted nats for each unit of power.
        upper_bound: in the same unit.
        certified: whether the bound is within the tolerance of the efficiency.
        proof: what gave the bound.
        boxes: how many the searches examined.
        stopped_by: None if certified, else the cause, as in a `Certificate`.
    """

    solution: Solution
    efficiency: Any
    upper_bound: Any
    certified: Any
    proof: Any
    boxes: Any
    stopped_by: Any

    def __repr__(self) -> str:
        return stacks.printed(self, report.summary)


def certify_efficiency(
    problem: Problem,
    static_power: ArrayLike,
    inefficiency: ArrayLike = 1,
    *,
    relative_tolerance: float = 1e-3,
    max_seconds: float = 60,
    min_rates: ArrayLike | None = None,
    progress: Callback | bool | None = None,
) -> EfficiencyCertificate:
    """Runs `max_efficiency` and bounds its global optimum, on the host and in float64.

    The problem may be a stack, with a `static_power` for each drop. The keywords, and what Ctrl-C
    does, are those of `certify`.

    Example:
        For two links that do not disturb each other, `log(1 + p) / (1 + p)` peaks at 1 / e.

        >>> problem = jsr.from_gains(np.eye(2), noise=1, p_max=10)
        >>> certificate = jsr.certify_efficiency(problem, static_power=2)
        >>> print(f"{certificate.efficiency:.3f}", certificate.certified)
        0.368 True
    """
    require_problem(problem, "certify_efficiency")
    refuse_general(problem, "certify_efficiency")
    if not np.all(np.greater(relative_tolerance, 0)):
        raise ValueError(f"relative_tolerance is {relative_tolerance}: it must be positive")

    def restated(found: Certificate) -> EfficiencyCertificate:
        """The driver has the efficiency in the place of the sum rate."""
        solution, *rest = found
        sum_rate = (solution.rates * np.asarray(problem.weights)).sum(axis=-1)
        efficiency = np.asarray(solution.sum_rate)[()]
        return EfficiencyCertificate(solution._replace(sum_rate=sum_rate), efficiency, *rest)

    costs = static_power, inefficiency
    request = Request(0, relative_tolerance, max_seconds, min_rates=min_rates, costs=costs)
    try:
        return restated(proved(problem, request, progress))
    except Interrupted as interrupted:
        interrupted.certificate = restated(interrupted.certificate)
        raise
