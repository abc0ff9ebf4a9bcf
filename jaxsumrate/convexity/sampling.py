"""What the searches for a counter-example share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.eigenpair import perron

# The paper samples rates and SINRs from 0 to this.
SAMPLE_RANGE = 5.0

Outcome = TypeVar("Outcome")


def require_domain(domain: str) -> None:
    """Raises unless `domain` is one of the two."""
    if domain not in ("rate", "sinr"):
        raise ValueError(f"domain must be 'rate' or 'sinr', not {domain!r}")


def radius_at(matrix: Array, domain: str, point: Array) -> Array:
    """`ρ(diag(s) matrix)` at a point of rates or of SINRs."""
    return perron((jnp.expm1(point) if domain == "rate" else point)[:, None] * matrix).root


def first_violation(test: Callable[[Array], Outcome], pending: Array, clean: Outcome) -> Outcome:
    """The first outcome that does not hold among the indices in `pending`, or else `clean`."""

    def test_next(state: tuple[Array, Any]) -> tuple[Array, Any]:
        index = jnp.argmax(state[0])
        outcome: Any = test(index)
        outcome = jax.tree.map(functools.partial(jnp.where, outcome.holds), clean, outcome)
        return state[0].at[index].set(False), outcome

    def unfinished(state: tuple[Array, Any]) -> Array:
        return state[0].any() & state[1].holds

    return lax.while_loop(unfinished, test_next, (pending, clean))[1]
