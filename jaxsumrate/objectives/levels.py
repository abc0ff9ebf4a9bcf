"""The weighted sum rate when each power is one of a few levels."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.linalg import diagonal, matvec
from jaxsumrate.objectives.sum_rate import Objective
from jaxsumrate.optimality import cross_coupling
from jaxsumrate.problem import Problem, with_stand_ins

# A budget or a minimum rate counts as met within this many ε of the problem as it was given. Else
# three links at full power could miss a total power of three, since a third is rounded.
SLACK = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class LevelObjective(Objective):
    """The sum rate over `levels`. A user cannot lower its rate to its cap, so the rest is lost.

    Attributes:
        levels: `[N, L]`, each user's powers in rising order. Some may be the same.
        min_sinr: `[N]`, or None.
    """

    levels: Array
    min_sinr: Array | None = None

    scaling_helps = property(lambda _: False)

    def normalised(self) -> Self:
        return dataclasses.replace(super().normalised(), levels=self.levels / self.unit[:, None])

    def counted(self, powers: Array) -> Array:
        """Powers that miss a limit count for nothing."""
        return jnp.where(self.keeps_limits(powers)[None], super().counted(powers), 0)

    def keeps_limits(self, powers: Array) -> Array:
        """Whether each column of `[N, columns]` powers meets the budgets and the minimum rates."""
        coupling, noise, _, budgets, _ = self.problem
        fits = (budgets @ powers <= 1).all(axis=0)
        if self.min_sinr is None:
            return fits
        needed = self.min_sinr[:, None] * (coupling @ powers + noise[:, None])
        return fits & (powers >= needed).all(axis=0)

    def below(self, powers: Array) -> Array:
        """The highest levels up to `[N, columns]` powers, or else the lowest."""
        levels = self.levels.T[..., None]
        return jnp.where(levels <= powers[None], levels, levels[:1]).max(axis=0)

    def above(self, powers: Array) -> Array:
        """The lowest levels from those powers on, or else the highest."""
        levels = self.levels.T[..., None]
        return jnp.where(levels >= powers[None], levels, levels[-1:]).min(axis=0)


def checked(problem: Any, levels: ArrayLike | None) -> Any:
    """The shares of `p_max` in rising order, with none twice unless they are traced; or None."""
    if levels is None:
        return None
    if not isinstance(problem, Problem):
        raise ValueError("levels need an affine Problem on one carrier, as from_gains builds it")
    shares = checks.real_array("levels", levels)
    if not shares.size:
        raise ValueError("levels is empty: give the shares of p_max to choose from, such as [0, 1]")
    if shares.size != max(shares.shape, default=0):
        given = f"has shape {shares.shape}" if shares.ndim else "is one number"
        raise ValueError(f"levels must list shares of p_max, such as [0, 0.5, 1], but {given}")
    shares = checks.nonnegative("levels", shares.ravel())
    if checks.is_traced(shares):
        return jnp.sort(jnp.where((shares >= 0) & (shares <= 1), shares, jnp.nan))
    checks.refuse("levels", shares, shares > 1, "it is above 1: a level is a share of p_max")
    return np.unique(shares)


def rounding(problem: Any, levels: ArrayLike | None) -> float:
    """The ε of a problem or of its levels, whichever have fewer digits."""
    return float(max(np.finfo(checks.float_dtype(x)).eps for x in (problem.weights, levels)))


def objective(
    problem: Problem, shares: Array, min_rates: Array | None, max_rates: Array | None, eps: Any
) -> LevelObjective:
    """The objective with only the levels that the limits leave each user.

    It has feasible powers exactly if the lowest levels of all users are. `eps` is the `rounding` of
    the numbers as they were given, which may be more than that of their present dtype.
    """
    levels, own_eps = problem.p_max[:, None] * shares[None], jnp.finfo(problem.noise.dtype).eps
    slack = 1 - SLACK * eps - len(levels) * own_eps
    problem = with_stand_ins(problem._replace(budgets=problem.budgets * slack))
    min_sinr = None if min_rates is None else jnp.expm1(min_rates * slack)
    least = levels[:, 0] if min_sinr is None else _least_levels(problem, levels, min_sinr)

    spare = 1 - matvec(problem.budgets, least)
    rise = problem.budgets[..., None] * (levels - least[:, None])[None]
    # A user of no weight may still have to rise with the others, to keep its minimum.
    wants_power = (problem.weights > 0) | (False if min_sinr is None else min_sinr > 0)
    is_useful = (rise <= spare[:, None, None]).all(axis=0) & wants_power[:, None]
    most = jnp.maximum(jnp.where(is_useful, levels, 0).max(axis=1), least)
    problem = with_stand_ins(problem._replace(p_max=most))
    caps = None if max_rates is None else jnp.minimum(jnp.expm1(max_rates), 2 * problem.solo_sinr())
    levels = jnp.clip(levels, least[:, None], most[:, None])
    return LevelObjective(problem, caps, levels=levels, min_sinr=min_sinr)


def _least_levels(problem: Problem, levels: Array, min_sinr: Array) -> Array:
    """Raises each user until it meets its minimum, or can go no higher.

    Nobody rises unless all feasible powers need it to, so this ends at the least of them.
    """
    cross, own = cross_coupling(problem), diagonal(problem.coupling)[:, None] * levels

    def raised(state: tuple[Array, Array]) -> tuple[Array, Array]:
        powers, _ = state
        others = matvec(cross, powers) + problem.noise
        is_enough = levels >= min_sinr[:, None] * (others[:, None] + own)
        needed = jnp.where(is_enough, levels, levels[:, -1:]).min(axis=1)
        return jnp.maximum(powers, needed), jnp.any(needed > powers)

    return lax.while_loop(lambda state: state[1], raised, (levels[:, 0], jnp.array(True)))[0]
