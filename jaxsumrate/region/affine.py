"""The region of an affine problem, `F(p) = M p + u`, from the Perron roots of the `M_l`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.eigenpair import Eigenpair, bracket_tolerance, checked_pair, differentiable, perron
from jaxsumrate.linalg import largest, scale_rows, total
from jaxsumrate.problem import Problem
from jaxsumrate.region import secular
from jaxsumrate.region.point import Boundary


class _Search(NamedTuple):
    """The eigenpair for one limit (-1 before the first), and the limit to try next."""

    moves: int
    limit: Array
    following: Array
    pair: Eigenpair


def boundary(problem: Problem, sinr: Array, guess: Boundary | None) -> Boundary:
    """The radius is `max_l ρ(diag(sinr) M_l)`, as the paper shows.

    Only the active limit, which attains the maximum, is needed. `guess` usually names it at once.
    """
    limit, pair = _active_limit(*lax.stop_gradient((problem, sinr, guess)))
    pair = differentiable(scale_rows(sinr, problem.limit_matrix(limit)), pair)
    powers = jnp.where(sinr > 0, pair.right / problem.norm(pair.right), 0)
    return Boundary(pair.root, powers, limit, pair.converged)


def fixed_point(problem: Problem, sinr: Array, unit: Array) -> Array:
    """Solves `(I - diag(sinr) M) p = sinr * u`, with each power in its `unit`.

    In units of the Perron vector the system is diagonally dominant, however wide the powers.
    """
    gain = (sinr / unit)[:, None] * problem.coupling * jnp.where(sinr > 0, unit, 0)[None]
    system = jnp.eye(len(sinr), dtype=sinr.dtype) - gain
    return unit * jnp.linalg.solve(system, sinr * problem.noise / unit)


def _active_limit(problem: Problem, sinr: Array, guess: Boundary | None) -> tuple[Array, Eigenpair]:
    """Moves to the limit that the Perron vector loads most, until it stays. The root only rises."""
    loads_alone = problem.loads(sinr * problem.noise)
    first, unit = jnp.argmax(loads_alone), problem.p_max
    if guess is not None:
        first = jnp.where(loads_alone[guess.limit] > 0, guess.limit, first)
        unit = guess.positive_powers(unit)
    start = _Search(0, jnp.array(-1), first, Eigenpair(sinr[0], sinr, sinr, jnp.array(False)))
    if guess is not None and len(sinr) <= secular.MAX_USERS:
        limit, right, left = secular.perron_vectors(problem, sinr, guess.powers)
        pair = checked_pair(sinr[:, None] * problem.limit_matrix(limit), right, left)
        found = pair.converged & _is_active(problem, sinr, limit, pair)
        start = _Search(0, jnp.where(found, limit, -1), jnp.where(found, limit, first), pair)

    def unsettled(search: _Search) -> Array:
        return (search.limit != search.following) & (search.moves <= len(loads_alone))

    def move(search: _Search) -> _Search:
        limit = search.following
        # In units of a good guess the matrix is balanced, and its row sums are near the root.
        pair = perron((sinr / unit)[:, None] * problem.limit_matrix(limit) * unit[None])
        right, left = pair.right * unit, pair.left / unit
        pair = pair._replace(right=right / total(right), left=left / total(left))
        fullest = jnp.argmax(problem.loads(right))
        following = jnp.where(_is_active(problem, sinr, limit, pair), limit, fullest)
        return _Search(search.moves + 1, limit, following, pair)

    _, limit, following, pair = lax.while_loop(unsettled, move, start)
    return limit, pair._replace(converged=pair.converged & (limit == following))


def _is_active(problem: Problem, sinr: Array, limit: Array, pair: Eigenpair) -> Array:
    """Whether the pair for one limit solves the nonlinear eigenproblem too; ties then do."""
    shortfall = problem.norm(pair.right) - total(problem.limit(limit) * pair.right)
    allowed = bracket_tolerance(len(sinr), sinr.dtype) * pair.root * pair.right
    return largest(sinr * problem.noise * shortfall - allowed) <= 0
