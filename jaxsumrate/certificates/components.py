"""A network that falls into independent parts is proved part by part, as stacks of small drops."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads each of its parts on first use

from jaxsumrate.bounds.groups import total_bound
from jaxsumrate.certificates import driver, prospects, search
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.method import Method, Standing, Step, to_the_end
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem, tightened
from jaxsumrate.solvers.rate_limits import RateLimits
from jaxsumrate.trees import take

# Parts within this factor of one another's size are padded into one stack.
SIZE_FACTOR = 4
# In the first pass each part gets this long, and all together this share of the gap.
TRIAL_SECONDS, EASY_SHARE = 0.05, 0.25
# In each further pass, those still open start again with this many times as long, and with this
# share of the gap that the others have left.
LONGER, HARD_SHARE = 8, 0.9


class _Stack(NamedTuple):
    """Parts of about one size, with the parts first. The user N pads the `members`."""

    members: np.ndarray
    problems: Problem
    limits: RateLimits
    bounds: np.ndarray
    values: np.ndarray
    boxes: np.ndarray
    is_open: np.ndarray


@dataclasses.dataclass
class _State:
    """The stacks, and the best powers of all users.

    Attributes:
        runs: how many have begun. A pass has one for each stack, on its open parts.
        run: the one under way, and `parts` those that it works on.
        gap: what each part is to prove in this pass, and `seconds` how long it has.
    """

    stacks: list[_Stack]
    powers: np.ndarray
    runs: int = 0
    run: Iterator[Certificate] = dataclasses.field(default_factory=lambda: iter(()))
    parts: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    gap: float = 0
    seconds: float = 0


def parts_of(problem: Problem) -> list[np.ndarray]:
    """The users of positive weight, in sets that share no interference and no budget."""
    coupling, _, _, budgets, weights = map(np.asarray, problem)
    users = np.flatnonzero(weights > 0)
    linked = coupling[np.ix_(users, users)] > 0
    # In most networks someone hears everyone, and that is seen far sooner.
    if (linked | np.eye(len(users), dtype=bool)).all(axis=1).any():
        return [users]
    shares = scipy.sparse.csr_array(budgets[:, users] > 0, dtype=float)
    count, labels = scipy.sparse.csgraph.connected_components(
        scipy.sparse.csr_array(linked) + shares.T @ shares, directed=False
    )
    return [users[labels == part] for part in range(count)]


def _applies(objective: Objective) -> bool:
    # A smaller network is searched whole in the time that it would take to part it.
    is_large = prospects.users(objective) > search.MAX_POOLED_USERS
    return is_large and len(parts_of(objective.problem)) > 1


def _init(objective: Objective) -> _State:
    by_size: dict[int, list[np.ndarray]] = {}
    for part in sorted(parts_of(objective.problem), key=len, reverse=True):
        size = next((x for x in by_size if x < SIZE_FACTOR * len(part)), len(part))
        by_size.setdefault(size, []).append(part)
    stacks = [_stacked(objective, parts) for parts in by_size.values()]
    return _State(stacks, np.zeros(len(objective.problem.noise) + 1))


def _stacked(objective: Objective, parts: list[np.ndarray]) -> _Stack:
    coupling, noise, p_max, budgets, weights = map(np.asarray, objective.problem)

    def padded(rows: list[np.ndarray], filler: int) -> np.ndarray:
        most = max(map(len, rows))
        return np.array([np.r_[row, [filler] * (most - len(row))] for row in rows], int)

    # One more user, who is off, and one more budget, which is empty, fill the smaller parts.
    members = padded(parts, len(noise))
    rows = padded([np.flatnonzero(budgets[:, part].any(axis=1)) for part in parts], len(budgets))
    problems = Problem(
        np.pad(coupling, (0, 1))[members[..., None], members[:, None]],
        np.r_[noise, 1][members],
        np.r_[p_max, 0][members],
        np.pad(budgets, (0, 1))[rows[..., None], members[:, None]],
        np.r_[weights, 0][members],
    )
    caps = objective.max_sinr
    limits = RateLimits(None, None if caps is None else np.r_[np.log1p(caps), 1][members])
    progress = (np.full(len(parts), first) for first in (np.inf, 0.0, 0, True))
    return _Stack(members, tightened(problems), limits, *progress)


def _step(
    methods: Sequence[Method], objective: Objective, standing: Standing, state: _State
) -> Step:
    stacks = state.stacks
    while (certificate := next(state.run, None)) is None:
        if state.runs % len(stacks) == 0 and not _begin_pass(standing, state):
            return Step(None, np.inf)
        stack, state.runs = stacks[state.runs % len(stacks)], state.runs + 1
        if len(parts := np.flatnonzero(stack.is_open)):
            problems, limits = take((stack.problems, stack.limits), parts)
            tolerance, seconds = Tolerance(state.gap, 0), state.seconds
            run = driver.run(problems, limits, None, tolerance, seconds, methods, lambda _: None)
            state.run, state.parts, stack.boxes[:] = run, parts, 0

    stack, parts = stacks[(state.runs - 1) % len(stacks)], state.parts
    better = certificate.solution.sum_rate >= stack.values[parts]
    state.powers[stack.members[parts[better]]] = certificate.solution.powers[better]
    stack.values[parts] = np.maximum(stack.values[parts], certificate.solution.sum_rate)
    stack.bounds[parts] = np.minimum(stack.bounds[parts], certificate.upper_bound)
    boxes = (certificate.boxes - stack.boxes[parts]).sum()
    stack.boxes[parts] = certificate.boxes
    stack.is_open[parts] = certificate.stopped_by == "time limit"
    # Parts are groups that share nothing, and between them they hold everyone of any weight.
    everyone = np.arange(len(objective.problem.noise))
    bound = total_bound(objective, everyone, np.concatenate([x.bounds for x in stacks]))
    return Step(state, bound, state.powers[:-1], boxes)


def _begin_pass(standing: Standing, state: _State) -> bool:
    """Shares out the gap and the time, or says that another pass would get no further."""
    count = sum(int(stack.is_open.sum()) for stack in state.stacks)
    used = sum((x.bounds - x.values)[~x.is_open].sum() for x in state.stacks)
    fair = standing.seconds / max(count, 1)
    if not state.runs:
        state.gap, state.seconds = EASY_SHARE * standing.gap / count, min(TRIAL_SECONDS, fair)
        return True
    if not count or fair <= state.seconds:
        return False
    state.gap = max(HARD_SHARE * (standing.gap - used) / count, state.gap)
    # A pass that would leave too little for the next takes all the time itself.
    longer = LONGER * max(state.seconds, TRIAL_SECONDS)
    state.seconds = longer if LONGER * longer < 2 * fair else fair
    return True


def method(others: Sequence[Method]) -> Method:
    """The row that proves each part with the `others`."""
    return Method("components", functools.partial(_step, others), _applies, _init, to_the_end)
