"""The chord bound on a box of SINRs, which docs/bounds.md derives.

In log SINRs the feasible set is convex, and each rate lies below its chord. The boxes of a batch
lie along the last axis of every array, where XLA vectorises.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.bounds.prices import rounding, with_tariff
from jaxsumrate.linalg import diagonal
from jaxsumrate.logarithm import log, log1p
from jaxsumrate.optimality import cross_coupling
from jaxsumrate.problem import Problem

# This many steps of power control give the least powers closely enough for what depends on them.
LEAST_POWER_STEPS = 3


class SinrBox(NamedTuple):
    """The SINRs between `low` and `high`. A user whose `low` is zero is called silent."""

    low: Any
    high: Any


class Guess(NamedTuple):
    """Where the tangents touch, and the multipliers of the SINRs and of the budgets."""

    powers: Array
    multipliers: Array
    budget_multipliers: Array


@jax.jit
def chord_bound(problem: Problem, box: SinrBox, guess: Guess, tariff: Array | None = None) -> Array:
    """No feasible point of a box has a higher value. A poor guess only makes it loose."""
    coupling, noise, p_max, budgets, weights = problem
    on, margin = box.low > 0, rounding(problem)
    powers, multipliers = (jnp.where(on, jnp.abs(x), 0) for x in guess[:2])
    interference, loads = coupling @ powers + noise[:, None], budgets @ powers
    dues = jnp.where(loads > 0, jnp.abs(guess.budget_multipliers), 0)
    loads = jnp.where(loads > 0, loads, 1)
    costs = coupling.T @ (multipliers / interference) + budgets.T @ (dues / loads)
    paid = powers * with_tariff(costs, tariff)

    def term(end: Array) -> Array:
        rate, excess = weights[:, None] * log1p(end), log(powers / interference / end)
        with_multiplier = jnp.where(on, multipliers * (excess + margin * (1 + jnp.abs(excess))), 0)
        return rate * (1 + margin) + with_multiplier

    # What a user does not pay for is charged over all the log powers that it can have.
    unpaid, least = multipliers - paid, least_powers(problem, box.low)
    up, down = log(p_max[:, None] / powers), log(least / powers)
    drift = jnp.maximum(unpaid * up, unpaid * down)
    drift += margin * (multipliers + paid) * (1 + jnp.abs(up) + jnp.abs(down))
    spare = dues * (margin * (1 + jnp.abs(log(loads))) - log(loads))

    terms = jnp.maximum(term(box.low), term(box.high)) + jnp.where(on, drift, 0)
    bound = terms.sum(axis=0) + spare.sum(axis=0)
    if tariff is not None:  # it is convex in the log powers, and so above its tangent
        bound -= tariff @ powers * (1 - margin)
    return jnp.where(jnp.isfinite(bound), bound, jnp.inf)


def least_powers(problem: Problem, sinr: Array) -> Array:
    """No powers that reach these SINRs are lower, but for rounding."""
    noise = problem.noise[:, None]
    powers = sinr * noise
    for _ in range(LEAST_POWER_STEPS):
        powers = sinr * (problem.coupling @ powers + noise)
    return powers


def narrowed(problem: Problem, box: SinrBox) -> SinrBox:
    """Lowers each upper end to what the others' lower ends allow. It may pass the lower end."""
    cross, noise = cross_coupling(problem), problem.noise[:, None]
    # To keep its SINR, a neighbour answers each unit of a user's power with some of its own.
    echo = diagonal(problem.coupling)[:, None] + (cross * cross.T) @ box.low
    floor = (cross @ (box.low * noise) + noise) / problem.p_max[:, None]
    return SinrBox(box.low, jnp.minimum(box.high, (1 + rounding(problem)) / (echo + floor)))
