"""A primal-dual interior-point method in the powers, from one start to a KKT point.

The limits are `G p + s = h`, with slacks `s >= 0` and multipliers `λ >= 0`. Each step is
Newton's for `∇f = Gᵀλ` and `s ∘ λ = μ`, while μ falls to zero (Nocedal and Wright, Numerical
Optimization, chapter 19). Since f is not concave, steps are damped until they gain. Objectives must
be `normalised`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import largest, matvec, total, vecmat
from jaxsumrate.objectives import Objective
from jaxsumrate.optimality import KktPoint, Springs, budget_sizes, kkt_residual, tolerance
from jaxsumrate.problem import Problem
from jaxsumrate.trees import select

# Most starts need under ten steps, and gains over twelve decades up to about a hundred.
MAX_STEPS = 200
# The first μ, as a share of a user's rate. If a run fails or ends below its start, the barrier
# has pushed it off its own local optimum, and it starts again with the next.
FIRST_BARRIERS = (1e-3, 1e-6, 1e-9)
# With at most one multiplier to guess, a warm-up comes closer, and a light barrier saves steps.
FIRST_LIGHT_BARRIERS = (1e-8, 1e-3, 1e-6)
# A step goes at least this share of the way to the nearest limit, and more as μ falls.
STEP_SHARE = 0.995
# After a full step μ falls to at most this share, and faster near the end.
CENTRING = 0.03
# μ stays above this share of the gradient's imbalance, or the iterate would jam at wrong limits.
LAG = 0.1
# A budget's slack counts as at least ε to this power, which keeps the system well conditioned.
PADDING = 0.5
# Changes in the value or the gradient below this many ε are rounding.
ROUNDING = 64
# Each `s λ` starts within this factor of μ, so that the first iterate is near the central path.
FIRST_SPREAD = 10
# The first step aims at this share of μ: a cautious one, since the multipliers are only guessed.
FIRST_CENTRING = 1 / 3
# A start with this share of its SINR cap is taken to be at the cap.
AT_CAP = 0.99
# The Levenberg-Marquardt damping starts light, since a warm-up has come close. It falls by the
# first factor after a step that gains, and else rises by the second, so that it cannot cycle.
FIRST_DAMPING, DAMPING_FALL, DAMPING_RISE = 1e-3, 8, 10


class State(NamedTuple):
    """An iterate.

    Attributes:
        slacks: s, to the budgets and caps, to the per-user limits, and to zero: the powers.
        multipliers: λ, likewise.
        centring: the share of the present `s ∘ λ` that the next step aims at.
        damping: the Levenberg-Marquardt parameter.
        point: the iterate with exact zeros and limits, where it is heading for them.
        residual: the KKT residual there.
        steps: how many were tried.
    """

    slacks: Array
    multipliers: Array
    centring: Array
    damping: Array
    point: KktPoint
    residual: Array
    steps: Array


def maximise(objective: Objective, start: KktPoint) -> KktPoint:
    """From feasible powers and a guess at the multipliers, to a KKT point that is no worse."""
    start = _with_cap_multipliers(objective, start)
    allowed = tolerance(start.powers.dtype)
    firsts = FIRST_BARRIERS if len(start.multipliers) > 1 else FIRST_LIGHT_BARRIERS
    barriers = jnp.array(firsts, start.powers.dtype)

    def unfinished(state: State) -> Array:
        return (state.residual > allowed / optimality.SAFETY) & (state.steps < MAX_STEPS)

    def attempt(state: tuple[KktPoint, Array, Array]) -> tuple[KktPoint, Array, Array]:
        best, runs, _ = state
        first = init(objective, best, barriers[runs])
        last = lax.while_loop(unfinished, lambda state: step(objective, state), first)
        powers = last.point.powers
        value = objective.value(powers / jnp.maximum(objective.tangent(powers).norm(powers), 1))
        holds = value >= objective.value(best.powers) - allowed * objective.size(best.powers)
        done = holds & (last.residual <= allowed) | (runs + 1 == len(barriers))
        return select(holds, last.point, best), runs + 1, done

    first = start, jnp.array(0), jnp.array(False)
    return lax.while_loop(lambda state: ~state[2], attempt, first)[0]


def residual(objective: Objective, point: KktPoint) -> Array:
    """The KKT residual, against a lower bound on the objective's size."""
    problem, powers = objective.constrained(point.powers), point.powers
    sizes = optimality.scale(problem, powers), objective.finest(problem, powers)
    return kkt_residual(problem, point, objective.marginals(problem, powers), *sizes)


def init(objective: Objective, start: KktPoint, barrier: Array) -> State:
    """Moves `start` just inside the limits, so that it stays near its own local optimum."""
    powers = jnp.maximum(start.powers, optimality.floor(start.powers.dtype))
    problem = objective.constrained(powers)
    gain, harm = objective.marginals(problem, powers)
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
    centring, damping = one * FIRST_CENTRING, one * FIRST_DAMPING
    return State(slacks, multipliers, centring, damping, start, one, jnp.array(0))


