"""`certify`: the best solution found, and a proved bound on the global optimum."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks
from jaxsumrate.certificates import driver, ranges
from jaxsumrate.certificates.certificate import Certificate as Certificate
from jaxsumrate.certificates.certificate import Interrupted, Tolerance
from jaxsumrate.certificates.compiling import jit_once
from jaxsumrate.certificates.method import Method
from jaxsumrate.certificates.progress import Callback, reporting
from jaxsumrate.certificates.table import METHODS
from jaxsumrate.problem import (
    RANKS,
    Problem,
    refuse_general,
    require_problem,
    tightened,
    with_stand_ins,
)
from jaxsumrate.solvers import rate_limits

# For a small network `jax.device_put` would be a fifth of the whole call.
_on_device = jit_once(lambda tree: tree)


def certify(
    problem: Problem,
    tolerance: float = 1e-4,
    max_seconds: float = 60,
    *,
    start: ArrayLike | None = None,
    relative_tolerance: float = 0,
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
    progress: Callback | bool | None = None,
    methods: Sequence[Method] = METHODS,
) -> Certificate:
    """Solves the problem and bounds its global optimum. Runs on the host, in float64.

    Args:
        problem: one problem, or a stack of drops, which gives a certificate of arrays.
        tolerance: the gap to prove, in weighted nats.
        max_seconds: when to give up on a drop and return its gap so far. Compiling does not
            count, and the first `solve` is not cut short.
        start: powers to begin with, in place of those of `solve`: `[N]`, or one row for each drop.
        relative_tolerance: the gap to prove as a share of the sum rate, such as 0.01 for 1 %.
            Meeting either tolerance is enough.
        min_rates: as for `solve`, like `max_rates`; for a stack, also one row for each drop.
        progress: a function to call with a `certificates.Progress` after each step, and when
            compiling begins. True shows a bar, and False nothing; by default a terminal has a bar.
        methods: the bounds to try, in order.

    Raises:
        KeyboardInterrupt: on Ctrl-C. Once every drop is solved, it has a `certificate` so far.
    """
    latest = None
    limits = {"min_rates": min_rates, "max_rates": max_rates}
    with reporting(progress) as report:
        stages = _stages(
            problem, tolerance, relative_tolerance, max_seconds, start, limits, report, methods
        )
        try:
            for latest in stages:  # noqa: B007
                pass
        except KeyboardInterrupt:
            if latest is None:
                raise
            interrupted = Interrupted()
            interrupted.certificate = _shaped(latest, problem)
            raise interrupted from None
        finally:
            stages.close()
    assert latest is not None
    return _shaped(latest, problem)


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
    """Yields each certificate on the way to that of `certify`. A stack's share their arrays."""
    limits = {"min_rates": min_rates, "max_rates": max_rates}
    stages = _stages(
        problem, tolerance, relative_tolerance, max_seconds, start, limits, bool, METHODS
    )
    return (_shaped(stage, problem) for stage in stages)


def _stages(
    problem: Problem,
    tolerance: float,
    relative_tolerance: float,
    max_seconds: float,
    start: ArrayLike | None,
    rates: dict[str, Any],
    report: Callback,
    methods: Sequence[Method],
) -> Generator[Certificate, None, None]:
    """Checks the arguments, and hands them to the driver as a stack with one axis."""
    wanted = _checked_tolerance(tolerance, relative_tolerance)
    require_problem(problem, "certify")
    refuse_general(problem, "certify")
    if checks.is_traced(problem):
        raise ValueError(
            "certify runs on the host: call it outside jit and vmap. It takes a stack of drops as "
            "it is, and upper_bound works inside them"
        )
    if not max_seconds >= 0:
        raise ValueError(f"max_seconds is {max_seconds}: it must not be negative")
    problem = checks.in_float64("certify", jax.tree.map(np.asarray, problem))
    axes = problem.weights.shape[:-1]
    drops = math.prod(axes)
    if not drops or any(x.shape[:-rank] != axes for x, rank in zip(problem, RANKS, strict=True)):
        listed = ", ".join(f"{name} {x.shape}" for name, x in problem._asdict().items())
        raise ValueError(f"a stack needs at least one drop, and each field for each drop: {listed}")
    limits = rate_limits.checked(problem, **rates)
    starts = None if start is None else arguments.shaped_like("start", start, problem.weights.shape)
    problem = tightened(problem)
    ranges.require_provable(with_stand_ins(problem))
    problem, limits, starts = jax.tree.map(
        lambda x: x.reshape(drops, *x.shape[len(axes) :]), (problem, limits, starts)
    )
    return driver.run(problem, limits, starts, wanted, max_seconds, methods, report)


def _shaped(certificate: Certificate, problem: Problem) -> Certificate:
    """The driver's certificate with the problem's batch axes; for one problem, Python's scalars."""
    if axes := problem.weights.shape[:-1]:
        return jax.tree.map(lambda field: field.reshape(*axes, *field.shape[1:]), certificate)
    solution = _on_device(jax.tree.map(lambda field: field[0].copy(), certificate.solution))
    return Certificate(solution, *(field.item() for field in certificate[1:]))


def _checked_tolerance(absolute: float, relative: float) -> Tolerance:
    if np.ndim(absolute) or np.ndim(relative):
        raise ValueError("a tolerance is one number, for all drops")
    if not 0 <= relative < np.inf:
        raise ValueError(f"relative_tolerance is {relative:g}: it must be finite and not negative")
    if not (0 < absolute < np.inf or (absolute == 0 and relative > 0)):
        raise ValueError(f"tolerance is {absolute:g}: it must be positive and finite")
    return Tolerance(float(absolute), float(relative))
