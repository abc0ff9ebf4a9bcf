"""Proofs of how far a solution can be from the global optimum: `certify`, and what it runs."""

from jaxsumrate.certificates.method import Incumbent, Method, Standing, Step
from jaxsumrate.certificates.progress import Progress
from jaxsumrate.certificates.table import METHODS

__all__ = ["METHODS", "Incumbent", "Method", "Progress", "Standing", "Step"]
