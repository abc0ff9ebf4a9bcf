"""The region of a general problem, from eigenvectors and fixed points of monotone maps.

Both are differentiated through the equations that define them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.eigenpair import bracket_tolerance
from jaxsumrate.general import Function, GeneralProblem
from jaxsumrate.region.point import Boundary
from jaxsumrate.trees import select

# Newton's phase takes a few steps. The rest is room for maps with kinks, where steps are refused.
MAX_STEPS = 400
# The trust radius, in the logarithms of the powers: where it starts, and the most it grows to.
FIRST_RADIUS, MAX_RADIUS = 4, 16
# It grows after a step that is kept, and shrinks faster after one that is not.
GROWTH, SHRINKAGE = 4, 8
# A narrow bracket that keeps this share of its width in a step is down to the map's own rounding.
STALLED_SHARE = 0.9
# A user who is off gets ε to this power of the largest SINR, which is far below any rounding.
OFF_EXPONENT = 2.5


class _State(NamedTuple):
    """An iterate x, `log(mapping(x) / x)`, and the trust radius for the next step."""

    steps: int
    powers: Array
    log_ratios: Array
    radius: Array
    stalled: Array


def boundary(problem: GeneralProblem, sinr: Array, guess: Boundary | None) -> Boundary:
    """Solves `radius * p = sinr * G(p)` and `‖p‖ = 1`, for the paper's map G."""
    start = problem.p_max if guess is None else guess.positive_powers(problem.p_max)
    unit = lax.stop_gradient(problem.p_max)

    def equations(unknowns: Array) -> Array:
        radius, powers = unknowns[0], unknowns[1:] * unit
        balance = (sinr * problem.homogeneous(powers) - radius * powers) / unit
        return jnp.append(problem.norm(powers) - 1, balance)

    def solve(_: Function, guess: Array) -> tuple[Array, Array]:
        positive = _floored(sinr)
        powers, error = power_iteration(
            lambda p: positive * problem.homogeneous(p), guess[1:] * unit
        )
        powers = powers / problem.norm(powers)
        return jnp.append(problem.norm(sinr * problem.interference(powers)), powers / unit), error

    first = jnp.append(jnp.ones_like(start[0]), start / unit)
    unknowns, error = lax.custom_root(equations, first, solve, _solve_linear, has_aux=True)
    powers = jnp.where(sinr > 0, unknowns[1:] * unit, 0)
    return Boundary(unknowns[0], powers, jnp.array(0), _is_small(error))


def fixed_point(problem: GeneralProblem, sinr: Array, start: Array) -> Array:
    """The powers with `p = sinr * F(p)`, which are infinite where there is no such point."""

    def solve(_: Function, guess: Array) -> tuple[Array, Array]:
        # With one more coordinate that stays put, a fixed point is an eigenvector.
        def homogeneous(point: Array) -> Array:
            return point[0] * jnp.append(
                one, _floored(sinr) * problem.interference(point[1:] / point[0])
            )

        one = jnp.ones_like(guess[0])
        point, error = power_iteration(homogeneous, jnp.append(one, guess))
        return point[1:] / point[0], error

    def equations(powers: Array) -> Array:
        return sinr * problem.interference(powers) - powers

    powers, error = lax.custom_root(equations, start, solve, _solve_linear, has_aux=True)
    return jnp.where(_is_small(error), powers, jnp.inf)


def power_iteration(mapping: Function, start: Array) -> tuple[Array, Array]:
    """The positive eigenvector of a monotone, homogeneous map, and its bracket's relative width.

    The ratios `h = log(mapping(x) / x)` bracket the eigenvalue's logarithm, as for a matrix. Each
    step solves `(σI - ∂h / ∂log x) Δlog x = h - mean h`. With a large shift σ that is the damped
    power method, which never widens the bracket and settles periodic maps. With a small one it is
    Newton's method, which does not mind a small gap. σ is the bracket's width over a trust radius.
    """
    size, tolerance = len(start), bracket_tolerance(len(start), start.dtype)

    def log_ratios(powers: Array) -> Array:
        return jnp.log(mapping(powers) / powers)

    def unfinished(state: _State) -> Array:
        return (jnp.ptp(state.log_ratios) > tolerance) & ~state.stalled & (state.steps < MAX_STEPS)

    def step(state: _State) -> _State:
        width = jnp.ptp(state.log_ratios)
        shift = width / state.radius
        slopes = jax.jacfwd(log_ratios)(state.powers) * state.powers[None]
        # The constant term only fixes the scale, which the map leaves free.
        system = shift * jnp.eye(size, dtype=start.dtype) - slopes + 1 / size
        move = jnp.linalg.solve(system, state.log_ratios - state.log_ratios.mean())
        powers = state.powers * jnp.exp(move - move.mean())
        ratios = log_ratios(powers)

        keep = (jnp.ptp(ratios) <= width + tolerance) | (shift > 1) & jnp.isfinite(ratios).all()
        grown = jnp.minimum(GROWTH * state.radius, MAX_RADIUS)
        radius = jnp.where(keep, grown, state.radius / SHRINKAGE)
        stalled = _is_small(width) & (jnp.ptp(ratios) > STALLED_SHARE * width)
        powers, ratios = select(keep, (powers, ratios), (state.powers, state.log_ratios))
        return _State(state.steps + 1, powers, ratios, radius, stalled)

    powers = mapping(start)
    powers = powers * (start.max() / powers.max())
    radius = jnp.full((), FIRST_RADIUS, start.dtype)
    first = _State(0, powers, log_ratios(powers), radius, jnp.array(False))
    last = lax.while_loop(unfinished, step, first)
    return last.powers, jnp.ptp(last.log_ratios)


def _floored(sinr: Array) -> Array:
    """A user who is off gets an SINR too small to matter, so that logarithms stay finite."""
    peak = jnp.where(sinr.max() > 0, sinr.max(), 1)
    return jnp.where(sinr > 0, sinr, peak * jnp.finfo(sinr.dtype).eps ** OFF_EXPONENT)


def _is_small(width: Array) -> Array:
    return width <= jnp.finfo(width.dtype).eps ** (2 / 3)


def _solve_linear(linear: Callable[[Array], Any], right_side: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right_side)), right_side)
