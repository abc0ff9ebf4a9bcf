"""What the solvers maximise."""

from jaxsumrate.objectives.objective import Fairness, Objective

__all__ = ["Fairness", "Objective"]
