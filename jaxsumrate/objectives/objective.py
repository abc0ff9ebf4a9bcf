"""What `solve` and `alpha_fair` maximise, in the one form that their starts and steps need.

Near given powers, every objective looks like a weighted sum rate: its `tangent` is the affine
problem with the same gradient there. So one set of marginals, one KKT residual and one Hessian
serve them all.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import largest, matmul, matvec, total
from jaxsumrate.problem import Problem, tightened


class Fairness(NamedTuple):
    """The α-fair utility, of the rates that are `granted` already plus those that are chosen."""

    alpha: Array
    granted: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The weighted sum rate of an affine problem, or a fair utility of its rates, up to caps.

    Attributes:
        problem: the network, its limits and the weights.
        max_sinr: `[N]`, positive and finite, or None.
        fairness: None for the sum rate.
    """

    problem: Problem
    max_sinr: Array | None = None
    fairness: Fairness | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum rate under per-user limits alone."""
        return self.max_sinr is None and self.fairness is None and not len(self.problem.budgets)

    @property
    def scaling_helps(self) -> bool:
        """Whether raising all powers by one factor never lowers the value."""
        return True

    @property
    def unit(self) -> Array:
        """Each user's power limit, or near what the budgets allow it."""
        return tightened(self.problem).p_max

    def normalised(self) -> Self:
        """The same with each power in its `unit`, and a largest weight of 1."""
        coupling, noise, _, budgets, weights = self.problem
        unit = self.unit
        # A user of no weight ends up off, and must not disturb the others on the way.
        sent = jnp.where(weights > 0, unit, 0)
        scaled = Problem(
            coupling * (sent[None] / unit[:, None]),
            noise / unit,
            jnp.ones_like(unit),
            budgets * sent[None],
            weights / optimality.weight_scale(weights),
        )
        return dataclasses.replace(self, problem=scaled)

    def denormalised(self, shares: Array) -> Array:
        """The powers of the `normalised` objective in this one's units, within limits and caps."""
        return self.capped(self.feasible(shares * self.unit))

    def sinr(self, powers: Array) -> Array:
        """The SINRs at `powers`, whatever the caps."""
        return powers / self.problem.interference(powers)

    def utility(self, sinr: Array) -> Array:
        """The sum rate; with fairness, `Σ w` times the rates' weighted power mean of order 1 - α.

        That rises and falls with the α-fair utility, but stays of the size of a sum rate.
        """
        weights, rates = self.problem.weights, self._rates(sinr)
        if self.fairness is None:
            return total(weights * rates)
        return total(weights) * _power_mean(rates, weights, 1 - self.fairness.alpha)

    def value(self, powers: Array) -> Array:
        """The utility, counting no rate beyond its cap. Lower powers reach just that."""
        sinr = self.sinr(powers)
        return self.utility(sinr if self.max_sinr is None else jnp.minimum(sinr, self.max_sinr))

    def tangent(self, powers: Array) -> Problem:
        """The problem whose sum rate has the utility's gradient at `powers`."""
        if self.fairness is None:
            return self.problem
        weights, rates = self.problem.weights, self._rates(self.sinr(powers))
        # A factor common to all weights moves no optimum.
        mean = lax.stop_gradient(_power_mean(rates, weights, 1 - self.fairness.alpha))
        relative = jnp.where(weights > 0, rates / mean, 1)
        return self.problem._replace(weights=weights * relative**-self.fairness.alpha)

    def constrained(self, powers: Array) -> Problem:
        """The tangent with each cap `p <= γ (M p + u)` as a budget, which has negative entries."""
        problem = self.tangent(powers)
        if self.max_sinr is None:
            return problem
        caps = (jnp.diag(1 / self.max_sinr) - problem.coupling) / problem.noise[:, None]
        return problem._replace(budgets=jnp.vstack([problem.budgets, caps]))

    def curvature(self, tangent: Problem, powers: Array) -> tuple[Array, Array]:
        """Minus the utility's Hessian, and a positive diagonal of its scale."""
        matrix, scale = optimality.curvature(tangent, powers)
        if self.fairness is None:
            return matrix, scale
        sinr = self.sinr(powers)
        received = tangent.interference(powers) + powers
        slopes = jnp.diag(1 / received) - (sinr / received)[:, None] * tangent.coupling
        bend = jnp.sqrt(self.fairness.alpha * tangent.weights / self._rates(sinr))[:, None] * slopes
        gradient = matvec(slopes.T, tangent.weights)
        # The mean is homogeneous, so it does not bend when all rates grow alike.
        flat = self.fairness.alpha / self.utility(sinr) * jnp.outer(gradient, gradient)
        return matrix + matmul(bend.T, bend) - jnp.nan_to_num(flat), scale + total(bend**2)

    def feasible(self, powers: Array) -> Array:
        """Nearby powers within the power limits."""
        return self.problem.within_limits(powers)

    def capped(self, powers: Array) -> Array:
        """The least powers that give each user its SINR at `powers`, or its cap if that is less."""
        # A user of no weight is best off. That includes one whose cap leaves it nothing.
        powers = jnp.where(self.problem.weights == 0, 0, powers)
        if self.max_sinr is None:
            return powers
        interference = self.problem.interference(powers)
        kept = jnp.minimum(self.max_sinr * interference / powers, 1)
        # Solved for the share that each power falls by, which is zero if no cap is exceeded.
        feedback = (kept / interference)[:, None] * self.problem.coupling * powers[None]
        system = jnp.eye(len(powers), dtype=powers.dtype) - feedback
        right_sides = jnp.stack([1 - kept, kept * self.problem.noise / interference], axis=1)
        fall, remainder = jnp.linalg.solve(system, right_sides).T
        return powers * jnp.clip(jnp.where(fall.max() < 0.5, 1 - fall, remainder), 0, 1)

    def _rates(self, sinr: Array) -> Array:
        if self.fairness is None:
            return jnp.log1p(sinr)
        return jnp.log1p(sinr) + self.fairness.granted + optimality.floor(sinr.dtype)


def _power_mean(values: Array, weights: Array, order: Array) -> Array:
    """`(Σ w x^t / Σ w)^(1/t)` of positive values, without overflow; at t = 0 the geometric mean."""
    least = optimality.floor(values.dtype)
    order = jnp.where(order == 0, least**0.5, order)
    shares = weights / jnp.maximum(total(weights), least)
    logs = order * jnp.log(values)
    peak = largest(jnp.where(weights > 0, logs, logs.min()))
    below = jnp.minimum(logs - peak, 0)
    lack = total(shares * jnp.expm1(below))
    log_mean = jnp.where(lack > -0.5, jnp.log1p(lack), jnp.log(total(shares * jnp.exp(below))))
    return jnp.exp((peak + log_mean) / order)
