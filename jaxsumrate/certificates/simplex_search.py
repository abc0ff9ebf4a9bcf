"""Branch and bound on the directions of the powers, for a concave interference function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate import models, optimality
from jaxsumrate.bounds import simplices
from jaxsumrate.bounds.simplices import Simplex
from jaxsumrate.certificates import batches
from jaxsumrate.certificates.method import Incumbent, Method, to_the_end
from jaxsumrate.certificates.search import Search
from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import is_first_largest
from jaxsumrate.logarithm import log1p
from jaxsumrate.objectives.concave import ConcaveObjective

# Tangents that are tried in a cone, each further towards the corners that the last one put highest.
STEPS = 3
# A half starts from its parent's mixture of corners, with this share of an even one.
FORGOTTEN = 0.3
# An edge counts by the share of its ends in the mixture, plus this.
ANY_EDGE = 0.1
# F may bend between two ends at which it is alike. So the longest edge is taken to cause this share
# of a cone's gap, and each other one less.
UNSEEN = 0.02
# Up to this many users, most searches take a few thousand cones.
SHORT_USERS = 4
# A cone takes N⁴ work. Beyond this many users one batch of them would take seconds, for nothing.
MAX_USERS = 24


class Cone(NamedTuple):
    """The mixtures of some directions, and the one at which the bound is likely to peak.

    Attributes:
        directions: `[N, corners]`.
        mixture: `[corners]`.
    """

    directions: Any
    mixture: Any


def root(objective: Any) -> Cone:
    """Each user alone. One of no weight is best off, so the heaviest stands in for it."""
    weights, p_max = np.asarray(objective.general.weights), np.asarray(objective.general.p_max)
    alone = np.diag(p_max)[:, np.where(weights > 0, np.arange(len(weights)), weights.argmax())]
    return Cone(alone.T[None], np.full((1, len(weights)), 1 / len(weights)))


def examine(
    objective: Any, cone: Cone, incumbent: Incumbent, gap: Array
) -> tuple[tuple[Cone, Cone], Array, Incumbent]:
    """Bounds the cones, tries the powers at which each bound peaks, and halves an edge."""
    problem, users = objective.general, len(cone.mixture)
    simplex = simplices.outer(problem, cone.directions)
    least = optimality.floor(gap.dtype) * problem.p_max[:, None]

    def step(_: int, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        mixture, bounds = carried
        touching = (simplex.corners * mixture[None]).sum(axis=1) + least
        tops = simplices.tops(problem, simplex, touching)
        highest = tops.max(axis=0, keepdims=True)
        # Mirror ascent, whose step is limited where the bound is steep.
        spread = jnp.maximum(highest - tops.min(axis=0, keepdims=True), problem.weights.max())
        mixture *= jnp.exp(jnp.nan_to_num((tops - highest) / spread).astype(jnp.float32))
        return mixture / mixture.sum(axis=0, keepdims=True), jnp.minimum(bounds, highest[0])

    first = (1 - FORGOTTEN) * cone.mixture + FORGOTTEN / users
    mixture, bounds = lax.fori_loop(0, STEPS, step, (first, jnp.full_like(first[0], jnp.inf)))

    powers = (simplex.corners * mixture[None]).sum(axis=1)
    powers /= jax.vmap(problem.norm, 1)(powers)[None]
    values = problem.weights @ log1p(powers / models.evaluated(problem, powers)[0])
    incumbent = batches.best_found(incumbent, powers, values)

    ends = _edge(problem, simplex, mixture, bounds - values)
    middle = sum((simplex.corners * end[None]).sum(axis=1, keepdims=True) for end in ends) / 2
    lower, upper = (Cone(jnp.where(end[None], middle, simplex.corners), mixture) for end in ends)
    return (lower, upper), bounds, incumbent


def _edge(
    problem: GeneralProblem, simplex: Simplex, mixture: Array, gaps: Array
) -> tuple[Array, Array]:
    """Marks the two ends of the edge along which both logarithms bend most."""
    users = len(mixture)
    if users == 1:
        return jnp.ones_like(mixture, bool), jnp.ones_like(mixture, bool)
    first, second = np.triu_indices(users, 1)

    def bend(values: Array) -> Array:
        ratios = (values[:, first] / values[:, second]).astype(jnp.float32)
        return jnp.log1p((ratios - 1) ** 2 / (4 * ratios))

    bends = bend(simplex.heard) + bend(simplex.heard + simplex.corners)
    worth = (problem.weights[:, None, None] * bends).sum(axis=0)
    sides = (simplex.corners[:, first] - simplex.corners[:, second]) / problem.p_max[:, None, None]
    lengths = (sides**2).sum(axis=0)
    unseen = UNSEEN * jnp.clip(gaps, 0, problem.weights.sum()) / lengths.max(axis=0)
    worth = (worth + unseen[None] * lengths) * (mixture[first] + mixture[second] + ANY_EDGE)
    chosen = is_first_largest(jnp.nan_to_num(worth, nan=jnp.inf))
    one, other = (jnp.eye(users)[:, end] @ chosen > 0 for end in (first, second))
    return one, other


def _applies(objective: Any) -> bool:
    return len(objective.general.weights) <= MAX_USERS


SEARCH = Search(root, examine, SHORT_USERS)
METHOD = Method(
    "concavity", SEARCH.step, _applies, SEARCH.init, head_start=to_the_end, kind=ConcaveObjective
)
