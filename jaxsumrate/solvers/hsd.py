"""Algorithms 1 and 2 of Kuroda and Cavalcante: hybrid steepest descent over rates or SINRs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.checks import chex
from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import largest, total
from jaxsumrate.optimality import weight_scale
from jaxsumrate.problem import AnyProblem, Problem, single, sinr, user_vector, with_stand_ins
from jaxsumrate.projection import Evaluation, HsdState, hsd
from jaxsumrate.region import Boundary, regular_boundary, sinr_for_rates
from jaxsumrate.schedules import geometric, power_law
from jaxsumrate.solvers.solution import (
    FIRST_ORDER_STEPS,
    FIRST_ORDER_TOLERANCE,
    Solution,
    Status,
    Trace,
    make_solution,
)
from jaxsumrate.solvers.wmmse import first_order_solution

if TYPE_CHECKING:
    import optax

# The paper's settings: each user's first rate or SINR, and the first step size in each domain.
PAPER_START, PAPER_RATE_STEP, PAPER_SINR_STEP = 0.5, 0.4, 1.6
# The paper's box b, as a multiple of the best SINR. It touches only iterates that go astray.
BOX_FACTOR = 1e3
# The first step of `scaled`, in nats. A projection takes back at most one, so more would run away.
FIRST_STEP = 0.5
# Its last step is this share of that, which sets the accuracy, but at least this many ε.
LAST_STEP_SHARE, LAST_STEP_ROUNDING = 1e-6, 1e3
# The steps fall for this share of the run. What still moves after that is not their shrinking.
FALLING_SHARE = 7 / 8
# The drift is measured between the means of the last two of this many parts of the run,
# to hide the zigzag along a kink.
DRIFT_WINDOWS = 20


class Domain(NamedTuple):
    """The variables that HSD works in, which is all that tells the two algorithms apart."""

    to_sinr: Callable[[Array], Array]
    to_rates: Callable[[Array], Array]
    from_sinr: Callable[[Array], Array]


RATE = Domain(to_sinr=sinr_for_rates, to_rates=jnp.asarray, from_sinr=jnp.log1p)
SINR = Domain(to_sinr=jnp.asarray, to_rates=jnp.log1p, from_sinr=jnp.asarray)


class Run(NamedTuple):
    """The iterates, their step sizes, and the powers on the boundary next to the last iterate."""

    iterates: Array
    step_sizes: Array
    powers: Array


# Turns a run into a solution: `kkt_solution` for an affine problem, else `drift_solution`.
Finish = Callable[[Any, Domain, Run], Solution]


def hsd_rate(
    problem: AnyProblem,
    *,
    steps: int = 200,
    schedule: optax.Schedule | None = None,
    start: ArrayLike | None = None,
) -> Trace:
    """Algorithm 1: maximises `w·r` over the rates with `spectral_radius(exp(r) - 1) <= 1`.

    This is the hybrid steepest descent of Kuroda and Cavalcante. With the subgradient projection T
    towards that region, the projection P on a box, and the step sizes μ, an iteration is

    .. math:: r_{k+1} = P(T(r_k)) + μ_k w

    The defaults are the paper's, which suit rates of a nat or two and weights near 1.
    `solve(problem, method="hsd")` scales them to the problem.

    Args:
        problem: one problem.
        steps: the number of iterates, the start included.
        schedule: a function from the count 0, 1, ... to the step size, as in optax. By default it
            is `schedules.power_law(0.4, 0.999)`.
        start: rates in nats; by default 0.5 each.

    Example:
        These users disturb each other little, so full power is best, with SINRs of 4 / (1 + 1).

        >>> problem = jsr.from_gains([[4, 1], [1, 4]], noise=1, p_max=1)
        >>> trace = jsr.hsd_rate(problem)
        >>> print(trace.iterates.shape, trace.solution.sinr.round(1))
        (200, 2) [2. 2.]
    """
    return _start(problem, RATE, steps, _checked(schedule, PAPER_RATE_STEP), start)


def hsd_sinr(
    problem: AnyProblem,
    *,
    steps: int = 200,
    schedule: optax.Schedule | None = None,
    start: ArrayLike | None = None,
) -> Trace:
    """Algorithm 2: maximises `w·log(1 + s)` over the SINRs with `spectral_radius(s) <= 1`.

    As `hsd_rate`, with SINRs for rates, and step sizes `1.6 k^-0.999` by default.

    Example:
        >>> problem = jsr.from_gains([[4, 1], [1, 4]], noise=1, p_max=1)
        >>> trace = jsr.hsd_sinr(problem)
        >>> print(trace.iterates[0], trace.solution.sinr.round(1))
        [0.5 0.5] [2. 2.]
    """
    return _start(problem, SINR, steps, _checked(schedule, PAPER_SINR_STEP), start)


def scaled(
    problem: AnyProblem,
    domain: Domain,
    finish: Finish,
    powers: Array,
    first_step: float = FIRST_STEP,
) -> Trace:
    """HSD from `powers`, with steps that fall geometrically from the size of the region."""
    best_sinr = largest(problem.solo_sinr())
    size = jnp.minimum(best_sinr, 1)
    # In SINR the gradient shrinks as 1 / (1 + s), and the first steps must make up for that.
    first = first_step * (size if domain is RATE else best_sinr * (1 + best_sinr))
    last_share = max(LAST_STEP_SHARE, LAST_STEP_ROUNDING * float(jnp.finfo(size.dtype).eps))
    schedule = geometric(
        first, FIRST_STEP * size * last_share, int(FALLING_SHARE * FIRST_ORDER_STEPS)
    )
    heaviest = weight_scale(with_stand_ins(problem).weights)
    step_sizes = schedule(jnp.arange(FIRST_ORDER_STEPS)) / heaviest
    return run(problem, domain, finish, domain.from_sinr(sinr(problem, powers)), step_sizes)


def step(
    problem: AnyProblem, domain: Domain, upper: Array, point: Array, state: HsdState, size: Array
) -> tuple[Array, HsdState]:
    """One iteration of either algorithm, from one point in the box `[0, upper]` to the next."""
    chex.assert_equal_shape([point, problem.weights])

    def objective(point: Array) -> Array:
        return -total(problem.weights * domain.to_rates(point))

    def constraint(point: Array) -> tuple[Array, Boundary]:
        found = regular_boundary(problem, domain.to_sinr(point), guess=state.evaluation.aux)
        return found.radius, found

    optimiser: Any = hsd(constraint, size, upper=upper, has_aux=True)
    move, following = optimiser.update(jax.grad(objective)(point), state, point)
    return point + move, following


@functools.partial(jax.jit, static_argnames=("domain", "finish"))
def run(
    problem: AnyProblem, domain: Domain, finish: Finish, start: Array, step_sizes: Array
) -> Trace:
    """Scans `step` over the step sizes, and turns the last iterate into powers."""
    upper = domain.from_sinr(BOX_FACTOR * (1 + jnp.max(problem.solo_sinr())))
    start, problem = jnp.where(problem.p_max == 0, 0, start), with_stand_ins(problem)

    def advance(carry: tuple[Array, HsdState], size: Array) -> tuple[Any, HsdState]:
        point, state = step(problem, domain, upper, *carry, size)
        return (point, state), state

    no_guess = Boundary(start[0], problem.p_max, jnp.array(0), jnp.array(False))
    first = HsdState(jnp.int32(0), start, Evaluation(start[0], no_guess))
    # A first step of size 0 only projects the start, with which the paper begins.
    (_, last), history = lax.scan(advance, (start, first), jnp.pad(step_sizes[:-1], (1, 0)))
    _, iterates, (radii, boundaries) = history
    sum_rates = domain.to_rates(iterates) @ problem.weights
    # The iterate is just outside the region; its Perron vector gives the nearby boundary point.
    solution = finish(problem, domain, Run(iterates, step_sizes, last.evaluation.aux.powers))
    status = jnp.where(boundaries.converged.all(), solution.status, Status.NUMERICAL_FAILURE.value)
    return Trace(iterates, sum_rates, radii, solution._replace(status=status))


def kkt_solution(problem: Problem, _: Domain, run: Run) -> Solution:
    """The solution of an affine problem, whose limits are known, with its KKT residual."""
    return first_order_solution(problem, run.powers)


def drift_solution(problem: GeneralProblem, domain: Domain, run: Run) -> Solution:
    """The solution of a general problem, with a residual that needs no knowledge of the norm."""
    drift = _drift(problem, domain, run.iterates, run.step_sizes)
    return make_solution(problem, problem.within_limits(run.powers), drift, FIRST_ORDER_TOLERANCE)


def _drift(problem: GeneralProblem, domain: Domain, iterates: Array, step_sizes: Array) -> Array:
    """The share of the last gradient steps that the projections did not take back.

    That is the distance from the gradient to a mix of recent subgradients, and so a KKT residual.
    """
    window = max(1, len(iterates) // DRIFT_WINDOWS)
    if len(iterates) < 2:
        return jnp.ones_like(step_sizes[0])
    moved = iterates[-window:].mean(axis=0) - iterates[-2 * window : -window].mean(axis=0)
    _, gradient = jax.jvp(domain.to_rates, (iterates[-1],), (problem.weights,))
    pushed = window * step_sizes[-2 * window :].mean() * gradient.max()
    return jnp.where(gradient.max() > 0, jnp.abs(moved).max() / pushed, 0)


def _checked(schedule: Any, papers_step: float) -> optax.Schedule:
    if callable(schedule):
        return schedule
    if np.ndim(schedule) or schedule:
        raise ValueError(
            "schedule must be a function from the count 0, 1, ... to the step size, such as "
            "schedules.power_law(a, q), or for a constant step `lambda count: 0.1`"
        )
    return power_law(papers_step)


def _start(
    problem: AnyProblem,
    domain: Domain,
    steps: int,
    schedule: optax.Schedule,
    start: ArrayLike | None,
) -> Trace:
    problem = single(problem, "HSD")
    checks.require_count("steps", steps)
    point = user_vector(problem, "start", PAPER_START if start is None else start)
    step_sizes = checks.nonnegative("step size", jax.vmap(schedule)(jnp.arange(steps)))
    finish: Finish = drift_solution if isinstance(problem, GeneralProblem) else kkt_solution
    return run(problem, domain, finish, point, jnp.asarray(step_sizes, point.dtype))
