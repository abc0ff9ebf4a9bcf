"""The master problem of column generation: the best mixture of known columns, and its prices."""

from typing import NamedTuple

import numpy as np
import scipy

# Of the linear program, whose values are scaled to about 1, as its resources should be.
TOLERANCE = 1e-10


class Columns(NamedTuple):
    """Things that some parts can do. Each field has the columns first.

    Attributes:
        owners: each one's part, counted from 0.
        values: what each is worth.
        uses: `[R]`, how much it takes of each resource that the parts share.
    """

    owners: np.ndarray
    values: np.ndarray
    uses: np.ndarray


class Optimum(NamedTuple):
    """Each column's share of its part, what they are worth together, and each resource's price."""

    shares: np.ndarray
    value: float
    prices: np.ndarray


def best(columns: Columns, supplies: np.ndarray) -> Optimum | None:
    """Mixes each part's columns, within the `supplies`. None if the linear program fails."""
    owners, values, uses = columns
    scale, count = max(np.abs(values).max(), np.finfo(float).tiny), len(owners)
    wholes = scipy.sparse.csr_array((np.ones(count), (owners, np.arange(count))))
    limits = scipy.sparse.csr_array(uses.T), supplies, wholes, np.ones(wholes.shape[0])
    options = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
    # Near the edge of what is feasible, only the solver's own, looser tolerances may be in reach.
    tries = (scipy.optimize.linprog(-values / scale, *limits, options=x) for x in (options, {}))
    if (found := next((one for one in tries if one.success), None)) is None:
        return None
    return Optimum(found.x, -found.fun * scale, np.maximum(-found.ineqlin.marginals, 0) * scale)
