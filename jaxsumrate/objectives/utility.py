"""Any smooth function of the rates and the powers as an objective, with derivatives by autodiff."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate import optimality
from jaxsumrate.linalg import diagonal, matvec, vecmat
from jaxsumrate.objectives.sum_rate import Objective
from jaxsumrate.optimality import Marginals
from jaxsumrate.problem import Problem


@dataclass_transform()
class Utility:
    """What `maximise` takes. A subclass is a dataclass of arrays, with a `value` and its promises.

    It needs no decorator, and its annotated fields may be traced; `maximise` has an example. The
    promises are the class attributes below. A false one can cost the optimum, but the powers stay
    feasible.

    Attributes:
        scaling_helps: raising all powers by one factor never lowers the value.
        is_concave: every KKT point is global, as when the value is concave in the log powers.
        is_steep_at_zero: the first bit of a rate is worth any cost, so that nobody is off.
        stiffness: how fast the worth of a rate falls as it grows: α, if it goes as `r^-α`.
    """

    scaling_helps: bool = False
    is_concave: bool = False
    is_steep_at_zero: Any = False
    stiffness: Any = 0

    def __init_subclass__(cls) -> None:
        record: Any = dataclasses.dataclass(frozen=True)(cls)
        names = [field.name for field in dataclasses.fields(record)]
        # These two promises decide what is compiled, so they are never traced.
        static = [name for name in names if name in ("scaling_helps", "is_concave")]
        jax.tree_util.register_dataclass(cls, [x for x in names if x not in static], static)

    def value(self, weights: Array, rates: Array, powers: Array) -> Array:
        """A scalar that never falls with a rate, nor rises with a power. All three are `[N]`."""
        raise NotImplementedError(f"{type(self).__name__} must define value")

    def slopes(self, weights: Array, rates: Array, powers: Array) -> tuple[Array, Array]:
        """The value's gradients in the rates and in the powers."""
        return jax.grad(self.value, (1, 2))(weights, rates, powers)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class UtilityObjective(Objective):
    """`utility / scale`, where the `problem` shares out only what minimum rates leave.

    The utility sees `weights`, the rates plus `granted`, and the powers `least + spread @ powers`.
    """

    utility: Utility
    weights: Array
    granted: Array
    least: Array
    spread: Array
    scale: Array | float = 1.0

    scaling_helps = property(lambda self: self.utility.scaling_helps)
    is_concave = property(lambda self: self.utility.is_concave)
    stiffness = property(lambda self: self.utility.stiffness)
    may_be_off = property(
        lambda self: jnp.where(self.granted, 0, self.utility.is_steep_at_zero) == 0
    )

    def normalised(self) -> Self:
        scale = optimality.weight_scale(self.problem.weights)
        spread = self.spread * jnp.where(self.problem.weights > 0, self.unit, 0)[None]
        return dataclasses.replace(super().normalised(), spread=spread, scale=scale)

    def value_at(self, sinr: Array, powers: Array) -> Array:
        return self.utility.value(*self._arguments(jnp.log1p(sinr), powers)) / self.scale

    def size(self, powers: Array) -> Array:
        return super().size(powers) + jnp.abs(self.value(powers))

    def finest(self, tangent: Problem, powers: Array) -> Array:
        """The least worth of a strong user's rate, which a large α makes tiny."""
        return jnp.where(self.sinr(powers) > 1, tangent.weights, jnp.inf).min()

    def tangent(self, powers: Array) -> Problem:
        weights, _ = self._slopes(jnp.log1p(self.sinr(powers)), powers)
        return self.problem._replace(weights=weights)

    def marginals(self, tangent: Problem, powers: Array) -> Marginals:
        gain, harm = optimality.marginals(tangent, powers)
        return Marginals(gain, harm + self._slopes(jnp.log1p(self.sinr(powers)), powers)[1])

    def curvature(self, tangent: Problem, powers: Array, multipliers: Array) -> tuple[Array, Array]:
        """That of the tangent, plus the utility's own along the rates' Jacobian."""
        sinr, received = self.sinr(powers), tangent.interference(powers) + powers
        jacobian = jnp.diag(1 / received) - (sinr / received)[:, None] * tangent.coupling

        def descent(move: Array) -> Array:
            weights, prices = self._slopes(jnp.log1p(sinr) + matvec(jacobian, move), powers + move)
            return prices - vecmat(weights, jacobian)

        matrix, scale = optimality.curvature(tangent, powers)
        own = jax.jacfwd(descent)(jnp.zeros_like(powers))
        return matrix + own, scale + jnp.abs(diagonal(own))

    def _arguments(self, rates: Array, powers: Array) -> tuple[Array, Array, Array]:
        rates = self.granted + rates + optimality.floor(rates.dtype)
        return self.weights, rates, self.least + matvec(self.spread, powers)

    def _slopes(self, rates: Array, powers: Array) -> tuple[Array, Array]:
        """What a unit of each rate adds, and what a unit of each power costs."""
        by_rate, by_power = self.utility.slopes(*self._arguments(rates, powers))
        weights = jnp.where(self.problem.weights > 0, by_rate, 0)
        return weights / self.scale, vecmat(-by_power, self.spread) / self.scale
