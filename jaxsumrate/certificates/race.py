"""What the searches share: the standing result, and the time that is left."""

import time
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsumrate.certificates import boxes, incumbents
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.objective import Objective
from jaxsumrate.solvers.solution import Solution

# The search that holds the best bound gets this many times the time of the other.
LEADERS_SHARE = 7
# Each search runs this long before the bounds decide between them.
TRIAL_SECONDS = 0.25


class Report(NamedTuple):
    """A search's bound after a short piece of work, and the boxes that it examined in that."""

    bound: float
    boxes: int


# It yields after each piece of work, and returns the cause if it can go no further.
Search = Generator[Report, None, str]


def aim(problem: Problem, tolerance: Tolerance, value: np.ndarray | float) -> tuple[Any, Any]:
    """The gap at which a search closes a box, and the slack that this leaves to the tolerance.

    A search may hold powers that beat the solution by rounding alone; the slack is room for that.
    """
    provable = np.maximum(tolerance.at(value), 64 * boxes.rounding(problem) * value)
    slack = np.minimum(provable / 2, 1e-10 * np.maximum(value, provable))
    return provable - slack, slack


class Standing:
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
        if report.bound < self._value * (1 - 16 * boxes.rounding(self.problem)):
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

    def offer(self, found: Incumbent) -> None:
        """Takes a search's best powers, polished, if they clearly beat the solution."""
        if float(found.value) > self._value + self._slack / 2:
            solution, incumbent = incumbents.polish(self.objective, found.powers, self._slack / 4)
            # A search that ignores the caps may overrate its powers.
            if float(solution.sum_rate) > self._value:
                self._accept(solution, incumbent)

    def challenge(self, starts: Array) -> None:
        """Tries `[count, N]` powers as starts for a better incumbent."""
        self.offer(incumbents.challenge(self.objective, self.incumbent, starts))

    def _accept(self, solution: Solution, incumbent: Incumbent) -> None:
        self.certificate = self.certificate._replace(solution=solution)
        self.incumbent, self._value = incumbent, float(solution.sum_rate)
        self.closing_gap, self._slack = map(float, aim(self.problem, self.tolerance, self._value))
        self.threshold = self._value + self.closing_gap


def race(
    searches: dict[str, Search], standing: Standing, seconds: float = np.inf
) -> Generator[Certificate, None, str]:
    """Shares some time between searches, named by their proofs, while any can go on.

    Returns:
        Why they ended.
    """
    searches, spent, cause = dict(searches), dict.fromkeys(searches, 0.0), "time limit"
    compiled = set()

    def used(proof: str) -> float:
        share = LEADERS_SHARE if proof == standing.certificate.proof else 1
        return max(spent[proof] - TRIAL_SECONDS, 0) / share

    while searches and sum(spent.values()) < seconds:
        proof, began = min(searches, key=used), time.monotonic()
        try:
            report = next(searches[proof])
        except StopIteration as end:
            cause = end.value or cause
            # A search that has closed every box leaves nothing for another to prove.
            if cause == "rounding" and standing.is_exhausted:
                break
            del searches[proof]
            continue
        # The first piece of work is mostly compilation, which says nothing about the search.
        spent[proof] += time.monotonic() - began if proof in compiled else 0
        compiled.add(proof)
        yield standing.record(report, proof)
    return cause
