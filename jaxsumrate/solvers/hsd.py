"""Algorithms 1 and 2 of Kuroda and Cavalcante: hybrid steepest descent over rates or SINRs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.linalg import largest, total
from jaxsumrate.problem import AnyProblem, Problem, sinr, user_vector
from jaxsumrate.projection import hsd_step
from jaxsumrate.region import Boundary, boundary, sinr_for_rates
from jaxsumrate.schedules import geometric, power_law
from jaxsumrate.solvers.solution import (
    FIRST_ORDER_STEPS,
    FIRST_ORDER_TOLERANCE,
    Status,
    Trace,
    make_solution,
    within_limits,
)
from jaxsumrate.solvers.wmmse import first_order_solution

if TYPE_CHECKING:
    import optax


class Domain(NamedTuple):
    """The variables that HSD works in, which is all that tells the two algorithms apart."""

    to_sinr: Callable[[Array], Array]
    to_rates: Callable[[Array], Array]
    from_sinr: Callable[[Array], Array]


RATE = Domain(to_sinr=sinr_for_rates, to_rates=jnp.asarray, from_sinr=jnp.log1p)
SINR = Domain(to_sinr=jnp.asarray, to_rates=jnp.log1p, from_sinr=jnp.asarray)


class State(NamedTuple):
    """The iterate, and the previous one's eigenproblem as a guess for its own."""

    point: Array
    guess: Boundary


def hsd_rate(
    problem: AnyProblem,
    *,
    steps: int = 200,
    schedule: optax.Schedule | None = None,
    start: ArrayLike | None = None,
) -> Trace:
    """Algorithm 1: maximises `w·r` over the rates with `spectral_radius(exp(r) - 1) <= 1`.

    The defaults are the paper's, which suit rates of a nat or two and weights near 1.
    `solve(problem, method="hsd")` scales them to the problem.

    Args:
        problem: one problem.
        steps: the number of iterates, the start included.
        schedule: the step sizes; by default `0.4 k^-0.999`.
        start: rates in nats; by default 0.5 each.
    """
    return _start(problem, RATE, steps, schedule or power_law(0.4), start)


def hsd_sinr(
    problem: AnyProblem,
    *,
    steps: int = 200,
    schedule: optax.Schedule | None = None,
    start: ArrayLike | None = None,
) -> Trace:
    """Algorithm 2: maximises `w·log(1 + s)` over the SINRs with `spectral_radius(s) <= 1`.

    As `hsd_rate`, with SINRs for rates, and step sizes `1.6 k^-0.999` by default.
    """
    return _start(problem, SINR, steps, schedule or power_law(1.6), start)


def scaled(problem: AnyProblem, domain: Domain, powers: Array, first_step: float = 0.5) -> Trace:
    """HSD from `powers`, with steps that fall geometrically from the size of the region."""
    reach, heaviest = largest(problem.solo_sinr()), largest(problem.weights)
    # A projection takes back at most one nat, so a longer step in rate would run away. In SINR
    # the gradient shrinks as 1 / (1 + s), and the first steps must make up for that.
    small = jnp.minimum(reach, 1)
    first = first_step * (small if domain is RATE else reach * (1 + reach))
    last = 0.5 * small * max(1e-6, 1e3 * float(jnp.finfo(small.dtype).eps))
    # The last steps are equal, so that what still moves then is not just the steps shrinking.
    sizes = geometric(first, last, FIRST_ORDER_STEPS * 7 // 8)(jnp.arange(FIRST_ORDER_STEPS))
    start = domain.from_sinr(sinr(problem, powers))
    return run(problem, domain, start, sizes / jnp.where(heaviest > 0, heaviest, 1))


def step(
    problem: AnyProblem, domain: Domain, upper: Array, state: State, step_size: Array
) -> State:
    """One iteration of either algorithm, in the box from 0 to `upper`."""

    def objective(point: Array) -> Array:
        return -total(problem.weights * domain.to_rates(point))

    def constraint(point: Array) -> tuple[Array, Boundary]:
        found = boundary(problem, domain.to_sinr(point), state.guess)
        return found.radius, found

    point, seen = hsd_step(objective, constraint, state.point, step_size, upper=upper, has_aux=True)
    return State(point, seen.aux)


@functools.partial(jax.jit, static_argnames="domain")
def run(problem: AnyProblem, domain: Domain, start: Array, step_sizes: Array) -> Trace:
    """Scans `step` over the step sizes, and turns the last iterate into powers."""
    # The paper's b. It is loose enough not to touch the iterates unless they go astray.
    upper = domain.from_sinr(1e3 * (1 + jnp.max(problem.solo_sinr())))

    def advance(state: State, step_size: Array) -> tuple[State, tuple[Array, Boundary]]:
        following = step(problem, domain, upper, state, step_size)
        return following, (state.point, following.guess)

    no_guess = Boundary(start[0], problem.p_max, jnp.array(0), jnp.array(False))
    last, history = lax.scan(advance, State(start, no_guess), step_sizes)
    iterates, (radii, _, _, converged) = history
    sum_rates = domain.to_rates(iterates) @ problem.weights
    # The iterate is just outside the region; its Perron vector gives the nearby boundary point.
    powers = last.guess.powers
    if isinstance(problem, Problem):
        solution = first_order_solution(problem, powers)
    else:
        drift = _drift(problem, domain, iterates, step_sizes)
        solution = make_solution(
            problem, within_limits(problem, powers), drift, FIRST_ORDER_TOLERANCE
        )
    status = jnp.where(converged.all(), solution.status, jnp.int32(Status.NUMERICAL_FAILURE))
    return Trace(iterates, sum_rates, radii, solution._replace(status=status))


def _drift(problem: AnyProblem, domain: Domain, iterates: Array, step_sizes: Array) -> Array:
    """The share of the last gradient steps that the projections did not take back.

    That is the distance from the gradient to a mix of recent subgradients: a KKT residual that
    needs no knowledge of the norm. Averaging over two windows hides the zigzag along a kink.
    """
    window = max(1, len(iterates) // 20)
    if len(iterates) < 2:
        return jnp.ones_like(step_sizes[0])
    moved = iterates[-window:].mean(axis=0) - iterates[-2 * window : -window].mean(axis=0)
    _, gradient = jax.jvp(domain.to_rates, (iterates[-1],), (problem.weights,))
    pushed = window * step_sizes[-2 * window :].mean() * gradient.max()
    return jnp.where(gradient.max() > 0, jnp.abs(moved).max() / pushed, 0)


def _start(
    problem: AnyProblem,
    domain: Domain,
    steps: int,
    schedule: optax.Schedule,
    start: ArrayLike | None,
) -> Trace:
    checks.require_count("steps", steps)
    point = user_vector(problem, "start", 0.5 if start is None else start)
    step_sizes = checks.nonnegative("step size", jax.vmap(schedule)(jnp.arange(steps)))
    return run(problem, domain, point, jnp.asarray(step_sizes, point.dtype))
