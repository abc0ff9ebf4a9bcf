"""A primal-dual interior-point method in the powers, from one start to a KKT point.

It serves every objective but the plain one: budgets, caps, fairness and general mappings. All
limits are linear, `G p + s = h` with slacks `s >= 0` and multipliers `λ >= 0`. Each step is
Newton's for `∇f = Gᵀλ` and `s ∘ λ = μ`, while μ falls to zero (Nocedal and Wright, Numerical
Optimization, chapter 19). Since f is not concave, steps are damped until they gain. Objectives must
be `normalised`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import largest, matmul, matvec, solve_definite, total, vecmat
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint, budget_sizes, kkt_residual, marginals, tolerance
from jaxsumrate.problem import Problem
from jaxsumrate.trees import select

# Most starts need under ten steps, and gains over twelve decades up to about a hundred.
MAX_STEPS = 200
# The first μ, as a share of a user's rate. If a run fails or ends below its start, the barrier
# has pushed it off its own local optimum, and it starts again with the next.
FIRST_BARRIERS = (1e-3, 1e-6, 1e-9)
# A step goes at least this share of the way to the nearest limit, and more as μ falls.
STEP_SHARE = 0.995
# After a full step μ falls to at most this share, and faster near the end.
CENTRING = 0.03
# μ stays above this share of the gradient's imbalance, or the iterate would jam at wrong limits.
LAG = 0.1
# A budget's slack counts as at least ε to this power, which keeps the system well conditioned.
PADDING = 0.5
# Changes in the utility or the gradient below this many ε are rounding.
ROUNDING = 64
# Each `s λ` starts within this factor of μ, so that the first iterate is near the central path.
FIRST_SPREAD = 10
# The first step aims at this share of μ: a cautious one, since the multipliers are only guessed.
FIRST_CENTRING = 1 / 3
# A start with this share of its SINR cap is taken to be at the cap.
AT_CAP = 0.99


class State(NamedTuple):
    """An iterate.

    Attributes:
        slacks: s, to the budgets and caps, to the per-user limits, and to zero: the powers.
        multipliers: λ, likewise.
        centring: the share of the present `s ∘ λ` that the next step aims at.
        damping: the Levenberg-Marquardt parameter.
        residual: the KKT residual, once `rounded`.
        steps: how many were tried.
    """

    slacks: Array
    multipliers: Array
    centring: Array
    damping: Array
    residual: Array
    steps: Array


class Direction(NamedTuple):
    """A full step in s and in λ, and what it costs in the barrier, to first order."""

    slacks: Array
    multipliers: Array
    cost: Array


class Attempts(NamedTuple):
    """The best point so far, its value, how many runs were made, and whether one succeeded."""

    point: KktPoint
    value: Array
    runs: Array
    done: Array


def maximise(objective: Objective, start: KktPoint) -> KktPoint:
    """From feasible powers and a guess at the multipliers, to a KKT point that is no worse."""
    start = _with_cap_multipliers(objective, start)
    allowed = tolerance(start.powers.dtype)
    barriers = jnp.array(FIRST_BARRIERS, start.powers.dtype)

    def unfinished(state: State) -> Array:
        return (state.residual > allowed / optimality.SAFETY) & (state.steps < MAX_STEPS)

    def attempt(best: Attempts) -> Attempts:
        first = init(objective, best.point, barriers[best.runs])
        last = lax.while_loop(unfinished, lambda state: step(objective, state), first)
        point = rounded(objective, last)
        norm = objective.tangent(point.powers).norm(point.powers)
        value = objective.value(point.powers / jnp.maximum(norm, 1))
        holds = value >= best.value * (1 - allowed)
        kept = select(holds, (point, value), (best.point, best.value))
        done = holds & (residual(objective, point) <= allowed)
        return Attempts(*kept, best.runs + 1, done)

    def is_open(best: Attempts) -> Array:
        return ~best.done & (best.runs < len(barriers))

    first = Attempts(start, objective.value(start.powers), jnp.array(0), jnp.array(False))
    return lax.while_loop(is_open, attempt, first).point


def residual(objective: Objective, point: KktPoint) -> Array:
    """The KKT residual, against a lower bound on the value."""
    problem = objective.constrained(point.powers)
    return kkt_residual(problem, *point, optimality.scale(problem, point.powers))


def init(objective: Objective, start: KktPoint, barrier: Array) -> State:
    """Moves `start` just inside the limits, so that it stays near its own local optimum."""
    powers = jnp.maximum(start.powers, optimality.floor(start.powers.dtype))
    problem = objective.constrained(powers)
    gain, harm = marginals(problem, powers)
    mu = barrier * optimality.scale(problem, powers) / len(powers)

    cost = harm + vecmat(start.multipliers, problem.budgets)
    upper, lower = jnp.maximum(gain - cost, 0), jnp.maximum(cost - gain, 0)
    sizes = jnp.append(budget_sizes(problem, powers), jnp.ones_like(powers))
    least_room = jnp.minimum(mu / jnp.append(start.multipliers, upper), barrier**0.5 * sizes)
    least_powers = jnp.minimum(mu / (gain + jnp.abs(cost)), barrier)
    slacks = jnp.maximum(_slacks(problem, powers), jnp.append(least_room, least_powers))
    guess = jnp.concatenate([start.multipliers, upper, lower])
    multipliers = jnp.clip(guess, mu / slacks, FIRST_SPREAD * mu / slacks)
    one = jnp.ones_like(mu)
    centring, damping = one * FIRST_CENTRING, one * optimality.FIRST_DAMPING
    return State(slacks, multipliers, centring, damping, one, jnp.array(0))


def step(objective: Objective, state: State) -> State:
    """Tries a Newton step, keeps it if it gains, and adapts the damping and the barrier."""
    slacks, multipliers, users = state.slacks, state.multipliers, len(objective.problem.p_max)
    powers, eps = slacks[-users:], float(jnp.finfo(slacks.dtype).eps)
    problem = objective.constrained(powers)
    gradient, scale = jnp.subtract(*marginals(problem, powers)), optimality.scale(problem, powers)

    imbalance = total(jnp.abs(gradient - _costs(problem, multipliers)) * powers) / scale
    lag = LAG * jnp.minimum(imbalance, imbalance**1.5) * scale / len(slacks)
    present = jnp.mean(slacks * multipliers)
    mu = jnp.clip(jnp.where(imbalance > ROUNDING * eps, lag, 0), state.centring * present, present)
    move = _direction(objective, problem, state, gradient, mu)

    share = jnp.maximum(STEP_SHARE, 1 - jnp.maximum(mu / scale, eps) ** 0.25)
    length = share / jnp.maximum(largest(-move.slacks / slacks), share)
    dual_length = share / jnp.maximum(largest(-move.multipliers / multipliers), share)
    trial = slacks + length * move.slacks
    before, after = (objective.utility(objective.sinr(s[-users:])) for s in (slacks, trial))
    gains = after - before >= length * move.cost - ROUNDING * eps * before

    # A step that was cut short calls for a cautious next one.
    shortfall = 1 - jnp.minimum(length, dual_length)
    centring = jnp.maximum(shortfall**2, jnp.clip((mu / scale) ** (1 / 3), eps**0.25, CENTRING))
    moved = State(
        jnp.where(gains, trial, slacks),
        jnp.where(gains, multipliers + dual_length * move.multipliers, multipliers),
        jnp.where(gains, centring, state.centring),
        optimality.next_damping(state.damping, gains, imbalance),
        state.residual,
        state.steps + 1,
    )
    return moved._replace(residual=_strict_residual(objective, rounded(objective, moved)))


def _direction(
    objective: Objective, problem: Problem, state: State, gradient: Array, mu: Array
) -> Direction:
    """Solves `(-∇²f + Gᵀ diag(λ / s) G) Δp = ∇f - Gᵀ(μ / s)`, and corrects any error in s."""
    slacks, multipliers, (rows, users) = state.slacks, state.multipliers, problem.budgets.shape
    powers, eps = slacks[-users:], float(jnp.finfo(slacks.dtype).eps)
    padded = slacks + jnp.pad(eps**PADDING * budget_sizes(problem, powers), (0, 2 * users))
    error = _slacks(problem, powers) - slacks
    stiffness, pull = multipliers / padded, (mu - multipliers * (slacks + error)) / padded

    on_rows, on_upper, on_lower = jnp.split(stiffness, [rows, rows + users])
    curvature, diagonal = objective.curvature(problem, powers)
    system = curvature + matmul(problem.budgets.T, on_rows[:, None] * problem.budgets)
    system += jnp.diag(on_upper + on_lower + state.damping * diagonal)
    costs = _costs(problem, multipliers + pull)
    # An indefinite system gives NaN, which the caller rejects like any step that loses.
    move = solve_definite(system, gradient - costs)
    d_multipliers = pull + stiffness * _loads(problem, move)
    d_slacks = error - _loads(problem, move) + (padded - slacks) * d_multipliers / multipliers
    return Direction(d_slacks, d_multipliers, total(costs * move))


def rounded(objective: Objective, state: State) -> KktPoint:
    """The iterate with exact zeros and limits where it is heading for them."""
    users = len(objective.problem.p_max)
    rows = len(state.slacks) - 2 * users
    on_budgets, upper, lower = jnp.split(state.multipliers, [rows, rows + users])
    _, room, powers = jnp.split(state.slacks, [rows, rows + users])
    problem = objective.constrained(powers)
    gain, _ = marginals(problem, powers)
    clearly = tolerance(powers.dtype) ** 0.5
    off = lower > gain * jnp.maximum(clearly, 2 * objective.sinr(powers))
    if objective.fairness is not None:
        # A fair utility is infinitely steep at a rate of zero.
        off &= (objective.fairness.alpha == 0) | (objective.fairness.granted > 0)
    off |= objective.problem.weights == 0
    powers = jnp.where(off, 0, jnp.where((upper > gain * room) & (room < clearly), 1, powers))
    return KktPoint(powers, on_budgets)


def _strict_residual(objective: Objective, point: KktPoint) -> Array:
    """With fairness, the residual against the least user's term and not the sum of all.

    A large α gives strong users almost no weight, yet their rates should come out right too.
    """
    if objective.fairness is None:
        return residual(objective, point)
    powers, on_budgets = point
    problem, sinr = objective.constrained(powers), objective.sinr(powers)
    terms = jnp.where(sinr > 1, problem.weights, jnp.inf)
    least = jnp.minimum(terms.min(), optimality.scale(problem, powers))
    least = jnp.maximum(least, optimality.floor(sinr.dtype))
    users = optimality.user_errors(problem, powers, marginals(problem, powers), on_budgets, least)
    slacks = jnp.abs(1 - matvec(problem.budgets, powers)) / budget_sizes(problem, powers)
    budgets = jnp.minimum(optimality.budget_errors(problem, *point, least), slacks)
    return jnp.maximum(largest(jnp.append(users, budgets)), residual(objective, point))


def _with_cap_multipliers(objective: Objective, start: KktPoint) -> KktPoint:
    """Brings the powers down to the caps, and lets each cap that is reached balance its user."""
    if objective.max_sinr is None:
        return start
    powers = objective.capped(start.powers)
    problem = objective.tangent(powers)
    gain, harm = marginals(problem, powers)
    spare = jnp.maximum(gain - harm - vecmat(start.multipliers, problem.budgets), 0)
    reached = objective.sinr(powers) > AT_CAP * objective.max_sinr
    on_caps = jnp.where(reached, spare * objective.max_sinr * problem.noise, 0)
    return KktPoint(powers, jnp.append(start.multipliers, on_caps))


def _loads(problem: Problem, powers: Array) -> Array:
    """`G p`."""
    return jnp.concatenate([matvec(problem.budgets, powers), powers, -powers])


def _slacks(problem: Problem, powers: Array) -> Array:
    """`h - G p`."""
    return jnp.concatenate([1 - matvec(problem.budgets, powers), 1 - powers, powers])


def _costs(problem: Problem, multipliers: Array) -> Array:
    """`Gᵀλ`."""
    rows, users = problem.budgets.shape
    on_budgets, upper, lower = jnp.split(multipliers, [rows, rows + users])
    return vecmat(on_budgets, problem.budgets) + upper - lower
