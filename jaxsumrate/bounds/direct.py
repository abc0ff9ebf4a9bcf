"""The bounds that need neither a solution nor a search, as pure functions."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate import checks
from jaxsumrate.bounds import interior_point, prices, transport
from jaxsumrate.objectives import Objective
from jaxsumrate.problem import Problem, single_affine, tightened, with_stand_ins


def upper_bound(problem: Problem) -> Array:
    """A number that no feasible weighted sum rate exceeds, in nats: the transport bound.

    It is finite and valid whatever happens to the solver inside, and never above the
    interference-free bound. Time grows like N⁴ and memory like N³. It needs float64, composes
    with `jit` and `vmap`, and has no derivative. The manual's page on bounds derives it, and says
    where it is tight.

    Args:
        problem: one affine problem; `vmap` a batch.

    Example:
        Full power gives 2 log(1 + 2) = 2.197 nats here, so the bound is tight.

        >>> problem = jsr.from_gains([[4, 1], [1, 4]], noise=1, p_max=1)
        >>> print(f"{jsr.upper_bound(problem):.3f}")
        2.197
    """
    problem = checks.in_float64("upper_bound", single_affine(problem, "upper_bound"))
    return jax.jit(_upper_bound)(problem)


def interference_free_bound(problem: Problem, sinr_limits: Array | None = None) -> Array:
    """The sum rate if each user had its highest SINR, which by default is that when alone."""
    highest = problem.solo_sinr() if sinr_limits is None else sinr_limits
    # A cruder bound, which stays finite where the SINR overflows.
    crude = jnp.maximum(jnp.log(problem.p_max) - jnp.log(problem.noise), 0) + 1
    return problem.weights @ jnp.fmin(jnp.log1p(highest), crude) * (1 + prices.rounding(problem))


def undisturbed(objective: Objective) -> Array:
    """The interference-free bound of an objective, with its caps."""
    highest = objective.problem.solo_sinr()
    highest = highest if objective.max_sinr is None else jnp.minimum(highest, objective.max_sinr)
    return interference_free_bound(objective.problem, highest)


@jax.custom_batching.sequential_vmap
def _one_at_a_time(problem: Problem) -> Array:
    """Under `vmap`, memory stays that of one drop, and none waits for the slowest."""
    forms = transport.linear_forms(problem)
    state = interior_point.run(forms, interior_point.init(forms), interior_point.MAX_STEPS)
    return jnp.minimum(state.bound, interference_free_bound(problem))


@jax.custom_jvp
def _upper_bound(problem: Problem) -> Array:
    return _one_at_a_time(tightened(with_stand_ins(problem)))


@_upper_bound.defjvp
def _refuse(*_: object) -> tuple[Array, Array]:
    raise TypeError("upper_bound has no derivative: give it jax.lax.stop_gradient(problem)")
