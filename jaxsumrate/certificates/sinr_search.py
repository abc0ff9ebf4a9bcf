"""The transport bound, and then branch and bound on the SINRs: best first, one box at a time."""

import dataclasses
import heapq
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds import boxes, interior_point, transport
from jaxsumrate.bounds.direct import interference_free_bound
from jaxsumrate.bounds.interior_point import State
from jaxsumrate.bounds.transport import Forms, by_user
from jaxsumrate.certificates.search_state import Report, Search, SearchState
from jaxsumrate.problem import Problem

# A secant is drawn for `log(s + c)`, with `low + c` this share of the interval, or of an SINR of 1.
# A smaller share ties the copies more firmly, but the secant sags further from the curve.
SHIFT = 0.05
# A box starts from its parent's iterate, with the rest of a cold start to centre it again.
WARM_SHARE = 0.9
# A warm start usually settles in about five steps. After this many it has jammed at a boundary.
WARM_STEPS = 20
# A box is split once its bound can fall by only this share of what it would need to close.
SPLIT_SHARE = 0.1
# An interval is not split while another is this many times as wide, in weighted nats.
MAX_ASPECT = 16
# The duality gap says little until this many steps have restored feasibility.
LEAST_STEPS = 3
# Iterates are kept for warm starts up to this total; further boxes start cold.
WARM_BYTES = 256 << 20
# The search stops at this many open boxes, so that its memory is bounded.
MAX_BOXES = 500_000
# A call takes this over N⁴ steps, which is about a tenth of a second.
WORK_PER_CALL = 10**8


class Box(NamedTuple):
    """The powers whose SINRs lie between `low` and `high`, each `[N]`."""

    low: np.ndarray
    high: np.ndarray


class Outcome(NamedTuple):
    """What the steps so far say about a box.

    Attributes:
        bound: on its sum rates.
        settled: whether more steps would be wasted.
        failed: whether that is because the method broke down or ran out of steps.
        disagreement: `[N]`, how much of the bound's excess each user's interval seems to cause.
        powers: `[N, N]`, those of the copies.
    """

    bound: Array
    settled: Array
    failed: Array
    disagreement: Array
    powers: Array


@dataclasses.dataclass(order=True)
class _Open:
    """A box that waits to be split. The heap puts the highest bound first."""

    negated_bound: float
    box: Box = dataclasses.field(compare=False)
    user: int = dataclasses.field(compare=False)
    iterate: State | None = dataclasses.field(compare=False)


def root(problem: Problem, shared: SearchState) -> Iterator[Report]:
    """The transport bound of the whole problem, a few steps at a time."""
    for _, outcome in _steps(problem, None, None, np.inf, shared):
        yield Report(float(outcome.bound), 0)
    if outcome.bound > shared.threshold:
        shared.try_starts(outcome.powers)
        yield Report(float(outcome.bound), 0)


def branch(problem: Problem, shared: SearchState) -> Search:
    """Splits the box with the highest bound until none is open. Returns why it ended."""
    solo = np.asarray(problem.solo_sinr()) * (1 + boxes.rounding(problem))
    if shared.max_sinr is not None:
        solo = np.minimum(solo, shared.max_sinr)
    heap: list[_Open] = []
    closed, kept = 0.0, 0
    children, inherited, parent = [Box(np.zeros_like(solo), solo)], np.inf, None
    while True:
        for box in children:
            for state, outcome in _steps(problem, box, parent, inherited, shared):  # noqa: B007
                whole = float(outcome.bound) if len(children) == 1 else inherited
                yield Report(max(closed, whole), int(outcome.settled))
            bound = min(float(outcome.bound), inherited)
            if bound <= shared.threshold:
                closed = max(closed, bound)
                continue
            shared.try_starts(outcome.powers)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
            keep = not outcome.failed and (kept + 1) * size <= WARM_BYTES
            kept += keep
            user = int(np.argmax(outcome.disagreement))
            heapq.heappush(heap, _Open(-bound, box, user, state if keep else None))

        inherited = -heap[0].negated_bound if heap else 0.0
        yield Report(max(closed, inherited), 0)
        if inherited <= shared.threshold:
            return "rounding"
        if len(heap) > MAX_BOXES:
            return "memory limit"
        highest = heapq.heappop(heap)
        children, parent = halves(highest.box, highest.user), highest.iterate
        kept -= parent is not None
        if not children:
            return "rounding"


