"""Certificates for one problem, with or without rate limits."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds import boxes
from jaxsumrate.bounds.direct import interference_free_bound
from jaxsumrate.certificates import incumbents, ranges, schedule
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.compiling import jit_by_size
from jaxsumrate.certificates.incumbents import Incumbent
from jaxsumrate.certificates.search_state import Report, SearchState
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem, with_stand_ins
from jaxsumrate.solvers import rate_limits
from jaxsumrate.solvers.rate_limits import RateLimits, Reduction
from jaxsumrate.solvers.solution import Solution


def tighten(
    problem: Problem,
    limits: RateLimits,
    start: Array | None,
    tolerance: Tolerance,
    max_seconds: float,
) -> Iterator[Certificate]:
    """Yields ever tighter certificates. Rate limits are reduced away, and each answer restored."""
    began = time.monotonic()
    if limits.min_rates is None and limits.max_rates is None:
        objective = Objective(jax.device_put(with_stand_ins(problem)))
        yield from _stages(objective, objective, start, tolerance, began, max_seconds)
        return

    reduction, exact, optimistic, start, granted, rounding = _reduced(problem, limits, start)
    if reduction is not None and not reduction.feasible:
        solution = _restore(problem, reduction, _begin(exact, exact, start)[0])
        yield Certificate(solution, -np.inf, False, "spectral radius", 0, "infeasible")
        return
    ranges.require_provable(optimistic.problem)
    granted, rounding = float(granted), float(rounding)
    inner = tolerance._replace(granted=granted, reserve=2 * rounding)
    for stage in _stages(exact, optimistic, start, inner, began, max_seconds):
        solution = _restore(problem, reduction, stage.solution)
        stage = stage._replace(
            solution=solution, upper_bound=stage.upper_bound + granted + rounding
        )
        if stage.gap < -rounding:
            raise ArithmeticError("the bound is below a feasible sum rate: please report this")
        if stage.certified and stage.gap > tolerance.at(float(solution.sum_rate)):
            stage = stage._replace(certified=False, stopped_by="rounding")
        yield stage


def _stages(
    exact: Objective,
    optimistic: Objective,
    start: Array | None,
    tolerance: Tolerance,
    began: float,
    max_seconds: float,
) -> Iterator[Certificate]:
    solution, incumbent, free_bound = _begin(exact, optimistic, start)
    shared = SearchState(exact, tolerance, solution, incumbent, optimistic)
    spent = time.monotonic() - began
    yield shared.record(Report(float(free_bound), 0), "interference-free")
    if not shared.certificate.certified:
        # In a stack the other drops have their turn in between, which is not this one's time.
        yield from schedule.tighten(shared, time.monotonic() - spent, max_seconds)


def first_result(
    exact: Objective, optimistic: Objective, start: Array | None
) -> tuple[Solution, Incumbent, Array]:
    """The first solution, also as an incumbent, and the interference-free bound."""
    highest = optimistic.problem.solo_sinr()
    if optimistic.max_sinr is not None:
        highest = jnp.minimum(highest, optimistic.max_sinr)
    return *incumbents.first(exact, start), interference_free_bound(optimistic.problem, highest)


@jax.jit
def _reduced(
    problem: Problem, limits: RateLimits, start: Array | None
) -> tuple[Reduction | None, Objective, Objective, Array | None, Array, Array]:
    """The reduction and its objective, one that errs upwards, q at the start, and what to add."""
    exact = rate_limits.reduce(problem, limits)
    upwards = rate_limits.reduce(problem, limits, optimistic=True)
    objectives = (rate_limits.objective(problem, limits, x) for x in (exact, upwards))
    start = None if start is None else rate_limits.extra_powers(problem, exact, start)
    # The true minimum, which the reduction's may fall short of by rounding.
    granted = jnp.zeros(()) if exact is None else problem.weights @ limits.min_rates
    # The minimum rates and the caps are themselves rounded, and none that matters is above this.
    rounding = boxes.rounding(problem) * interference_free_bound(with_stand_ins(problem))
    return exact, next(objectives), next(objectives), start, granted, rounding


_begin = jit_by_size(first_result)
_restore = jax.jit(rate_limits.restore)
