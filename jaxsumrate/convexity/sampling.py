"""What the searches for a counter-example share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.eigenpair import perron
from jaxsumrate.trees import select

# The paper samples rates and SINRs from 0 to this.
SAMPLE_RANGE = 5.0

Outcome = TypeVar("Outcome")


class _Search(NamedTuple):
    """The indices that are still to be tested, and the outcome so far."""

    pending: Array
    outcome: Any


def require_domain(domain: str) -> None:
    """Raises unless `domain` is one of the two."""
    if domain not in ("rate", "sinr"):
        raise ValueError(f"domain must be 'rate' or 'sinr', not {domain!r}")


def radius_at(matrix: Array, domain: str, point: Array) -> Array:
    """`ρ(diag(s) matrix)` at a point of rates or of SINRs."""
    return perron((jnp.expm1(point) if domain == "rate" else point)[:, None] * matrix).root


def first_violation(test: Callable[[Array], Outcome], pending: Array, clean: Outcome) -> Outcome:
    """The first outcome that does not hold among the indices in `pending`, or else `clean`."""

    def test_next(search: _Search) -> _Search:
        index = jnp.argmax(search.pending)
        outcome: Any = test(index)
        return _Search(search.pending.at[index].set(False), select(outcome.holds, clean, outcome))

    def unfinished(search: _Search) -> Array:
        return search.pending.any() & search.outcome.holds

    return lax.while_loop(unfinished, test_next, _Search(pending, clean)).outcome