def halves(box: Box, user: int) -> list[Box]:
    """Splits a user's interval at its middle rate, or gives nothing if it is too short."""
    low, high = box.low[user], box.high[user]
    cut = np.expm1((np.log1p(low) + np.log1p(high)) / 2)
    chosen = np.arange(len(box.low)) == user
    lower = Box(box.low, np.where(chosen, cut, box.high))
    return [lower, Box(np.where(chosen, cut, box.low), box.high)] if low < cut < high else []


def _steps(
    problem: Problem, box: Box | None, parent: State | None, inherited: float, shared: SearchState
) -> Iterator[tuple[State, Outcome]]:
    """Works on a box until it is settled: from its parent's iterate, and cold if that fails."""
    steps = max(1, WORK_PER_CALL // len(problem.noise) ** 4)
    for start in [None] if parent is None else [parent, None]:
        limit = interior_point.MAX_STEPS if start is None else WARM_STEPS
        forms, state = begin(problem, box, start)
        for taken in range(0, limit, steps):
            state, outcome = advance(
                problem, box, forms, state, min(steps, limit - taken), shared.threshold, inherited
            )
            outcome = jax.device_get(outcome)
            if outcome.failed and start is not None:
                break
            yield state, outcome
            if outcome.settled:
                return


@jax.jit
def begin(problem: Problem, box: Box | None, parent: State | None) -> tuple[Forms, State]:
    """The forms of a box, or of the whole problem, and the first iterate."""
    if box is None:
        forms = transport.linear_forms(problem)
    else:
        low, high = jnp.asarray(box.low), jnp.asarray(box.high)
        shifts = SHIFT * jnp.minimum(high - low, 1) - low
        forms = transport.forms_between(problem, low, high, shifts)
    if parent is None:
        return forms, interior_point.init(forms)
    return forms, interior_point.warm_start(forms, parent, WARM_SHARE)


@jax.jit
def advance(
    problem: Problem,
    box: Box | None,
    forms: Forms,
    state: State,
    steps: int,
    threshold: float,
    inherited: float,
) -> tuple[State, Outcome]:
    """Takes up to `steps` steps. A box needs no more once it is closed, or clearly will not be."""

    def enough(state: State) -> Array:
        if box is None:
            return state.bound <= threshold
        excess = jnp.minimum(state.bound, inherited) - threshold
        # A bound above the parent's shows that the iterate is not feasible yet.
        possible_fall = interior_point.duality_gap(state) + jnp.maximum(state.bound - inherited, 0)
        needs_split = (
            (state.steps >= LEAST_STEPS)
            & (possible_fall < SPLIT_SHARE * excess)
            & (excess < jnp.inf)
        )
        return (state.bound <= threshold) | needs_split

    state = interior_point.run(forms, state, steps, enough)
    high = problem.solo_sinr() if box is None else jnp.asarray(box.high)
    widths = problem.weights * (jnp.log1p(high) - (0 if box is None else jnp.log1p(box.low)))
    copies = state.primal.copies
    failed = ~enough(state) & interior_point.has_failed(state)
    # Where the copies mean nothing the widest interval is split, so that the search converges.
    disagreement = _disagreement(forms, state) * (MAX_ASPECT * widths > widths.max())
    is_usable = ~failed & jnp.isfinite(disagreement).all() & (disagreement.max() > 0)
    return state, Outcome(
        jnp.minimum(state.bound, interference_free_bound(problem, high)),
        enough(state) | interior_point.is_finished(forms, state),
        failed,
        jnp.where(is_usable, disagreement, widths),
        copies[:, :-1] / copies[:, -1:] * problem.p_max[None],
    )


def _disagreement(forms: Forms, state: State) -> Array:
    """How far the copies differ about each user's rate, and how far its secant is off, by Q."""
    users, copies, plan = len(forms.weights), state.primal.copies, state.dual.plan
    logs = jnp.log(copies @ forms.received.T)
    logs -= jnp.tile(jnp.log(copies @ forms.interference.T), (1, logs.shape[1] // users))
    rates = logs[:, :users]
    own = jnp.diagonal(rates)
    spread = (by_user(plan * forms.slopes[None], users) * (rates - own[None]) ** 2).sum(axis=0)
    secant_error = (
        jnp.diagonal(logs[:, -users:]) - forms.offsets[-users:] - forms.slopes[-users:] * own
    )
    return spread + plan[:, -users:].sum(axis=0) * secant_error
