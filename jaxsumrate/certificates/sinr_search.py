"""The transport bound, and then branch and bound on the SINRs: best first, one box at a time."""

import dataclasses
import heapq
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds import interior_point, prices, transport
from jaxsumrate.bounds.direct import interference_free_bound
from jaxsumrate.bounds.interior_point import State
from jaxsumrate.bounds.log_sinr import SinrBox
from jaxsumrate.bounds.transport import Forms, by_user
from jaxsumrate.certificates import incumbents, prospects
from jaxsumrate.certificates.compiling import jit_once, jit_search
from jaxsumrate.certificates.method import Method, Standing, Step
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem

# The bound's memory grows like N³, and at this size the search needs nearly 2 GB.
MAX_USERS = 320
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
    box: SinrBox = dataclasses.field(compare=False)
    user: int = dataclasses.field(compare=False)
    iterate: State | None = dataclasses.field(compare=False)


class _Bounding(NamedTuple):
    """The work on one box, or on the whole problem if there is none, and whether it began warm."""

    box: SinrBox | None
    forms: Forms
    iterate: State
    is_warm: bool


@dataclasses.dataclass
class _Search:
    """The open boxes.

    Attributes:
        halves: of the box that was split last, whose bounds are not settled yet.
        parent: that box.
        bounding: the work on the first of the halves.
        heap: the other open boxes.
        closed: a bound on everything that has been discarded.
        kept: how many iterates the heap holds.
    """

    halves: list[SinrBox]
    parent: _Open | None = None
    bounding: _Bounding | None = None
    heap: list[_Open] = dataclasses.field(default_factory=list)
    closed: float = 0.0
    kept: int = 0


def _applies(objective: Objective) -> bool:
    return len(objective.problem.noise) <= MAX_USERS


def _root_applies(objective: Objective) -> bool:
    # Caps are a box of SINRs, so with them the first box of the search is the transport bound.
    return _applies(objective) and objective.max_sinr is None


def _root_step(objective: Objective, standing: Standing, work: _Bounding) -> Step:
    work, outcome = _continued(objective.problem, work, standing.threshold, np.inf)
    if not outcome.settled:
        return Step(work, outcome.bound)
    is_open = outcome.bound > standing.threshold
    return Step(
        None, outcome.bound, incumbents.best_of(objective, outcome.powers) if is_open else None
    )


def _init(objective: Objective) -> _Search:
    solo = np.asarray(objective.problem.solo_sinr()) * (1 + prices.rounding(objective.problem))
    solo = solo if objective.max_sinr is None else np.minimum(solo, objective.max_sinr)
    return _Search([SinrBox(np.zeros_like(solo), solo)])


def _step(objective: Objective, standing: Standing, search: _Search) -> Step:
    """Works on a half of the box with the highest bound, and splits the next once both are done."""
    if not search.halves:
        search.parent = heapq.heappop(search.heap)
        search.kept -= search.parent.iterate is not None
        search.halves = halves(search.parent.box, search.parent.user)
        if not search.halves:
            return Step(None, np.inf, stopped_by="rounding")
    problem, parent, box = objective.problem, search.parent, search.halves[0]
    inherited = -parent.negated_bound if parent else np.inf
    work = search.bounding or _begun(problem, box, parent.iterate if parent else None)
    search.bounding, outcome = _continued(problem, work, standing.threshold, inherited)
    bound, powers = min(float(outcome.bound), inherited), None
    if not outcome.settled:
        return Step(search, max(search.closed, inherited if parent else bound))

    iterate, search.bounding, search.halves = search.bounding.iterate, None, search.halves[1:]
    if bound <= standing.threshold:
        search.closed = max(search.closed, bound)
    else:
        powers = incumbents.best_of(objective, outcome.powers)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(iterate))
        keep = not outcome.failed and (search.kept + 1) * size <= WARM_BYTES
        search.kept += keep
        user = int(np.argmax(outcome.disagreement))
        heapq.heappush(search.heap, _Open(-bound, box, user, iterate if keep else None))

    highest = inherited if search.halves else -search.heap[0].negated_bound if search.heap else 0
    is_full = len(search.heap) > MAX_BOXES
    goes_on = highest > standing.threshold and not is_full
    cause = "memory limit" if is_full else None
    return Step(search if goes_on else None, max(search.closed, highest), powers, 1, cause)


def halves(box: SinrBox, user: int) -> list[SinrBox]:
    """Splits a user's interval at its middle rate, or gives nothing if it is too short."""
    low, high = box.low[user], box.high[user]
    cut = np.expm1((np.log1p(low) + np.log1p(high)) / 2)
    chosen = np.arange(len(box.low)) == user
    lower = SinrBox(box.low, np.where(chosen, cut, box.high))
    return [lower, SinrBox(np.where(chosen, cut, box.low), box.high)] if low < cut < high else []


def _begun(problem: Problem, box: SinrBox | None, parent: State | None) -> _Bounding:
    forms, cold = begin(problem, box)
    iterate = cold if parent is None else _warm_start(cold, parent, WARM_SHARE)
    return _Bounding(box, forms, iterate, parent is not None)


def _continued(
    problem: Problem, work: _Bounding, threshold: float, inherited: float
) -> tuple[_Bounding, Outcome]:
    """Takes a few steps. A warm start that fails or jams is begun again, cold."""
    steps = max(1, WORK_PER_CALL // len(problem.noise) ** 4)
    steps = min(steps, WARM_STEPS - int(work.iterate.steps)) if work.is_warm else steps
    iterate, outcome = advance(problem, *work[:3], steps, float(threshold), inherited)
    outcome = jax.device_get(outcome)
    if work.is_warm and (
        outcome.failed or (not outcome.settled and int(iterate.steps) >= WARM_STEPS)
    ):
        return _begun(problem, work.box, None), outcome._replace(settled=False)
    return work._replace(iterate=iterate), outcome


_warm_start = jit_once(interior_point.warm_start)


@jit_once
def begin(problem: Problem, box: SinrBox | None) -> tuple[Forms, State]:
    """The forms of a box, or of the whole problem, and the first iterate of a cold start."""
    if box is None:
        forms = transport.linear_forms(problem)
    else:
        low, high = jnp.asarray(box.low), jnp.asarray(box.high)
        shifts = SHIFT * jnp.minimum(high - low, 1) - low
        forms = transport.forms_between(problem, low, high, shifts)
    return forms, interior_point.init(forms)


@jit_search
def advance(
    problem: Problem,
    box: SinrBox | None,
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


ROOT = Method(
    "transport",
    _root_step,
    _root_applies,
    lambda objective: _begun(objective.problem, None, None),
    prospects.of_transport,
)
METHOD = Method("transport", _step, _applies, _init, prospects.of_sinr_search)
