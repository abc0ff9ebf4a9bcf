"""From checked arrays to the fields of a `Problem`, naming the entry that is not allowed."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.arguments import per_user


def coupling_from_gains(
    gains: ArrayLike, noise: ArrayLike, self_interference: ArrayLike, *, idle: bool = False
) -> tuple[Any, Any, Any]:
    """The coupling and the noise, each relative to its receiver's direct gain, and who has one.

    If `idle`, a matrix in which nobody has one is allowed.
    """
    matrix = _square("gains", gains)
    users = matrix.shape[-1]
    noise = per_user("noise", noise, users)
    own = per_user("self_interference", self_interference, users)
    batch_shape(gains=matrix.shape[:-2], noise=noise.shape[:-1], self_interference=own.shape[:-1])

    xp = checks.array_module(matrix, noise, own)
    direct = checks.array_module(matrix).diagonal(matrix, axis1=-2, axis2=-1)
    # A NaN under `jit` counts as a gain, so that it shows in the status.
    heard, diagonal = direct != 0, np.eye(users, dtype=bool)
    if not idle and not checks.is_traced(matrix):
        nobody = diagonal & ~heard.any(axis=-1)[..., None, None]
        checks.refuse("gains", matrix, nobody, "no user has a direct gain")
    direct = checks.array_module(direct).where(heard, direct, 1)
    with np.errstate(over="ignore"):  # checked_fields reports what leaves the range
        coupling = xp.where(diagonal, own[..., None], matrix / direct[..., None])
        coupling = xp.where(heard[..., None], coupling, 0)
        noise = xp.divide(*xp.broadcast_arrays(noise, direct))
    return coupling, noise, heard


def checked_fields(
    coupling: ArrayLike,
    noise: ArrayLike,
    dtype: np.dtype,
    *,
    p_max: ArrayLike | None,
    total_power: ArrayLike | None,
    budgets: ArrayLike | None,
    weights: ArrayLike | None,
    heard: Any = None,
) -> dict[str, Any]:
    """The fields of `make_problem`, known to fit `dtype`, each with only its own batch axes.

    A user who is not `heard` gets no power, and the largest noise there is, for an SINR of zero.
    """
    matrix = _square("coupling", coupling)
    users, limits = matrix.shape[-1], np.finfo(dtype)
    heard = np.ones(users, bool) if heard is None else heard
    noise, rows = per_user("noise", noise, users), _budget_rows(total_power, budgets, users)
    p_max = _implied_p_max(rows, heard) if p_max is None else per_user("p_max", p_max, users)
    weights = per_user("weights", 1 if weights is None else weights, users)
    batch_shape(coupling=matrix.shape[:-2], noise=noise.shape[:-1], p_max=p_max.shape[:-1])
    if _may_hold_zero(heard):
        p_max = checks.array_module(heard, p_max).where(*_alike(heard, p_max), 0)
    if not checks.is_traced(p_max):
        nobody = np.broadcast_to(~p_max.any(axis=-1, keepdims=True), p_max.shape)
        checks.refuse("p_max", p_max, nobody, "it must be positive for a user with a direct gain")
    if _may_hold_zero(heard) or _may_hold_zero(noise):
        # Padding leaves a noise of zero for those who are off, which would give them SINRs of NaN.
        noise, limit, heard = _alike(noise, p_max, heard)
        deaf = ~heard | (limit == 0) & (noise == 0)
        noise = checks.array_module(noise, deaf).where(deaf, limits.max, noise)
    checks.nonnegative("noise", noise, strictly=True)

    fields = {"coupling": matrix, "noise": noise, "p_max": p_max, "budgets": rows}
    fields["weights"] = weights
    require_in_range(fields, dtype)
    return fields


def require_in_range(fields: dict[str, Any], dtype: np.dtype) -> None:
    """Raises if storing the fields in `dtype` would make one infinite, or a divisor zero."""
    limits = np.finfo(dtype)
    for name, value in fields.items():
        if not checks.is_traced(value):
            vanishes = (name in ("noise", "p_max")) & (value > 0) & (value < limits.tiny)
            lost = (value > limits.max) | vanishes
            checks.refuse(name, value, lost, f"that is outside the range of {dtype}")


def _may_hold_zero(array: Any) -> bool:
    return checks.is_traced(array) or not array.all()


def _alike(*arrays: Any) -> list[Any]:
    """The arrays with one shape. Those that are not traced stay so, and can still be checked."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [checks.array_module(array).broadcast_to(array, shape) for array in arrays]


def _square(name: str, value: ArrayLike) -> Any:
    matrix = checks.nonnegative(name, value)
    if matrix.ndim == 0:
        return matrix.reshape(1, 1)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.size == 0:
        by_cell = name == "gains" and matrix.ndim >= 4 and matrix.shape[-4:-2] == matrix.shape[-2:]
        hint = ": if that is [cell, user, cell, user], pass multicell=True" * by_cell
        raise ValueError(
            f"{name} must be a square matrix [N, N], but has shape {matrix.shape}{hint}"
        )
    return matrix


def batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch axes that the named ones broadcast to."""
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
    batch = batch_shape(budgets=rows.shape[:-2], total_power=limit.shape)
    xp = checks.array_module(rows, limit)
    row = xp.broadcast_to(1 / limit[..., None, None], (*batch, 1, users))
    return xp.concatenate([xp.broadcast_to(rows, batch + rows.shape[-2:]), row], axis=-2)


def _implied_p_max(rows: Any, heard: Any) -> Any:
    if rows.shape[-2] == 0:
        raise ValueError("a power limit is needed: give p_max, total_power or budgets")
    steepest = rows.max(axis=-2)
    if _may_hold_zero(steepest):
        batch_shape(gains=heard.shape[:-1], budgets=rows.shape[:-2])
        heard, steepest = _alike(heard, steepest)
        steepest = checks.array_module(heard, steepest).where(heard, steepest, 1)
    if not checks.is_traced(steepest):
        unbounded = "no limit bounds user {0}: budgets[:, {0}] is zero and no p_max"
        checks.refuse_where(steepest == 0, lambda index, _: unbounded.format(index[-1]))
    return 1 / steepest
