"""The sum-rate problem for any standard interference function and any order-preserving norm."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.linalg import rounding_margin

Function = Callable[[Array], Array]


class GeneralProblem(NamedTuple):
    r"""A network whose interference is a function F of the powers, and whose limit is a norm.

    The task is to choose the powers `p >= 0`, with `‖p‖ <= 1`, for

    .. math:: \max_p \sum_n w_n \log \left(1 + \frac{p_n}{F_n(p)}\right)

    Build one with `general_problem`.

    Attributes:
        interference: F, from the powers to each user's interference plus noise.
        norm: from the powers to the share of the limit that they use.
        p_max: `[N]`, the most that the norm allows each user alone.
        weights: w, `[N]`.
    """

    interference: Function
    norm: Function
    p_max: Array
    weights: Array

    def homogeneous(self, powers: Array) -> Array:
        """The paper's map G, `‖p‖ F(p / ‖p‖)`."""
        size = self.norm(powers)
        return size * self.interference(powers / size)

    def within_limits(self, powers: Array) -> Array:
        """Clips and scales `powers` so that they are feasible, with room for rounding."""
        powers = jnp.clip(powers, 0, self.p_max)
        return powers / jnp.maximum(1, self.norm(powers) * rounding_margin(powers))

    def solo_sinr(self) -> Array:
        """Each user's SINR alone at full power, which no feasible powers exceed."""
        users = jnp.arange(len(self.p_max))
        return self.p_max / lax.map(
            lambda n: self.interference(self.p_max * (users == n))[n], users
        )


def promised_concave(interference: Function, powers: Array) -> Array:
    """F itself. As the outer function of a `Partial`, it carries the promise through `jit`."""
    return interference(powers)


def general_problem(
    interference: Function, norm: Function, weights: ArrayLike, *, concave: bool = False
) -> GeneralProblem:
    """Builds a problem from two JAX functions of the powers. `jaxsumrate.models` has examples.

    Parameters bound with `jax.tree_util.Partial` are part of the pytree: they can be batched, and
    new values need no new compilation.

    Args:
        interference: F, from `[N]` to `[N]`. It must be positive, monotone and scalable, which
            `models.check_interference` tests.
        norm: from `[N]` to a scalar, monotone on nonnegative vectors.
        weights: `[N]`, whose length gives the number of users.
        concave: promises that each entry of F is concave, which `certify` needs, and tests on
            samples. The functions of `models` need no such promise.

    Example:
        Each of two users hears the root of the other's power, and they share a total of 8.

        >>> norm = jsr.models.lp_norm(1, limit=8)
        >>> problem = jsr.general_problem(lambda p: 2 + jnp.sqrt(p[::-1]), norm, [1, 1])
        >>> print(jsr.sinr(problem, [4, 4]).round(3), problem.p_max)
        [1. 1.] [8. 8.]
    """
    values = checks.nonnegative("weights", weights)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"weights must have one entry per user, but has shape {values.shape}")
    interference, norm = (f if isinstance(f, Partial) else Partial(f) for f in (interference, norm))
    interference = Partial(promised_concave, interference) if concave else interference
    dtype = checks.float_dtype(weights, *jax.tree.leaves((interference, norm)))
    values = jnp.asarray(values, dtype)

    for name, function, shape in (("interference", interference, values.shape), ("norm", norm, ())):
        result = jax.eval_shape(function, values)
        if (result.shape, result.dtype) != (shape, dtype):
            raise ValueError(
                f"for {len(values)} users, {name} must return {dtype} of shape {shape}, "
                f"not {result.dtype} of shape {result.shape}"
            )
    p_max = 1 / jax.vmap(norm)(jnp.eye(len(values), dtype=dtype))
    checks.nonnegative("1 / norm(e_n)", p_max, strictly=True)
    checks.nonnegative("interference(p_max)", interference(p_max), strictly=True)
    return GeneralProblem(interference, norm, p_max, values)
