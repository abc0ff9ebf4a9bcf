"""Branch and bound on the powers, with the bound from interference prices.

It knows nothing of caps. They only lower the optimum, so its bound holds with them too.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.bounds import prices
from jaxsumrate.bounds.prices import PowerBox
from jaxsumrate.certificates import batches, prospects
from jaxsumrate.certificates.method import Incumbent, Method, Standing, Step
from jaxsumrate.certificates.search import Search
from jaxsumrate.objectives import Objective

# Up to this many users, most searches take a few thousand boxes.
SHORT_USERS = 16


def root(objective: Objective) -> PowerBox:
    """Each user's whole range of powers. One of no weight is best off."""
    problem = objective.problem
    high: Any = np.atleast_2d(np.where(np.asarray(problem.weights) > 0, problem.p_max, 0))
    return PowerBox(0 * high, high)


def examine(
    objective: Objective, box: PowerBox, incumbent: Incumbent, gap: Array
) -> tuple[tuple[PowerBox, PowerBox], Array, Incumbent]:
    """Narrows the boxes, bounds them, tries their best replies, and splits them."""
    problem, tariff = objective.problem, objective.tariff
    box = prices.follow_slopes(problem, box, tariff)
    box, possible = prices.fit_to_limits(problem, box, objective.scaling_helps)
    relaxed = prices.best_relaxation(problem, box, incumbent.multipliers, tariff)
    replies = prices.best_replies(problem, relaxed, objective.scaling_helps)
    uncapped = Objective(problem, tariff=tariff)
    incumbent = batches.best_found(incumbent, replies, uncapped.values(replies))
    shrunk = prices.shrink(problem, box, relaxed, incumbent.value + gap)
    bounds = jnp.where(possible, relaxed.bound, -jnp.inf)
    return prices.split(problem, shrunk), bounds, incumbent


def _together(objectives: Objective, standing: Standing) -> Step | None:
    return SEARCH.together(objectives, standing) if objectives.max_sinr is None else None


SEARCH = Search(root, examine, SHORT_USERS)
METHOD = Method(
    "branch-and-bound",
    SEARCH.step,
    init=SEARCH.init,
    head_start=prospects.of_power_search,
    together=_together,
)