def step(objective: Objective, state: State) -> State:
    """Tries a Newton step, keeps it if it gains, and adapts the damping and the barrier."""
    slacks, multipliers, users = state.slacks, state.multipliers, len(objective.problem.p_max)
    powers, eps = slacks[-users:], float(jnp.finfo(slacks.dtype).eps)
    problem = objective.constrained(powers)
    gradient = jnp.subtract(*objective.marginals(problem, powers))
    scale = optimality.scale(problem, powers)

    imbalance = total(jnp.abs(gradient - _costs(problem, multipliers)) * powers) / scale
    lag = LAG * jnp.minimum(imbalance, imbalance**1.5) * scale / len(slacks)
    present = jnp.mean(slacks * multipliers)
    mu = jnp.clip(jnp.where(imbalance > ROUNDING * eps, lag, 0), state.centring * present, present)
    d_slacks, d_multipliers, cost = _direction(objective, problem, state, gradient, mu)

    share = jnp.maximum(STEP_SHARE, 1 - jnp.maximum(mu / scale, eps) ** 0.25)
    length = share / jnp.maximum(largest(-d_slacks / slacks), share)
    dual_length = share / jnp.maximum(largest(-d_multipliers / multipliers), share)
    trial = slacks + length * d_slacks
    before, after = (objective.value_at(objective.sinr(p), p) for p in (powers, trial[-users:]))
    gains = after - before >= length * cost - ROUNDING * eps * (jnp.abs(before) + scale)

    # A step that was cut short calls for a cautious next one.
    shortfall = 1 - jnp.minimum(length, dual_length)
    centring = jnp.maximum(shortfall**2, jnp.clip((mu / scale) ** (1 / 3), eps**0.25, CENTRING))
    moved = trial, multipliers + dual_length * d_multipliers, centring
    slacks, multipliers, centring = select(gains, moved, (slacks, multipliers, state.centring))
    # The damping jumps by no more than the imbalance, so that flat directions stay quick.
    more = DAMPING_RISE * state.damping + jnp.minimum(imbalance, FIRST_DAMPING**2)
    damping = jnp.where(gains, jnp.maximum(state.damping / DAMPING_FALL, eps), more)
    point = _snapped(objective, slacks, multipliers)
    error = residual(objective, point)
    return State(slacks, multipliers, centring, damping, point, error, state.steps + 1)


def _direction(
    objective: Objective, problem: Problem, state: State, gradient: Array, mu: Array
) -> tuple[Array, Array, Array]:
    """A full step in s and in λ, which corrects any error in s, and its cost in the barrier.

    It solves `(-∇²f + Gᵀ diag(λ / s) G) Δp = ∇f - Gᵀ(μ / s)`.
    """
    slacks, multipliers, (rows, users) = state.slacks, state.multipliers, problem.budgets.shape
    powers, eps = slacks[-users:], float(jnp.finfo(slacks.dtype).eps)
    padded = slacks + jnp.pad(eps**PADDING * budget_sizes(problem, powers), (0, 2 * users))
    error = _slacks(problem, powers) - slacks
    stiffness, pull = multipliers / padded, (mu - multipliers * (slacks + error)) / padded

    on_rows, on_upper, on_lower = jnp.split(stiffness, [rows, rows + users])
    springs = Springs(on_rows, on_upper + on_lower, state.damping)
    costs, point = _costs(problem, multipliers + pull), KktPoint(powers, multipliers[:rows])
    # An indefinite system gives NaN, which the caller rejects like any step that loses.
    move = objective.newton_move(problem, point, springs, gradient - costs)
    d_multipliers = pull + stiffness * _loads(problem, move)
    d_slacks = error - _loads(problem, move) + (padded - slacks) * d_multipliers / multipliers
    return d_slacks, d_multipliers, total(costs * move)


def _snapped(objective: Objective, slacks: Array, multipliers: Array) -> KktPoint:
    users = len(objective.problem.p_max)
    rows = len(slacks) - 2 * users
    on_budgets, upper, lower = jnp.split(multipliers, [rows, rows + users])
    _, room, powers = jnp.split(slacks, [rows, rows + users])
    problem = objective.constrained(powers)
    gain, _ = objective.marginals(problem, powers)
    clearly = tolerance(powers.dtype) ** 0.5
    off = lower > gain * jnp.maximum(clearly, 2 * objective.sinr(powers))
    off = off & objective.may_be_off | (objective.problem.weights == 0)
    powers = jnp.where(off, 0, jnp.where((upper > gain * room) & (room < clearly), 1, powers))
    return KktPoint(powers, on_budgets)


def _with_cap_multipliers(objective: Objective, start: KktPoint) -> KktPoint:
    """Brings the powers down to the caps, and lets each cap that is reached balance its user."""
    if objective.max_sinr is None:
        return start
    powers = objective.capped(start.powers)
    problem = objective.tangent(powers)
    gain, harm = objective.marginals(problem, powers)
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
