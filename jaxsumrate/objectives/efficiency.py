"""Energy efficiency: the weighted sum rate over the power that is consumed."""

import dataclasses
from typing import Any

import jax
from jax import Array
from numpy.typing import ArrayLike

from jaxsumrate import arguments
from jaxsumrate.linalg import total
from jaxsumrate.objectives.sum_rate import Objective
from jaxsumrate.objectives.utility import Utility
from jaxsumrate.problem import Problem


class Efficiency(Utility):
    """`Σ w r / (static_power + Σ inefficiency p)`."""

    static_power: Array
    inefficiency: Array

    def value(self, weights: Array, rates: Array, powers: Array) -> Array:
        return total(weights * rates) / (self.static_power + total(self.inefficiency * powers))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class EfficiencyObjective(Objective):
    """For `certify`: `(granted + Σ w r) / (consumed + costs · p)`, rounded in its favour.

    Its `problem` shares out what the minimum rates leave, which are `granted`.

    Attributes:
        given: the efficiency, and `limits` the rate limits, of the problem as it was given.
    """

    granted: Array
    consumed: Array
    costs: Array
    given: Efficiency
    limits: Any

    def value_at(self, sinr: Array, powers: Array) -> Array:
        earned = self.granted + super().value_at(sinr, powers)
        return earned / (self.consumed + self.costs @ powers)

    def priced(self, efficiency: float) -> Objective:
        """No powers are more efficient than this if its optimum is at most the `allowance`."""
        return Objective(self.problem, self.max_sinr, tariff=efficiency * self.costs)

    def allowance(self, efficiency: float) -> Any:
        """What the sum rate less the price of power comes to at that efficiency (Dinkelbach)."""
        return efficiency * self.consumed - self.granted


def checked(problem: Problem, static_power: ArrayLike, inefficiency: ArrayLike) -> Efficiency:
    """With a static power for each drop, and an inefficiency for each user."""
    shape, dtype = problem.weights.shape, problem.weights.dtype
    static = arguments.per_drop("static_power", static_power, shape[:-1], "the whole network")
    costs = arguments.shaped_like("inefficiency", inefficiency, shape)
    return Efficiency(static.astype(dtype), costs.astype(dtype))
