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
    """The constraint at the point that was projected.

    Attributes:
        value: the constraint's value there, before the projection.
        aux: its auxiliary output, or None without `has_aux`.
    """

    value: Array
    aux: Any


class HsdState(NamedTuple):
    """The state of the optimiser `hsd`.

    Attributes:
        updates: how many there have been.
        iterate: the latest iterate x, before its projection.
        evaluation: the constraint at x.
    """

    updates: Array
    iterate: Array
    evaluation: Evaluation


def subgradient_projection(
    constraint: Callable[[Array], Any], point: Array, *, has_aux: bool = False
) -> tuple[Array, Evaluation]:
    r"""Moves `point` towards the set `{x : h(x) <= 1}`. A point inside stays, and any other goes to

    .. math:: T(x) = x - \frac{h(x) - 1}{\|g\|^2} g

    Args:
        constraint: h, a convex function of a vector. Autodiff gives its subgradient g.
        point: x, `[N]`. It stays put where g is zero.
        has_aux: whether `constraint` returns a pair (value, anything), as for `jax.grad`.

    Returns:
        The new point, and an `Evaluation` of h at the old one.

    Example:
        For a norm, one step reaches the unit ball.

        >>> point, before = jsr.subgradient_projection(jnp.linalg.norm, jnp.array([3.0, 4.0]))
        >>> print(point.round(3), before.value.round(3))
        [0.6 0.8] 5.0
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
    r"""The method of Yamada and Ogura, as Kuroda and Cavalcante apply it, as an optax optimiser.

    It minimises a smooth convex f subject to `constraint <= 1` and a box. With the subgradient
    projection T and the projection P on the box, an update is

    .. math:: y_{k+1} = P(T(y_k - μ_k \nabla f(y_k)))

    The parameters are y, one vector. It takes a gradient and gives a move, so it ends a chain.

    Args:
        constraint: as for `subgradient_projection`, and so is `has_aux`.
        step_size: μ, or a schedule. The iterates converge if μ tends to zero and its sum diverges.
        lower: the box's lower corner.
        upper: the box's upper corner.

    Example:
        The point of the unit disc with the greatest `3 y[0] + 4 y[1]`:

        >>> optimiser, y = jsr.hsd(jnp.linalg.norm, step_size=0.5), jnp.array([1.0, 0.0])
        >>> state, gradient = optimiser.init(y), -jnp.array([3.0, 4.0])
        >>> for _ in range(10):
        ...     move, state = optimiser.update(gradient, state, y)
        ...     y = y + move
        >>> print(y.round(3))
        [0.6 0.8]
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
    r"""One iteration of `hsd`, without optax: a projection, and then a gradient step.

    .. math:: y = P(T(x)), \qquad x' = y - μ \nabla f(y)

    Args:
        objective: f, which is to be minimised.
        constraint: h, as for `hsd`, and so are the keywords.
        point: x, `[N]`.
        step_size: μ.

    Returns:
        The next point x', which may be outside the set again, and an `Evaluation` of h at x.

    Example:
        The point goes to (0.6, 0.8) on the unit circle, and from there 0.1 down each axis.

        >>> point, _ = jsr.hsd_step(jnp.sum, jnp.linalg.norm, jnp.array([3.0, 4.0]), 0.1)
        >>> print(point.round(3))
        [0.5 0.7]
    """
    projected, evaluation = subgradient_projection(constraint, point, has_aux=has_aux)
    boxed = jnp.clip(projected, lower, upper)
    return boxed - step_size * jax.grad(objective)(boxed), evaluation
