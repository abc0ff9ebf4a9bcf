"""What `certify` is asked for, and what it returns."""

from typing import Any, NamedTuple

import numpy as np

from jaxsumrate import report, stacks
from jaxsumrate.solvers.solution import Solution


class Certificate(NamedTuple):
    """A solution, and a proved bound on how much better any other can be.

    Whether certified or not, `solution.sum_rate <= the global optimum <= upper_bound`. For a stack,
    each field and property is a NumPy array with the drops first.

    Attributes:
        solution: the best found.
        upper_bound: a float, in weighted nats.
        certified: whether the gap is within either tolerance.
        proof: what gave the bound, by a name from the manual's page on bounds. If the minimum rates
            cannot be met it is "spectral radius", "least levels" or "water-filling", and the bound
            is minus infinity.
        boxes: how many boxes of powers, levels or SINRs the searches examined.
        stopped_by: None if certified, else "time limit", "memory limit", "interrupt",
            "infeasible", "no feasible powers found", "rounding" if the tolerance is below what
            float64 can prove, or "no method left".
    """

    solution: Solution
    upper_bound: Any
    certified: Any
    proof: Any
    boxes: Any
    stopped_by: Any

    def __repr__(self) -> str:
        return stacks.printed(self, report.summary)

    @property
    def drops(self) -> int:
        """How many networks this answers, which is 1 unless it is a stack."""
        return self.solution.drops

    def drop(self, index: int) -> "Certificate":
        """The certificate of one drop, as in `Problem.drop`."""
        solution, *rest = stacks.drop(self, np.shape(self.upper_bound), index)
        return Certificate(solution, *(np.asarray(field).item() for field in rest))

    @property
    def gap(self) -> Any:
        """The most by which any feasible powers can beat the solution."""
        return _plain(self.upper_bound - np.asarray(self.solution.sum_rate))

    @property
    def relative_gap(self) -> Any:
        """The gap as a share of the solution's sum rate."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return _plain(np.where(self.gap == 0, 0, self.gap / np.asarray(self.solution.sum_rate)))


class Tolerance(NamedTuple):
    """The gap to prove: in nats, or as a share of the sum rate, whichever is wider."""

    absolute: float
    relative: float

    def at(self, sum_rate: Any) -> Any:
        """In nats."""
        return np.maximum(self.absolute, self.relative * sum_rate)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in `certify`, with the `certificate` as it stood."""

    certificate: Any


def _plain(value: np.ndarray) -> Any:
    return value if value.ndim else float(value)
