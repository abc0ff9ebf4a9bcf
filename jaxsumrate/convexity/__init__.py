"""Tests of the convexity on which the paper's guarantee rests. All need float64."""

from jaxsumrate.convexity.chords import sampled
from jaxsumrate.convexity.conditions import is_inverse_z, is_region_convex
from jaxsumrate.convexity.curvature import hessian

__all__ = ["hessian", "is_inverse_z", "is_region_convex", "sampled"]
