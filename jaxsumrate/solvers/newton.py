"""A damped, projected Newton method for the sum rate under per-user limits, to a KKT point.

The limits are kept by projection (Bertsekas, SIAM Journal on Control and Optimization, 1982), so
users who are off get exact zeros. Problems must have `p_max = 1` and no budgets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import largest, solve_definite, total
from jaxsumrate.optimality import Marginals, marginals, tolerance, user_errors
from jaxsumrate.problem import Problem

# Most starts need under ten, and the worst seen about a hundred.
MAX_STEPS = 200
# Steps that may follow convergence, to bring the last negligible powers to exactly zero.
SPARE_STEPS = 10
# A loss of up to this many ε of the sum rate is rounding, and does not count against a step.
ROUNDING = 16


class State(NamedTuple):
    """An iterate.

    Attributes:
        powers: within the limits.
        marginals: the gradient there.
        damping: the Levenberg-Marquardt parameter.
        residual: the KKT residual.
        steps: how many were tried.
        spare_steps: how many more may follow convergence.
    """

    powers: Array
    marginals: Marginals
    damping: Array
    residual: Array
    steps: Array
    spare_steps: Array


def maximise(problem: Problem, start: Array) -> Array:
    """Steps from `start` until the KKT conditions hold."""

    def unfinished(state: State) -> Array:
        to_zero = (_should_be_off(state.marginals) & (state.powers > 0)).any()
        goes_on = ~_has_converged(state) | to_zero & (state.spare_steps > 0)
        return goes_on & (state.steps < MAX_STEPS + len(start) // 2)

    # A power too small to matter passes the residual test, so it is zeroed here if it should be.
    gradient, eps = marginals(problem, start), jnp.finfo(start.dtype).eps
    negligible = start * gradient.gain <= eps * optimality.scale(problem, start)
    off = negligible & _should_be_off(gradient) | (problem.weights == 0)
    first = init(problem, jnp.where(off, 0, start))
    return lax.while_loop(unfinished, lambda state: step(problem, state), first).powers


def init(problem: Problem, powers: Array) -> State:
    """The state at feasible `powers`."""
    gradient, scale = marginals(problem, powers), optimality.scale(problem, powers)
    residual = largest(user_errors(problem, powers, gradient, powers[:0], scale))
    damping = jnp.full_like(scale, optimality.FIRST_DAMPING)
    return State(powers, gradient, damping, residual, jnp.array(0), jnp.array(SPARE_STEPS))


def step(problem: Problem, state: State) -> State:
    """Tries a Newton step, keeps it if it gains, and adapts the damping."""
    trial = jnp.clip(state.powers + _direction(problem, state), 0, 1)
    trial /= largest(trial)  # scaling all powers up raises every SINR
    before, after = (powers / problem.interference(powers) for powers in (state.powers, trial))
    increase = total(problem.weights * jnp.log1p((after - before) / (1 + before)))
    rounding = ROUNDING * jnp.finfo(trial.dtype).eps * optimality.scale(problem, state.powers)
    gains = increase >= -rounding
    return init(problem, jnp.where(gains, trial, state.powers))._replace(
        damping=optimality.next_damping(state.damping, gains, state.residual),
        steps=state.steps + 1,
        spare_steps=state.spare_steps - _has_converged(state),
    )


def _has_converged(state: State) -> Array:
    return ~(state.residual > tolerance(state.powers.dtype) / optimality.SAFETY)


def _should_be_off(gradient: Marginals) -> Array:
    """The users whose power clearly costs more than it gains."""
    return gradient.gain < (1 - tolerance(gradient.gain.dtype) ** 0.5) * gradient.harm


def _direction(problem: Problem, state: State) -> Array:
    """Newton's step for the free users, and a scaled gradient step for the active set.

    With the damping δ and the diagonal D of the sum rate's concave half, the first solves
    `(δ D - ∇²f) Δp = ∇f`, and the second is `∇f / ((1 + δ) D)`.
    """
    powers, gradient = state.powers, state.marginals.gain - state.marginals.harm
    curvature, concave = optimality.curvature(problem, powers)

    alone = gradient / concave
    active = (powers + alone <= 0) & (gradient <= 0) | (powers + alone >= 1) & (gradient > 0)
    # Scaling all powers barely changes the rates, so some limit must stay active.
    full = optimality.is_full(problem, powers)
    at_limit = jnp.where(full, gradient, -jnp.inf)
    free = ~active & ~(full & (at_limit == largest(at_limit)))

    scale = jnp.where(free, lax.rsqrt(concave), 0)
    system = curvature * scale[None] * scale[:, None] + jnp.diag(jnp.where(free, state.damping, 1))
    # An indefinite system gives NaN, which the caller rejects like any step that loses.
    newton = scale * solve_definite(system, scale * gradient)
    return newton + jnp.where(active, alone / (1 + state.damping), 0)
