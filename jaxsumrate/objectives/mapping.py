"""The sum rate of a general problem, through the tangents that autodiff gives.

At given powers, F has the tangent `J p + (F - J p)`, whose coupling and noise are nonnegative since
F is standard. A gradient g of the norm gives the cut `g·p <= 1`, which all feasible powers keep.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate import optimality
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives.sum_rate import Objective
from jaxsumrate.problem import Problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MappingObjective(Objective):
    """The sum rate of `general`, with `p_max = 1`. Its `problem` is one tangent, with some cuts.

    If `follows_norm`, the first cut is replaced by the norm's gradient at each point.
    """

    general: GeneralProblem
    follows_norm: Array | bool = True

    def sinr(self, powers: Array) -> Array:
        return powers / self.general.interference(powers)

    def tangent(self, powers: Array) -> Problem:
        problem, cuts = affine_at(self.general, powers), self.problem.budgets
        first = jnp.where(self.follows_norm, problem.budgets[0], cuts[0])
        return problem._replace(budgets=cuts.at[0].set(first))

    def curvature(self, tangent: Problem, powers: Array, multipliers: Array) -> tuple[Array, Array]:
        """That of the tangent, plus F's and the norm's, each weighted by what it costs."""
        matrix, scale = optimality.curvature(tangent, powers)
        interference = tangent.interference(powers)
        costs = tangent.weights * (powers / interference) / (interference + powers)
        own = jax.hessian(lambda p: costs @ self.general.interference(p))(powers)
        of_norm = multipliers[0] * jax.hessian(self.general.norm)(powers)
        return matrix + own + jnp.where(self.follows_norm, of_norm, 0), scale

    def feasible(self, powers: Array) -> Array:
        return self.general.within_limits(powers)


def affine_at(problem: GeneralProblem, powers: Array) -> Problem:
    """The affine problem with the same SINRs and gradient at `powers`, and the cut there."""
    # Roots and norms have no derivative at zero.
    powers, eps = jnp.maximum(powers, optimality.floor(powers.dtype)), jnp.finfo(powers.dtype).eps
    interference = problem.interference(powers)
    coupling = jnp.maximum(jax.jacfwd(problem.interference)(powers), 0)
    noise = jnp.maximum(interference - coupling @ powers, eps * interference)
    cut = jax.grad(problem.norm)(powers)
    return Problem(coupling, noise, problem.p_max, cut[None], problem.weights)
