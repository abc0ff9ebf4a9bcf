"""The weighted sum rate, in the form that the solvers need of every objective.

Near given powers, each of the others looks like a weighted sum rate, its `tangent`, less a price on
power. So they derive from this one, and one search and one Newton's method serve them all.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import optimality
from jaxsumrate.linalg import matmul, solve_definite, total
from jaxsumrate.logarithm import log1p
from jaxsumrate.optimality import KktPoint, Marginals, Springs
from jaxsumrate.problem import Problem, tightened


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """The weighted sum rate of `problem`.

    Attributes:
        max_sinr: `[N]` positive, finite caps, beyond which a rate does not count; or None.
        tariff: `[N]`, what a unit of each power takes off the value; or None.
    """

    problem: Problem
    max_sinr: Array | None = None
    tariff: Array | None = None

    # What it promises. `Utility` says what each means.
    scaling_helps = property(lambda self: self.tariff is None)
    is_concave = property(lambda _: False)
    stiffness = property(lambda _: 0)
    may_be_off = property(lambda _: True)

    @property
    def unit(self) -> Array:
        """Each user's power limit, or near what the budgets allow it."""
        return tightened(self.problem).p_max

    def normalised(self) -> Self:
        """The same with each power in its `unit`, and a largest weight of 1."""
        coupling, noise, _, budgets, weights = self.problem
        unit, scale = self.unit, optimality.weight_scale(weights)
        # A user of no weight ends up off, and must not disturb the others on the way.
        sent = jnp.where(weights > 0, unit, 0)
        scaled = Problem(
            coupling * (sent[None] / unit[:, None]),
            noise / unit,
            jnp.ones_like(unit),
            budgets * sent[None],
            weights / scale,
        )
        tariff = None if self.tariff is None else self.tariff * unit / scale
        return dataclasses.replace(self, problem=scaled, tariff=tariff)

    def sinr(self, powers: Array) -> Array:
        """The SINRs at `powers`, whatever the caps."""
        return powers / self.problem.interference(powers)

    def value_at(self, sinr: Array, powers: Array) -> Array:
        """The value of these SINRs, bought with these powers."""
        worth = self.problem.weights * jnp.log1p(sinr)
        return total(worth if self.tariff is None else worth - self.tariff * powers)

    def value(self, powers: Array) -> Array:
        """The value, counting no rate beyond its cap. The `capped` powers reach at least that."""
        sinr = self.sinr(powers)
        counted = sinr if self.max_sinr is None else jnp.minimum(sinr, self.max_sinr)
        return self.value_at(counted, powers)

    def counted(self, powers: Array) -> Array:
        """The SINRs of `[N, columns]` powers, as far as they count towards the value."""
        sinr = powers / (self.problem.coupling @ powers + self.problem.noise[:, None])
        return sinr if self.max_sinr is None else jnp.minimum(sinr, self.max_sinr[:, None])

    def values(self, powers: Array) -> Array:
        """The value of each column of `[N, columns]` powers, for the searches."""
        worth = self.problem.weights @ log1p(self.counted(powers))
        return worth if self.tariff is None else worth - self.tariff @ powers

    def size(self, powers: Array) -> Array:
        """What a change in the value is measured against, since the value may be negative."""
        return total(self.tangent(powers).weights * jnp.log1p(self.sinr(powers)))

    def finest(self, tangent: Problem, powers: Array) -> Array | None:
        """A part of the value that must come out right too, however small; None if none must."""
        return None

    def tangent(self, powers: Array) -> Problem:
        """The problem with the same SINRs at `powers`, whose weights are what each rate adds."""
        return self.problem

    def constrained(self, powers: Array) -> Problem:
        """The tangent with each cap `p <= γ (M p + u)` as a budget, which has negative entries."""
        problem = self.tangent(powers)
        if self.max_sinr is None:
            return problem
        caps = (jnp.diag(1 / self.max_sinr) - problem.coupling) / problem.noise[:, None]
        return problem._replace(budgets=jnp.vstack([problem.budgets, caps]))

    def marginals(self, tangent: Problem, powers: Array) -> Marginals:
        """The gradient."""
        gain, harm = optimality.marginals(tangent, powers)
        return Marginals(gain, harm if self.tariff is None else harm + self.tariff)

    def curvature(self, tangent: Problem, powers: Array, multipliers: Array) -> tuple[Array, Array]:
        """Minus the Lagrangian's Hessian, and a positive diagonal of its scale."""
        return optimality.curvature(tangent, powers)

    def newton_move(
        self, tangent: Problem, point: KktPoint, springs: Springs, side: Array
    ) -> Array:
        """Solves the curvature with those springs for `side`. It is NaN unless that is definite."""
        curvature, scale = self.curvature(tangent, *point)
        system = curvature + matmul(tangent.budgets.T, springs.budgets[:, None] * tangent.budgets)
        return solve_definite(system + jnp.diag(springs.users + springs.damping * scale), side)

    def feasible(self, powers: Array) -> Array:
        """Nearby powers within the power limits."""
        return self.problem.within_limits(powers)

    def capped(self, powers: Array) -> Array:
        """The greatest powers up to `powers` that exceed no cap. Each user keeps one of the two."""
        # A user of no weight is best off. That includes one whose cap leaves it nothing.
        powers, caps = jnp.where(self.problem.weights == 0, 0, powers), self.max_sinr
        if caps is None:
            return powers

        def exceeding(state: tuple[Array, Array]) -> Array:
            return (self.sinr(state[0]) > caps) & ~state[1]

        def lower(state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Holds more users at their caps, which can take still others over theirs."""
            powers, held = state[0], state[1] | exceeding(state)
            interference = self.problem.interference(powers)
            kept = jnp.where(held, jnp.minimum(caps * interference / powers, 1), 1)
            follows = held * kept / interference
            feedback = follows[:, None] * self.problem.coupling * powers[None]
            # The share that each power falls by is accurate if small, and else what remains of it.
            sides = jnp.stack([1 - kept, jnp.where(held, follows * self.problem.noise, 1)], axis=1)
            fall, rest = jnp.linalg.solve(jnp.diag(jnp.ones_like(kept)) - feedback, sides).T
            shares = jnp.clip(jnp.where(fall.max() < 0.5, 1 - fall, rest), 0, 1)
            return jnp.where(held, powers * shares, powers), held

        first = powers, jnp.zeros(len(powers), bool)
        return lax.while_loop(lambda state: exceeding(state).any(), lower, first)[0]
