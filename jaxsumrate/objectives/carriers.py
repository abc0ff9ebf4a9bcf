"""The weighted sum rate over several carriers: carrier by carrier, and as one long vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsumrate import checks, optimality
from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.linalg import solve_blocks
from jaxsumrate.objectives.sum_rate import Objective
from jaxsumrate.optimality import Marginals
from jaxsumrate.problem import Problem, with_stand_ins


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class CarrierObjective(Objective):
    """Its `problem` is the stack of the carriers, each of which may use all of a user's power.

    Attributes:
        limits: `[K + N, N]`, on the users' sums of powers: the budgets, then each user's own.
        min_rates: `[N]`, on their sums of rates; or None.
    """

    limits: Array
    min_rates: Array | None = None

    def solo_rates(self) -> Array:
        """Each user's sum of rates alone, by water-filling, rounded up. No feasible one is higher.

        That holds for any water level h, since with the power P a user reaches at most
        `P / h + Σ_c max_p [log(1 + p / u_c) - p / h]`.
        """
        floors = jnp.where(self.problem.weights > 0, self.problem.noise, jnp.inf)
        power, counts = 1 / self.limits.max(axis=0), jnp.arange(1, len(floors) + 1)[:, None]
        level = ((power[None] + jnp.sort(floors, axis=0).cumsum(axis=0)) / counts).min(axis=0)
        sinr = jnp.where(floors < level[None], (level[None] - floors) / floors, 0)
        up = 1 + 4 * (len(floors) + 16) * jnp.finfo(floors.dtype).eps
        return (power / level + (jnp.log1p(sinr) * up - sinr / (1 + sinr)).sum(axis=0)) * up

    def priced(self, multipliers: Any) -> Objective:
        """The stack of carriers that pay for the limits, and earn for the minimum rates, if any.

        Their optima and `multipliers @ [1, -min_rates]` add up to at least this objective's.
        """
        problem, xp = self.problem, checks.array_module(self, multipliers)
        on_limits, on_rates = multipliers[: len(self.limits)], multipliers[len(self.limits) :]
        if self.min_rates is not None:
            raised = xp.where(problem.weights > 0, problem.weights + on_rates[None], 0)
            problem = problem._replace(weights=raised)
        return Objective(problem, tariff=xp.tile(on_limits @ self.limits, (len(problem.noise), 1)))


def objective(problem: CarrierProblem, min_rates: Array | None) -> CarrierObjective:
    """A user who is off on a carrier, or of no use, has a stand-in there."""
    coupling, noise, p_max, budgets, weights = problem
    is_on = p_max > 0
    limits = jnp.vstack([budgets * is_on[None], jnp.diag(1 / jnp.where(is_on, p_max, 1))])
    if min_rates is not None:
        # A weight of zero would switch off a user who has a minimum rate.
        weights = jnp.maximum(weights, (min_rates > 0) * optimality.floor(weights.dtype))
    is_heard = (noise < jnp.finfo(noise.dtype).max) & (is_on & (weights > 0))[None]
    most = jnp.where(is_heard, 1 / limits.max(axis=0)[None], 0)
    none = jnp.zeros((len(noise), 0, len(p_max)), noise.dtype)
    carriers = Problem(coupling, noise, most, none, jnp.broadcast_to(weights, noise.shape))
    return CarrierObjective(with_stand_ins(carriers), limits=limits, min_rates=min_rates)


class Blocks(Problem):
    """A `Problem` in the C N powers of all carriers. Its coupling is the `[C, N, N]` blocks."""

    __slots__ = ()

    def interference(self, powers: Array) -> Array:
        blocks = self.coupling * powers.reshape(len(self.coupling), 1, -1)
        return blocks.sum(axis=2).ravel() + self.noise

    def by_carrier(self, vector: Array) -> Array:
        """`[..., C N]` as `[..., C, N]`."""
        return vector.reshape(*vector.shape[:-1], *self.coupling.shape[:2])

    def carriers(self) -> Problem:
        """The stack of them, with no budgets."""
        noise, p_max, weights = map(self.by_carrier, (self.noise, self.p_max, self.weights))
        return Problem(self.coupling, noise, p_max, self.coupling[:, :0], weights)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class JoinedObjective(Objective):
    """The sum rate of `Blocks`, for the solvers, less a penalty on each user's sum of rates R.

    The penalty is that of the exponential method of multipliers, whose smoothness suits Newton's
    method. With `z = ρ (1 - R / min_rates)` it adds `μ exp(z)` to a user's weight, or `μ (1 + z)`
    once the minimum is missed.

    Attributes:
        min_rates: `[N]`, or None, like the next.
        premiums: μ, `[N]`.
        firmness: ρ.
    """

    problem: Blocks
    min_rates: Any = None
    premiums: Any = None
    firmness: Any = 0

    stiffness = property(lambda self: int(self.min_rates is not None))

    def totals(self, sinr: Array) -> Array:
        """Each user's sum of rates. Those of its stand-ins are not its own."""
        rates = jnp.where(self.problem.weights > 0, jnp.log1p(sinr), 0)
        return self.problem.by_carrier(rates).sum(axis=0)

    def feasible(self, powers: Array) -> Array:
        return super().feasible(jnp.where(self.problem.weights > 0, powers, 0))

    def shortfalls(self, totals: Array) -> Array:
        """The share of each minimum that these sums of rates miss; negative if they exceed it."""
        return jnp.where(self.min_rates > 0, 1 - totals / self.min_rates, -1)

    def pressure(self, totals: Array) -> Array:
        """What the penalty adds to each user's weight."""
        z = self.firmness * self.shortfalls(totals)
        return (self.min_rates > 0) * self.premiums * jnp.where(z < 0, jnp.exp(z), 1 + z)

    def penalty(self, totals: Array) -> Array | float:
        """For these sums of rates."""
        if self.min_rates is None:
            return 0
        z = self.firmness * self.shortfalls(totals)
        grown = jnp.where(z < 0, jnp.exp(z), 1 + z + z * z / 2)
        return (self.premiums * self.min_rates) @ grown / self.firmness

    def value_at(self, sinr: Array, powers: Array) -> Array:
        return super().value_at(sinr, powers) - self.penalty(self.totals(sinr))

    def tangent(self, powers: Array) -> Blocks:
        problem = self.problem
        if self.min_rates is None:
            return problem
        added = jnp.tile(self.pressure(self.totals(self.sinr(powers))), len(problem.coupling))
        return problem._replace(weights=jnp.where(problem.weights > 0, problem.weights + added, 0))

    def marginals(self, tangent: Any, powers: Array) -> Marginals:
        parts = jax.vmap(optimality.marginals)(tangent.carriers(), tangent.by_carrier(powers))
        return Marginals(*map(jnp.ravel, parts))

    def newton_move(
        self, tangent: Any, point: optimality.KktPoint, springs: optimality.Springs, side: Array
    ) -> Array:
        """The system has a block for each carrier, and a row for each limit and minimum rate."""
        powers = tangent.by_carrier(point.powers)
        blocks, scale = jax.vmap(optimality.curvature)(tangent.carriers(), powers)
        added = tangent.by_carrier(springs.users) + springs.damping * scale
        rows = jnp.sqrt(springs.budgets)[:, None] * tangent.budgets
        if self.min_rates is not None:
            totals = self.totals(self.sinr(point.powers))
            slopes = jax.jacrev(lambda powers: self.totals(self.sinr(powers)))(point.powers)
            bends = jnp.minimum(self.pressure(totals), self.premiums) * self.firmness
            bends /= jnp.where(self.min_rates > 0, self.min_rates, 1)
            rows = jnp.vstack([rows, jnp.sqrt(bends)[:, None] * slopes])
        blocks += jax.vmap(jnp.diag)(added)
        rows, side = tangent.by_carrier(rows), tangent.by_carrier(side)
        return solve_blocks(blocks, scale + added, rows, side).ravel()


def joined(carriers: Problem, limits: Array) -> Blocks:
    """A stack of carriers as one problem, with these limits on the users' sums of powers."""
    coupling, noise, p_max, _, weights = carriers
    budgets = (limits[:, None] * (weights > 0)[None]).reshape(len(limits), -1)
    return Blocks(coupling, noise.ravel(), p_max.ravel(), budgets, weights.ravel())
