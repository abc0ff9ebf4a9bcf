"""The best solution and the best bound of every drop, and whether they make a proof."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsumrate.bounds import prices
from jaxsumrate.certificates import incumbents, kinds, ranges
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.incumbents import Task
from jaxsumrate.certificates.method import Standing, Step
from jaxsumrate.solvers.solution import Status
from jaxsumrate.trees import put, take

# No gap is aimed for below this many times a bound's own rounding, since boxes would never close.
LEAST_GAP = 64
# This share of the bound is left as slack: more than Newton's method leaves in the solution.
SLACK = 1e-10
# A bound that is below the incumbent by more than this many times its rounding is a fault.
IMPOSSIBLE = 16


class Ledger:
    """NumPy arrays over the drops, which are updated in place. Methods take one drop or several.

    Attributes:
        certificate: for the problems as they were given. The incumbents and the bounds are those
            of the tasks' objectives.
    """

    def __init__(
        self, tasks: Task, starts: np.ndarray | None, tolerance: Tolerance, proofs: Sequence[str]
    ) -> None:
        self.tasks, self.tolerance, drops = tasks, tolerance, len(tasks.granted)
        feasible = np.ones(drops, bool) if tasks.reduction is None else tasks.reduction.feasible
        if tasks.reduction is not None:
            ranges.require_provable(take(tasks.optimistic.problem, feasible))
        solutions, self.incumbents, self.bounds = incumbents.first(tasks, starts)
        self.rounding = prices.rounding(take(tasks.optimistic.problem, 0))
        feasible = feasible & (solutions.status != Status.INFEASIBLE)
        first, infeasible = kinds.proofs(tasks.exact)
        width = np.array([first, infeasible, *proofs]).dtype
        self.certificate = Certificate(
            solutions,
            np.full(drops, -np.inf),
            np.zeros(drops, bool),
            np.where(feasible, first, infeasible).astype(width),
            np.zeros(drops, int),
            np.where(feasible, "interrupt", "infeasible").astype(object),
        )
        self._publish(np.flatnonzero(feasible))
        # A gap means nothing without feasible powers below it.
        missing = solutions.status == Status.NOT_FOUND
        self.certificate.certified[missing] = False
        self.certificate.stopped_by[missing] = "no feasible powers found"

    def is_open(self, drops: Any) -> Any:
        """Whether more work is wanted."""
        return self.certificate.stopped_by[drops] == "interrupt"

    def standing(self, drops: Any) -> Standing:
        """What a method needs to know."""
        gap, slack = self._aim(drops)
        share = self.tolerance.relative - min(self.tolerance.relative / 2, SLACK)
        # The reserve for the rounding of rate limits does not grow with the value.
        shares = np.where(self.tasks.rounding[drops] > 0, 0, share)
        return Standing(take(self.incumbents, drops), self.bounds[drops], gap - slack, shares)

    def record(self, drops: np.ndarray, step: Step, proof: str) -> None:
        """Takes each bound that is tighter, and each set of powers that is better."""
        if step.powers is not None:
            self._offer(drops, np.reshape(step.powers, self.incumbents.powers[drops].shape))
        bounds = np.reshape(step.bound, len(drops))
        tighter = bounds < self.bounds[drops]
        self.bounds[drops[tighter]] = bounds[tighter]
        self.certificate.proof[drops[tighter]] = proof
        self.certificate.boxes[drops] += step.boxes
        self._publish(drops)

    def _aim(self, drops: Any) -> tuple[Any, Any]:
        """The gap to prove, and a slack within it for powers that are better by rounding alone."""
        value, granted = self.incumbents.value[drops], self.tasks.granted[drops]
        wanted = self.tolerance.at(value + granted) - 2 * self.tasks.rounding[drops]
        gap = np.maximum(wanted, LEAST_GAP * self.rounding * value)
        return gap, np.minimum(gap / 2, SLACK * np.maximum(self.bounds[drops], gap))

    def _offer(self, drops: np.ndarray, powers: np.ndarray) -> None:
        values = incumbents.values(take(self.tasks.exact, drops), powers)
        slacks = self._aim(drops)[1]
        for place in np.flatnonzero(values - self.incumbents.value[drops] > slacks / 2):
            drop = drops[place]
            found = incumbents.polish(take(self.tasks, drop), powers[place], slacks[place] / 4)
            if float(found[1].value) > self.incumbents.value[drop]:
                put((self.certificate.solution, self.incumbents), drop, found)

    def _publish(self, drops: np.ndarray) -> None:
        bounds, values = self.bounds[drops], self.incumbents.value[drops]
        solutions, upper_bounds, certified, proofs, _, stopped_by = self.certificate
        sum_rates, rounding = solutions.sum_rate[drops], self.tasks.rounding[drops]
        upper_bounds[drops] = bounds + self.tasks.granted[drops] + rounding
        gaps = upper_bounds[drops] - sum_rates
        false = gaps < -rounding - IMPOSSIBLE * self.rounding * values
        if false.any():
            proof = proofs[drops[false][0]]
            raise ArithmeticError(
                f"the {proof} bound is below a feasible sum rate: please report this"
            )
        certified[drops] = gaps <= self.tolerance.at(sum_rates)
        stopped_by[drops[bounds <= values + self._aim(drops)[0]]] = "rounding"
        stopped_by[drops[certified[drops]]] = None
