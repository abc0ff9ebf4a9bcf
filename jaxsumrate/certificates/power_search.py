"""Runs the branch and bound on the powers in short calls, for one drop or a stack of small ones.

It knows nothing of caps. They only lower the optimum, so its bound holds with them too.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate.certificates import compiling, power_boxes
from jaxsumrate.certificates.method import Incumbent, Method, Standing, Step
from jaxsumrate.certificates.power_boxes import Aim, OpenBoxes
from jaxsumrate.objectives import Objective

# With no more users on than this, it usually closes the gap before the transport bound would have
# compiled, and so it has that long by itself.
FEW_ACTIVE_USERS, HEAD_START_SECONDS = 10, 3.0
# A user with this share of its SINR cap is held by it, which this search cannot see.
AT_CAP = 0.999
# A step examines at most this over N (N + K + 40) boxes, which takes about a twentieth of a second.
WORK_PER_STEP = 20_000_000
# Depth first, the bound falls only near the end. So after `PATIENCE` steps, one in `LOOSE_PERIOD`
# goes to a second search, which aims only for the share `LOOSER` of the present gap.
PATIENCE, LOOSE_PERIOD, LOOSER = 20, 5, 0.7
# It is of use only while the gap is this many times the tolerance, or more.
FAR = 4
# A search of this many boxes is worth compiling again, for more room and a larger batch.
LONG = 1_000_000
# Up to this many users, a drop's whole search takes a millisecond and is not worth optimising.
TINY_USERS = 4
# Up to this many users, a drop has too few boxes to fill a batch, so drops are searched together.
# One that takes more than the second number fills batches by itself, and is left to do so.
MAX_POOLED_USERS, MAX_POOLED_BOXES = 8, 2048
# A search of drops together ends after this many batches, a second or two, so that Ctrl-C is seen.
MAX_POOLED_ROUNDS = 8192

_SETTINGS = {"static_argnames": "scaling_helps", "donate_argnames": "boxes"}
_advance = compiling.jit_search(power_boxes.advance, **_SETTINGS)
_advance_tiny = compiling.jit_once(power_boxes.advance, **_SETTINGS)


class _Search(NamedTuple):
    """A search, the gap that it aims for if not the standing's, and its own best powers."""

    boxes: OpenBoxes
    gap: float | None = None
    best: Incumbent | None = None
    examined: int = 0


class _State(NamedTuple):
    """The search for the proof, one for a looser bound, and whether the next step is that one's."""

    main: _Search
    loose: _Search | None = None
    steps: int = 0
    loose_is_next: bool = False


def _init(objective: Objective) -> _State:
    return _State(_Search(power_boxes.init(objective.problem, np.array(np.inf))))


def _step(objective: Objective, standing: Standing, state: _State) -> Step:
    state = state._replace(steps=state.steps + 1)
    gap = standing.bound - standing.incumbent.value
    is_due = state.loose_is_next or (state.steps > PATIENCE and state.steps % LOOSE_PERIOD == 0)
    if is_due and gap > FAR * standing.gap:
        loose = state.loose or _init(objective).main._replace(gap=LOOSER * gap)
        step = _advanced(objective, standing, loose)
        # While they are this easy, one follows another.
        is_easy = step.state is None and not step.stopped_by
        return step._replace(state=state._replace(loose=step.state, loose_is_next=is_easy))
    step = _advanced(objective, standing, state.main)
    return step._replace(state=step.state and state._replace(main=step.state))


def _advanced(objective: Objective, standing: Standing, search: _Search) -> Step:
    budgets, users = objective.problem.budgets.shape
    best = standing.incumbent
    # Without the caps, its own powers may be worth more than they are to the others.
    best = search.best if search.best and search.best.value > best.value else best
    batches = WORK_PER_STEP // (users * (users + budgets + 40) * search.boxes.batch)
    aim = Aim(search.gap or standing.gap, standing.share, max(batches, 1), np.iinfo(int).max)
    advance = _advance_tiny if users <= TINY_USERS else _advance
    boxes, outcome = advance(objective.problem, search.boxes, best, aim, objective.scaling_helps)
    best, bound, examined, is_finished, is_full = jax.device_get(outcome)
    search = _Search(boxes, search.gap, best, search.examined + int(examined))
    if not is_finished and (is_full or search.examined > LONG):
        larger = power_boxes.enlarged(boxes)
        if is_full and not larger:
            return Step(None, bound, best.powers, examined, "memory limit")
        search = search._replace(boxes=larger or boxes)
    return Step(None if is_finished else search, bound, best.powers, examined)


def _together(objectives: Objective, standing: Standing) -> Step | None:
    problems = objectives.problem
    if problems.noise.shape[1] > MAX_POOLED_USERS or objectives.max_sinr is not None:
        return None
    aim = Aim(standing.gap, standing.share, MAX_POOLED_ROUNDS, MAX_POOLED_BOXES)
    boxes = power_boxes.init(problems, standing.bound)
    _, outcome = _advance(problems, boxes, standing.incumbent, aim, objectives.scaling_helps)
    best, bounds, examined, *_ = jax.device_get(outcome)
    return Step(None, bounds, best.powers, examined)


def _head_start(objective: Objective, standing: Standing) -> float:
    powers, caps = standing.incumbent.powers, objective.max_sinr
    coupling, noise = map(np.asarray, objective.problem[:2])
    sinr: Any = powers / (coupling @ powers + noise)
    at_caps = caps is not None and np.any(sinr > AT_CAP * np.asarray(caps))
    return HEAD_START_SECONDS if np.count_nonzero(powers) <= FEW_ACTIVE_USERS and not at_caps else 0


METHOD = Method("branch-and-bound", _step, init=_init, head_start=_head_start, together=_together)
