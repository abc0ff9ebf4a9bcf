"""The compiled programs that find and polish incumbents. One drop and any stack share them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.bounds import prices
from jaxsumrate.bounds.direct import interference_free_bound, undisturbed
from jaxsumrate.certificates.compiling import jit_once, jit_search
from jaxsumrate.certificates.kinds import KINDS, Variant, objective_of
from jaxsumrate.certificates.method import Incumbent
from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.concave import ConcaveObjective
from jaxsumrate.objectives.efficiency import EfficiencyObjective
from jaxsumrate.optimality import KktPoint
from jaxsumrate.problem import Problem, with_stand_ins
from jaxsumrate.solvers import methods, multistart, rate_limits
from jaxsumrate.solvers.rate_limits import RateLimits, Reduction
from jaxsumrate.solvers.solution import Solution, Status
from jaxsumrate.trees import take

# A batch of drops holds about this many values, so that a call stays short enough for Ctrl-C,
# and at most that many drops, so that padding one drop to a batch costs next to nothing.
BATCH_VALUES, MAX_BATCH = 1 << 14, 256
# A stack of networks of up to this many users is solved that many drops at a time, under `vmap`.
# Solving is most of their proof, so that program is worth a compilation of its own.
FEW_USERS, LANES = 8, 16


class Task(NamedTuple):
    """A problem with its rate limits reduced away.

    Attributes:
        problem: as it was given.
        reduction: None without minimum rates.
        exact: what incumbents are feasible for.
        optimistic: what is bounded. It differs from that by rounding, in favour of the sum rate.
        granted: the sum rate of the minimum rates, which neither objective counts.
        rounding: what the rounding of the limits themselves may add to a bound.
    """

    problem: Any
    reduction: Reduction | None
    exact: Objective
    optimistic: Objective
    granted: Any
    rounding: Any


def batches(problems: Any) -> list[np.ndarray]:
    """The drops of each batch. The last drop fills the last batch, so that all have one size."""
    drops, users = problems.weights.shape
    values = max(users**2, *(leaf.size // drops for leaf in jax.tree.leaves(problems)))
    size = min(max(BATCH_VALUES // values, 1), MAX_BATCH)
    return [np.minimum(first + np.arange(size), drops - 1) for first in range(0, drops, size)]


def tasks(problems: Any, limits: RateLimits, variant: Variant) -> Task:
    """The tasks of a stack, as NumPy arrays."""
    if variant is not None or not isinstance(problems, Problem):
        return _for_each_drop(_as_given, problems, problems, limits, variant)
    if limits.min_rates is None and limits.max_rates is None:
        objective, nothing = Objective(with_stand_ins(problems)), np.zeros(len(problems.noise))
        return Task(problems, None, objective, objective, nothing, nothing)
    return _for_each_drop(_reduced, problems, problems, limits)


def first(tasks: Task, starts: np.ndarray | None) -> tuple[Solution, Incumbent, Any]:
    """Each drop's answer of `solve`, or else its start, and its interference-free bound."""
    if type(tasks.exact) is Objective:
        return _for_each_drop(_first, tasks.problem, tasks, starts)
    return _for_each_drop(_searched, tasks.problem, tasks, starts)


def values(objectives: Objective, powers: np.ndarray) -> np.ndarray:
    """What each drop's powers are worth, whether they are feasible or not."""
    if isinstance(objectives, ConcaveObjective | EfficiencyObjective):
        return np.asarray(_values(objectives, powers))
    # On the host, since for a small problem a call costs more than its work.
    coupling, noise, _, _, weights = map(np.asarray, objectives.problem)
    with np.errstate(all="ignore"):
        sinr = powers / ((coupling @ powers[..., None])[..., 0] + noise)
        sinr = sinr if objectives.max_sinr is None else np.minimum(sinr, objectives.max_sinr)
        return (weights * np.log1p(sinr)).reshape(len(powers), -1).sum(axis=1)


def polish(task: Task, powers: np.ndarray, slack: float) -> tuple[Solution, Incumbent]:
    """The local optimum near powers that a search has found, unless it is worse by over `slack`."""
    if type(task.exact) is Objective:
        return _polish(task, powers, slack)
    return take(first(*take((task, powers), None))[:2], 0)


