"""A point on the boundary of the achievable region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Boundary(NamedTuple):
    """Where the ray through some SINRs leaves the achievable region.

    Attributes:
        radius: the spectral radius function. The SINRs are achievable when it is at most 1.
        powers: of norm 1; they reach `sinr / radius`.
        limit: the index of the limit that they fill; 0 for a general problem.
        converged: whether the eigenproblem was solved.
    """

    radius: Array
    powers: Array
    limit: Array
    converged: Array

    def positive_powers(self, otherwise: Array) -> Array:
        """The powers, with `otherwise` for users who are off, as a unit or as a warm start."""
        return jnp.where(self.powers > 0, self.powers, otherwise)
