"""The weighted sum-rate problem: its data, its constructors, and the rates of given powers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxsumrate import arguments, checks, stacks
from jaxsumrate.carriers import CarrierProblem, by_carrier
from jaxsumrate.fields import batch_shape, checked_fields, coupling_from_gains
from jaxsumrate.general import GeneralProblem
from jaxsumrate.linalg import largest, matvec, rounding_margin, total


class Problem(NamedTuple):
    r"""A network of N users, their power limits, and the weights of their rates.

    The task is to choose the powers p, within `0 <= p <= p_max` and `budgets @ p <= 1`, for

    .. math:: \max_p \sum_n w_n \log \left(1 + \frac{p_n}{(M p + u)_n}\right)

    Build one with `make_problem` or `from_gains`, which check the values. A *stack* holds many
    networks, called *drops*, along leading axes of every field.

    Attributes:
        coupling: M, `[N, N]`. Row n is what receiver n hears, relative to its own signal's gain;
            the diagonal is self-interference.
        noise: u, `[N]`, relative to the same gain.
        p_max: `[N]`. It is 0 for a user who is off, for want of power or of a direct gain.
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

    def drop(self, index: ArrayLike) -> "Problem":
        """One network of a stack, counted through all of its axes. The index may be traced."""
        return stacks.drop(self, self.weights.shape[:-1], index)

    @property
    def gains_over_noise(self) -> Array:
        """The gain from transmitter j to receiver i over that receiver's noise, at `[..., i, j]`.

        With a noise of 1, `from_gains` builds the same problem from these, but for
        self-interference. They are the usual input of a learned policy.
        """
        own = np.eye(self.noise.shape[-1], dtype=bool)[(None,) * (self.noise.ndim - 1)]
        is_deaf = self.noise == jnp.finfo(self.noise.dtype).max
        return jnp.where(own, 1, self.coupling) * jnp.where(is_deaf, 0, 1 / self.noise)[..., None]

    def interference(self, powers: Array) -> Array:
        """Interference plus noise at each receiver, `M p + u`."""
        return matvec(self.coupling, powers) + self.noise

    def loads(self, powers: Array) -> Array:
        """The share of each limit that `powers` use: the budgets, then the per-user limits."""
        p_max = jnp.where(self.p_max > 0, self.p_max, jnp.finfo(self.p_max.dtype).tiny)
        return jnp.concatenate([matvec(self.budgets, powers), powers / p_max])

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
        return 1 / (self.coupling.diagonal() + self.noise / self.p_max)

    def limit(self, index: Array) -> Array:
        """The paper's vector `a_l`, for an index into `loads`. That of a user who is off is 0."""
        count = len(self.budgets)
        is_own = (jnp.arange(len(self.p_max)) == index - count) & (self.p_max > 0)
        own = is_own / jnp.where(is_own, self.p_max, 1)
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

    Values are linear, and noise and limits share one unit of power, unless all are text with a
    unit, such as "-94dBm". Scalars broadcast, and leading batch axes are allowed. Arrays may be
    torch tensors, sparse, or from `loadmat`; pandas' labels are matched with the matrix's rows.
    Of traced arguments only the shapes are checked.

    Args:
        coupling: `[N, N]`. Row n is what receiver n hears.
        noise: `[N]`, positive.
        p_max: `[N]`, each user's limit; 0 for one who is off. By default, what the budgets imply.
        total_power: a limit on the sum of the powers.
        budgets: `[K, N]`, for the limits `budgets @ p <= 1`.
        weights: `[N]`. By default, ones.

    Raises:
        ValueError: naming the argument and the entry that is not allowed.

    Example:
        At full power, user 0 has the SINR 1 / (0.1 + 0.1), and user 1 has 1 / (0.4 + 0.1).

        >>> problem = jsr.make_problem([[0, 0.1], [0.4, 0]], noise=0.1, p_max=1)
        >>> print(jsr.sinr(problem, problem.p_max).round(3))
        [5. 2.]
    """
    limits = {"p_max": p_max, "total_power": total_power, "budgets": budgets, "weights": weights}
    given = arguments.plain("coupling", {"coupling": coupling, "noise": noise} | limits)
    dtype = checks.float_dtype(coupling, noise, *limits.values())
    return _broadcast(checked_fields(dtype=dtype, **given), dtype)


def from_gains(
    gains: ArrayLike,
    noise: ArrayLike,
    *,
    self_interference: ArrayLike = 0,
    p_max: ArrayLike | None = None,
    total_power: ArrayLike | None = None,
    budgets: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    multicell: bool = False,
) -> Problem:
    r"""Builds a problem from `gains[i, j]`, the linear power gain from transmitter j to receiver i.

    With the gains G, the noise σ and the self-interference κ, user i has the SINR

    .. math:: \frac{G_{ii} p_i}{\sum_{j \ne i} G_{ij} p_j + κ_i G_{ii} p_i + σ_i}

    Units, stacks, the limits and the weights are as for `make_problem`.

    Args:
        gains: `[N, N]`, or `[drops, N, N]` for a stack. A user with no direct gain is off.
        noise: the noise power at each receiver, a scalar or `[N]`.
        self_interference: the share of its own received power that disturbs a user.
        multicell: whether the gains are `[cell, user, cell, user]`, receiver first. Values for each
            user may then be `[cell, user]`, and the problem counts its users cell by cell.

    Example:
        At full power, user 0 has the SINR 15 / (4 + 1), and user 1 has 7 / (6 + 1).

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.sinr(problem, problem.p_max).round(3))
        [3. 1.]
    """
    limits = {"p_max": p_max, "total_power": total_power, "budgets": budgets, "weights": weights}
    network = {"gains": gains, "noise": noise, "self_interference": self_interference}
    given = arguments.plain("gains", network | limits, multicell)
    dtype = checks.float_dtype(gains, noise, *limits.values())
    coupling, noise, heard = coupling_from_gains(*map(given.pop, network))
    return _broadcast(checked_fields(coupling, noise, dtype, heard=heard, **given), dtype)


def sinr(problem: AnyProblem | CarrierProblem, powers: ArrayLike) -> Array:
    """Each user's signal to interference and noise ratio, linear, shaped like the powers.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.sinr(problem, [1, 0.5]).round(3))  # 15 / (2 + 1) and 3.5 / (6 + 1)
        [5.  0.5]
    """
    problem = single(problem, "sinr", carriers=True)
    powers = user_vector(problem, "powers", powers)
    return powers / problem.interference(powers)


def sum_rate(problem: AnyProblem | CarrierProblem, powers: ArrayLike) -> Array:
    r"""The weighted sum rate of `powers`, in nats. The power limits are not checked.

    .. math:: \sum_n w_n \log(1 + \mathrm{SINR}_n)

    Example:
        The SINRs at full power are 3 and 1, which carry 2 bits and 1 bit.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(f"{jsr.sum_rate(problem, [1, 1]) / np.log(2):.3f} bits")
        3.000 bits
    """
    problem = single(problem, "sum_rate", carriers=True)
    return weighted_sum(problem, jnp.log1p(sinr(problem, powers)))


def weighted_sum(problem: AnyProblem | CarrierProblem, rates: Array) -> Array:
    """Of the rates of one problem, which on carriers are `[C, N]`."""
    return total((rates.sum(axis=0) if rates.ndim == 2 else rates) * problem.weights)


def tightened(problem: Any) -> Any:
    """The same problem or stack, with no `p_max` above twice what the budgets allow its user.

    People write a huge `p_max` for "no limit", and that makes a poor unit of power.
    """
    if not problem.budgets.shape[-2]:
        return problem
    xp = checks.array_module(problem)
    # The new limit never binds, so it needs no derivative.
    budgets = lax.stop_gradient(problem.budgets) if xp is jnp else np.asarray(problem.budgets)
    steepest = budgets.max(axis=-2)
    p_max = xp.asarray(problem.p_max)
    with np.errstate(over="ignore"):
        loose = steepest * p_max > 2
    return problem._replace(p_max=xp.where(loose, 2 / xp.where(loose, steepest, 1), p_max))


def with_stand_ins(problem: Any) -> Any:
    """The same problem or stack, with a harmless user in place of each who is off.

    A stand-in has no weight, hears nobody, disturbs nobody and is in no budget. So every method
    leaves it without power, and none has to divide by a limit of zero.
    """
    if isinstance(problem, GeneralProblem):
        return problem
    xp = checks.array_module(problem)
    coupling, noise, p_max, budgets, weights = map(xp.asarray, problem)
    on = p_max != 0
    if xp is np and on.all():
        return problem
    return Problem(
        xp.where(on[..., None] & on[..., None, :], coupling, 0),
        xp.where(on, noise, 1),
        xp.where(on, p_max, 1),
        xp.where(on[..., None, :], budgets, 0),
        xp.where(on, weights, 0),
    )


def single(problem: Any, purpose: str, *, carriers: bool = False, host: bool = False) -> Any:
    """`problem`, which must be one problem, or a stack of one, as `loadmat`'s scalars make."""
    require_problem(problem, purpose, carriers=carriers)
    drops = problem.weights.shape[:-1]
    if math.prod(drops) != 1:
        advice = "call it for each .drop(i)" if host else "map it over the batch with jax.vmap"
        raise ValueError(f"this function takes one problem, not a batch of shape {drops}: {advice}")
    return jax.tree.map(lambda field: field[(0,) * len(drops)], problem) if drops else problem


