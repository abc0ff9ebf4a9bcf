"""The subgradient projection and the hybrid steepest descent (HSD) step, for any functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate.checks import chex
from jaxsumrate.linalg import largest, total

if TYPE_CHECKING:
    import optax


class Evaluation(NamedTuple):
    """The constraint's value at the point that was projected, and its auxiliary output."""

    value: Array
    aux: Any


class HsdState(NamedTuple):
    """The number of updates, the latest iterate x before its projection, and `h(x)`."""

    updates: Array
    iterate: Array
    evaluation: Evaluation


def subgradient_projection(
    constraint: Callable[[Array], Any], point: Array, *, has_aux: bool = False
) -> tuple[Array, Evaluation]:
    """Moves `point` towards `{x : h(x) <= 1}`: to `x - (h(x) - 1) g / ‖g‖²` if it is outside.

    Args:
        constraint: h, a convex function of a vector. Autodiff gives its subgradient g.
        point: x, `[N]`. It stays put where g is zero.
        has_aux: whether `constraint` returns a pair (value, anything), as for `jax.grad`.
    """
    chex.assert_rank(point, 1, custom_message="the point must be one vector")
    output, subgradient = jax.value_and_grad(constraint, has_aux=has_aux)(point)
    value, aux = output if has_aux else (output, None)
    # Scaled to a largest entry of 1, the subgradient's square cannot leave the range.
    scale = largest(jnp.abs(subgradient))
    moves = (value > 1) & (scale != 0)
    scale = jnp.where(moves, scale, 1)
    normal = jnp.where(moves, subgradient / scale, 1)
    distance = jnp.where(moves, (value - 1) / scale / total(normal**2), 0)
    return point - distance * normal, Evaluation(value, aux)


def hsd(
    constraint: Callable[[Array], Any],
    step_size: optax.ScalarOrSchedule,
    *,
    lower: Array | float = 0.0,
    upper: Array | float = jnp.inf,
    has_aux: bool = False,
) -> optax.GradientTransformation:
    """The method of Yamada and Ogura, as Kuroda and Cavalcante apply it, as an optax optimiser.

    It minimises a smooth convex f subject to `constraint <= 1` and a box. With the subgradient
    projection T and the projection P on the box, an update is `x = y - μ ∇f(y)`, `y <- P(T(x))`.
    The parameters are y, one vector. It takes a gradient and gives a move, so it ends a chain.

    Args:
        constraint: as for `subgradient_projection`, and so is `has_aux`.
        step_size: μ, or a schedule. The iterates converge if μ tends to zero and its sum diverges.
        lower: the box's lower corner.
        upper: the box's upper corner.
    """
    import optax  # at the top, it would add a quarter to the start-up time of `solve`

    def init(params: Any) -> HsdState:
        if not hasattr(params, "shape"):
            raise TypeError(f"hsd's parameters must be one vector, not a {type(params).__name__}")
        _, evaluation = subgradient_projection(constraint, params, has_aux=has_aux)
        return HsdState(jnp.zeros((), jnp.int32), params, evaluation)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Array, HsdState]:
        if params is None:
            raise ValueError("hsd projects the parameters: call update(gradient, state, params)")
        chex.assert_equal_shape([updates, params])
        size = step_size(state.updates) if callable(step_size) else step_size
        iterate = params - jnp.asarray(size, params.dtype) * updates
        projected, evaluation = subgradient_projection(constraint, iterate, has_aux=has_aux)
        boxed = jnp.clip(projected, lower, upper)
        return boxed - params, HsdState(state.updates + 1, iterate, evaluation)

    return optax.GradientTransformation(init, update)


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
    """`hsd` without optax: `y = P(T(x))` for x = `point`. Returns `y - μ ∇f(y)`, and `h(x)`."""
    projected, evaluation = subgradient_projection(constraint, point, has_aux=has_aux)
    boxed = jnp.clip(projected, lower, upper)
    return boxed - step_size * jax.grad(objective)(boxed), evaluation
