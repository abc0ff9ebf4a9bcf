"""The paper's sampled test: does each `ρ(diag(s) M_l)` stay below random chords?"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsumrate import checks
from jaxsumrate.convexity.conditions import needed_limits, testable
from jaxsumrate.convexity.sampling import SAMPLE_RANGE, first_violation, radius_at, require_domain
from jaxsumrate.general import Function, GeneralProblem
from jaxsumrate.linalg import radius_is_below
from jaxsumrate.problem import AnyProblem, Problem, single
from jaxsumrate.region import spectral_radius

# A point counts as above its chord beyond this relative margin, which covers rounding.
MARGIN, GENERAL_MARGIN = 1e-12, 1e-9
# Chords are tested in chunks that fit in the cache, and that let an early violation end the test.
MATRIX_ENTRIES_AT_ONCE = 1 << 18
PAIRS_AT_ONCE = 1024


class ChordTest(NamedTuple):
    """The outcome of `sampled`. Where it holds, the other fields are zero.

    Attributes:
        holds: whether no sampled point lay above its chord.
        point: `alpha * first + (1 - alpha) * second`, which does.
        first: one end of the chord.
        second: the other end.
        alpha: where on the chord.
        limit: the index l: the budgets come first, then the per-user limits.
        excess: by how much the spectral radius exceeds the chord.
    """

    holds: Array
    point: Array
    first: Array
    second: Array
    alpha: Array
    limit: Array
    excess: Array


class _Walk(NamedTuple):
    """A point on each chord, as `exp(rates)`, and the chords that some point may lie above."""

    one_plus_sinr: Array
    suspects: Array


def sampled(
    key: Array,
    problem: AnyProblem,
    *,
    domain: str = "rate",
    pairs: int = 10_000,
    alphas: int = 99,
    limit: int | None = None,
) -> ChordTest:
    """Looks for a point above a chord of the spectral radius of some `M_l`.

    A violation disproves the paper's assumption; finding none is only evidence for it. For a
    general problem the function tested is `spectral_radius` itself, at an eigenproblem a point.

    Args:
        key: draws the chords' ends, uniformly from `[0, 5]^N`.
        problem: one problem, in float64.
        domain: "rate" for Algorithm 1's assumption, "sinr" for Algorithm 2's.
        pairs: the number of chords.
        alphas: the number of evenly spaced inner points on each.
        limit: the only l to test, numbered as in the result; by default, all.

    Example:
        Users who get more by taking turns than together have a rate region that is not convex.

        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.convexity.sampled(jax.random.key(0), problem, pairs=100).holds)
        False
    """
    problem = single(problem, "a convexity test")
    require_domain(domain)
    checks.require_count("pairs", pairs)
    checks.require_count("alphas", alphas)
    if isinstance(problem, GeneralProblem):
        if problem.weights.dtype != np.float64:
            raise ValueError("a convexity test needs a general problem whose functions are float64")
        return _search_general(key, problem, domain, pairs, alphas)
    problem = testable(problem)
    limits = np.arange(len(problem.budgets) + len(problem.p_max))
    if limit is not None and limit not in limits:
        raise ValueError(f"limit must be from 0 to {limits[-1]}, not {limit!r}")
    return _search(key, problem, (limits == limit) | (limit is None), domain, pairs, alphas)


@functools.partial(jax.jit, static_argnames=("domain", "pairs", "alphas"))
def _search(
    key: Array, problem: Problem, wanted: Array, domain: str, pairs: int, alphas: int
) -> ChordTest:
    users = len(problem.p_max)
    chunks = -(-pairs // max(1, min(PAIRS_AT_ONCE, MATRIX_ENTRIES_AT_ONCE // users**2)))
    size = -(-pairs // chunks)
    needed = wanted & needed_limits(problem)
    clean = _clean(users)

    def test_chunk(chunk: Array) -> ChordTest:
        # XLA draws a flat array several times faster than one with a short last axis.
        ends = jax.random.uniform(jax.random.fold_in(key, chunk), (2 * users * size,))
        ends = SAMPLE_RANGE * ends.reshape(2, users, size)

        def test_limit(limit: Array) -> ChordTest:
            matrix = problem.limit_matrix(limit)
            radius = functools.partial(radius_at, matrix, domain)
            heights = jax.vmap(radius, in_axes=1)(jnp.concatenate(ends, axis=1)).reshape(2, size)
            suspects = _screen(matrix, domain, ends, heights, alphas)

            def confirm(pair: Array) -> ChordTest:
                found = _worst_point(radius, ends[..., pair], alphas, MARGIN)
                return found._replace(limit=limit)

            counted = chunk * size + jnp.arange(size) < pairs
            return first_violation(confirm, suspects & counted, clean)

        return first_violation(test_limit, needed, clean)

    return first_violation(test_chunk, jnp.ones(chunks, bool), clean)


@functools.partial(jax.jit, static_argnames=("domain", "pairs", "alphas"))
def _search_general(
    key: Array, problem: GeneralProblem, domain: str, pairs: int, alphas: int
) -> ChordTest:
    users = len(problem.p_max)

    def radius(point: Array) -> Array:
        return spectral_radius(problem, jnp.expm1(point) if domain == "rate" else point)

    def test_pair(pair: Array) -> ChordTest:
        ends = SAMPLE_RANGE * jax.random.uniform(jax.random.fold_in(key, pair), (2, users))
        return _worst_point(radius, ends, alphas, GENERAL_MARGIN)

    return first_violation(test_pair, jnp.ones(pairs, bool), _clean(users))


def _clean(users: int) -> ChordTest:
    zero, origin = jnp.zeros(()), jnp.zeros(users)
    return ChordTest(jnp.array(True), origin, origin, origin, zero, jnp.array(0), zero)


def _screen(matrix: Array, domain: str, ends: Array, heights: Array, alphas: int) -> Array:
    """Flags the chords that some inner point may lie above, without an eigenvalue there."""
    first, second = ends
    stride = (first - second) / (alphas + 1)
    # Equal steps in rate multiply 1 + SINR by a constant, so the loop needs no exponential.
    growth = jnp.exp(stride)

    def visit(walk: _Walk, index: Array) -> tuple[_Walk, None]:
        chord = heights[1] + (heights[0] - heights[1]) * (index / (alphas + 1))
        sinr = walk.one_plus_sinr - 1 if domain == "rate" else second + index * stride
        below = radius_is_below(matrix, sinr, chord * (1 + MARGIN / 2))
        return _Walk(walk.one_plus_sinr * growth, walk.suspects | ~below), None

    start = _Walk(jnp.exp(second + stride), jnp.zeros(ends.shape[-1], bool))
    return lax.scan(visit, start, jnp.arange(1.0, alphas + 1))[0].suspects


def _worst_point(radius: Function, ends: Array, alphas: int, margin: float) -> ChordTest:
    """The point that lies furthest above one chord, by the accurate radius."""
    alpha = jnp.linspace(0, 1, alphas + 2)
    points = alpha[:, None] * ends[:1] + (1 - alpha[:, None]) * ends[1:]
    heights = lax.map(radius, points)
    chord = alpha * heights[-1] + (1 - alpha) * heights[0]
    excess = heights - chord
    worst = jnp.argmax(excess / chord)
    holds = excess[worst] <= margin * chord[worst]
    return ChordTest(
        holds, points[worst], ends[0], ends[1], alpha[worst], jnp.array(0), excess[worst]
    )
