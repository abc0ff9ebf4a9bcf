"""The transport bound, from any multipliers. Its truth rests on this file alone.

docs/bounds.md derives it. Everything is linear in `x = (p / p_max, 1)`: receiver n hears the
interference and noise `I_n x`, and in total `T_n x`, so its rate is `r_n = log T_n x - log I_n x`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsumrate.problem import Problem

EPS = float(np.finfo(np.float64).eps)
# Multipliers are kept between this and its reciprocal, so that no product that matters underflows.
LEAST = 1e-100


class Forms(NamedTuple):
    """A problem as linear forms in x, each over its receiver's noise.

    Attributes:
        interference: I, `[N, N + 1]`.
        received: F, `[J, N + 1]`, where J is N or 2 N and row j belongs to user `m = j mod N`. The
            first N rows are T. Every x of interest has `log F_j x - log I_m x >= a_j + b_j r_m`.
        offsets: a, `[J]`; 0 for T.
        slopes: b, `[J]`; 1 for T.
        conditions: C, `[K, N + 1]`. Every x of interest has `C x >= 0`, rounding included.
        weights: w, `[N]`, positive.
    """

    interference: Array
    received: Array
    offsets: Array
    slopes: Array
    conditions: Array
    weights: Array


class Multipliers(NamedTuple):
    """Any numbers at all; good ones make the bound tight.

    Attributes:
        plan: Q, `[N, J]`. With F = T, its rows and columns should sum to w.
        shares: B, `[N, J]`, for which `B F x + Λ C x <= I x` should hold, up to each row's scale.
        linear: Λ, `[N, K]`, the multipliers of the linear conditions.
    """

    plan: Array
    shares: Array
    linear: Array


def linear_forms(problem: Problem) -> Forms:
    """The forms for all feasible powers: F is T, and the conditions are the budgets."""
    coupling, noise, _, budgets, weights = problem
    p_max = _useful_limits(problem)
    # A user who is held off has no rate, and any weight will do.
    weights = jnp.where(weights > 0, weights, jnp.where(weights.any(), weights.max(), 1))
    interference = jnp.c_[coupling * (p_max[None] / noise[:, None]), jnp.ones_like(noise)]
    spent = jnp.c_[budgets * p_max[None], jnp.zeros(len(budgets))]
    conditions = _at_least(jnp.zeros_like(spent).at[:, -1].set(1), spent)
    line = jnp.zeros_like(noise), jnp.ones_like(noise)
    return Forms(interference, interference + _signals(problem), *line, conditions, weights)


def forms_between(problem: Problem, low: Array, high: Array, shifts: Array) -> Forms:
    """The forms for the powers whose SINRs s have `low <= s <= high`.

    For a shift c from 0 to 1, `log(s + c)` is concave in the rate, so between the limits it lies
    above its secant. That gives each user a second row of F: its signal plus `c I`.
    """
    interference, received, offsets, slopes, conditions, weights = linear_forms(problem)
    signals, shifts = _signals(problem), jnp.clip(shifts, 0, 1)
    ends = jnp.stack([low, high])
    rates, logs = jnp.log1p(ends), jnp.log(ends + shifts[None])
    slope = jnp.log1p((high - low) / (low + shifts)) / jnp.log1p((high - low) / (1 + low))
    # Whatever the slope's error, a line that is below at both ends is below in between.
    rise = slope[None] * rates
    offset = (logs - rise - 16 * EPS * (1 + jnp.abs(logs) + jnp.abs(rise))).min(axis=0)

    # A limit of zero says nothing, and `T x >= 0` says that with room to spare.
    above = _at_least(jnp.where(low[:, None] > 0, signals, received), low[:, None] * interference)
    below = _at_least(high[:, None] * interference, signals)
    return Forms(
        interference,
        jnp.vstack([received, signals + shifts[:, None] * interference]),
        jnp.append(offsets, offset),
        jnp.append(slopes, slope),
        jnp.vstack([conditions, above, below]),
        weights,
    )


def proved_bound(forms: Forms, multipliers: Multipliers) -> Array:
    """A number that no x of interest exceeds in sum rate. It may be infinite.

    Let `B F x <= ρ I x` for all those x. Let Q have the row sums t and the column sums q, and let
    each user's columns have `Σ q_j = t_m` and `Σ b_j q_j = w_m`. By the log-sum inequality,

        Σ w r <= Σ_nj Q_nj (log(Q_nj ρ_n / (t_n B_nj)) - a_j).
    """
    interference, received, offsets, slopes, conditions, weights = forms
    plan, shares, linear = (jnp.clip(x, LEAST, 1 / LEAST) for x in multipliers)
    plan = _balanced(plan, slopes, weights)
    # More than the relative error of any sum below, the longest of which has N J terms.
    rounding = 4 * (plan.size + len(conditions) + 16) * EPS

    # ρ repairs B. Adding Λ C x, which is not negative, keeps it valid and may lower it.
    claimed = shares @ received + linear @ conditions
    claimed += rounding * (shares @ received + linear @ jnp.abs(conditions))
    repair = jnp.maximum(_largest_ratio(claimed, interference), LEAST)

    rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    logs = jnp.log(plan / rows[:, None] * (repair[:, None] / shares))
    terms = logs - offsets[None] + rounding * (1 + jnp.abs(logs) + jnp.abs(offsets)[None])
    # Where Q misses its sums, that much of some log I x or some rate fails to cancel.
    missed = jnp.abs(by_user(columns, len(rows)) - rows).sum() + rounding * rows.sum()
    missed += jnp.abs(by_user(slopes * columns, len(rows)) - weights).sum()
    largest_log = 1 + jnp.log(received.sum(axis=1).max())
    bound = jnp.sum(plan * terms) + (missed + rounding * weights.sum()) * largest_log
    # A maximum may pass over a NaN, so overflow is looked for in a sum.
    size = jnp.abs(claimed).sum() + received.sum() + bound
    return jnp.where(jnp.isfinite(size), bound, jnp.inf)


def by_user(values: Array, users: int) -> Array:
    """Sums `[..., J]` over each user's rows of F."""
    return values.reshape(*values.shape[:-1], -1, users).sum(axis=-2)


