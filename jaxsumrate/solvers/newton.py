"""A damped, projected Newton method in the powers, from one start to a KKT point.

Per-user limits are kept by projection, so users who are off get exact zeros. Budgets enter
through an augmented Lagrangian, whose terms are empty arrays when there are none. Problems must
be `normalised`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import diagonal, largest, matmul, matvec, solve_definite, total, vecmat
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.optimality import Marginals, budget_errors, marginals, user_errors

SPARE_STEPS = 10


class State(NamedTuple):
    """An iterate.

    Attributes:
        powers: within the per-user limits; the budgets are met in the limit.
        marginals: the gradient there.
        anchors: the budgets' multipliers, as last updated.
        penalty: the weight of a budget's squared excess.
        damping: the Levenberg-Marquardt parameter.
        residual: the KKT residual.
        steps: how many were tried.
    """

    powers: Array
    marginals: Marginals
    anchors: Array
    penalty: Array
    damping: Array
    residual: Array
    steps: Array


def tolerance(dtype: jnp.dtype) -> float:
    """The KKT residual that counts as converged: 4e-11 in float64, 2e-5 in float32."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def normalised(problem: Problem) -> Problem:
    """The same problem with each power in units of its `p_max`, and a largest weight of 1."""
    unit, heaviest = problem.p_max, largest(problem.weights)
    return Problem(
        coupling=problem.coupling * (unit[None] / unit[:, None]),
        noise=problem.noise / unit,
        p_max=jnp.ones_like(unit),
        budgets=problem.budgets * unit[None],
        weights=problem.weights / jnp.where(heaviest > 0, heaviest, 1),
    )


def climb(problem: Problem, start: Array) -> tuple[Array, Array]:
    """Steps from `start` until the KKT conditions hold. Returns powers and budget prices."""
    limit = 200 + len(start) // 2 + (800 if len(problem.budgets) else 0)

    def unfinished(carry: tuple[State, Array]) -> Array:
        state, spare = carry
        lingering = _unwanted(problem, state) & (state.powers > 0)
        return (_is_rough(state) | lingering.any() & (spare > 0)) & (state.steps < limit)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, spare = carry
        return step(problem, state), jnp.where(_is_rough(state), spare, spare - 1)

    # A power too small to matter passes the residual test. If its gradient says that the user is
    # off, zero it at once where no one can tell, or else spend a few more steps on it.
    raw = init(problem, start)
    faint = start * raw.marginals.gain <= jnp.finfo(start.dtype).eps * _stake(problem, start)
    first = init(problem, jnp.where(faint & _unwanted(problem, raw), 0, start))
    state, _ = lax.while_loop(unfinished, advance, (first, jnp.array(SPARE_STEPS)))
    return state.powers, _prices(problem, state, state.powers)


def init(problem: Problem, powers: Array) -> State:
    """The state at feasible `powers`."""
    anchors, stake = jnp.zeros(len(problem.budgets), powers.dtype), _stake(problem, powers)
    gradient, damping = marginals(problem, powers), jnp.full_like(stake, 1e-3)
    residual = largest(user_errors(problem, powers, gradient, anchors, stake))
    return State(powers, gradient, anchors, 10 * stake, damping, residual, jnp.array(0))


def step(problem: Problem, state: State) -> State:
    """Tries a Newton step, keeps it if it gains, and adapts the damping and the multipliers."""
    eps = float(jnp.finfo(state.powers.dtype).eps)
    trial = _fill_limits(problem, state, jnp.clip(state.powers + _direction(problem, state), 0, 1))
    gains = _increase(problem, state, trial) >= -16 * eps * _stake(problem, state.powers)
    powers = jnp.where(gains, trial, state.powers)
    damping = jnp.where(gains, jnp.maximum(state.damping / 8, eps), 10 * state.damping + 1e-6)

    gradient, stake = marginals(problem, powers), _stake(problem, powers)
    prices = _prices(problem, state, powers)
    user_error = largest(user_errors(problem, powers, gradient, prices, stake))
    budget_error = budget_errors(problem, powers, prices, stake).max(initial=0)
    # Once the powers fit the prices better than the prices fit the budgets, move the prices.
    reprice = jnp.maximum(user_error, tolerance(powers.dtype) / 8) < budget_error
    stiffer = jnp.minimum(4 * state.penalty, stake * eps**-0.2)
    anchors = jnp.where(reprice, prices, state.anchors)
    penalty = jnp.where(reprice, stiffer, state.penalty)
    residual = jnp.maximum(user_error, budget_error)
    return State(powers, gradient, anchors, penalty, damping, residual, state.steps + 1)


