"""Seeks the split under which the groups' optima add up to least. Nothing here has to be exact.

It is column generation. Each group keeps a pool of good powers, its columns. A round lowers a
smoothed sum of each pool's best by gradient steps, and then a local search looks for better powers.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate.bounds import groups
from jaxsumrate.bounds.groups import Cover, Split
from jaxsumrate.certificates.compiling import jit_long, jit_once
from jaxsumrate.objectives import Objective
from jaxsumrate.objectives.levels import LevelObjective

# Columns in a pool; local searches in a round, and their steps; and how many of them join the pool.
COLUMNS, STARTS, ASCENT_STEPS, JOINING = 128, 64, 30, 8
# On levels, a local search has so many steps, each with so many variants of so many users.
GENERATIONS, VARIANTS, VARIED = 3, 16, 2
# A start is a column with up to this many users switched, on average: half on, and half off.
MOST_FLIPS = 6
# A user counts as on from this SINR. One that is switched on gets the second, or else the third
# number as its share of the highest power, whichever is more.
ON, FIRST_SINR, FIRST_POWER = 0.1, 4.0, 0.01
# Gradient steps in a round, by Adam, with the usual decay of the mean and a quick one of the scale.
SPLIT_STEPS, MEAN_DECAY, SCALE_DECAY, LEAST_SCALE = 15, 0.9, 0.99, 1e-6
# From the first round to the last, the step in the logits falls from one of these to the other, and
# so does the smoothing, as a share of a group's best value.
STEP_SIZES, SMOOTHINGS = (0.04, 0.002), (0.025, 0.002)
# A column's use is forgotten at this rate in each gradient step, and the least used ones leave.
USE_DECAY = 0.97
# One column beats another by this share of the best value, or up to twice that to break ties.
CLEARLY = 1e-4
# A step of a local search changes a power by at most this factor.
FASTEST = 10.0
# Keeps quotients finite in float32.
TINY = 1e-20

_snapped = jit_once(jax.vmap(LevelObjective.above))


class State(NamedTuple):
    """The groups come first.

    Attributes:
        split: so far.
        moments: Adam's running mean of the gradient, and of its square.
        pool: `[S, COLUMNS]`, powers as shares of their limits.
        use: `[COLUMNS]`, the weight that each has lately had in the smoothed maximum.
        rounds: how many have been done.
    """

    split: Split
    moments: tuple[Split, Split]
    pool: Array
    use: Any
    rounds: Any


def init(cover: Cover, shares: np.ndarray) -> State:
    """An even split, and pools of the incumbent's `[N]` shares of power and of random ones."""
    shape = (*cover.members.shape, COLUMNS)
    on, level = np.random.default_rng(0).random((2, *shape), np.float32)
    pool = (on < 0.5) * (0.1 + 0.9 * level)
    pool[..., 0] = shares[cover.members]
    if isinstance(cover.networks, LevelObjective):
        pool = _snapped(cover.networks, pool)
    zero = Split(np.zeros(shape[:2], np.float32), np.zeros(cover.paths.shape, np.float32))
    return State(zero, (zero, zero), pool, np.zeros(shape[::2], np.float32), np.int32(0))


@jit_long
def advance(cover: Cover, state: State, rounds: int, planned: int) -> tuple[State, Array]:
    """Does that many of the planned rounds, on a `normalised` cover in float32.

    Also returns the `[groups, COLUMNS]` values of the pools.
    """

    def round_(_: int, carried: tuple[State, Array]) -> tuple[State, Array]:
        state = lax.fori_loop(
            0, SPLIT_STEPS, functools.partial(_descend, cover, planned), carried[0]
        )
        objectives = groups.shared(cover, state.split)
        pool, use, values = jax.vmap(_generate, (0, 0, 0, None))(
            objectives, state.pool, state.use, state.rounds
        )
        return state._replace(pool=pool, use=use, rounds=state.rounds + 1), values

    return lax.fori_loop(0, rounds, round_, (state, state.use))


def _descend(cover: Cover, planned: int, _: int, state: State) -> State:
    progress = (state.rounds / planned).astype(jnp.float32)
    size, smoothing = (
        first * (last / first) ** progress for first, last in (STEP_SIZES, SMOOTHINGS)
    )

    def smoothed(split: Split) -> tuple[Array, Array]:
        objectives = groups.shared(cover, split)
        values = jax.vmap(_values)(objectives, state.pool)
        scale = smoothing * values.max(axis=1, keepdims=True) + TINY
        mixture = lax.stop_gradient(jax.nn.softmax(values / scale))
        return (mixture * values).sum(), mixture

    gradient, mixture = jax.grad(smoothed, has_aux=True)(state.split)
    mean = jax.tree.map(lambda m, g: g + MEAN_DECAY * (m - g), state.moments[0], gradient)
    square = jax.tree.map(
        lambda s, g: g * g + SCALE_DECAY * (s - g * g), state.moments[1], gradient
    )

    def moved(logits: Array, mean: Array, square: Array) -> Array:
        logits -= size * mean / (jnp.sqrt(square) + LEAST_SCALE)
        # At the limit itself, the gradient would stay zero for good.
        return jnp.clip(logits, size - groups.MAX_LOGIT, groups.MAX_LOGIT - size)

    split = jax.tree.map(moved, state.split, mean, square)
    return state._replace(split=split, moments=(mean, square), use=USE_DECAY * state.use + mixture)