def _largest_ratio(above: Array, below: Array) -> Array:
    """Row by row, the largest `above x / below x` over the box, for `below >= 0`.

    It is reached where exactly the users whose own ratio exceeds it are at full power. So it is
    enough to try, for each user, the corner with all whose own ratio is at least as large.
    """
    own = above[:, :-1] / below[:, :-1]
    corners = own[:, None, :] >= own[:, :, None]

    def at_corners(form: Array) -> Array:
        return (corners * form[:, None, :-1]).sum(axis=2) + form[:, -1:]

    nobody = above[:, -1] / below[:, -1]
    return jnp.maximum((at_corners(above) / at_corners(below)).max(axis=1), nobody)


def _balanced(plan: Array, slopes: Array, weights: Array) -> Array:
    """A nearby plan with the right sums, after Altschuler, Weed and Rigollet (NeurIPS, 2017)."""
    users = len(weights)
    scale = weights / by_user(slopes * plan.sum(axis=0), users)
    plan = plan * jnp.tile(scale, len(slopes) // users)[None]
    columns = plan.sum(axis=0)
    rows = by_user(columns, users)
    plan = plan * jnp.minimum(rows / plan.sum(axis=1), 1)[:, None]
    row_lack = jnp.maximum(rows - plan.sum(axis=1), 0)
    column_lack = jnp.maximum(columns - plan.sum(axis=0), 0)
    return plan + jnp.outer(row_lack / jnp.maximum(row_lack.sum(), LEAST), column_lack)


def _useful_limits(problem: Problem) -> Array:
    """A user of no weight is best off."""
    return jnp.where(problem.weights > 0, problem.p_max, 0)


def _signals(problem: Problem) -> Array:
    """`T - I`."""
    return jnp.pad(jnp.diag(_useful_limits(problem) / problem.noise), ((0, 0), (0, 1)))


def _at_least(larger: Array, smaller: Array) -> Array:
    """The condition `larger x >= smaller x` for nonnegative forms, loosened by their rounding."""
    return larger * (1 + 16 * EPS) - smaller
