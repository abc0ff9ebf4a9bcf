"""FPLinQ, the usual baseline for scheduling links (Shen and Yu, ISIT 2017)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsumrate.objectives import levels
from jaxsumrate.problem import Problem, single_affine, sinr
from jaxsumrate.solvers.solution import Trace, make_solution
from jaxsumrate.solvers.wmmse import wmmse

# With its other variables held, a link's term is `2 a √x - a² x / x̃`, in units that put its peak at
# the relaxed share x̃. That is higher at x = 1 than at x = 0 if x̃ is above this.
ON = 0.25


def fplinq(problem: Problem, steps: int = 100) -> Trace:
    """Schedules links by fractional programming on their shares of `p_max`, and then rounds.

    The relaxed iteration is that of `wmmse` from full power, and the iterates are its powers. The
    solution has each link on or off. It has converged if the last step changed no link's decision;
    its residual is the share of those that it did change.

    The method knows no budgets. If there are any, the links that it chooses are admitted in the
    order of their weighted rates, as far as they fit.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.fplinq(problem).solution.powers)
        [1. 0.]
    """
    problem = single_affine(problem, "FPLinQ")
    return _rounded(problem, wmmse(problem._replace(budgets=problem.budgets[:0]), steps=steps))


@jax.jit
def _rounded(problem: Problem, trace: Trace) -> Trace:
    decisions = trace.iterates[-2:] > ON * problem.p_max[None]
    powers = jnp.where(decisions[-1], problem.p_max, 0)
    eps = jnp.finfo(powers.dtype).eps
    fits = levels.objective(problem, jnp.arange(2, dtype=powers.dtype), None, None, eps)

    def admit(admitted: Array, link: Array) -> tuple[Array, None]:
        more = admitted.at[link].set(jnp.minimum(powers[link], fits.levels[link, 1]))
        return jnp.where(fits.keeps_limits(more[:, None])[0], more, admitted), None

    if len(problem.budgets):
        order = jnp.argsort(-problem.weights * jnp.log1p(sinr(problem, powers)))
        powers = lax.scan(admit, jnp.zeros_like(powers), order)[0]
    # NaN in the iterates makes no decision, and must show in the status.
    changed = jnp.mean(decisions[0] != decisions[-1], dtype=powers.dtype)
    return trace._replace(
        solution=make_solution(problem, powers, changed + 0 * trace.sum_rates[-1], 0)
    )
