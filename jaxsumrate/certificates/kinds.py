"""What `certify` needs to know of each kind of objective but the plain sum rate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsumrate.bounds.direct import interference_free_bound, undisturbed
from jaxsumrate.bounds.prices import rounding
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.general import GeneralProblem
from jaxsumrate.objectives import Objective, carriers, concave, levels
from jaxsumrate.objectives.efficiency import Efficiency, EfficiencyObjective
from jaxsumrate.solvers import carriers as carrier_solver
from jaxsumrate.solvers import local_search, methods, rate_limits
from jaxsumrate.solvers.rate_limits import RateLimits
from jaxsumrate.solvers.solution import Solution

FIRST_PROOF, INFEASIBLE_PROOF = "interference-free", "spectral radius"


class Levels(NamedTuple):
    """The shares of `p_max`, and the rounding of the numbers as they were given."""

    shares: Any
    eps: Any


Variant = Levels | Efficiency | None
"""What is asked of an affine problem in place of the best sum rate of all powers."""


class Kind(NamedTuple):
    """How a proof begins.

    Attributes:
        solved: from a problem, its objective and perhaps a start: a solution whose `sum_rate` is
            the objective's value, the multipliers there, and a first bound.
        first_proof: the name of that bound.
        infeasible_proof: the name of what shows that no powers are feasible.
    """

    solved: Callable[[Any, Any, Array | None], tuple[Solution, Array, Array]]
    first_proof: str = FIRST_PROOF
    infeasible_proof: str = INFEASIBLE_PROOF


def proofs(objective: Objective) -> tuple[str, str]:
    """The last two fields of its kind."""
    kind = KINDS.get(type(objective))
    return (FIRST_PROOF, INFEASIBLE_PROOF) if kind is None else kind[1:]


def objective_of(problem: Any, limits: RateLimits, variant: Variant) -> Objective:
    """One drop's."""
    if isinstance(problem, GeneralProblem):
        return concave.objective(problem)
    if isinstance(problem, CarrierProblem):
        return carriers.objective(problem, limits.min_rates)
    if isinstance(variant, Levels):
        return levels.objective(problem, variant.shares, *limits, variant.eps)
    assert variant is not None
    reduction = rate_limits.reduce(problem, limits, optimistic=True)
    left, margin = rate_limits.objective(problem, limits, reduction), rounding(problem)
    granted, consumed, costs = jnp.zeros(()), variant.static_power, variant.inefficiency
    if reduction is not None:
        # The minimum rates are rounded, and none that matters is above the interference-free one.
        granted = problem.weights @ limits.min_rates
        granted += margin * (granted + interference_free_bound(left.problem))
        consumed, costs = consumed + costs @ reduction.least_powers, costs @ reduction.spread
    ratio = {"granted": granted, "consumed": consumed * (1 - margin), "costs": costs * (1 - margin)}
    return EfficiencyObjective(left.problem, left.max_sinr, **ratio, given=variant, limits=limits)


def _on_levels(_: Any, objective: Any, start: Array | None) -> tuple[Solution, Array, Array]:
    return local_search.solve(objective, start), _no_multipliers(objective), undisturbed(objective)


def _on_carriers(
    problem: Any, objective: Any, start: Array | None
) -> tuple[Solution, Array, Array]:
    bound = problem.weights @ objective.solo_rates() * (1 + rounding(objective.problem))
    return *carrier_solver.solve(problem, objective, start), bound


def _concave(_: Any, objective: Any, start: Array | None) -> tuple[Solution, Array, Array]:
    solution = methods.best_of_general(objective.general, start)
    return solution, _no_multipliers(objective), undisturbed(objective)


def _efficient(problem: Any, objective: Any, start: Array | None) -> tuple[Solution, Array, Array]:
    """A start is in the powers that the minimum rates leave, as the searches find them."""
    if start is not None and (reduction := rate_limits.reduce(problem, objective.limits)):
        start = reduction.least_powers + reduction.spread @ start
    limits = objective.limits._asdict()
    solution = methods.maximise(problem, objective.given, start=start, **limits)
    value = objective.given.value(problem.weights, solution.rates, solution.powers)
    bound = (objective.granted + undisturbed(objective)) / objective.consumed
    return solution._replace(sum_rate=value), _no_multipliers(objective), bound


def _no_multipliers(objective: Objective) -> Array:
    return jnp.zeros(len(objective.problem.budgets))


KINDS: dict[type[Objective], Kind] = {
    levels.LevelObjective: Kind(_on_levels, infeasible_proof="least levels"),
    carriers.CarrierObjective: Kind(_on_carriers, "water-filling", "water-filling"),
    concave.ConcaveObjective: Kind(_concave),
    EfficiencyObjective: Kind(_efficient),
}
