"""What the solvers maximise: one module for each objective."""

from jaxsumrate.objectives.sum_rate import Objective

__all__ = ["Objective"]
