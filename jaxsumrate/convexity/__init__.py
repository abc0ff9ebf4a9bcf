"""Tests of the convexity on which the paper's guarantee rests. All need float64.

Each power limit `a_l·p <= 1` has a matrix `M_l = M + u a_lᵀ`, from the coupling M and the noise u.
"""

from jaxsumrate.convexity.chords import sampled
from jaxsumrate.convexity.conditions import is_inverse_z, is_region_convex
from jaxsumrate.convexity.curvature import hessian

__all__ = ["hessian", "is_inverse_z", "is_region_convex", "sampled"]
