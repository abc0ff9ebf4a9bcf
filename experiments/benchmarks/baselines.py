"""What a competent user would write in NumPy and SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse.linalg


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


def sum_rate(problem: Any, powers: np.ndarray) -> np.ndarray:
    """For one problem or a batch."""
    interference = (problem.coupling @ powers[..., None])[..., 0] + problem.noise
    return np.sum(problem.weights * np.log1p(powers / interference), axis=-1)


def wmmse(
    problem: Any, steps: int, visit: Callable[[np.ndarray], None] | None = None
) -> np.ndarray:
    """From full power."""
    coupling, noise, p_max, _, weights = problem
    powers = p_max
    for _ in range(steps):
        interference = coupling @ powers + noise
        share = weights * powers / interference
        cost = share / (interference + powers)
        powers = np.minimum(p_max, share * weights / interference / (cost + cost @ coupling) ** 2)
        if visit:
            visit(powers)
    return powers


def batched_wmmse(problems: Any, steps: int) -> np.ndarray:
    """The same, with all drops in each NumPy call."""
    coupling, noise, p_max, _, weights = problems
    powers = p_max
    for _ in range(steps):
        interference = (coupling @ powers[..., None])[..., 0] + noise
        share = weights * powers / interference
        cost = share / (interference + powers)
        cost = cost + (cost[:, None] @ coupling)[:, 0]
        powers = np.minimum(p_max, share * weights / interference / cost**2)
    return powers


def l_bfgs_b(
    problem: Any, steps: int, visit: Callable[[np.ndarray], None] | None = None
) -> np.ndarray:
    """From full power, with exact gradients, over the powers as shares of their limits."""
    coupling, noise, p_max, _, weights = problem

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        powers = shares * p_max
        interference = coupling @ powers + noise
        slope = weights / (interference + powers)
        gradient = slope + (slope - weights / interference) @ coupling
        return -weights @ np.log1p(powers / interference), -gradient * p_max

    options = {"maxiter": steps, "maxfun": 10 * steps + 20, "ftol": 0, "gtol": 0}
    callback = (lambda shares: visit(shares * p_max)) if visit else None
    keywords = {"jac": True, "bounds": scipy.optimize.Bounds(0, 1), "callback": callback}
    found = scipy.optimize.minimize(
        loss, np.ones(len(noise)), method="L-BFGS-B", options=options, **keywords
    )
    return found.x * p_max


def slsqp(problem: Any) -> np.ndarray:
    """Under budgets: in log powers, from equal shares, with gradients and SciPy's own stop."""
    coupling, noise, p_max, budgets, weights = problem

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        powers = p_max * np.exp(logs)
        interference = coupling @ powers + noise
        slope = weights / (interference + powers)
        gradient = slope + (slope - weights / interference) @ coupling
        return -weights @ np.log1p(powers / interference), -gradient * powers

    rows = budgets * p_max
    spare = {"fun": lambda x: 1 - rows @ np.exp(x), "jac": lambda x: -rows * np.exp(x)}
    keywords = {"bounds": scipy.optimize.Bounds(-30, 0), "constraints": {"type": "ineq", **spare}}
    start = np.full(len(noise), -np.log(max(rows.sum(axis=1).max(), 1)))
    found = scipy.optimize.minimize(
        loss, start, method="SLSQP", jac=True, options={"maxiter": 1000}, **keywords
    )
    shares = np.exp(found.x)
    return p_max * shares / max((rows @ shares).max(), 1)


