"""Certificates for a stack of drops: in compiled batches first, then one by one for the rest."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxsumrate.certificates import incumbents, pool, schedule, single
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.certificates.search_state import Report, SearchState, closing_gap
from jaxsumrate.linalg import map_batch
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.rate_limits import RateLimits
from jaxsumrate.solvers.solution import Solution
from jaxsumrate.trees import take

# A batch holds about this many couplings, so that a call stays short enough for Ctrl-C.
BATCH_VALUES = 1 << 14
# Beyond this many users, a drop's boxes fill batches by themselves.
MAX_POOLED_USERS = 10


def tighten(
    problems: Problem, starts: np.ndarray | None, tolerance: Tolerance, max_seconds: float
) -> Iterator[Certificate]:
    """Yields the certificate of `[drops, ...]` problems after each piece of work.

    It is the same certificate each time, whose arrays are updated in place.
    """
    drops, users = problems.weights.shape
    batches = _batches(drops, users)
    solved = jax.device_get([_solve(*take((problems, starts), batch)) for batch in batches])
    solutions, best, bounds = jax.tree.map(lambda *parts: np.concatenate(parts)[:drops], *solved)
    proofs, causes = np.full(drops, "interference-free"), np.full(drops, "interrupt", object)
    stack = Certificate(
        solutions, bounds, np.zeros(drops, bool), proofs, np.zeros(drops, int), causes
    )
    yield _mark_certified(stack, tolerance, np.arange(drops))

    with tqdm(total=drops, unit=" drops", disable=None, delay=1, leave=False) as bar:
        for batch in batches:
            if users <= MAX_POOLED_USERS and not stack.certified[batch].all():
                _search_together(problems, best, stack, tolerance, batch)
                yield _mark_certified(stack, tolerance, batch)
            members = np.unique(batch)
            bar.update(stack.certified[members].sum())
            for drop in members[~stack.certified[members]]:
                problem, incumbent, before = take((problems, best, stack), drop)
                shared = SearchState(
                    Objective(jax.device_put(problem)), tolerance, before.solution, incumbent
                )
                shared.record(Report(before.upper_bound, before.boxes), before.proof)
                for certificate in schedule.tighten(shared, time.monotonic(), max_seconds):
                    _store(stack, drop, certificate)
                    yield stack
                bar.update()


def tighten_each(
    problems: Problem,
    limits: RateLimits,
    starts: np.ndarray | None,
    tolerance: Tolerance,
    max_seconds: float,
) -> Iterator[Certificate]:
    """As `tighten`, under rate limits: every drop is solved, and then proved one after another."""
    drops = (take((problems, limits, starts), drop) for drop in range(len(problems.weights)))
    runs = [single.tighten(one, own, start, tolerance, max_seconds) for one, own, start in drops]
    solutions, bounds, certified, proofs, boxes, causes = zip(*map(next, runs), strict=True)
    stack = Certificate(
        jax.tree.map(lambda *fields: np.array(fields), *solutions),
        *(np.array(bounds), np.array(certified), np.array(proofs, "U17"), np.array(boxes)),
        np.array(causes, object),
    )
    yield stack
    for drop, run in enumerate(tqdm(runs, unit=" drops", disable=None, delay=1, leave=False)):
        for certificate in run:
            _store(stack, drop, certificate)
            yield stack


def _batches(drops: int, users: int) -> list[np.ndarray]:
    """The drops of each batch. Sizes are powers of two, so that few shapes are compiled."""
    size = min(max(BATCH_VALUES // users**2, 1), 2 * drops - 1)
    size = 1 << size.bit_length() - 1
    return [np.minimum(first + np.arange(size), drops - 1) for first in range(0, drops, size)]


def _search_together(
    problems: Problem, best: Incumbent, stack: Certificate, tolerance: Tolerance, batch: np.ndarray
) -> None:
    part, before = take((problems, best), batch)
    gaps, slacks = closing_gap(take(part, 0), tolerance, before.value)
    # Repeats that only fill the batch, and drops that are certified, close at once.
    wanted = ~stack.certified[batch] & (np.diff(batch, prepend=-1) > 0)
    given = np.where(wanted, stack.upper_bound[batch], 0)
    share = float(closing_gap(take(part, 0), tolerance._replace(absolute=0), 1.0)[0])
    found, bounds, examined = jax.device_get(pool.run(part, before, given, gaps, share))

    for place in np.flatnonzero(wanted & (found.value > before.value + slacks / 2)):
        polished = incumbents.polish(
            Objective(take(part, place)), found.powers[place], float(slacks[place] / 4)
        )
        _store((stack.solution, best), batch[place], polished)
    stack.boxes[batch[wanted]] = examined[wanted]
    tighter = wanted & (bounds < given)
    stack.upper_bound[batch[tighter]] = bounds[tighter]
    stack.proof[batch[tighter]] = "branch-and-bound"


def _mark_certified(stack: Certificate, tolerance: Tolerance, drops: np.ndarray) -> Certificate:
    values = stack.solution.sum_rate[drops]
    closed = drops[stack.upper_bound[drops] - values <= tolerance.at(values)]
    stack.certified[closed], stack.stopped_by[closed] = True, None
    return stack


@jax.jit
def _solve(problems: Problem, starts: Array | None) -> tuple[Solution, Incumbent, Array]:
    def one(given: tuple[Problem, Array | None]) -> tuple[Solution, Incumbent, Array]:
        objective = Objective(given[0])
        return single.first_result(objective, objective, given[1])

    return map_batch(one, (problems, starts), size=problems.weights.shape[1])


def _store(tree: Any, index: int, values: Any) -> None:
    jax.tree.map(lambda field, value: field.__setitem__(index, value), tree, values)
