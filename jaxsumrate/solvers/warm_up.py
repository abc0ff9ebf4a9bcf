"""Cheap multiplicative steps, which show where a start is heading before Newton's method runs.

Objectives must be `normalised`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import largest, matvec, total, vecmat
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem

# A user who is off is raised to a power that costs the others this share of a nat.
QUIET = 1e-3
# No multiplier falls below this share of the mean, so that it can recover within a few steps.
LEAST_MULTIPLIER = 1e-3
# A user near its own limit is charged for a budget only the cost at which it would just reach that
# limit, taken as its present cost over this power of its share.
LIMIT_SHARPNESS = 4
# The first multipliers go as this power of their budgets' loads, so that only full budgets count.
LOAD_SHARPNESS = 4
# All multipliers fade as this power of the fullest load, so that they vanish if no budget binds.
FADING = 8
# In one step, momentum and a budget's demand count for at most this factor, or they would diverge.
MAX_CHANGE = 2
# A user over its cap loses weight as this power of the excess, on top of its standing discount.
# With 2, powers and discounts circle each other for long, and with 8 the powers barely move.
CAP_SHARPNESS = 4


class State(NamedTuple):
    """An iterate.

    Attributes:
        powers: positive.
        previous: the powers one step earlier.
        loads: the share of each budget that the powers use.
        multipliers: the budgets' multipliers.
        costs: what the budgets charge each user for a unit of power.
        discounts: the share of each user's weight that its cap leaves; None without caps.
    """

    powers: Array
    previous: Array
    loads: Array
    multipliers: Array
    costs: Array
    discounts: Any


def init(objective: Objective, powers: Array) -> State:
    """The state at `powers`, scaled to the limits, with the fullest budgets charged most."""
    least = optimality.floor(powers.dtype)
    powers = jnp.maximum(powers, least)
    problem = objective.tangent(powers)
    powers = jnp.maximum(powers / _divisor(objective, problem.norm(powers)), least)
    loads = matvec(problem.budgets, powers)
    multipliers = (
        loads**LOAD_SHARPNESS * optimality.scale(problem, powers) / max(len(loads), 1) + least
    )
    discounts = None if objective.max_sinr is None else jnp.ones_like(powers)
    return State(
        powers, powers, loads, multipliers, vecmat(multipliers, problem.budgets), discounts
    )


def moved(objective: Objective, state: State, powers: Array) -> State:
    """The state at other powers, with the same multipliers and no momentum."""
    powers = jnp.maximum(powers, optimality.floor(powers.dtype))
    loads = matvec(objective.tangent(powers).budgets, powers)
    return state._replace(powers=powers, previous=powers, loads=loads)


def run(
    objective: Objective, state: State, steps: Array | int, held: Array | bool = False
) -> tuple[State, Array]:
    """Where that many steps lead, `scored`. The users who are `held` are so for half of them."""

    def advance(count: int, state: State) -> State:
        return step(objective, state, held & (2 * count < steps))

    return scored(objective, lax.fori_loop(0, steps, advance, state))


def step(objective: Objective, state: State, held: Array | bool = False) -> State:
    """Multiplies each power that is not `held` by its gain over its cost, with momentum.

    This is Polyak's heavy ball in the logarithms: `p <- p (gain / cost · p / previous)^(3/4)`.
    Unlike WMMSE it is quick at high SINR. The momentum both damps its oscillation and speeds up the
    slow trade between distant users.
    """
    powers, discounts = state.powers, state.discounts
    least, problem = optimality.floor(powers.dtype), objective.tangent(powers)
    weights = problem.weights
    momentum = jnp.clip(powers / state.previous, 1 / MAX_CHANGE, MAX_CHANGE)
    if objective.max_sinr is not None:
        # An augmented Lagrangian: a cap's multiplier and its penalty come off its user's weight.
        room = objective.max_sinr * problem.interference(powers) / powers
        room = jnp.minimum(room, 1 / least)
        left = jnp.clip(discounts * room**CAP_SHARPNESS, least**0.25, 1)
        discounts = jnp.clip(discounts * room, least**0.25, 1)
        weights, momentum = weights * left, jnp.sqrt(momentum)
    gain, harm = objective.marginals(problem._replace(weights=weights), powers)
    if len(state.multipliers):
        state = _update_multipliers(problem, state, gain - harm)
    ratio = gain / jnp.maximum(harm + state.costs, least)
    # Weights that fall with the rates would make a full step overshoot.
    stiffness = 1 + objective.stiffness
    if objective.max_sinr is None:
        ratio **= 1 / stiffness
    else:
        # So would the penalty. A user takes the lesser of its steps with it and without it.
        share = 1 / (stiffness + CAP_SHARPNESS)
        at_cap = (ratio / left * discounts) ** share * room ** (share * CAP_SHARPNESS)
        ratio = jnp.minimum((ratio / left) ** (1 / stiffness), at_cap)

    root = jnp.sqrt(ratio * momentum)
    following = jnp.clip(jnp.where(held, powers, powers * root * jnp.sqrt(root)), least, 1)
    loads = matvec(problem.budgets, following)
    norm = _divisor(objective, largest(jnp.append(following, loads)))
    return State(following / norm, powers, loads / norm, state.multipliers, state.costs, discounts)


def quiet_powers(objective: Objective, state: State) -> Array:
    """Powers that barely disturb anyone, yet from which a few steps can switch a user on."""
    problem = objective.tangent(state.powers)
    nat = jnp.minimum(optimality.scale(problem, state.powers), largest(problem.weights))
    nat = jnp.maximum(nat, optimality.floor(nat.dtype))
    cost = objective.marginals(problem, state.powers).harm + state.costs
    return QUIET * nat / jnp.maximum(cost, nat)


def scored(objective: Objective, state: State) -> tuple[State, Array]:
    """The state with feasible powers, and their value."""
    powers = objective.feasible(state.powers)
    budgets = objective.tangent(powers).budgets
    if 1 < len(budgets) <= len(powers):
        # Scaling all users for one budget's excess would hide a gain; this scales only its own.
        loads = largest(jnp.where(budgets > 0, state.loads[:, None], 0))
        fitted = objective.feasible(state.powers / jnp.maximum(loads, state.powers))
        powers = jnp.where(objective.value(fitted) > objective.value(powers), fitted, powers)
    state = moved(objective, state, powers)._replace(previous=state.previous)
    value = objective.value(state.powers)
    return state, jnp.where(jnp.isnan(value), -jnp.inf, value)


def _divisor(objective: Objective, norm: Array) -> Array:
    """Scales powers down to the limits, and up to them if that is sure to help."""
    return norm if objective.scaling_helps else jnp.maximum(norm, 1)


def _update_multipliers(problem: Problem, state: State, gradient: Array) -> State:
    """Scales each multiplier by the demand for its budget, and then all to their known sum.

    At a KKT point the multipliers of all limits sum to `p·∇f`, the gain from scaling every power.
    """
    powers, loads, least = state.powers, state.loads, optimality.floor(gradient.dtype)
    payments = powers * jnp.minimum(gradient, state.costs / (powers**LIMIT_SHARPNESS + least))
    wanted_sum = jnp.maximum(total(payments), LEAST_MULTIPLIER * total(powers * gradient))
    wanted_sum = jnp.maximum(wanted_sum, least) * jnp.minimum(largest(loads), 1) ** FADING

    demand = matvec(problem.budgets, payments / (state.costs + least))
    demand = jnp.clip(demand, loads / MAX_CHANGE, MAX_CHANGE * loads)
    multipliers = jnp.maximum(
        state.multipliers * demand, LEAST_MULTIPLIER * total(state.multipliers) / len(loads)
    )
    # Charging for the present load too keeps the multipliers from oscillating.
    charged = multipliers * loads**2
    factor = wanted_sum / jnp.maximum(total(charged * loads), least)
    costs = vecmat(charged * factor, problem.budgets)
    return state._replace(multipliers=multipliers * factor + least, costs=costs)
