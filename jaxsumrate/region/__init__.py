"""The achievable region: its spectral radius function, and the way from rates back to powers."""

# `radius` has the public functions. They hand each kind of problem to `affine` or to `nonlinear`.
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
