"""Tests, on samples, that functions of one's own are what a general problem needs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxsumrate import checks
from jaxsumrate.general import Function

# A norm of one's own is tested at this many pairs of powers, to that share.
NORM_SAMPLES, NORM_ROUNDING = 1000, 1e-10


class InterferenceCheck(NamedTuple):
    """The outcome of `check_interference`. Where it holds, the other fields are None.

    Attributes:
        holds: whether no counter-example was found.
        violated: "positive", "monotone", "scalable" or "concave".
        user: the entry of F at fault.
        powers: where F is not positive, or the first point of a pair.
        larger: the second point: F falls on the way there, grows faster than the powers, or
            lies below its chord halfway.
    """

    holds: bool
    violated: str | None = None
    user: int | None = None
    powers: np.ndarray | None = None
    larger: np.ndarray | None = None


def check_interference(
    key: Array,
    interference: Function,
    p_max: ArrayLike,
    *,
    samples: int = 1000,
    concave: bool = False,
) -> InterferenceCheck:
    """Looks for powers at which F is not a standard interference function (Yates, 1995).

    That is: `F(p) > 0`; `F(q) >= F(p)` for `q >= p`; and `F(βp) < β F(p)` for β > 1. Finding no
    counter-example is evidence, not proof. Runs on the host.

    Args:
        key: draws the powers, over six decades below `p_max`, with some at zero.
        interference: F, from `[N]` powers to `[N]` values.
        p_max: `[N]`, each user's limit.
        samples: how many points to try.
        concave: whether to look for chords that lie above F as well.

    Example:
        Interference that grows with the square of a power is not standard.

        >>> key, p_max = jax.random.key(0), [10, 10]
        >>> check = jsr.models.check_interference(key, lambda p: 1 + p[::-1] ** 2, p_max)
        >>> print(check.holds, check.violated)
        False scalable
    """
    checks.require_count("samples", samples)
    top = jnp.asarray(checks.nonnegative("p_max", p_max, strictly=True), checks.float_dtype(p_max))
    if top.ndim != 1:
        raise ValueError(f"p_max must have one entry per user, but has shape {top.shape}")
    # The powers span six decades, with most near the top, and a tenth of them are zero.
    depth, off, rise, chosen = jax.random.uniform(key, (4, samples, len(top)), top.dtype)
    powers = (top[None] * 1e-6 ** (depth**3) * (off > 0.1)).at[0].set(0)
    raised = powers + (top[None] - powers) * rise**2 * (chosen < 0.5)
    at = functools.partial(
        _mapped, interference if isinstance(interference, Partial) else Partial(interference)
    )
    factor = 1 + 3 * rise[:, :1]
    base, above, scaled = (np.asarray(at(points)) for points in (powers, raised, factor * powers))
    rounding = 1 + np.finfo(base.dtype).eps ** (2 / 3)
    violations: list[tuple[str, Any, Any]] = [
        ("positive", ~(np.isfinite(base) & (base > 0)), None),
        ("monotone", ~(above * rounding >= base), raised),
        ("scalable", ~(scaled <= np.asarray(factor) * base * rounding), factor * powers),
    ]
    if concave:
        # Long chords find a bend anywhere, and short ones a bend that a concave whole would hide.
        others, lengths = jnp.roll(powers, 1, axis=0), 1e-3 ** (chosen[:, :1] ** 2)
        for ends in (raised, factor * powers, powers + lengths * (others - powers)):
            halfway, there = (at(x) for x in ((powers + ends) / 2, ends))
            violations.append(("concave", ~(2 * halfway * rounding >= base + there), ends))
    for name, violated, larger in violations:
        if violated.any():
            sample, user = np.argwhere(violated)[0]
            other = None if larger is None else np.asarray(larger[sample])
            return InterferenceCheck(False, name, int(user), np.asarray(powers[sample]), other)
    return InterferenceCheck(True)


def require_norm(norm: Function, p_max: np.ndarray) -> None:
    """Raises if it finds powers at which `norm` is no monotone norm."""
    draws = np.random.default_rng(0).random((4, NORM_SAMPLES, len(p_max)))
    one, other = p_max * draws[:2] ** 3 * (draws[2:] > 0.3)
    first, second, both, double = (
        np.asarray(_mapped(norm, x)) for x in (one, other, one + other, 2 * one)
    )
    up = 1 + NORM_ROUNDING
    faults = {
        "does not double with the powers": ~np.isclose(
            double, 2 * first, rtol=NORM_ROUNDING, atol=0
        ),
        "falls as a power rises": ~(first <= both * up),
        "is not convex": ~(both <= (first + second) * up),
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(f"the norm {fault}, as near {one[where.argmax()]}: it must be a norm")


_mapped = jax.jit(lax.map)
