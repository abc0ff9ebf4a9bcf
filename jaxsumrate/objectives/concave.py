"""The sum rate of a general problem whose interference function is concave, for `certify`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate import models
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives.sum_rate import Objective
from jaxsumrate.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ConcaveObjective(Objective):
    """The sum rate of `general`. Its `problem` has each user alone at full power, rounded up."""

    general: GeneralProblem

    def sinr(self, powers: Array) -> Array:
        return powers / models.evaluated(self.general, powers[:, None])[0][:, 0]


def objective(problem: GeneralProblem) -> ConcaveObjective:
    """Its `p_max` is computed again, since it may have been rounded to float32."""
    identity = jnp.eye(len(problem.p_max), dtype=problem.p_max.dtype)
    problem = problem._replace(p_max=1 / jax.vmap(problem.norm)(identity))
    heard = jnp.diagonal(models.evaluated(problem, jnp.diag(problem.p_max))[0])
    heard /= 1 + models.accuracy(problem)
    alone = Problem(0 * identity, heard, problem.p_max, identity[:0], problem.weights)
    return ConcaveObjective(alone, general=problem)
