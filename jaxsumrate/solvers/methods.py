"""`solve` and `max_min`: a problem in, feasible powers out, nothing to tune."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import largest
from jaxsumrate.problem import AnyProblem, Problem, require_single, sinr
from jaxsumrate.region import boundary
from jaxsumrate.schedules import geometric
from jaxsumrate.solvers import hsd, implicit, newton, smooth
from jaxsumrate.solvers.multistart import best_kkt_point, kkt_solution
from jaxsumrate.solvers.solution import Solution, Trace, make_solution, within_limits
from jaxsumrate.solvers.wmmse import wmmse

METHODS = ("auto", "hsd", "hsd-sinr", "wmmse")
FIRST_ORDER_STEPS = 4000
GENERAL_STARTS = 8


def solve(problem: AnyProblem, *, method: str = "auto") -> Solution:
    """Maximises the weighted sum rate.

    Args:
        problem: one problem; `vmap` a batch.
        method: "auto" is Newton's method from several starts, to full precision; for a general
            problem it is Algorithm 1 from several starts, and then Newton's method. "hsd" and
            "hsd-sinr" are the paper's Algorithms 1 and 2, with start and step sizes scaled to the
            problem. "wmmse" starts at full power.

    Returns:
        Feasible powers. The status says whether they are a KKT point; `certify` says how far they
        can be from the global optimum. With "auto" and an affine problem, the solution can be
        differentiated with respect to the problem.
    """
    require_single(problem)
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    return _solve(problem, method)


@functools.partial(jax.jit, static_argnames="method")
def _solve(problem: AnyProblem, method: str) -> Solution:
    if method != "auto":
        return implicit.without_derivatives(trace(problem, method).solution)
    if isinstance(problem, GeneralProblem):
        return implicit.without_derivatives(smooth.refine(problem, _best_of_hsd(problem)))
    point = implicit.differentiable(problem, *best_kkt_point(lax.stop_gradient(problem)))
    return kkt_solution(problem, *point)._replace(sum_rate=implicit.optimal_value(problem, *point))


@functools.partial(jax.jit, static_argnames="method")
def trace(problem: AnyProblem, method: str) -> Trace:
    """The run behind `solve` for "hsd", "hsd-sinr" or "wmmse"."""
    if method == "wmmse":
        return wmmse(cast(Problem, problem), steps=FIRST_ORDER_STEPS)
    return _scaled_hsd(problem, hsd.RATE if method == "hsd" else hsd.SINR, problem.p_max)


def _best_of_hsd(problem: GeneralProblem) -> Solution:
    """Algorithm 1 from full power, and from each of the strongest users nearly alone."""
    users = len(problem.p_max)
    solo = problem.weights * jnp.log1p(problem.solo_sinr())
    alone = jax.nn.one_hot(lax.top_k(solo, min(users, GENERAL_STARTS - 1))[1], users, dtype=bool)
    starts = jnp.vstack(
        [problem.p_max, jnp.where(alone, 1, 1e-6).astype(solo.dtype) * problem.p_max[None]]
    )
    found = lax.map(lambda start: _scaled_hsd(problem, hsd.RATE, start).solution, starts)
    return jax.tree.map(lambda field: field[jnp.nanargmax(found.sum_rate)], found)


def _scaled_hsd(problem: AnyProblem, domain: hsd.Domain, powers: Array) -> Trace:
    """HSD from `powers`, with steps that fall geometrically from the size of the region."""
    reach, heaviest = largest(problem.solo_sinr()), largest(problem.weights)
    # A projection takes back at most one nat, so a longer step in rate would run away. In SINR
    # the gradient shrinks as 1 / (1 + s), and the first steps must make up for that.
    small = 0.5 * jnp.minimum(reach, 1)
    first = small if domain is hsd.RATE else 0.5 * reach * (1 + reach)
    last = small * max(1e-6, 1e3 * float(jnp.finfo(small.dtype).eps))
    # The last steps are equal, so that what still moves then is not just the steps shrinking.
    sizes = geometric(first, last, FIRST_ORDER_STEPS * 7 // 8)(jnp.arange(FIRST_ORDER_STEPS))
    start = domain.from_sinr(sinr(problem, within_limits(problem, powers)))
    return hsd.run(problem, domain, start, sizes / jnp.where(heaviest > 0, heaviest, 1))


def max_min(problem: AnyProblem) -> Solution:
    """The powers with the best worst SINR, which all users then share. Weights play no part.

    The solution's residual is the relative spread of its SINRs.
    """
    require_single(problem)
    return _max_min(problem)


@jax.jit
def _max_min(problem: AnyProblem) -> Solution:
    powers = within_limits(problem, boundary(problem, jnp.ones_like(problem.weights)).powers)
    reached = sinr(problem, powers)
    spread = 1 - reached.min() / reached.max()
    return make_solution(problem, powers, spread, newton.tolerance(powers.dtype))
