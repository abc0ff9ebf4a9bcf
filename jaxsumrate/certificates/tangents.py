"""The proof from convexity: a half-space for each limit that the incumbent fills."""

from typing import NamedTuple

import jax
import numpy as np

from jaxsumrate.bounds import half_spaces
from jaxsumrate.certificates.compiling import jit_once
from jaxsumrate.certificates.method import Method, Standing, Step, to_the_end
from jaxsumrate.convexity.conditions import is_redundant
from jaxsumrate.objectives import Objective

# A limit is active from this load on. Taking too many or too few costs only tightness.
ACTIVE = 1 - 1e-7
# An entry of `B_l` below minus this share of the same entry of `M_l` is not down to rounding.
CLEARLY = 1e-6

_half_space, _is_redundant = jit_once(half_spaces.half_space), jit_once(is_redundant)


class _State(NamedTuple):
    """How many of the active limits have been looked at, and their half-spaces."""

    done: int = 0
    normals: tuple[np.ndarray, ...] = ()
    offsets: tuple[float, ...] = ()


def _step(objective: Objective, standing: Standing, state: _State) -> Step:
    # On the host where possible, since for a small problem a call costs more than its work.
    coupling, noise, p_max, budgets, weights = map(np.asarray, objective.problem)
    powers, rows = standing.incumbent.powers, np.vstack([budgets, np.diag(1 / p_max)])
    active = np.flatnonzero(rows @ powers >= ACTIVE)
    if _is_ruled_out(coupling, budgets) or state.done >= len(active):
        return Step(None, np.inf)

    limit, state = active[state.done], state._replace(done=state.done + 1)
    # A limit within a budget may be redundant, and then need not be convex.
    is_covered = np.all(rows[limit] <= budgets / ACTIVE, axis=1).sum() > (limit < len(budgets))
    if not is_covered and _is_clearly_not_convex(coupling + np.outer(noise, rows[limit])):
        return Step(None, np.inf)
    if not (is_covered and _is_redundant(objective.problem, limit)):
        rates = np.log1p(powers / (coupling @ powers + noise))
        valid, normal, offset = jax.device_get(_half_space(objective.problem, rates, limit))
        if not valid:
            return Step(None, np.inf)
        state = _State(state.done, (*state.normals, normal), (*state.offsets, offset))
    if state.done < len(active):
        return Step(state, np.inf)
    return Step(
        None,
        half_spaces.bound(weights, np.array(state.normals), np.array(state.offsets), powers > 0),
    )


def _is_ruled_out(coupling: np.ndarray, budgets: np.ndarray) -> bool:
    """Spares the plain interference channel an inverse, and its compilation.

    `B_l >= 0` makes `M_l = B_l + B_l² + ...`, so a user on a cycle needs a positive diagonal
    entry, and a per-user limit supplies that for one user only.
    """
    linked = coupling > 0
    lacking = (linked & linked.T).any(axis=1) & ~linked.diagonal()
    return not len(budgets) and bool(lacking.sum() > 1)


def _is_clearly_not_convex(matrix: np.ndarray) -> bool:
    """Looks for a negative entry of `B_l` in NumPy, which spares large networks a compilation."""
    try:
        return bool(
            np.any(np.linalg.solve(np.eye(len(matrix)) + matrix, matrix) < -CLEARLY * matrix)
        )
    except np.linalg.LinAlgError:
        return True


METHOD = Method("convexity", _step, init=lambda _: _State(), head_start=to_the_end)
