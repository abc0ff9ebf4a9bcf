"""The achievable region: its spectral radius function, and the way from rates back to powers.

`radius` has the public functions. They hand an affine problem to `affine`, which tries the shortcut
in `secular` for a few users, and a general problem to `nonlinear`.
"""

from jaxsumrate.region.point import Boundary
from jaxsumrate.region.radius import (
    PowersForRates,
    boundary,
    powers_for_rates,
    regular_boundary,
    sinr_for_rates,
    spectral_radius,
)

__all__ = [
    "Boundary",
    "PowersForRates",
    "boundary",
    "powers_for_rates",
    "regular_boundary",
    "sinr_for_rates",
    "spectral_radius",
]