@jit_once
def _polish(task: Task, powers: Array, slack: float) -> tuple[Solution, Incumbent]:
    objective = task.exact
    powers = objective.capped(objective.feasible(powers))
    point = multistart.polish(objective, powers)
    gains = objective.value(point.powers) >= objective.value(powers) - slack
    return _accepted(task, point._replace(powers=jnp.where(gains, point.powers, powers)))


best_of = jit_once(multistart.best_of)
_values = jit_once(jax.vmap(lambda objective, powers: objective.value(powers)))


def _reduced(problem: Problem, limits: RateLimits) -> Task:
    exact = rate_limits.reduce(problem, limits)
    upwards = rate_limits.reduce(problem, limits, optimistic=True)
    objectives = (rate_limits.objective(problem, limits, x) for x in (exact, upwards))
    # The true minimum, which the reduction's may fall short of by rounding.
    granted = jnp.zeros(()) if exact is None else problem.weights @ limits.min_rates
    # The minimum rates and the caps are themselves rounded, and none that matters is above this.
    rounding = prices.rounding(problem) * interference_free_bound(with_stand_ins(problem))
    return Task(problem, exact, next(objectives), next(objectives), granted, rounding)


def _as_given(problem: Any, limits: RateLimits, variant: Variant) -> Task:
    """The other kinds of objective see to their rate limits themselves."""
    objective = objective_of(problem, limits, variant)
    return Task(problem, None, objective, objective, jnp.zeros(()), jnp.zeros(()))


def _searched(task: Task, start: Array | None) -> tuple[Solution, Incumbent, Array]:
    """`_first` for those, which search from a given start too."""
    solution, multipliers, bound = KINDS[type(task.exact)].solved(task.problem, task.exact, start)
    value = jnp.where(solution.status < Status.NUMERICAL_FAILURE, solution.sum_rate, 0)
    return solution, Incumbent(solution.powers, value, multipliers), bound


def _first(task: Task, start: Array | None) -> tuple[Solution, Incumbent, Array]:
    objective = task.exact
    if start is None:
        point = methods.best_within(task.problem, task.reduction, objective)
    else:
        start = rate_limits.extra_powers(task.problem, task.reduction, start)
        powers = objective.capped(objective.feasible(start))
        point = KktPoint(powers, jnp.zeros(len(objective.constrained(powers).budgets)))
    return *_accepted(task, point), undisturbed(task.optimistic)


def _accepted(task: Task, point: KktPoint) -> tuple[Solution, Incumbent]:
    """The solution of the problem as it was given, and the incumbent of the reduced one."""
    solution = multistart.kkt_solution(task.exact, point)
    multipliers = point.multipliers[: len(task.exact.problem.budgets)]
    incumbent = Incumbent(point.powers, solution.sum_rate, multipliers)
    return rate_limits.restore(task.problem, task.reduction, solution), incumbent


def _for_each_drop(function: Callable[..., Any], problems: Any, *stacks: Any) -> Any:
    """Applies `function` to the drops of the `stacks`, which belong to those `problems`."""
    drops, *size = getattr(problems, "noise", problems.weights).shape
    lanes = LANES if drops >= LANES and math.prod(size) <= FEW_USERS else 1
    run = _optimised if lanes > 1 or function is _searched else _plain
    parts = [
        run(function, lanes, take(stacks, batch), batch[-1] - batch[0] + 1)
        for batch in batches(problems)
    ]
    return jax.tree.map(lambda *fields: np.concatenate(fields)[:drops], *parts)


def _in_a_batch(function: Callable[..., Any], lanes: int, batch: Any, count: int) -> Any:
    """Only the first `count` drops are worked on, so one program serves any number of them."""
    # Under `jit` it is traced once, for its shapes and for the loop.
    function = jax.jit(jax.vmap(function) if lanes > 1 else function)
    size, first = len(jax.tree.leaves(batch)[0]), np.arange(lanes) if lanes > 1 else 0
    shapes = jax.eval_shape(function, *take(batch, first))

    def work(turn: Array, results: Any) -> Any:
        drops = jnp.minimum(first + turn * lanes, size - 1)
        found = function(*take(batch, drops))
        return jax.tree.map(lambda all, x: all.at[drops].set(x), results, found)

    blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[lanes > 1 :]), x.dtype), shapes)
    return lax.fori_loop(0, -(-count // lanes), work, blank)


_plain = jit_once(_in_a_batch, static_argnames=("function", "lanes"))
_optimised = jit_search(_in_a_batch, static_argnames=("function", "lanes"))
