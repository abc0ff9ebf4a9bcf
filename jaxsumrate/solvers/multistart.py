"""The default solver: many cheap starts, and Newton's method from the most promising."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.linalg import TINY, largest, matvec, total, vecmat
from jaxsumrate.problem import Problem, sum_rate
from jaxsumrate.solvers import newton
from jaxsumrate.solvers.optimality import kkt_residual, marginals
from jaxsumrate.solvers.solution import Solution, make_solution, within_limits

MAX_STARTS = 32
QUIET = 1e-2
# Enough to tell which local optimum a start is heading for.
WARM_UP_STEPS = 20
# Beyond this many users a Newton step costs as much as a hundred warm-up steps.
MANY_USERS = 64


def best_kkt_point(problem: Problem) -> tuple[Array, Array]:
    """Feasible powers, and the budgets' prices there, in the problem's own units."""
    scaled = newton.normalised(problem)
    starts = _starts(scaled)
    for steps, survivors in _heats(len(problem.p_max), len(problem.budgets)):
        starts = jax.vmap(functools.partial(_warm_up, scaled, steps))(starts)
        values = jax.vmap(sum_rate, (None, 0))(scaled, starts)
        starts = starts[lax.top_k(values, min(survivors, len(starts)))[1]]
    return polish(problem, starts * problem.p_max[None])


def most_promising(problem: Problem, starts: Array) -> Array:
    """The best feasible powers among `[count, N]` starts, before and after a warm-up."""
    scaled, shares = newton.normalised(problem), starts / problem.p_max[None]
    warmed = jax.vmap(functools.partial(_warm_up, scaled, WARM_UP_STEPS))(shares)
    candidates = jnp.vstack([starts, warmed * problem.p_max[None]])
    candidates = jax.vmap(within_limits, (None, 0))(problem, jnp.nan_to_num(candidates))
    return candidates[jnp.argmax(jax.vmap(sum_rate, (None, 0))(problem, candidates))]


def polish(problem: Problem, starts: Array) -> tuple[Array, Array]:
    """The best KKT point that Newton's method reaches from `[count, N]` feasible starts."""
    scaled = newton.normalised(problem)

    def climb(start: Array) -> tuple[Array, Array, Array]:
        shares, prices = newton.climb(scaled, jnp.minimum(start / problem.p_max, 1))
        powers = within_limits(problem, shares * problem.p_max)
        return sum_rate(problem, powers), powers, prices * largest(problem.weights)

    tiny = len(problem.p_max) <= TINY
    values, powers, prices = jax.vmap(climb)(starts) if tiny else lax.map(climb, starts)
    best = jnp.argmax(values)
    return powers[best], prices[best]


def kkt_solution(problem: Problem, powers: Array, prices: Array) -> Solution:
    """The solution at feasible `powers`, held to the tolerance of Newton's method."""
    fixed = lax.stop_gradient((problem, powers, prices, sum_rate(problem, powers)))
    residual = kkt_residual(*fixed)
    return make_solution(problem, powers, residual, newton.tolerance(powers.dtype))


def _heats(users: int, budgets: int) -> list[tuple[int, int]]:
    """How many warm-up steps each heat runs, and how many starts survive it."""
    # The warm-up only guesses at the budgets' prices, so its ranking is less sure with them.
    factor = 3 if budgets else 1
    if users <= MANY_USERS:
        return [(max(WARM_UP_STEPS, users), 3 * factor)]
    return [(WARM_UP_STEPS, 3 * factor), (40, factor), (400, factor)]


def _starts(problem: Problem) -> Array:
    """Full power, and each of the strongest users nearly alone."""
    users = len(problem.noise)
    solo = problem.weights * jnp.log1p(problem.solo_sinr())
    leaders = lax.top_k(solo, MAX_STARTS - 1)[1] if users >= MAX_STARTS else jnp.arange(users)
    # The others are quiet enough for the leader to hear them below its noise.
    heard = problem.coupling[leaders] / problem.noise[leaders, None]
    alone = jnp.where(leaders[:, None] == jnp.arange(users)[None], 1, QUIET / jnp.maximum(heard, 1))
    return jnp.concatenate([problem.p_max[None], alone])


def _warm_up(problem: Problem, steps: int, powers: Array) -> Array:
    """Multiplies each power by its gain over its cost, with momentum.

    This is heavy-ball ascent in the logarithms. Unlike WMMSE it is quick at high SINR, and the
    momentum both damps its oscillation and speeds up the slow trade between distant users.
    """
    floor = jnp.finfo(powers.dtype).tiny ** 0.5

    def rebalance(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, previous = state
        gain, harm = marginals(problem, powers)
        # What scaling all powers would gain is the price of the tight budgets, split evenly.
        tight = (matvec(problem.budgets, powers) > 0.99).astype(powers.dtype)
        price = jnp.maximum(total(powers * (gain - harm)), 0) / jnp.maximum(total(tight), 1)
        cost = jnp.maximum(harm + vecmat(price * tight, problem.budgets), floor)
        root = jnp.sqrt(gain / cost * jnp.clip(powers / previous, 0.5, 2))
        following = jnp.clip(powers * root * jnp.sqrt(root), floor, 1)
        return following / problem.norm(following), powers

    powers = jnp.maximum(powers / problem.norm(powers), floor)
    powers, _ = lax.fori_loop(0, steps, rebalance, (powers, powers))
    return jnp.where(problem.weights > 0, powers, 0)
