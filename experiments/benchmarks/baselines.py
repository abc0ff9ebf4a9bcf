"""What a competent user would write in NumPy and SciPy, for per-user power limits."""

from typing import Any

import numpy as np


def limit_matrices(problem: Any) -> np.ndarray:
    """The stack of `M_l = M + u a_lᵀ`."""
    limits = np.diag(1 / problem.p_max)
    return problem.coupling + problem.noise[:, None] * limits[:, None, :]


def perron_vector(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    return np.abs(vectors[:, values.real.argmax()])


def algorithm_1(problem: Any, steps: int) -> np.ndarray:
    """The paper's recipe: L spectral radii a step, and two eigenvectors for the largest."""
    matrices = limit_matrices(problem)
    rates = np.full(len(problem.noise), 0.5)
    for k in range(1, steps + 1):
        scaled = np.expm1(rates)[:, None] * matrices
        radii = np.abs(np.linalg.eigvals(scaled)).max(axis=1)
        tight = radii.argmax()
        if radii[tight] > 1:
            right, left = perron_vector(scaled[tight]), perron_vector(scaled[tight].T)
            gradient = np.exp(rates) * left * (matrices[tight] @ right) / (left @ right)
            rates = rates - (radii[tight] - 1) * gradient / (gradient @ gradient)
        rates = np.maximum(rates, 0) + 0.4 * k**-0.999 * problem.weights
    return rates
