"""`certify`: the best solution found, and a proved bound on the global optimum."""

import math
from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate import carriers, checks, models, stacks
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.certificates import driver, kinds, ranges
from jaxsumrate.certificates.certificate import Certificate as Certificate
from jaxsumrate.certificates.certificate import Interrupted, Terms, Tolerance
from jaxsumrate.certificates.compiling import jit_once
from jaxsumrate.certificates.method import Method
from jaxsumrate.certificates.progress import Callback, reporting
from jaxsumrate.certificates.table import METHODS
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives import efficiency
from jaxsumrate.objectives import levels as level_objective
from jaxsumrate.problem import (
    RANKS,
    AnyProblem,
    Problem,
    require_problem,
    shaped_like_powers,
    tightened,
)
from jaxsumrate.solvers import rate_limits

# The default gap in nats, and that for levels: a little above the rounding of any bound.
TOLERANCE, EXACT = 1e-4, Tolerance(1e-12, 1e-10)

# For a small network `jax.device_put` would be a fifth of the whole call.
_on_device = jit_once(lambda tree: tree)


class Request(NamedTuple):
    """The arguments of `certify`, unchecked; and for an efficiency, the two of its `costs`."""

    tolerance: float | None
    relative_tolerance: float
    max_seconds: float
    start: Any = None
    min_rates: Any = None
    max_rates: Any = None
    levels: Any = None
    costs: Any = None


def certify(
    problem: AnyProblem | CarrierProblem,
    tolerance: float | None = None,
    max_seconds: float = 60,
    *,
    start: ArrayLike | None = None,
    relative_tolerance: float = 0,
    min_rates: ArrayLike | None = None,
    max_rates: ArrayLike | None = None,
    levels: ArrayLike | None = None,
    progress: Callback | bool | None = None,
    methods: Sequence[Method] = METHODS,
) -> Certificate:
    """Solves the problem and bounds its global optimum. Runs on the host, in float64.

    Args:
        problem: one problem, or a stack of drops, which gives a certificate of arrays. A general
            one must have a concave interference function.
        tolerance: the gap to prove, in weighted nats. By default it is 1e-4; with `levels` it is
            next to nothing, so that the best choice is proved to be just that.
        max_seconds: when to give up on a drop and return its gap so far. Compiling does not
            count, and the first `solve` is not cut short.
        start: powers to begin with, in place of those of `solve`: `[N]`, or one row for each drop.
        relative_tolerance: the gap to prove as a share of the sum rate, such as 0.01 for 1 %.
            Meeting either tolerance is enough.
        min_rates: as for `solve`, like `max_rates`; for a stack, also one row for each drop.
        levels: as for `solve`. The optimum is then the best choice of them.
        progress: a function to call with a `certificates.Progress` after each step, and when
            compiling begins. True shows a bar, and False nothing; by default a terminal has a bar.
        methods: the bounds to try, in order.

    Returns:
        The best solution found, and a bound that holds even if the tolerance was not reached.

    Raises:
        KeyboardInterrupt: on Ctrl-C. Once every drop is solved, it has a `certificate` so far.

    Example:
        User 0 alone gets log(1 + 15) = 2.7726 nats, and no powers do better.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> certificate = jsr.certify(problem)
        >>> print(certificate.solution.powers.round(3), certificate.certified)
        [1. 0.] True
        >>> print(f"{certificate.upper_bound:.3f}")
        2.773
    """
    request = Request(
        tolerance, relative_tolerance, max_seconds, start, min_rates, max_rates, levels
    )
    return _with_terms(proved(problem, request, progress, methods), problem, request)


def proved(
    problem: Any,
    request: Request,
    progress: Callback | bool | None,
    methods: Sequence[Method] = METHODS,
) -> Certificate:
    """The last certificate of the driver, or the one at which it is interrupted."""
    latest = None
    with reporting(progress) as report:
        stages = _stages(problem, request, report, methods)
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
    request = Request(tolerance, relative_tolerance, max_seconds, start, min_rates, max_rates)
    stages = _stages(problem, request, bool, METHODS)
    return (_with_terms(_shaped(stage, problem), problem, request) for stage in stages)


def _with_terms(certificate: Certificate, problem: Any, request: Request) -> Certificate:
    limits = rate_limits.checked(problem, request.min_rates, request.max_rates)
    terms = Terms(problem, limits, level_objective.checked(problem, request.levels))
    # NumPy's arrays are copied, since their owner may change them.
    certificate._terms = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, terms)
    return certificate


