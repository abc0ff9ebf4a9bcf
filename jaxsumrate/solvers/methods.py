"""`solve` and `max_min`: a problem in, feasible powers out, nothing to tune."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import largest
from jaxsumrate.problem import Problem, require_single, sinr
from jaxsumrate.region import boundary, solo_sinr
from jaxsumrate.schedules import geometric
from jaxsumrate.solvers import hsd, newton
from jaxsumrate.solvers.multistart import best_kkt_point, kkt_solution
from jaxsumrate.solvers.solution import Solution, Trace, make_solution, within_limits
from jaxsumrate.solvers.wmmse import wmmse

METHODS = ("auto", "hsd", "hsd-sinr", "wmmse")
FIRST_ORDER_STEPS = 2000


def solve(problem: Problem, *, method: str = "auto") -> Solution:
    """Maximises the weighted sum rate.

    Args:
        problem: one problem; `vmap` a batch.
        method: "auto" is Newton's method from several starts, to full precision. "hsd" and
            "hsd-sinr" are the paper's Algorithms 1 and 2, with start and step sizes scaled to the
            problem. "wmmse" starts at full power.

    Returns:
        Feasible powers. The status says whether they are a KKT point; `certify` says how far they
        can be from the global optimum.
    """
    require_single(problem)
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    return _solve(problem, method)


@functools.partial(jax.jit, static_argnames="method")
def _solve(problem: Problem, method: str) -> Solution:
    if method != "auto":
        return trace(problem, method).solution
    return kkt_solution(problem, *best_kkt_point(problem))


@functools.partial(jax.jit, static_argnames="method")
def trace(problem: Problem, method: str) -> Trace:
    """The run behind `solve` for "hsd", "hsd-sinr" or "wmmse"."""
    if method == "wmmse":
        return wmmse(problem, steps=FIRST_ORDER_STEPS)
    domain = hsd.RATE if method == "hsd" else hsd.SINR
    start = sinr(problem, within_limits(problem, problem.p_max))
    return hsd.run(problem, domain, domain.from_sinr(start), _step_sizes(problem, domain))


def _step_sizes(problem: Problem, domain: hsd.Domain) -> Array:
    """Steps that fall geometrically from the size of the region, whatever the weights' scale."""
    reach = largest(solo_sinr(problem))
    # A projection takes back at most one nat, so a longer step in rate would run away. In SINR
    # the gradient shrinks as 1 / (1 + s), and the first steps must make up for that.
    small = 0.5 * jnp.minimum(reach, 1)
    first = small if domain is hsd.RATE else 0.5 * reach * (1 + reach)
    heaviest = largest(problem.weights)
    schedule = geometric(first, 1e-6 * small, FIRST_ORDER_STEPS)
    return jnp.asarray(schedule(jnp.arange(FIRST_ORDER_STEPS))) / jnp.where(
        heaviest > 0, heaviest, 1
    )


def max_min(problem: Problem) -> Solution:
    """The powers with the best worst SINR, which all users then share. Weights play no part.

    The solution's residual is the relative spread of its SINRs.
    """
    require_single(problem)
    return _max_min(problem)


@jax.jit
def _max_min(problem: Problem) -> Solution:
    powers = within_limits(problem, boundary(problem, jnp.ones_like(problem.weights)).powers)
    reached = sinr(problem, powers)
    spread = 1 - reached.min() / reached.max()
    return make_solution(problem, powers, spread, newton.tolerance(powers.dtype))