def _generate(objective: Objective, pool: Array, use: Array, rounds: Array) -> tuple[Array, ...]:
    """One group's pool, use and values, with the best local optima in place of the least used."""
    size, values = len(pool), _values(objective, pool)
    draws = jax.random.uniform(jax.random.key(rounds), (size + 1, STARTS), jnp.float32)
    ranks = (COLUMNS * draws[-1] ** 2).astype(jnp.int32)
    starts = pool[:, lax.top_k(values, COLUMNS)[1][ranks]]
    interference, highest = _interference(objective, starts), starts.max(axis=0, keepdims=True)
    switched = FIRST_SINR * interference + FIRST_POWER * highest
    was_on = starts > ON * interference
    switched = jnp.where(was_on, 0, jnp.minimum(switched, 1))
    on = was_on.sum(axis=0, keepdims=True, dtype=jnp.float32)
    alike = 2 * jnp.where(was_on, on, size - on)
    flips = draws[:-1] * alike < np.linspace(0, MOST_FLIPS, STARTS, dtype=np.float32)[None]
    starts = jnp.where(flips, switched, starts)
    if isinstance(objective, LevelObjective):
        found = _on_levels(objective, starts, jax.random.fold_in(jax.random.key(rounds), 1))
    else:
        found = _ascended(objective, starts)

    # A newcomer must beat every column with the same users on, or the pool would be all alike.
    reached = _values(objective, found)
    patterns, known = (_patterns(objective, powers) for powers in (found, pool))
    lead = reached - CLEARLY * values.max() * np.linspace(1, 2, STARTS, dtype=np.float32)
    rivals, marks = jnp.concatenate([patterns, known]), jnp.concatenate([lead, values])
    is_beaten = ((rivals[:, None] == patterns[None]) & (marks[:, None] > lead[None])).any(axis=0)
    joining = lax.top_k(jnp.where(is_beaten, -1, reached), JOINING)[1]
    leaving = lax.top_k(-use, JOINING)[1]
    pool = pool.at[:, leaving].set(found[:, joining])
    return pool, use.at[leaving].set(1 / COLUMNS), values.at[leaving].set(reached[joining])


def _patterns(objective: Objective, powers: Array) -> Array:
    """Who is on, as the bits of one number for each column."""
    is_on = powers > ON * _interference(objective, powers)
    return (is_on << np.arange(len(powers), dtype=np.int32)[:, None]).sum(axis=0, dtype=jnp.int32)


def _ascended(objective: Objective, powers: Array) -> Array:
    """Scales each power by the root of its gain over its harm. Budgets and caps get prices."""
    coupling, _, _, budgets, weights = objective.problem

    def step(_: int, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        powers, last, dues, wanted = carried
        interference, loads = _interference(objective, powers), budgets @ powers
        gain = weights[:, None] / (powers + interference)
        if objective.max_sinr is not None:
            room = objective.max_sinr[:, None] * interference / (powers + TINY)
            gain, wanted = gain * jnp.minimum(wanted * room, 1), jnp.minimum(wanted * room**0.5, 1)
        harm = coupling.T @ (gain * powers / interference) + budgets.T @ (dues * loads) + TINY
        factor = jnp.sqrt(gain / harm)
        # Many optima lie far along a gentle slope, so a power speeds up while it goes one way.
        factor *= jnp.where((factor > 1) == (last > 1), last, 1)
        factor = jnp.clip(factor, 1 / FASTEST, FASTEST)
        return jnp.minimum(powers * factor, 1), factor, dues * jnp.sqrt(loads), wanted

    powers /= powers.max(axis=0, keepdims=True) + TINY
    dues = jnp.full((len(budgets), STARTS), weights.mean())
    powers = lax.fori_loop(
        0, ASCENT_STEPS, step, (powers, jnp.ones_like(powers), dues, jnp.ones_like(powers))
    )[0]
    return jnp.nan_to_num(powers / (budgets @ powers).max(axis=0, keepdims=True, initial=1))


def _on_levels(objective: Any, powers: Array, key: Array) -> Array:
    """Replaces each column by the best of some variants, in which a few users have other levels.

    Changing one user at a time would miss the many optima in which two have changed places.
    """
    size, count = objective.levels.shape
    shape = GENERATIONS, size, VARIANTS, STARTS
    draws = jax.random.uniform(key, shape, jnp.float32) * size / VARIED
    draws = jnp.where(np.arange(VARIANTS)[None, None, :, None] == 0, 1, draws)

    def improved(powers: Array, draws: Array) -> tuple[Array, None]:
        # Half of the changes to a user who is on switch it off.
        drawn = objective.levels[:, 1, None, None]
        for place in range(2, count):
            is_place = (2 * draws % 1) * (count - 1) >= place - 1
            drawn = jnp.where(is_place, objective.levels[:, place, None, None], drawn)
        lowest, present = objective.levels[:, :1, None], powers[:, None]
        drawn = jnp.where((present > lowest) & ((draws < 0.5) | (drawn == present)), lowest, drawn)
        variants = jnp.where(draws < 1, drawn, present)
        values = _values(objective, variants.reshape(size, -1)).reshape(VARIANTS, STARTS)
        return jnp.take_along_axis(variants, values.argmax(axis=0)[None, None], axis=1)[:, 0], None

    return lax.scan(improved, objective.above(powers), draws)[0]


def _interference(objective: Objective, powers: Array) -> Array:
    return objective.problem.coupling @ powers + objective.problem.noise[:, None]


def _values(objective: Objective, powers: Array) -> Array:
    return objective.problem.weights @ jnp.log(1 + objective.counted(powers))
