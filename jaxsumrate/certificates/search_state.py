"""What the searches share: the incumbent, the best bound, and the gap at which to stop."""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsumrate.bounds import boxes
from jaxsumrate.certificates import incumbents
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.solution import Solution

# No gap is aimed for below this many times a bound's own rounding, since boxes would never close.
LEAST_GAP = 64
# This share of the sum rate is left as slack: more than Newton's method leaves in the solution.
SLACK = 1e-10
# A bound that is below the incumbent by more than this many times its rounding is a fault.
IMPOSSIBLE = 16


class Report(NamedTuple):
    """A search's bound after a short piece of work, and the boxes that it examined in that."""

    bound: float
    boxes: int


# It yields after each piece of work, and returns the cause if it can go no further.
Search = Generator[Report, None, str]


def closing_gap(
    problem: Problem, tolerance: Tolerance, value: np.ndarray | float
) -> tuple[Any, Any]:
    """The gap at which a search closes a box, and the slack that this leaves to the tolerance.

    A search may hold powers that beat the solution by rounding alone; the slack is room for that.
    """
    provable = np.maximum(tolerance.at(value), LEAST_GAP * boxes.rounding(problem) * value)
    slack = np.minimum(provable / 2, SLACK * np.maximum(value, provable))
    return provable - slack, slack


class SearchState:
    """The best solution and the best bound for one problem. Searches read it and improve it.

    Attributes:
        objective: what the solutions are feasible for.
        problem: what the searches bound, with the caps `max_sinr`. After a reduction these are the
            `optimistic` ones, which differ from the objective's by rounding.
    """

    def __init__(
        self,
        objective: Objective,
        tolerance: Tolerance,
        solution: Solution,
        incumbent: Incumbent,
        optimistic: Objective | None = None,
    ) -> None:
        bounded = optimistic or objective
        self.objective, self.problem, self.max_sinr = objective, bounded.problem, bounded.max_sinr
        self.tolerance = tolerance
        self.certificate = Certificate(solution, np.inf, False, "", 0, "interrupt")
        self._accept(solution, incumbent)

    @property
    def is_exhausted(self) -> bool:
        """Whether the bound is as low as any search would bring it."""
        return bool(self.certificate.upper_bound <= self.threshold + self._slack)

    def record(self, report: Report, proof: str) -> Certificate:
        """Takes the bound if it is tighter, and returns the certificate as it then stands."""
        if report.bound < self._value * (1 - IMPOSSIBLE * boxes.rounding(self.problem)):
            raise ArithmeticError(
                f"the {proof} bound is below a feasible sum rate: please report this"
            )
        best = self.certificate._replace(boxes=self.certificate.boxes + report.boxes)
        if report.bound < best.upper_bound:
            best = best._replace(upper_bound=float(report.bound), proof=proof)
        if best.upper_bound - self._value <= self.tolerance.at(self._value):
            best = best._replace(certified=True, stopped_by=None)
        self.certificate = best
        return best

    def update_incumbent(self, found: Incumbent) -> None:
        """Takes a search's best powers, polished, if they clearly beat the solution."""
        if float(found.value) > self._value + self._slack / 2:
            solution, incumbent = incumbents.polish(self.objective, found.powers, self._slack / 4)
            # A search that ignores the caps may overrate its powers.
            if float(solution.sum_rate) > self._value:
                self._accept(solution, incumbent)

    def try_starts(self, starts: Array) -> None:
        """Tries `[count, N]` powers as starts for a better incumbent."""
        self.update_incumbent(incumbents.try_starts(self.objective, self.incumbent, starts))

    def _accept(self, solution: Solution, incumbent: Incumbent) -> None:
        self.certificate = self.certificate._replace(solution=solution)
        self.incumbent, self._value = incumbent, float(solution.sum_rate)
        self.closing_gap, self._slack = map(
            float, closing_gap(self.problem, self.tolerance, self._value)
        )
        self.threshold = self._value + self.closing_gap
