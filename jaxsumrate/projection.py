"""The subgradient projection and the hybrid steepest descent (HSD) step, for any functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.linalg import largest, total


class Evaluation(NamedTuple):
    """The constraint's value at the point that was projected, and its auxiliary output."""

    value: Array
    aux: Any


def subgradient_projection(
    constraint: Callable[[Array], Any], point: Array, *, has_aux: bool = False
) -> tuple[Array, Evaluation]:
    """Moves `point` towards `{x : h(x) <= 1}`: to `x - (h(x) - 1) g / ‖g‖²` if it is outside.

    Args:
        constraint: h, a convex function of a vector. Autodiff gives its subgradient g.
        point: x, `[N]`. It stays put where g is zero.
        has_aux: whether `constraint` returns a pair (value, anything), as for `jax.grad`.
    """
    chex.assert_rank(point, 1)
    output, subgradient = jax.value_and_grad(constraint, has_aux=has_aux)(point)
    value, aux = output if has_aux else (output, None)
    # Scaled to a largest entry of 1, the subgradient's square cannot leave the range.
    scale = largest(jnp.abs(subgradient))
    moves = (value > 1) & (scale != 0)
    scale = jnp.where(moves, scale, 1)
    normal = jnp.where(moves, subgradient / scale, 1)
    distance = jnp.where(moves, (value - 1) / scale / total(normal**2), 0)
    return point - distance * normal, Evaluation(value, aux)


def hsd_step(
    objective: Callable[[Array], Array],
    constraint: Callable[[Array], Any],
    point: Array,
    step_size: Array | float,
    *,
    lower: Array | float = 0.0,
    upper: Array | float = jnp.inf,
    has_aux: bool = False,
) -> tuple[Array, Evaluation]:
    """One step towards the minimum of `objective` subject to `constraint <= 1` and a box.

    With the subgradient projection T and the projection P on the box, it is `y = P(T(x))` and then
    `x <- y - μ ∇f(y)`: the method of Yamada and Ogura, as Kuroda and Cavalcante apply it.

    Args:
        objective: a smooth convex function of a vector.
        constraint: as for `subgradient_projection`.
        point: the iterate, `[N]`.
        step_size: the iterates converge if these tend to zero and their sum diverges.
        lower: the box's lower corner.
        upper: the box's upper corner.
        has_aux: as for `subgradient_projection`.

    Returns:
        The next iterate, and the constraint as evaluated at this one.
    """
    projected, evaluation = subgradient_projection(constraint, point, has_aux=has_aux)
    boxed = jnp.clip(projected, lower, upper)
    return boxed - step_size * jax.grad(objective)(boxed), evaluation
