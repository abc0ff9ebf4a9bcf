"""The achievable region: its spectral radius function, and the way from rates back to powers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks, nonlinear, secular
from jaxsumrate.eigenpair import Eigenpair, bracket_tolerance, differentiable, judge, perron
from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import TINY, largest, scale_rows, total
from jaxsumrate.problem import AnyProblem, Problem, user_vector


class Boundary(NamedTuple):
    """Where the ray through some SINRs leaves the achievable region.

    Attributes:
        radius: the spectral radius function. The SINRs are achievable when it is at most 1.
        powers: of norm 1; they reach `sinr / radius`.
        limit: the index of the limit that they fill; 0 for a general problem.
        converged: whether the eigenproblem was solved.
    """

    radius: Array
    powers: Array
    limit: Array
    converged: Array


class PowersForRates(NamedTuple):
    """The least powers that reach some rates, and whether they are within the limits."""

    powers: Array
    feasible: Array


def spectral_radius(problem: AnyProblem, sinr: ArrayLike) -> Array:
    """The spectral radius of `p -> sinr * ‖p‖ F(p / ‖p‖)`: at most 1 when `sinr` is achievable.

    `jax.grad` gives the paper's subgradient. If the eigenproblem fails, an eager call raises and
    a traced one gives NaN; `region.boundary` returns the flag instead.
    """
    point = boundary(problem, user_vector(problem, "sinr", sinr))
    if not checks.is_traced(point) and not point.converged:
        raise ArithmeticError("the Perron iteration did not converge at this sinr")
    return jnp.where(point.converged, point.radius, jnp.nan)


@jax.jit
def boundary(problem: AnyProblem, sinr: Array, guess: Boundary | None = None) -> Boundary:
    """Solves the nonlinear eigenproblem `radius * p = sinr * ‖p‖ F(p / ‖p‖)`.

    For `F(p) = M p + u` the radius is `max_l ρ(diag(sinr) M_l)`, but only the limit that attains
    it is needed. `guess`, the answer for nearby SINRs, usually names that limit at once.
    """
    if isinstance(problem, GeneralProblem):
        start = problem.p_max if guess is None else _positive(guess.powers, problem.p_max)
        radius, powers, converged = nonlinear.eigenvector(problem, sinr, start)
        return Boundary(radius, jnp.where(sinr > 0, powers, 0), jnp.array(0), converged)
    limit, pair = _tight_limit(*lax.stop_gradient((problem, sinr, guess)))
    pair = differentiable(scale_rows(sinr, problem.limit_matrix(limit)), pair)
    powers = jnp.where(sinr > 0, pair.right / problem.norm(pair.right), 0)
    return Boundary(pair.root, powers, limit, pair.converged)


class _Search(NamedTuple):
    moves: int
    limit: Array
    following: Array
    pair: Eigenpair


def _tight_limit(problem: Problem, sinr: Array, guess: Boundary | None) -> tuple[Array, Eigenpair]:
    """Moves to the limit that the Perron vector loads most, until it stays. The root only rises."""
    loads_alone = problem.loads(sinr * problem.noise)
    first, unit = jnp.argmax(loads_alone), problem.p_max
    if guess is not None:
        first = jnp.where(loads_alone[guess.limit] > 0, guess.limit, first)
        unit = _positive(guess.powers, unit)
    start = _Search(0, jnp.array(-1), first, Eigenpair(sinr[0], sinr, sinr, jnp.array(False)))
    if guess is not None and len(sinr) <= TINY:
        limit, right, left = secular.perron_vectors(problem, sinr, guess.powers)
        pair = judge(sinr[:, None] * problem.limit_matrix(limit), right, left)
        found = pair.converged & _is_tight(problem, sinr, limit, pair)
        start = _Search(0, jnp.where(found, limit, -1), jnp.where(found, limit, first), pair)

    def unsettled(search: _Search) -> Array:
        return (search.limit != search.following) & (search.moves <= len(loads_alone))

    def move(search: _Search) -> _Search:
        limit = search.following
        # In units of a good guess the matrix is balanced, and its row sums are near the root.
        pair = perron((sinr / unit)[:, None] * problem.limit_matrix(limit) * unit[None])
        right, left = pair.right * unit, pair.left / unit
        pair = pair._replace(right=right / total(right), left=left / total(left))
        tightest = jnp.argmax(problem.loads(right))
        following = jnp.where(_is_tight(problem, sinr, limit, pair), limit, tightest)
        return _Search(search.moves + 1, limit, following, pair)

    _, limit, following, pair = lax.while_loop(unsettled, move, start)
    return limit, pair._replace(converged=pair.converged & (limit == following))


def _positive(powers: Array, otherwise: Array) -> Array:
    return jnp.where(powers > 0, powers, otherwise)


def _is_tight(problem: Problem, sinr: Array, limit: Array, pair: Eigenpair) -> Array:
    """Whether the pair for one limit solves the nonlinear eigenproblem too; ties then do."""
    shortfall = problem.norm(pair.right) - total(problem.limit(limit) * pair.right)
    allowed = bracket_tolerance(len(sinr), sinr.dtype) * pair.root * pair.right
    return largest(sinr * problem.noise * shortfall - allowed) <= 0


def sinr_for_rates(rates: Array) -> Array:
    """`exp(rates) - 1`, for rates clipped below at 0 and above well short of overflow."""
    ceiling = 0.5 * jnp.log(jnp.finfo(rates.dtype).max)
    # Unlike clip, where keeps the full one-sided derivative at a rate of exactly 0.
    return jnp.expm1(jnp.where(rates < 0, 0, jnp.minimum(rates, ceiling)))


def powers_for_rates(problem: AnyProblem, rates: ArrayLike) -> PowersForRates:
    """The least powers that reach `rates` (in nats): the fixed point of `p = s * F(p)`.

    Returns:
        The powers, and whether they are within the limits, up to rounding. If not, they are the
        powers that it would take, or infinite where no powers reach the rates.
    """
    return _least_powers(problem, sinr_for_rates(user_vector(problem, "rates", rates)))


@jax.jit
def _least_powers(problem: AnyProblem, sinr: Array) -> PowersForRates:
    point, active = boundary(problem, sinr), sinr > 0
    unit = lax.stop_gradient(_positive(point.powers, problem.p_max))
    if isinstance(problem, GeneralProblem):
        powers = nonlinear.fixed_point(problem, sinr, unit)
    else:
        # In units of the Perron vector the system is diagonally dominant, however wide the powers.
        gain = (sinr / unit)[:, None] * problem.coupling * jnp.where(active, unit, 0)[None]
        system = jnp.eye(len(sinr), dtype=sinr.dtype) - gain
        powers = unit * jnp.linalg.solve(system, sinr * problem.noise / unit)
    powers = jnp.where(active, powers, 0)

    reached = jnp.all(jnp.isfinite(powers) & ((powers > 0) | ~active))
    feasible = point.converged & (point.radius <= 1 + bracket_tolerance(len(sinr), sinr.dtype))
    # On the boundary the system is nearly singular, but there the Perron vector is the answer.
    spoilt = feasible & ~(reached & (problem.norm(powers) <= 1))
    powers = jnp.where(reached | ~active, powers, jnp.inf)
    return PowersForRates(jnp.where(spoilt, point.powers, powers), feasible)
