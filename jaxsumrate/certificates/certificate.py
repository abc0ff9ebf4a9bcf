"""What `certify` is asked for, and what it returns."""

import pickle
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import report, stacks
from jaxsumrate.solvers.solution import Solution


class Terms(NamedTuple):
    """What `certify` was asked about: the problem, its checked rate limits, and its levels."""

    problem: Any
    limits: Any
    levels: Any


class _Fields(NamedTuple):
    solution: Solution
    upper_bound: Any
    certified: Any
    proof: Any
    boxes: Any
    stopped_by: Any


class Certificate(_Fields):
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

    # What the bound holds for, so that `score` can refuse another question. It is no field, since
    # programs unpack those; a copy by `_replace` or a tree map is without it.
    _terms: Terms | None = None

    def __getstate__(self) -> dict[str, Any] | None:
        try:
            pickle.dumps(self._terms and jax.tree.map(np.ndim, self._terms.problem))
        except (AttributeError, TypeError, pickle.PicklingError):
            return None  # a general problem's own functions need not pickle
        return vars(self)

    def __repr__(self) -> str:
        return stacks.printed(self, report.summary)

    @property
    def drops(self) -> int:
        """How many networks this answers, which is 1 unless it is a stack."""
        return self.solution.drops

    def drop(self, index: int) -> "Certificate":
        """The certificate of one drop, as in `Problem.drop`."""
        axes = np.shape(self.upper_bound)
        solution, *rest = stacks.drop(self, axes, index)
        one = Certificate(solution, *(np.asarray(field).item() for field in rest))
        if self._terms:
            problem, limits = stacks.drop(self._terms[:2], axes, index)
            one._terms = Terms(problem, limits, self._terms.levels)
        return one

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
