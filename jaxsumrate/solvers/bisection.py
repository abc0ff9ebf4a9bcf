"""The budgets' multipliers for a WMMSE step, by bisection."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import largest, matvec, total, vecmat

# Budgets that share users converge only linearly. Past this, the caller scales to feasibility.
MAX_SWEEPS = 200
# The bracket spans a factor of ε², so its logarithm takes this many halvings beyond the mantissa.
EXTRA_HALVINGS = 7
# A budget is met if it is off by no more than this many ε.
ROUNDING = 64


class _Bracket(NamedTuple):
    low: Array
    high: Array


class _Sweeps(NamedTuple):
    done: int
    multipliers: Array


def budget_multipliers(
    demand: Callable[[Array], Array], budgets: Array, ceiling: Array, start: Array
) -> Array:
    """The `ν >= 0` with `A p <= 1` and `ν ∘ (1 - A p) = 0`, for the powers `p = demand(Aᵀν)`.

    Each multiplier in turn is found by bisection, until all agree. A single budget takes one turn.

    Args:
        demand: the powers for given costs per unit of power, each falling with its own cost.
        budgets: A, `[K, N]`.
        ceiling: `[K]`, multipliers that are surely high enough.
        start: `[K]`, a guess.
    """
    if not len(budgets):
        return start
    precision = jnp.finfo(start.dtype)

    def bisect(index: Array, multipliers: Array) -> Array:
        row, others = budgets[index], vecmat(multipliers.at[index].set(0), budgets)

        def overspends(multiplier: Array | float) -> Array:
            return total(row * demand(others + multiplier * row)) > 1

        def halve(_: int, bracket: _Bracket) -> _Bracket:
            low, high = bracket
            middle = jnp.sqrt(low) * jnp.sqrt(high)
            too_low = overspends(middle)
            return _Bracket(jnp.where(too_low, middle, low), jnp.where(too_low, high, middle))

        bracket = _Bracket(ceiling[index] * precision.eps**2, ceiling[index])
        found = lax.fori_loop(0, precision.nmant + EXTRA_HALVINGS, halve, bracket).high
        return multipliers.at[index].set(jnp.where(overspends(0.0), found, 0))

    def unsettled(state: _Sweeps) -> Array:
        excess = matvec(budgets, demand(vecmat(state.multipliers, budgets))) - 1
        error = largest(jnp.where(state.multipliers > 0, jnp.abs(excess), excess))
        return (state.done == 0) | (state.done < MAX_SWEEPS) & (error > ROUNDING * precision.eps)

    def sweep(state: _Sweeps) -> _Sweeps:
        return _Sweeps(state.done + 1, lax.fori_loop(0, len(budgets), bisect, state.multipliers))

    return lax.while_loop(unsettled, sweep, _Sweeps(0, start)).multipliers