def single_affine(problem: Any, purpose: str, *, host: bool = False) -> Problem:
    """Like `single`, for a `Problem` only."""
    refuse_general(problem, purpose)
    return single(problem, purpose, host=host)


def require_problem(problem: Any, purpose: str, *, carriers: bool = False) -> None:
    """Raises unless `problem` is a problem of either kind, or a stack. It may be on `carriers`."""
    if isinstance(problem, CarrierProblem):
        if not carriers:
            raise ValueError(
                f"{purpose} works on one carrier: solve, certify and score take several"
            )
    elif hasattr(problem, "beams"):
        raise ValueError(
            f"{purpose} takes a problem, not beams: for a downlink, build it with "
            "models.dual_uplink(channels, noise, total_power=...)"
        )
    elif not isinstance(problem, AnyProblem):
        raise ValueError(
            f"{purpose} takes a Problem, not a {type(problem).__name__}: build one with "
            "from_gains(gains, noise, p_max=...) or make_problem. For many drops, give those "
            "arrays with the drops first"
        )


def refuse_general(problem: Any, purpose: str) -> None:
    """Raises if `problem` is a general one."""
    if isinstance(problem, GeneralProblem):
        raise ValueError(
            f"{purpose} needs an affine Problem, from make_problem or from_gains, "
            "not a general mapping"
        )


def user_vector(problem: AnyProblem | CarrierProblem, name: str, value: ArrayLike) -> Array:
    """Checks an argument with one nonnegative entry per power, and gives it the problem's dtype."""
    return jnp.asarray(shaped_like_powers(problem, name, value), problem.weights.dtype)


def shaped_like_powers(problem: AnyProblem | CarrierProblem, name: str, value: ArrayLike) -> Any:
    """A checked value for each power of a problem or a stack."""
    if isinstance(problem, CarrierProblem):
        return by_carrier(name, value, problem.noise.shape)
    return arguments.shaped_like(name, value, problem.weights.shape)


def _broadcast(given: dict[str, Any], dtype: np.dtype) -> Problem:
    """The fields as JAX arrays that all have the same batch axes."""
    ranked = list(zip(given.items(), RANKS, strict=True))
    batch = batch_shape(**{name: value.shape[:-rank] for (name, value), rank in ranked})

    def whole(value: Any, rank: int) -> Any:
        return checks.array_module(value).broadcast_to(value, batch + value.shape[-rank:])

    return Problem(*(jnp.asarray(whole(value, rank), dtype) for (_, value), rank in ranked))
