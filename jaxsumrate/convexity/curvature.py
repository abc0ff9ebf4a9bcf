"""The Hessian test: is there a direction in which some `ρ(diag(s) M_l)` curves downwards?"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import checks
from jaxsumrate.convexity.conditions import needed_limits, testable
from jaxsumrate.convexity.sampling import SAMPLE_RANGE, first_violation, radius_at, require_domain
from jaxsumrate.problem import Problem

# Curvature counts as negative beyond this share of the Hessian's size, which covers rounding.
MARGIN = 1e-7
# Draws start at this share of the range: on an axis the root may be multiple, with no Hessian.
LEAST_DRAW = 0.05
# The Hessian is formed this many columns at a time, which bounds the memory.
COLUMNS_AT_ONCE = 16


class CurvatureTest(NamedTuple):
    """The outcome of `hessian`. Where it holds, the other fields are zero.

    Attributes:
        holds: whether no negative curvature was found.
        point: where there is some.
        direction: a unit vector along which there is.
        curvature: the second derivative along it.
        limit: the index l: the budgets come first, then the per-user limits.
    """

    holds: Array
    point: Array
    direction: Array
    curvature: Array
    limit: Array


def hessian(
    key: Array, problem: Problem, *, domain: str = "rate", points: int = 1000
) -> CurvatureTest:
    """Looks for a negative eigenvalue of the Hessian of the spectral radius of some `M_l`.

    This tries every direction at each point, so it finds dents that chords pass over. As with
    `sampled`, a violation disproves convexity, and finding none is only evidence.

    Args:
        key: draws the points from `[0, 5]^N`. Every other one is drawn towards the axes.
        problem: one problem, in float64.
        domain: "rate" or "sinr".
        points: how many to try for each limit.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> test = jsr.convexity.hessian(jax.random.key(0), problem)
        >>> print(test.holds, test.curvature < 0)
        False True
    """
    problem = testable(problem)
    require_domain(domain)
    checks.require_count("points", points)
    return _search(key, problem, domain, points)


@functools.partial(jax.jit, static_argnames=("domain", "points"))
def _search(key: Array, problem: Problem, domain: str, points: int) -> CurvatureTest:
    users = len(problem.p_max)
    origin = jnp.zeros(users)
    clean = CurvatureTest(jnp.array(True), origin, origin, origin[0], jnp.array(0))

    def test_point(limit: Array, index: Array) -> CurvatureTest:
        draw = jax.random.uniform(jax.random.fold_in(key, index), (users,), minval=LEAST_DRAW)
        point = SAMPLE_RANGE * jnp.where(index % 2 == 0, draw, draw**3)
        radius = functools.partial(radius_at, problem.limit_matrix(limit), domain)
        gradient, bend = jax.linearize(jax.grad(radius), point)
        values, vectors = jnp.linalg.eigh(lax.map(bend, jnp.eye(users), batch_size=COLUMNS_AT_ONCE))
        size = jnp.abs(values).max() + gradient @ point / (point @ point)
        return CurvatureTest(~(values[0] < -MARGIN * size), point, vectors[:, 0], values[0], limit)

    def test_limit(limit: Array) -> CurvatureTest:
        return first_violation(functools.partial(test_point, limit), jnp.ones(points, bool), clean)

    return first_violation(test_limit, needed_limits(problem), clean)
