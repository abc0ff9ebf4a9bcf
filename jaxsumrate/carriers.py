"""A network on several carriers, over which each user spreads its power."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks, fields, stacks


class CarrierProblem(NamedTuple):
    r"""A network of N users on C carriers. The task is to choose `[C, N]` powers p for

    .. math:: \max_p \sum_c \sum_n w_n \log \left(1 + \frac{p_{cn}}{(M_c p_c + u_c)_n}\right)

    Build one with `from_carriers`. The fields are those of a `Problem`, and the limits hold for
    each user's sum over the carriers.

    Attributes:
        coupling: M, `[C, N, N]`.
        noise: u, `[C, N]`. It is the largest float where a user has no direct gain.
        p_max: `[N]`, the limit on each user's sum.
        budgets: `[K, N]`, where K may be 0.
        weights: w, `[N]`.
    """

    coupling: Array
    noise: Array
    p_max: Array
    budgets: Array
    weights: Array

    def __repr__(self) -> str:
        return stacks.printed(self)

    @property
    def drops(self) -> int:
        """How many networks this holds, which is 1 unless it is a stack."""
        return math.prod(self.weights.shape[:-1])

    def drop(self, index: ArrayLike) -> "CarrierProblem":
        """One network of a stack, as in `Problem.drop`."""
        return stacks.drop(self, self.weights.shape[:-1], index)

    def interference(self, powers: Array) -> Array:
        """Interference plus noise at each receiver on each carrier."""
        return (self.coupling * powers[:, None]).sum(axis=2) + self.noise


# How many axes each field of one problem has.
RANKS = (3, 2, 1, 2, 1)


def from_carriers(
    gains: ArrayLike,
    noise: ArrayLike,
    *,
    self_interference: ArrayLike = 0,
    p_max: ArrayLike | None = None,
    total_power: ArrayLike | None = None,
    budgets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> CarrierProblem:
    """Builds a problem from `gains[c, i, j]`: on carrier c, from transmitter j to receiver i.

    `solve`, `certify` and `score` take it, and their powers, SINRs and rates are `[C, N]`. The
    arguments are those of `from_gains`, except for these:

    Args:
        gains: `[C, N, N]`, or `[drops, C, N, N]` for a stack.
        noise: on one carrier: a scalar, `[N]`, `[C]` or `[C, N]`, like `self_interference`. With as
            many carriers as users, write `[1, N]` or `[C, 1]`.
        p_max: `[N]`, the limit on each user's sum over the carriers. `total_power` and `budgets`
            count those sums too.

    Example:
        One user on two carriers fills power and noise up to the same level, here 3.

        >>> problem = jsr.from_carriers(np.ones((2, 1, 1)), noise=[1, 2], p_max=3)
        >>> print(jsr.solve(problem).powers.round(3))
        [[2.]
         [1.]]
    """
    limits = {"p_max": p_max, "total_power": total_power, "budgets": budgets, "weights": weights}
    network = {"noise": noise, "self_interference": self_interference}
    given = arguments.in_one_unit(arguments.in_one_order(network | limits))
    dtype, matrices = checks.float_dtype(gains, noise, *limits.values()), _matrices(gains)
    *drops, _, users = shape = matrices.shape[:-1]
    on_carriers = (by_carrier(name, given.pop(name), shape) for name in network)
    coupling, noise, heard = fields.coupling_from_gains(matrices, *on_carriers, idle=True)
    for name in {"p_max", "weights"} & {key for key, value in given.items() if value is not None}:
        given[name] = by_user(name, given[name], shape)

    if not checks.is_traced(heard) and not heard.any(axis=(-2, -1)).all():
        raise ValueError(
            "no user has a direct gain on any carrier: the diagonals of gains are zero"
        )
    nothing, xp = np.zeros((users, users)), checks.array_module(heard, noise, given["p_max"])
    shared = fields.checked_fields(nothing, 1, dtype, heard=heard.any(axis=-2), **given)
    is_deaf = ~heard | (noise == 0) & (shared["p_max"] == 0)[..., None, :]
    noise = checks.nonnegative(
        "noise", xp.where(is_deaf, np.finfo(dtype).max, noise), strictly=True
    )
    fields.require_in_range({"coupling": coupling, "noise": noise}, dtype)
    if math.prod(shared["budgets"].shape[:-2]) > 1 and shared["budgets"].shape[:-2] != (*drops,):
        raise ValueError("budgets and total_power hold for all carriers together: give them once")

    def whole(value: Any, rank: int) -> Array:
        own = value.shape[-rank:]
        value = value.reshape(own) if math.prod(value.shape[:-rank]) == 1 else value
        return jnp.broadcast_to(jnp.asarray(value, dtype), (*drops, *own))

    values = (shared | {"coupling": coupling, "noise": noise}).values()
    return CarrierProblem._make(map(whole, values, RANKS))


def by_carrier(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A checked value for each user on each carrier, in that `shape`: `[..., C, N]`."""
    array, (*drops, carriers, users) = checks.nonnegative(name, value), shape
    if array.ndim == 1 and len(array) == carriers == users > 1:
        if checks.is_traced(array) or np.ptp(array):
            raise ValueError(
                f"{name} has {users} values, and there are as many carriers as users: "
                f"write {name}[None, :] for one per user, or {name}[:, None] for one per carrier"
            )
    elif array.shape == (carriers,):
        array = array[:, None]
    elif array.ndim == 2 and drops[-1:] == [carriers] == [len(array)] and carriers > 1:
        raise ValueError(
            f"{name} has shape {array.shape}, and there are as many drops as carriers: "
            f"write {name}[None] for a row per carrier, or {name}[:, None] for a row per drop"
        )
    try:
        return checks.array_module(array).broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit {carriers} carriers of {users} "
            f"users: give a scalar, or the shape {shape}"
        ) from None


def by_user(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A checked value for each user, which holds for all the carriers of `[..., C, N]` together."""
    *drops, carriers, users = shape
    array = checks.nonnegative(name, value)
    is_by_carrier = array.shape[-2:] == (carriers, users) and carriers > 1
    if is_by_carrier and array.shape != (*drops, users):
        raise ValueError(f"{name} holds for all carriers together: give one value per user")
    return arguments.shaped_like(name, array, (*drops, users))


def _matrices(gains: ArrayLike) -> Any:
    array = checks.nonnegative("gains", gains)
    if array.ndim < 3 or array.shape[-1] != array.shape[-2] or not array.size:
        is_last = array.ndim == 3 and array.shape[0] == array.shape[1]
        hint = ": if the carriers come last, pass np.moveaxis(gains, -1, 0)" * is_last
        raise ValueError(f"gains must be [carriers, N, N], but has shape {array.shape}{hint}")
    return array
