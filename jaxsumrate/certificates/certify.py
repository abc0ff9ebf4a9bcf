"""`certify`: the best solution found, and a proved bound on the global optimum."""

import collections
import math
from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks
from jaxsumrate.certificates import ranges, single, stacks
from jaxsumrate.certificates.certificate import Certificate as Certificate
from jaxsumrate.certificates.certificate import Tolerance
from jaxsumrate.problem import (
    RANKS,
    Problem,
    refuse_general,
    require_problem,
    tightened,
    user_vector,
    with_stand_ins,
)
from jaxsumrate.solvers import rate_limits
from jaxsumrate.solvers.rate_limits import RateLimits


def certify(
    problem: Problem,
    tolerance: float = 1e-4,
    max_seconds: float = 60,
    *,
    start: ArrayLike | None = None,
    relative_tolerance: float = 0,
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
) -> Certificate:
    """Solves the problem and bounds its global optimum. Runs on the host, in float64.

    Args:
        problem: one problem, or a stack of drops, which gives a certificate of arrays.
        tolerance: the gap to prove, in weighted nats.
        max_seconds: when to give up on a drop and return its gap so far. Compilation counts
            towards it. But neither that nor the first `solve` is cut short, and the first search
            then has up to 2 s, so that a first call too returns a useful bound.
        start: powers to begin with, in place of those of `solve`: `[N]`, or one row for each drop.
        relative_tolerance: the gap to prove as a share of the sum rate, such as 0.01 for 1 %.
            Meeting either tolerance is enough.
        min_rates: as for `solve`, like `max_rates`; for a stack, also one row for each drop.
    """
    stages = narrow(
        problem,
        tolerance,
        max_seconds,
        start=start,
        relative_tolerance=relative_tolerance,
        min_rates=min_rates,
        max_rates=max_rates,
    )
    return collections.deque(stages, maxlen=1)[0]


def narrow(
    problem: Problem,
    tolerance: float,
    max_seconds: float,
    *,
    start: ArrayLike | None = None,
    relative_tolerance: float = 0,
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
) -> Iterator[Certificate]:
    """Yields ever tighter certificates, so that a caller who is interrupted keeps the latest.

    Those of a stack share their arrays, which are updated in place.
    """
    wanted = _checked_tolerance(tolerance, relative_tolerance)
    require_problem(problem, "certify")
    if checks.is_traced(problem):
        raise ValueError(
            "certify runs on the host: call it outside jit and vmap. It takes a stack of drops as "
            "it is, and upper_bound works inside them"
        )
    if not max_seconds >= 0:
        raise ValueError(f"max_seconds is {max_seconds}: it must not be negative")
    refuse_general(problem, "certify")
    problem = checks.in_float64("certify", problem)
    limits = rate_limits.checked(problem, min_rates, max_rates)
    if problem.weights.ndim > 1:
        return _narrow_stack(problem, limits, start, wanted, max_seconds)
    given = None if start is None else user_vector(problem, "start", start)
    problem = tightened(problem)
    ranges.require_provable(with_stand_ins(problem))
    return single.tighten(problem, limits, given, wanted, max_seconds)


def _narrow_stack(
    problem: Problem,
    limits: RateLimits,
    start: ArrayLike | None,
    tolerance: Tolerance,
    max_seconds: float,
) -> Iterator[Certificate]:
    *axes, users = shape = problem.weights.shape
    drops = math.prod(axes)
    if not drops or any(
        x.shape[:-rank] != shape[:-1] for x, rank in zip(problem, RANKS, strict=True)
    ):
        listed = ", ".join(f"{name} {x.shape}" for name, x in problem._asdict().items())
        raise ValueError(f"a stack needs at least one drop, and each field for each drop: {listed}")
    problem = tightened(jax.tree.map(np.asarray, problem))
    ranges.require_provable(with_stand_ins(problem))
    flat, limits = jax.tree.map(
        lambda x: x.reshape(drops, *x.shape[len(axes) :]), (problem, limits)
    )
    starts = None if start is None else arguments.shaped_like("start", start, shape)
    starts = None if starts is None else starts.reshape(drops, users)
    if limits.min_rates is None and limits.max_rates is None:
        stages = stacks.tighten(with_stand_ins(flat), starts, tolerance, max_seconds)
    else:
        stages = stacks.tighten_each(flat, limits, starts, tolerance, max_seconds)
    for stack in stages:
        yield jax.tree.map(lambda field: field.reshape(*axes, *field.shape[1:]), stack)


def _checked_tolerance(absolute: float, relative: float) -> Tolerance:
    if np.ndim(absolute) or np.ndim(relative):
        raise ValueError("a tolerance is one number, for all drops")
    if not 0 <= relative < np.inf:
        raise ValueError(f"relative_tolerance is {relative:g}: it must be finite and not negative")
    if not (0 < absolute < np.inf or (absolute == 0 and relative > 0)):
        raise ValueError(f"tolerance is {absolute:g}: it must be positive and finite")
    return Tolerance(float(absolute), float(relative))
