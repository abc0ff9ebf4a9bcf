"""The spectral radius function of any problem, and the least powers that reach given rates."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks
from jaxsumrate.checks import chex
from jaxsumrate.eigenpair import bracket_tolerance
from jaxsumrate.general import GeneralProblem
from jaxsumrate.problem import AnyProblem, single, user_vector, with_stand_ins
from jaxsumrate.region import affine, nonlinear
from jaxsumrate.region.point import Boundary


class PowersForRates(NamedTuple):
    """The outcome of `powers_for_rates`.

    Attributes:
        powers: `[N]`, the least that reach the rates; infinite where none do.
        feasible: whether they are within the limits, up to rounding.
    """

    powers: Array
    feasible: Array


def spectral_radius(problem: AnyProblem, sinr: ArrayLike) -> Array:
    r"""The spectral radius of `p -> sinr * ‖p‖ F(p / ‖p‖)`: at most 1 when `sinr` is achievable.

    For a `Problem`, with the SINRs s and the limits `a_l·p <= 1`, it is the largest Perron root

    .. math:: \max_l ρ(\mathrm{diag}(s) (M + u a_l^T))

    `jax.grad` gives the paper's subgradient. If the eigenproblem fails, an eager call raises and
    a traced one gives NaN; `region.boundary` returns the flag instead.

    Example:
        Full power gives the SINRs 3 and 1, so twice as much is out of reach by a factor of 2.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.spectral_radius(problem, [6, 2]).round(3))
        2.0
    """
    problem = single(problem, "spectral_radius")
    point = boundary(problem, user_vector(problem, "sinr", sinr))
    if not checks.is_traced(point) and not point.converged:
        raise ArithmeticError("the Perron iteration did not converge at this sinr")
    return jnp.where(point.converged, point.radius, jnp.nan)


@jax.jit
def boundary(problem: AnyProblem, sinr: Array, guess: Boundary | None = None) -> Boundary:
    """Solves the nonlinear eigenproblem `radius * p = sinr * ‖p‖ F(p / ‖p‖)`.

    `guess`, the answer for nearby SINRs, saves time. The radius is infinite if a user who is off
    is to have any SINR.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> point = jsr.region.boundary(problem, jnp.array([6.0, 2.0]))
        >>> print(point.radius.round(3), point.powers.round(3), point.converged)
        2.0 [1. 1.] True
    """
    off = problem.p_max == 0
    point = regular_boundary(with_stand_ins(problem), jnp.where(off, 0, sinr), guess)
    return point._replace(radius=jnp.where(jnp.any(off & (sinr > 0)), jnp.inf, point.radius))


@jax.jit
def regular_boundary(problem: AnyProblem, sinr: Array, guess: Boundary | None = None) -> Boundary:
    """`boundary`, for a problem in which nobody is off.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.region.regular_boundary(problem, jnp.array([6.0, 2.0])).radius.round(3))
        2.0
    """
    chex.assert_shape(sinr, problem.p_max.shape[-1:])
    return _routines(problem).boundary(problem, sinr, guess)


def sinr_for_rates(rates: Array) -> Array:
    """`exp(rates) - 1`, for rates clipped below at 0 and above well short of overflow.

    Example:
        >>> print(jsr.region.sinr_for_rates(jnp.array([1.0, 2.0]) * np.log(2)).round(3))
        [1. 3.]
    """
    ceiling = 0.5 * jnp.log(jnp.finfo(rates.dtype).max)
    # Unlike clip, where keeps the full one-sided derivative at a rate of exactly 0.
    return jnp.expm1(jnp.where(rates < 0, 0, jnp.minimum(rates, ceiling)))


def powers_for_rates(problem: AnyProblem, rates: ArrayLike) -> PowersForRates:
    """The least powers that reach `rates` (in nats): the fixed point of `p = s * F(p)`.

    This is the paper's Appendix A.

    Returns:
        The powers, and whether they are within the limits, up to rounding. If not, they are the
        powers that it would take, or infinite where no powers reach the rates.

    Example:
        One bit needs an SINR of 1, so that `4 p = p + 1`.

        >>> problem = jsr.from_gains([[4, 1], [1, 4]], noise=1, p_max=1)
        >>> powers, feasible = jsr.powers_for_rates(problem, "1bits")
        >>> print(powers.round(3), feasible)
        [0.333 0.333] True
    """
    problem = single(problem, "powers_for_rates")
    rates = user_vector(problem, "rates", arguments.in_nats("rates", rates))
    return _least_powers(problem, sinr_for_rates(rates))


@jax.jit
def _least_powers(problem: AnyProblem, sinr: Array) -> PowersForRates:
    hopeless = (problem.p_max == 0) & (sinr > 0)
    sinr, problem = jnp.where(problem.p_max == 0, 0, sinr), with_stand_ins(problem)
    point, on = regular_boundary(*lax.stop_gradient((problem, sinr))), sinr > 0
    unit = point.positive_powers(lax.stop_gradient(problem.p_max))
    powers = jnp.where(on, _routines(problem).fixed_point(problem, sinr, unit), 0)

    reached = jnp.all(jnp.isfinite(powers) & ((powers > 0) | ~on))
    feasible = point.converged & (point.radius <= 1 + bracket_tolerance(len(sinr), sinr.dtype))
    # On the boundary the system is nearly singular, but there the Perron vector is the answer.
    spoilt = feasible & ~(reached & (problem.norm(powers) <= 1))
    on_edge = point.powers + jnp.where(reached, powers - lax.stop_gradient(powers), 0)
    powers = jnp.where(reached | ~on, powers, jnp.inf)
    powers = jnp.where(hopeless, jnp.inf, jnp.where(spoilt, on_edge, powers))
    return PowersForRates(powers, feasible & ~hopeless.any())


def _routines(problem: AnyProblem) -> ModuleType:
    """The module whose `boundary` and `fixed_point` serve this kind of problem."""
    return nonlinear if isinstance(problem, GeneralProblem) else affine
