"""The region of an affine problem, `F(p) = M p + u`, from the Perron roots of the `M_l`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxsumrate.eigenpair import Eigenpair, bracket_tolerance, differentiable, perron
from jaxsumrate.linalg import largest, matvec, sum_to_one, total
from jaxsumrate.problem import Problem
from jaxsumrate.region.point import Boundary

# A load below the smallest float to this power is underflow: the vector leaves that limit empty.
EMPTY_EXPONENT = 0.75


class _Search(NamedTuple):
    """One limit (-1 before the first), the next to try, its eigenpair, and the least powers."""

    moves: int
    limit: Array
    following: Array
    pair: Eigenpair
    least: Array


def boundary(problem: Problem, sinr: Array, guess: Boundary | None) -> Boundary:
    """The radius is `max_l ρ(diag(sinr) M_l)`, as the paper shows.

    Only the active limit, which attains the maximum, is needed. `guess` usually names it at once.
    """
    limit, pair = _active_limit(*lax.stop_gradient((problem, sinr, guess)))
    pair = differentiable(sinr[:, None] * problem.limit_matrix(limit), pair)
    powers = jnp.where(sinr > 0, pair.right / problem.norm(pair.right), 0)
    return Boundary(pair.root, powers, limit, pair.converged)


def fixed_point(problem: Problem, sinr: Array, unit: Array) -> Array:
    """Solves `(I - diag(sinr) M) p = sinr * u`, with each power in its `unit`.

    In units of the Perron vector the system is diagonally dominant, however wide the powers. So its
    transpose needs no exchange of rows, which would mix one cell's rounding into another's powers.
    """
    gain = (sinr / unit)[:, None] * problem.coupling * jnp.where(sinr > 0, unit, 0)[None]
    system = jnp.eye(len(sinr), dtype=sinr.dtype) - gain
    return unit * lu_solve(lu_factor(system.T), sinr * problem.noise / unit, trans=1)


def _active_limit(problem: Problem, sinr: Array, guess: Boundary | None) -> tuple[Array, Eigenpair]:
    """Moves to the limit that the powers load most, until they keep them all. The root only rises.

    Scaled to fill its limit, each Perron vector reaches `sinr / root`, and so does the entrywise
    least of them. That is the last one, unless limits tie, as in two equal cells. Rounding then
    makes each vector overload the other's limit, while their least keeps both.
    """
    loads_alone = problem.loads(sinr * problem.noise)
    first, unit = jnp.argmax(loads_alone), problem.p_max
    if guess is not None:
        first = jnp.where(loads_alone[guess.limit] > 0, guess.limit, first)
        unit = guess.positive_powers(unit)

    def unsettled(search: _Search) -> Array:
        return (search.limit != search.following) & (search.moves <= len(loads_alone))

    def move(search: _Search) -> _Search:
        limit = search.following
        # In units of a good guess the matrix is balanced, and its row sums are near the root.
        matrix = (sinr / unit)[:, None] * problem.limit_matrix(limit) * unit[None]
        # Under `vmap` settled drops go round too. A zero matrix keeps nobody waiting.
        pair = perron(jnp.where(unsettled(search), matrix, 0))
        right = pair.right * unit
        load = total(problem.limit(limit) * right)
        fills = load > jnp.finfo(sinr.dtype).tiny ** EMPTY_EXPONENT
        least = jnp.where(fills, jnp.minimum(search.least, right / load), search.least)
        right = jnp.where(fills, least, right)
        fullest = jnp.argmax(problem.loads(right))
        following = jnp.where(_reaches(problem, sinr, right, pair.root), limit, fullest)
        return _Search(search.moves + 1, limit, following, pair._replace(right=right), least)

    blank = Eigenpair(sinr[0], sinr, sinr, jnp.array(False))
    start = _Search(0, jnp.array(-1), first, blank, jnp.full_like(sinr, jnp.inf))
    _, limit, following, (root, right, left, solved), _ = lax.while_loop(unsettled, move, start)
    right, left = sum_to_one(right), sum_to_one(left / unit)
    return limit, Eigenpair(root, right, left, solved & (limit == following))


def _reaches(problem: Problem, sinr: Array, powers: Array, root: Array) -> Array:
    """Whether `powers`, scaled to the limits, reach `sinr / root`: then no root is larger."""
    needed = sinr * (matvec(problem.coupling, powers) + problem.noise * problem.norm(powers))
    slack = 1 + 2 * bracket_tolerance(len(sinr), sinr.dtype)
    return largest(needed - slack * root * powers) <= 0