def dense_perron(matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    values, left, right = scipy.linalg.eig(matrix, left=True, check_finite=False)
    top = values.real.argmax()
    return values[top].real, np.abs(right[:, top]), np.abs(left[:, top])


def arpack_perron(matrix: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """To the accuracy of `perron`'s bracket."""
    keywords = {"k": 1, "which": "LR", "v0": np.ones(len(matrix)), "tol": 2e-14}
    (values, right), (_, left) = (
        scipy.sparse.linalg.eigs(m, **keywords) for m in (matrix, matrix.T)
    )
    return values[0].real, np.abs(right[:, 0]), np.abs(left[:, 0])


def fplinq(problem: Any, steps: int = 100) -> np.ndarray:
    """Shen and Yu's three updates, merged so that a step has only two products with a matrix."""
    coupling, noise, p_max, _, weights = problem
    powers = p_max
    for _ in range(steps):
        interference = coupling @ powers + noise
        costs = weights * powers / (interference * (interference + powers))
        powers = np.minimum(
            p_max, powers * (weights / interference / (costs + costs @ coupling)) ** 2
        )
    return p_max * (powers > p_max / 4)


def one_at_a_time(problem: Any, levels: np.ndarray, *, in_turn: bool) -> np.ndarray:
    """From full power, gives one link its best level: each `in_turn`, or whichever gains most."""
    coupling, noise, p_max, _, weights = problem
    powers, idle, turn = p_max * levels.max(), 0, 0

    def best_change(link: int) -> tuple[float, np.ndarray]:
        trials = np.where(np.arange(len(noise)) == link, levels[:, None] * p_max, powers)
        values = np.log1p(trials / (trials @ coupling.T + noise)) @ weights
        return values.max(), trials[values.argmax()]

    while idle < (len(noise) if in_turn else 1):
        links = [turn % len(noise)] if in_turn else range(len(noise))
        _, changed = max(map(best_change, links), key=lambda change: change[0])
        powers, idle, turn = changed, (idle + 1) * np.array_equal(changed, powers), turn + 1
    return powers


def iterative_water_filling(problem: Any, sweeps: int = 50) -> float:
    """The best sum rate on the way, as each user in turn water-fills against what it hears."""
    coupling, noise, p_max, _, weights = problem
    powers, best = np.zeros_like(noise), 0.0
    for user in list(range(len(p_max))) * sweeps:
        floors = (coupling[:, user] * powers).sum(axis=1) + noise[:, user]
        level = np.min((p_max[user] + np.sort(floors).cumsum()) / np.arange(1, len(floors) + 1))
        powers[:, user] = np.maximum(level - floors, 0)
        heard = np.einsum("cij,cj->ci", coupling, powers) + noise
        best = max(best, np.log1p(powers / heard).sum(axis=0) @ weights)
    return best


def downlink_rates(channels: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """For `[drops, users, antennas]` channels and beams, and a noise of 1."""
    heard = np.abs(channels.conj() @ beams.swapaxes(1, 2)) ** 2
    signals = np.einsum("dnn->dn", heard)
    return np.log1p(signals / (1 + heard.sum(axis=2, where=~np.eye(heard.shape[1], dtype=bool))))


def downlink_wmmse(channels: np.ndarray, power: float, gain: float) -> np.ndarray:
    """Beams from maximum ratio, for all drops at once. Each stops when a step adds under `gain`.

    It is the form of Christensen, Agarwal, de Carvalho and Cioffi (2008), which needs no bisection.
    """

    def scaled(beams: np.ndarray) -> np.ndarray:
        return beams * (power**0.5 / np.linalg.norm(beams, axis=(1, 2), keepdims=True))

    beams, values, going = scaled(channels), np.zeros(len(channels)), np.arange(len(channels))
    while len(going):
        own = channels[going]
        heard = own.conj() @ beams[going].swapaxes(1, 2)
        signals, received = np.einsum("dnn->dn", heard), 1 + (np.abs(heard) ** 2).sum(axis=2)
        weights = 1 / (1 - np.abs(signals) ** 2 / received)
        costs, reached = weights * np.abs(signals / received) ** 2, np.log(weights).sum(axis=1)
        system = own.swapaxes(1, 2) @ (costs[..., None] * own.conj())
        system += costs.sum(axis=1)[:, None, None] / power * np.eye(own.shape[2])
        wanted = own.swapaxes(1, 2) * (weights * signals / received)[:, None]
        beams[going] = scaled(np.linalg.solve(system, wanted).swapaxes(1, 2))
        gains, values[going] = reached - values[going], reached
        going = going[gains >= gain]
    return beams


def efficiency_by_slsqp(
    problem: Any, static: float, costs: np.ndarray, least: np.ndarray, start: np.ndarray
) -> float:
    """From one start, with the minimum rates as linear limits; zero if it ends outside them."""
    coupling, noise, p_max, budgets, weights = problem
    targets = np.expm1(np.asarray(least))
    rows = np.vstack(
        [-budgets, (np.eye(len(noise)) - targets[:, None] * coupling) / noise[:, None]]
    )
    lowest = np.r_[-np.ones(len(budgets)), targets]

    def loss(powers: np.ndarray) -> tuple[float, np.ndarray]:
        heard, consumed = coupling @ powers + noise, static + costs @ powers
        gain, value = weights / (heard + powers), weights @ np.log1p(powers / heard) / consumed
        return -value, (value * costs + (gain * powers / heard) @ coupling - gain) / consumed

    limits = {
        "bounds": scipy.optimize.Bounds(0, p_max),
        "constraints": scipy.optimize.LinearConstraint(rows, lowest + 1e-7 * (lowest != 0)),
    }
    found = scipy.optimize.minimize(loss, start, jac=True, method="SLSQP", tol=1e-10, **limits)
    return -found.fun * bool(np.all(rows @ found.x >= lowest))