def _is_rough(state: State) -> Array:
    return state.residual > tolerance(state.powers.dtype) / 8


def _unwanted(problem: Problem, state: State) -> Array:
    """The users whose power clearly costs more than it gains."""
    cost = state.marginals.harm + vecmat(_prices(problem, state, state.powers), problem.budgets)
    return state.marginals.gain < (1 - tolerance(cost.dtype) ** 0.5) * cost


def _direction(problem: Problem, state: State) -> Array:
    """Newton's step for the free users, and a scaled gradient step for those at a bound."""
    powers, prices = state.powers, _prices(problem, state, state.powers)
    gradient = state.marginals.gain - state.marginals.harm - vecmat(prices, problem.budgets)
    curvature, concave = _curvature(problem, powers)
    binding = jnp.where(prices[:, None] > 0, problem.budgets, 0)
    curvature += state.penalty * matmul(binding.T, binding)

    alone = gradient / concave
    held = (powers + alone <= 0) & (gradient <= 0) | (powers + alone >= 1) & (gradient > 0)
    held &= (powers == 0) | (powers == 1) | (len(prices) == 0)
    # Scaling all powers barely changes the rates, so some limit must stay tight.
    at_limit = jnp.where(powers == 1, gradient, -jnp.inf)
    pinned = (powers == 1) & (at_limit == largest(at_limit)) & ~jnp.any(prices > 0)
    free = ~(held | pinned)

    scale = jnp.where(free, lax.rsqrt(concave), 0)
    system = curvature * scale[None] * scale[:, None] + jnp.diag(jnp.where(free, state.damping, 1))
    # An indefinite system gives NaN, which the caller rejects like any step that loses.
    newton = scale * solve_definite(system, scale * gradient)
    return newton + jnp.where(held, alone / (1 + state.damping), 0)


def _curvature(problem: Problem, powers: Array) -> tuple[Array, Array]:
    """Minus the Hessian of `Σ w (log T - log I)`, and the diagonal of that of its concave half."""
    interference = problem.interference(powers)
    received = interference + powers
    own = problem.weights / received / received
    sinr = powers / interference
    # Half of the convex part plus the mixed part; adding the transpose completes both.
    weighted = (own * sinr * (1 + sinr / 2))[:, None] * problem.coupling
    half = own[:, None] * problem.coupling - matmul(problem.coupling.T, weighted)
    concave = own + 2 * own * diagonal(problem.coupling) + vecmat(own, problem.coupling**2)
    tiny = jnp.finfo(powers.dtype).tiny
    return jnp.diag(own) + half + half.T, jnp.maximum(concave, tiny**0.5)


def _prices(problem: Problem, state: State, powers: Array) -> Array:
    """The budgets' multipliers that the augmented Lagrangian implies at `powers`."""
    return jnp.maximum(state.anchors + state.penalty * (matvec(problem.budgets, powers) - 1), 0)


def _fill_limits(problem: Problem, state: State, powers: Array) -> Array:
    """Scales the powers up while that is free of penalty, since it raises every SINR."""
    room = jnp.maximum(1 - state.anchors / state.penalty, 0)
    loads = jnp.concatenate([matvec(problem.budgets, powers) / room, powers])
    return powers / jnp.minimum(largest(loads), 1)


def _increase(problem: Problem, state: State, trial: Array) -> Array:
    """What the augmented Lagrangian gains at `trial`."""
    before, after = (powers / problem.interference(powers) for powers in (state.powers, trial))
    old, new = (_prices(problem, state, powers) for powers in (state.powers, trial))
    rates = total(problem.weights * jnp.log1p((after - before) / (1 + before)))
    return rates - total((new - old) * ((new + old) / (2 * state.penalty)))


def _stake(problem: Problem, powers: Array) -> Array:
    """`Σ w s / (1 + s)`: a lower bound on the sum rate, and the scale of its derivatives."""
    stake = total(problem.weights * powers / (problem.interference(powers) + powers))
    return jnp.maximum(stake, jnp.finfo(stake.dtype).tiny ** 0.5)
