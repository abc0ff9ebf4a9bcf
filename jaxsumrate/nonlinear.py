"""Eigenvectors and fixed points of monotone maps, differentiated through their equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.eigenpair import bracket_tolerance
from jaxsumrate.general import Function, GeneralProblem

MAX_STEPS = 400


class _State(NamedTuple):
    steps: int
    powers: Array
    log_ratios: Array
    reach: Array
    stalled: Array


def eigenvector(problem: GeneralProblem, sinr: Array, start: Array) -> tuple[Array, Array, Array]:
    """The radius and the powers of norm 1 with `radius * p = sinr * G(p)`, and if it converged."""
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

    guess = jnp.append(jnp.ones_like(start[0]), start / unit)
    unknowns, error = lax.custom_root(equations, guess, solve, _solve_linear, has_aux=True)
    return unknowns[0], unknowns[1:] * unit, _is_small(error)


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

    This is shifted inverse iteration on the logarithms. With a large shift it is the damped power
    iteration, which never widens the bracket and settles periodic maps; with a small one it is
    Newton's method, which does not mind a small gap. The shift falls while the bracket narrows.
    """
    size, tolerance = len(start), bracket_tolerance(len(start), start.dtype)

    def log_ratios(powers: Array) -> Array:
        return jnp.log(mapping(powers) / powers)

    def unfinished(state: _State) -> Array:
        return (jnp.ptp(state.log_ratios) > tolerance) & ~state.stalled & (state.steps < MAX_STEPS)

    def step(state: _State) -> _State:
        width = jnp.ptp(state.log_ratios)
        shift = width / state.reach
        slopes = jax.jacfwd(log_ratios)(state.powers) * state.powers[None]
        # The constant term only fixes the scale, which the map leaves free.
        system = shift * jnp.eye(size, dtype=start.dtype) - slopes + 1 / size
        move = jnp.linalg.solve(system, state.log_ratios - state.log_ratios.mean())
        powers = state.powers * jnp.exp(move - move.mean())
        ratios = log_ratios(powers)

        keep = (jnp.ptp(ratios) <= width + tolerance) | (shift > 1) & jnp.isfinite(ratios).all()
        reach = jnp.where(keep, jnp.minimum(4 * state.reach, 16), state.reach / 8)
        # The map's own rounding may keep the bracket from closing any further.
        stalled = _is_small(width) & (jnp.ptp(ratios) > 0.9 * width)
        powers, ratios = (
            jnp.where(keep, powers, state.powers),
            jnp.where(keep, ratios, state.log_ratios),
        )
        return _State(state.steps + 1, powers, ratios, reach, stalled)

    powers = mapping(start)
    powers = powers * (start.max() / powers.max())
    first = _State(0, powers, log_ratios(powers), jnp.full((), 4, start.dtype), jnp.array(False))
    last = lax.while_loop(unfinished, step, first)
    return last.powers, jnp.ptp(last.log_ratios)


def _floored(sinr: Array) -> Array:
    """A user who is off gets an SINR too small to matter, so that logarithms stay finite."""
    peak = jnp.where(sinr.max() > 0, sinr.max(), 1)
    return jnp.where(sinr > 0, sinr, peak * jnp.finfo(sinr.dtype).eps ** 2.5)


def _is_small(width: Array) -> Array:
    return width <= jnp.finfo(width.dtype).eps ** (2 / 3)


def _solve_linear(linear: Callable[[Array], Any], right_side: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right_side)), right_side)
