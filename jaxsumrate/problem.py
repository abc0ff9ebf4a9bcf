"""The weighted sum-rate problem: its data, its constructors, and the rates of given powers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import largest, matvec, rounding_margin, total


class Problem(NamedTuple):
    """Maximise `Σ w_n log(1 + p_n / (M p + u)_n)` over `0 <= p <= p_max`, `budgets @ p <= 1`.

    Build one with `make_problem` or `from_gains`, which check the values.

    Attributes:
        coupling: M, `[N, N]`. Row n is what receiver n hears, relative to its own signal's gain;
            the diagonal is self-interference.
        noise: u, `[N]`, relative to the same gain.
        p_max: `[N]`.
        budgets: `[K, N]`, where K may be 0.
        weights: w, `[N]`.
    """

    coupling: Array
    noise: Array
    p_max: Array
    budgets: Array
    weights: Array

    def interference(self, powers: Array) -> Array:
        """Interference plus noise at each receiver, `M p + u`."""
        return matvec(self.coupling, powers) + self.noise

    def loads(self, powers: Array) -> Array:
        """The share of each limit that `powers` use: the budgets, then the per-user limits."""
        return jnp.concatenate([matvec(self.budgets, powers), powers / self.p_max])

    def norm(self, powers: Array) -> Array:
        """The paper's norm `max_l a_l·p`. Powers are feasible when it is at most 1."""
        return largest(self.loads(powers))

    def within_limits(self, powers: Array) -> Array:
        """Clips and scales `powers` so that they are feasible, with room for rounding."""
        powers = jnp.clip(powers, 0, self.p_max)
        if not len(self.budgets):
            return powers
        load = largest(matvec(self.budgets, powers))
        return powers / jnp.maximum(1, load * rounding_margin(powers))

    def solo_sinr(self) -> Array:
        """Each user's SINR alone at full power, which no feasible powers exceed."""
        return 1 / (jnp.diagonal(self.coupling) + self.noise / self.p_max)

    def limit(self, index: Array) -> Array:
        """The paper's vector `a_l`, for an index into `loads`."""
        count = len(self.budgets)
        own = (jnp.arange(len(self.p_max)) == index - count).astype(self.p_max.dtype) / self.p_max
        return jnp.where(index < count, self.budgets[index], own) if count else own

    def limit_matrix(self, index: Array) -> Array:
        """The paper's matrix `M_l = M + u a_lᵀ`."""
        return self.coupling + jnp.outer(self.noise, self.limit(index))


AnyProblem = Problem | GeneralProblem
# How many axes each field of one problem has.
RANKS = (2, 1, 1, 2, 1)


