"""Sufficient conditions for convexity, read off the matrices `M_l = M + u a_lᵀ`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate import checks
from jaxsumrate.problem import Problem, single_affine, with_stand_ins

# An inverse with fewer correct digits than this proves nothing.
MAX_RELATIVE_ERROR = 1e-6


class _Progress(NamedTuple):
    """The next limit to test, and whether all before it have passed."""

    limit: Array
    holds: Array


def is_inverse_z(problem: Problem) -> Array:
    """Whether every `M_l` has an inverse with no positive entry off the diagonal.

    If so, the spectral radius function is convex in the SINRs and in the rates, and both of the
    paper's algorithms reach the global optimum. A singular `M_l` gives False.

    Example:
        For two users it holds where self-interference outweighs the rest, so that `det M_l > 0`.

        >>> problem = jsr.make_problem([[1, 0.1], [0.1, 1]], noise=0.1, p_max=1)
        >>> print(jsr.convexity.is_inverse_z(problem))
        True
    """
    return _is_inverse_z(testable(problem))


def is_region_convex(problem: Problem) -> Array:
    """Whether every `B_l = I - inv(I + M_l)` is nonnegative (Tan, Chiang and Srikant, 2011).

    If so, the rate region is convex, and every KKT point is a global optimum. This is implied by
    `is_inverse_z`. False means "not shown", not "not convex".

    Example:
        >>> problem = jsr.make_problem([[1, 0.1], [0.1, 1]], noise=0.1, p_max=1)
        >>> print(jsr.convexity.is_region_convex(problem))
        True
    """
    return _is_region_convex(testable(problem))


def testable(problem: Problem) -> Problem:
    """A single affine problem in float64, whose `M_l` are zero for the users who are off."""
    problem = checks.in_float64("a convexity test", single_affine(problem, "this convexity test"))
    noise = jnp.where(problem.p_max == 0, 0, problem.noise)
    return with_stand_ins(problem)._replace(noise=noise, p_max=problem.p_max)


def needed_limits(problem: Problem) -> Array:
    """Which limits shape the region, `[K + N]`."""
    indices = jnp.arange(len(problem.budgets) + len(problem.p_max))
    return ~lax.map(lambda index: is_redundant(problem, index), indices)


@jax.jit
def is_redundant(problem: Problem, index: Array) -> Array:
    """Whether a limit is empty or lies within a budget, as the `p_max` that budgets imply does."""
    row, budgets = problem.limit(index)[None], problem.budgets
    rounding = 1 + 4 * jnp.finfo(row.dtype).eps
    covers = jnp.all(row <= budgets * rounding, axis=1)
    equals = covers & jnp.all(budgets <= row * rounding, axis=1)
    # Of two equal limits, the first one counts.
    return jnp.all(row == 0) | jnp.any(covers & (~equals | (jnp.arange(len(budgets)) < index)))


def quasi_inverse(matrix: Array) -> tuple[Array, Array]:
    """`B = inv(I + matrix) @ matrix`, and a bound on each entry's rounding error."""
    return _solve_with_error(jnp.eye(len(matrix)) + matrix, matrix)


def _solve_with_error(system: Array, right_side: Array) -> tuple[Array, Array]:
    """The solution, with a componentwise error bound from its residual."""
    inverse = jnp.linalg.inv(system)
    solution = inverse @ right_side
    solution += inverse @ (right_side - system @ solution)
    rounding = (len(system) + 2) * jnp.finfo(system.dtype).eps
    residual = jnp.abs(right_side - system @ solution)
    residual += rounding * (jnp.abs(system) @ jnp.abs(solution) + jnp.abs(right_side))
    return solution, 2 * jnp.abs(inverse) @ residual


def _is_nonnegative(values: Array, error: Array, wanted: Array | bool = True) -> Array:
    """Tests signs against the rounding error, provided that error is small."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(values)))
    negligible = error <= MAX_RELATIVE_ERROR * jnp.outer(scale, scale)
    return jnp.all((values >= error) | negligible & (values >= -error), where=wanted)


def _for_every_limit(problem: Problem, test: Callable[[Array], Array]) -> Array:
    """Tests one `M_l` at a time, and stops at the first that fails."""
    limits = len(problem.budgets) + len(problem.p_max)

    def test_next(state: _Progress) -> _Progress:
        holds = is_redundant(problem, state.limit) | test(problem.limit_matrix(state.limit))
        return _Progress(state.limit + 1, holds)

    first = _Progress(jnp.array(0), jnp.array(True))
    return lax.while_loop(
        lambda state: state.holds & (state.limit < limits), test_next, first
    ).holds


@jax.jit
def _is_inverse_z(problem: Problem) -> Array:
    identity = jnp.eye(len(problem.p_max))

    def test(matrix: Array) -> Array:
        inverse, error = _solve_with_error(matrix + jnp.diag(problem.p_max == 0), identity)
        regular = jnp.all(jnp.diagonal(error) < MAX_RELATIVE_ERROR * jnp.diagonal(inverse))
        return regular & _is_nonnegative(-inverse, error, identity == 0)

    return _for_every_limit(problem, test)


@jax.jit
def _is_region_convex(problem: Problem) -> Array:
    return _for_every_limit(problem, lambda matrix: _is_nonnegative(*quasi_inverse(matrix)))