def _stages(
    problem: Any, request: Request, report: Callback, methods: Sequence[Method]
) -> Generator[Certificate, None, None]:
    """Checks the arguments, and hands them to the driver as a stack with one axis."""
    tolerance, relative_tolerance, max_seconds, start, min_rates, max_rates, levels, costs = request
    wanted = _checked_tolerance(tolerance, relative_tolerance, levels is not None)
    require_problem(problem, "certify", carriers=True)
    if checks.is_traced(problem):
        raise ValueError(
            "certify runs on the host: call it outside jit and vmap. It takes a stack of drops as "
            "it is, and upper_bound works inside them"
        )
    if not max_seconds >= 0:
        raise ValueError(f"max_seconds is {max_seconds}: it must not be negative")
    shares = level_objective.checked(problem, levels)
    eps = None if shares is None else level_objective.rounding(problem, levels)
    problem = _checked_stack(problem)
    axes = problem.weights.shape[:-1]
    drops = math.prod(axes)
    rates = rate_limits.checked(problem, min_rates, max_rates)
    starts = None if start is None else shaped_like_powers(problem, "start", start)
    if isinstance(problem, GeneralProblem):
        for drop in range(drops):
            models.require_concave(stacks.drop(problem, axes, drop))
    else:
        # Levels are shares of `p_max` as it was given.
        problem = tightened(problem) if shares is None else problem
        ranges.require_provable(problem)
    variant: kinds.Variant = None if costs is None else efficiency.checked(problem, *costs)
    if shares is not None:
        variant = kinds.Levels(np.tile(shares, (*axes, 1)), np.full(axes, eps))
    problem, rates, starts, variant = jax.tree.map(
        lambda x: x.reshape(drops, *x.shape[len(axes) :]), (problem, rates, starts, variant)
    )
    return driver.run(problem, rates, starts, wanted, max_seconds, methods, report, variant)


def _checked_stack(problem: Any) -> Any:
    """As NumPy arrays in double precision, all of which begin with the axes of the drops."""
    problem = jax.tree.map(np.asarray, problem)
    wide, axes = checks.in_float64("certify", problem), problem.weights.shape[:-1]
    if isinstance(problem, GeneralProblem):
        # Its functions may use integers as indices.
        wide = jax.tree.map(lambda x, y: y if x.dtype.kind in "fc" else x, problem, wide)
        begins = [leaf.shape[: len(axes)] for leaf in jax.tree.leaves(problem)]
    else:
        ranks = carriers.RANKS if isinstance(problem, CarrierProblem) else RANKS
        begins = [field.shape[:-rank] for field, rank in zip(problem, ranks, strict=True)]
    if not math.prod(axes) or set(begins) != {axes}:
        shapes = jax.tree.map(np.shape, problem)._asdict()
        listed = ", ".join(f"{name} {getattr(x, 'args', x)}" for name, x in shapes.items())
        raise ValueError(f"a stack needs at least one drop, and each field for each drop: {listed}")
    return wide


def _shaped(certificate: Certificate, problem: AnyProblem | CarrierProblem) -> Certificate:
    """The driver's certificate with the problem's batch axes; for one problem, Python's scalars."""
    if axes := problem.weights.shape[:-1]:
        return jax.tree.map(lambda field: field.reshape(*axes, *field.shape[1:]), certificate)
    solution = _on_device(jax.tree.map(lambda field: field[0].copy(), certificate.solution))
    return Certificate(solution, *(field.item() for field in certificate[1:]))


def _checked_tolerance(absolute: float | None, relative: float, on_levels: bool) -> Tolerance:
    if (absolute is not None and np.ndim(absolute)) or np.ndim(relative):
        raise ValueError("a tolerance is one number, for all drops")
    if absolute is None:
        absolute = EXACT.absolute if on_levels else TOLERANCE
        relative = relative or on_levels * EXACT.relative
    if not 0 <= relative < np.inf:
        raise ValueError(f"relative_tolerance is {relative:g}: it must be finite and not negative")
    if not (0 < absolute < np.inf or (absolute == 0 and relative > 0)):
        raise ValueError(f"tolerance is {absolute:g}: it must be positive and finite")
    return Tolerance(float(absolute), float(relative))
