"""Branch and bound on the power levels."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds import levels, prices
from jaxsumrate.bounds.prices import PowerBox
from jaxsumrate.certificates import batches, prospects
from jaxsumrate.certificates.method import Incumbent, Method
from jaxsumrate.certificates.search import Search
from jaxsumrate.objectives.levels import LevelObjective

# Up to this many users, most searches take a few thousand boxes.
SHORT_USERS = 12


def root(objective: Any) -> PowerBox:
    """All the levels of each user."""
    return PowerBox._make(np.atleast_2d(np.array(objective.levels[..., end])) for end in (0, -1))


def examine(
    objective: Any, box: PowerBox, incumbent: Incumbent, gap: Array
) -> tuple[tuple[PowerBox, PowerBox], Array, Incumbent]:
    """Bounds the boxes, tries their best replies, drops the levels that cannot win, and splits."""
    problem, powers = objective.problem, objective.levels.T[..., None]
    box, possible = prices.fit_to_limits(problem, box, scaling_helps=False)
    earned, added = levels.earnings(objective, box)
    bounds, best = levels.total(earned, added, prices.rounding(problem)), earned.max(axis=0)

    replies = jnp.where(earned == best[None], powers, jnp.inf).min(axis=0)
    incumbent = batches.best_found(incumbent, replies, objective.values(replies))

    is_hopeless = best[None] - earned > (bounds - incumbent.value - gap)[None, None]
    is_kept = (earned > -jnp.inf) & ~is_hopeless | (powers == replies[None])
    low, high = jnp.where(is_kept, powers, jnp.inf).min(0), jnp.where(is_kept, powers, 0).max(0)
    lower, _ = prices.split(problem, PowerBox(low, high))
    # The upper half starts at the first level beyond the cut. With one level left, that was tried.
    is_cut = lower.high < high
    cut = objective.below(lower.high)
    beyond = jnp.where(powers > cut[None], powers, jnp.inf).min(axis=0)
    halves = PowerBox(low, cut), PowerBox(jnp.where(is_cut, beyond, low), high)
    return halves, jnp.where(possible & (low < high).any(axis=0), bounds, -jnp.inf), incumbent


SEARCH = Search(root, examine, SHORT_USERS)
METHOD = Method(
    "levels",
    SEARCH.step,
    init=SEARCH.init,
    head_start=prospects.of_level_search,
    together=SEARCH.together,
    kind=LevelObjective,
)