def make_problem(
    coupling: ArrayLike,
    noise: ArrayLike,
    *,
    p_max: ArrayLike | None = None,
    total_power: ArrayLike | None = None,
    budgets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """Builds the problem whose SINRs are `p / (coupling @ p + noise)`.

    All values are linear, and noise and limits share one unit of power. Scalars broadcast, and
    leading batch axes are allowed. Of traced arguments only the shapes are checked.

    Args:
        coupling: `[N, N]`. Row n is what receiver n hears.
        noise: `[N]`, positive.
        p_max: `[N]`, each user's limit. By default, the one that the budgets imply.
        total_power: a limit on the sum of the powers.
        budgets: `[K, N]`, for the limits `budgets @ p <= 1`.
        weights: `[N]`. By default, ones.

    Raises:
        ValueError: naming the argument and the entry that is not allowed.
    """
    dtype = checks.float_dtype(coupling, noise, p_max, total_power, budgets, weights)
    limits = {"p_max": p_max, "total_power": total_power, "budgets": budgets, "weights": weights}
    return _broadcast(checked_fields(coupling, noise, dtype, **limits), dtype)


def from_gains(
    gains: ArrayLike,
    noise: ArrayLike,
    *,
    self_interference: ArrayLike = 0,
    p_max: ArrayLike | None = None,
    total_power: ArrayLike | None = None,
    budgets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Problem:
    """Builds a problem from `gains[i, j]`, the linear power gain from transmitter j to receiver i.

    The SINR of user i is `G_ii p_i / (Σ_{j≠i} G_ij p_j + self_interference_i G_ii p_i + noise_i)`,
    so `self_interference` is a share of the user's own received power. The other arguments are
    those of `make_problem`.
    """
    dtype = checks.float_dtype(gains, noise, p_max, total_power, budgets, weights)
    limits = {"p_max": p_max, "total_power": total_power, "budgets": budgets, "weights": weights}
    coupling, noise = coupling_from_gains(gains, noise, self_interference)
    return _broadcast(checked_fields(coupling, noise, dtype, **limits), dtype)


def coupling_from_gains(
    gains: ArrayLike, noise: ArrayLike, self_interference: ArrayLike
) -> tuple[Any, Any]:
    """The coupling and the noise, each relative to its receiver's direct gain."""
    matrix = _square("gains", gains)
    users = matrix.shape[-1]
    noise = per_user("noise", noise, users, positive=True)
    own = per_user("self_interference", self_interference, users)
    _batch_shape(gains=matrix.shape[:-2], noise=noise.shape[:-1], self_interference=own.shape[:-1])

    diagonal = np.eye(users, dtype=bool)
    if not checks.is_traced(matrix):
        checks.refuse("gains", matrix, diagonal & (matrix == 0), "a direct gain must be positive")
    xp = _array_module(matrix, noise, own)
    direct = xp.diagonal(matrix, axis1=-2, axis2=-1)
    with np.errstate(over="ignore"):  # checked_fields reports what leaves the range
        coupling = xp.where(diagonal, own[..., None], matrix / direct[..., None])
        noise = xp.divide(*xp.broadcast_arrays(noise, direct))
    return coupling, noise


def checked_fields(
    coupling: ArrayLike,
    noise: ArrayLike,
    dtype: np.dtype,
    *,
    p_max: ArrayLike | None,
    total_power: ArrayLike | None,
    budgets: ArrayLike | None,
    weights: ArrayLike | None,
) -> Problem:
    """The fields of `make_problem`, known to fit `dtype`, each with only its own batch axes."""
    matrix = _square("coupling", coupling)
    users = matrix.shape[-1]
    noise = per_user("noise", noise, users, positive=True)
    rows = _budget_rows(total_power, budgets, users)
    p_max = per_user(
        "p_max", _implied_p_max(rows) if p_max is None else p_max, users, positive=True
    )
    weights = per_user("weights", 1 if weights is None else weights, users)
    fields: dict[str, Any] = dict(
        zip(Problem._fields, (matrix, noise, p_max, rows, weights), strict=True)
    )
    limits = np.finfo(dtype)
    for name, value in fields.items():
        if not checks.is_traced(value):
            lost = (value > limits.max) | (name in ("noise", "p_max")) & (value < limits.tiny)
            checks.refuse(name, value, lost, f"that is outside the range of {dtype}")
    return Problem(**fields)


def sinr(problem: AnyProblem, powers: ArrayLike) -> Array:
    """Each user's signal to interference and noise ratio, `[N]`, linear."""
    powers = user_vector(problem, "powers", powers)
    return powers / problem.interference(powers)


def sum_rate(problem: AnyProblem, powers: ArrayLike) -> Array:
    """The weighted sum rate in nats. The power limits are not checked."""
    return total(jnp.log1p(sinr(problem, powers)) * problem.weights)


def tightened(problem: Problem) -> Problem:
    """The same problem or stack, with no `p_max` above twice what the budgets allow its user.

    People write a huge `p_max` for "no limit", and that makes a poor unit of power.
    """
    if not problem.budgets.shape[-2]:
        return problem
    xp = _array_module(problem)
    # The new limit never binds, so it needs no derivative.
    budgets = lax.stop_gradient(problem.budgets) if xp is jnp else np.asarray(problem.budgets)
    steepest = budgets.max(axis=-2)
    p_max = xp.asarray(problem.p_max)
    with np.errstate(over="ignore"):
        loose = steepest * p_max > 2
    return problem._replace(p_max=xp.where(loose, 2 / xp.where(loose, steepest, 1), p_max))


def require_single(problem: AnyProblem) -> None:
    """Raises if `problem` is a batch."""
    if problem.weights.ndim != 1:
        raise ValueError(
            f"this function takes one problem, not a batch of shape {problem.weights.shape[:-1]}: "
            "map it over the batch with jax.vmap"
        )


def require_affine(problem: AnyProblem, purpose: str) -> None:
    """Raises unless `problem` is a single `Problem`."""
    refuse_general(problem, purpose)
    require_single(problem)


def refuse_general(problem: AnyProblem, purpose: str) -> None:
    """Raises unless `problem` is a `Problem` or a stack of them."""
    if isinstance(problem, GeneralProblem):
        raise ValueError(
            f"{purpose} needs an affine Problem, from make_problem or from_gains, "
            "not a general mapping"
        )


def user_vector(problem: AnyProblem, name: str, value: ArrayLike) -> Array:
    """Checks an argument with one nonnegative entry per user, and gives it the problem's dtype."""
    require_single(problem)
    vector = per_user(name, value, len(problem.weights))
    if vector.ndim != 1:
        raise ValueError(f"{name} must be one vector (vmap a batch), but has shape {vector.shape}")
    return jnp.asarray(vector, problem.weights.dtype)


def _array_module(*values: Any) -> Any:
    """NumPy where possible, so that ratios are formed in float64 whatever JAX is set to."""
    return jnp if checks.is_traced(values) else np


def _square(name: str, value: ArrayLike) -> Any:
    matrix = checks.nonnegative(name, value)
    if matrix.ndim == 0:
        return matrix.reshape(1, 1)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.size == 0:
        raise ValueError(f"{name} must be a square matrix [N, N], but has shape {matrix.shape}")
    return matrix


def per_user(name: str, value: ArrayLike, users: int, *, positive: bool = False) -> Any:
    """A checked scalar or `[..., N]` array, as `[..., N]`."""
    vector = checks.nonnegative(name, value, strictly=positive)
    # A last axis of 1 stands for all users only in a batch: [0.1] for three users is a slip.
    if vector.shape[-1:] not in ((), (users,)) and (vector.ndim == 1 or vector.shape[-1] != 1):
        raise ValueError(
            f"{name} must be a scalar or have one entry for each of {users} users, "
            f"but has shape {vector.shape}"
        )
    return _array_module(vector).broadcast_to(vector, (*vector.shape[:-1], users))


def _batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch axes do not agree: {listed}") from None


def _budget_rows(total_power: ArrayLike | None, budgets: ArrayLike | None, users: int) -> Any:
    """The rows of `budgets`, and one more for the total power."""
    rows = checks.nonnegative("budgets", [] if budgets is None else budgets)
    if rows.ndim == 1:
        rows = rows[None] if rows.size else rows.reshape(0, users)
    if rows.shape[-1:] != (users,):
        raise ValueError(f"budgets must have shape [K, {users}], but has shape {rows.shape}")
    if total_power is None:
        return rows
    limit = checks.nonnegative("total_power", total_power, strictly=True)
    batch = _batch_shape(budgets=rows.shape[:-2], total_power=limit.shape)
    xp = _array_module(rows, limit)
    row = xp.broadcast_to(1 / limit[..., None, None], (*batch, 1, users))
    return xp.concatenate([xp.broadcast_to(rows, batch + rows.shape[-2:]), row], axis=-2)


def _implied_p_max(rows: Any) -> Any:
    if rows.shape[-2] == 0:
        raise ValueError("a power limit is needed: give p_max, total_power or budgets")
    steepest = rows.max(axis=-2)
    if not checks.is_traced(rows):
        unbounded = "no limit bounds user {0}: budgets[:, {0}] is zero and no p_max"
        checks.refuse_where(steepest == 0, lambda index, _: unbounded.format(index[-1]))
    return 1 / steepest


def _broadcast(fields: Problem, dtype: np.dtype) -> Problem:
    """The fields as JAX arrays that all have the same batch axes."""
    ranked = list(zip(Problem._fields, fields, RANKS, strict=True))
    batch = _batch_shape(**{name: value.shape[:-rank] for name, value, rank in ranked})
    whole = (_array_module(x).broadcast_to(x, batch + x.shape[-rank:]) for _, x, rank in ranked)
    return Problem(*(jnp.asarray(field, dtype) for field in whole))
