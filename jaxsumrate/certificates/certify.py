"""`certify`: the best solution found, and a proved bound on the global optimum."""

import collections
import dataclasses
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaxsumrate import checks
from jaxsumrate.certificates import boxes, search
from jaxsumrate.certificates.half_spaces import convexity_bound
from jaxsumrate.certificates.search import Incumbent
from jaxsumrate.problem import Problem, require_affine, user_vector
from jaxsumrate.solvers.multistart import best_kkt_point, kkt_solution, polish
from jaxsumrate.solvers.solution import Solution, within_limits

SECONDS_PER_CALL = 0.05
# After this many calls, every fifth goes to a looser search, which lowers the gap meanwhile.
PATIENCE = 20
# A search of this many boxes is worth compiling again, for a larger stack and batch.
LONG = 1_000_000


class Certificate(NamedTuple):
    """`solution.sum_rate <= the global optimum <= upper_bound`, whether certified or not.

    Attributes:
        solution: the best found.
        upper_bound: in weighted nats.
        certified: whether the gap is within the tolerance.
        proof: what gave the bound: "interference-free", "convexity" or "branch-and-bound".
        boxes: how many the branch and bound examined.
        stopped_by: None if certified, else "time limit", "memory limit", "interrupt", or
            "rounding" if the tolerance is below what float64 can prove.
    """

    solution: Solution
    upper_bound: float
    certified: bool
    proof: str
    boxes: int
    stopped_by: str | None

    @property
    def gap(self) -> float:
        """The most by which any feasible powers can beat the solution."""
        return self.upper_bound - float(self.solution.sum_rate)


def certify(
    problem: Problem,
    tolerance: float = 1e-4,
    max_seconds: float = 60,
    *,
    start: ArrayLike | None = None,
) -> Certificate:
    """Solves the problem and bounds its global optimum. Runs on the host, in float64.

    Args:
        problem: one problem.
        tolerance: the gap to prove, in weighted nats.
        max_seconds: when to give up and return the gap so far. Compilation counts towards it,
            but neither that nor the first `solve` is cut short.
        start: powers to begin with, in place of those of `solve`.
    """
    return collections.deque(narrow(problem, tolerance, max_seconds, start=start), maxlen=1)[0]


def narrow(
    problem: Problem, tolerance: float, max_seconds: float, *, start: ArrayLike | None = None
) -> Iterator[Certificate]:
    """Yields ever tighter certificates, so that a caller who is interrupted keeps the latest."""
    _check_arguments(problem, tolerance, max_seconds)
    deadline = time.monotonic() + max_seconds
    given = None if start is None else user_vector(problem, "start", start)
    solution, incumbent, free_bound = _begin(problem, given)
    if not np.isfinite(float(solution.sum_rate)):
        raise ValueError("the problem holds NaN or overflows: build it with make_problem")
    best = Certificate(solution, np.inf, False, "", 0, "interrupt")

    def tighten(best: Certificate, bound: float, proof: str) -> Certificate:
        if bound < best.upper_bound:
            best = best._replace(upper_bound=float(bound), proof=proof)
        return best._replace(certified=True, stopped_by=None) if best.gap <= tolerance else best

    def in_time() -> bool:
        return time.monotonic() < deadline

    yield (best := tighten(best, float(free_bound), "interference-free"))
    if not best.certified:
        yield (best := tighten(best, convexity_bound(problem, solution, in_time), "convexity"))
    if best.certified:
        return

    # The search may hold powers that beat the solution by rounding alone; leave room for that.
    provable = max(tolerance, 64 * boxes.rounding(problem) * float(solution.sum_rate))
    slack = min(provable / 2, 1e-10 * best.upper_bound)
    main, scout = _Search(problem, provable - slack), None
    with tqdm(unit=" boxes", unit_scale=True, disable=None, delay=1, leave=False) as bar:
        for call in itertools.count():
            current = main
            if call > PATIENCE and call % 5 == 0 and best.gap > 4 * tolerance:
                current = scout = (
                    scout if scout and not scout.over else _Search(problem, 0.7 * best.gap)
                )
            incumbent, progress = current.advance(incumbent)
            if progress.value > float(best.solution.sum_rate) + slack / 2:
                solution, incumbent = _polish(problem, incumbent, slack / 4)
            best = best._replace(solution=solution, boxes=best.boxes + int(progress.examined))
            yield (best := tighten(best, float(progress.upper_bound), "branch-and-bound"))
            bar.set_postfix_str(f"gap {best.gap:.3g} nats", refresh=False)
            bar.update(int(progress.examined))
            if best.certified:
                return
            if main.over or not in_time():
                cause = "rounding" if main.stack.size == 0 else "memory limit"
                yield best._replace(stopped_by=cause if main.over else "time limit")
                return


@dataclasses.dataclass
class _Search:
    """One branch and bound, run in calls that are short enough to watch the clock between."""

    problem: Problem
    tolerance: float
    examined: int = 0
    over: bool = False

    def __post_init__(self) -> None:
        users = len(self.problem.p_max)
        self.stack = search.init(self.problem)
        self.rounds = max(1, 10_000 // users**2)

    def advance(self, incumbent: Incumbent) -> tuple[Incumbent, search.Progress]:
        began = time.monotonic()
        self.stack, incumbent, progress = search.advance(
            self.problem, self.stack, incumbent, self.tolerance, self.rounds
        )
        progress = jax.device_get(progress)
        if time.monotonic() - began < SECONDS_PER_CALL / 2:
            self.rounds *= 2
        self.examined += int(progress.examined)
        larger = search.enlarged(self.stack) if progress.full or self.examined > LONG else None
        self.stack = larger or self.stack
        self.over = bool(progress.finished or (progress.full and not larger))
        return incumbent, progress


def _check_arguments(problem: Problem, tolerance: float, max_seconds: float) -> None:
    if checks.is_traced(problem):
        raise ValueError("certify runs on the host: call it outside jit and vmap")
    require_affine(problem, "certify")
    checks.require_float64("certify", problem.weights)
    if not 0 < tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance:g}: it must be positive and finite")
    if not max_seconds >= 0:
        raise ValueError(f"max_seconds is {max_seconds}: it must not be negative")


@jax.jit
def _begin(problem: Problem, start: Array | None) -> tuple[Solution, Incumbent, Array]:
    """The first solution, and the sum rate if nobody interfered."""
    if start is None:
        powers, prices = best_kkt_point(problem)
    else:
        powers, prices = within_limits(problem, start), jnp.zeros(len(problem.budgets))
    solution = kkt_solution(problem, powers, prices)
    free_bound = problem.weights @ jnp.log1p(problem.solo_sinr()) * (1 + boxes.rounding(problem))
    return solution, Incumbent(powers, solution.sum_rate, prices), free_bound


@jax.jit
def _polish(problem: Problem, incumbent: Incumbent, slack: float) -> tuple[Solution, Incumbent]:
    """Climbs from a point that the search has found to the KKT point above it."""
    powers, prices = polish(problem, incumbent.powers[None])
    climbed = kkt_solution(problem, powers, prices)
    as_found = kkt_solution(problem, incumbent.powers, prices)
    gains = climbed.sum_rate >= as_found.sum_rate - slack
    solution = jax.tree.map(lambda a, b: jnp.where(gains, a, b), climbed, as_found)
    return solution, Incumbent(solution.powers, solution.sum_rate, prices)
