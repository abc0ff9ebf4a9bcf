"""Reference data, random problems, and oracles in plain NumPy.

data/cases.json was computed with dense numpy.linalg.eig and SciPy. data/literature.json holds
published examples, each with its source.
"""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsumrate as jsr

ROOT = Path(__file__).parent.parent
CASES = {case["name"]: case for case in json.loads((ROOT / "tests/data/cases.json").read_text())}
LITERATURE = json.loads((ROOT / "tests/data/literature.json").read_text())
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def case_problem(name):
    return jsr.make_problem(**CASES[name]["problem"])


def published(name):
    """The keywords of from_gains for a published network."""
    return {key: LITERATURE[name][key] for key in ("gains", "noise", "p_max", "weights")}


def paper_drops(count, seed=0):
    return jax.vmap(jsr.networks.cellless)(jax.random.split(jax.random.key(seed), count))


@functools.cache
def book_drop():
    """30 users at the density of Demir, Björnson and Sanguinetti's network."""
    sizes = {"users": 30, "access_points": 75, "antennas": 4, "cluster_size": 10, "side_m": 866}
    config = jsr.networks.CelllessConfig(**sizes, lsfd=True, samples=None)
    return jsr.networks.cellless(jax.random.key(0), config)


@functools.cache
def _d2d(links):
    config = jsr.networks.D2DConfig(users=links, side_m=1000 * (links / 50) ** 0.5)
    return jsr.networks.d2d(jax.random.key(0), config)


def d2d_drop(links, **fields):
    """At the usual density, where interference is strong, with any further weights or limits."""
    return jsr.make_problem(*_d2d(links)[:2], p_max=_d2d(links).p_max, **fields)


def pick(batch, index):
    return jax.tree.map(lambda field: field[index], batch)


def stack(problems):
    return jax.tree.map(lambda *fields: np.stack(fields), *problems)


def random_problem(rng, users, budgets=0, decades=4):
    """Sparse gains over some decades, uneven limits and weights, now and then a zero weight."""

    def spread(decades, *shape):
        return 10 ** rng.uniform(-decades / 2, decades / 2, shape)

    gains = spread(decades, users, users) * (rng.random((users, users)) < rng.uniform(0.4, 1.3))
    np.fill_diagonal(gains, 3 * spread(decades, users))
    p_max = spread(2, users)
    rows = rng.uniform(0.2, 2, (budgets, users)) * (rng.random((budgets, users)) < 0.75) / p_max
    weights = spread(1, users) * np.append(True, rng.random(users - 1) < 0.9)
    leak = spread(2, users) * 0.05 * rng.integers(2)
    noise = 0.1 * spread(2, users)
    return jsr.from_gains(
        gains, noise, self_interference=leak, p_max=p_max, budgets=rows, weights=weights
    )


def limit_rows(problem):
    return np.vstack([problem.budgets, np.diag(1 / np.asarray(problem.p_max))])


def limit_matrices(problem):
    coupling, noise = np.asarray(problem.coupling), np.asarray(problem.noise)
    return np.array([coupling + np.outer(noise, row) for row in limit_rows(problem)])


def dense_radii(problem, sinr):
    return np.abs(np.linalg.eigvals(np.asarray(sinr)[:, None] * limit_matrices(problem))).max(1)


def sum_rates(problem, powers):
    """For any number of rows of powers."""
    coupling, noise, _, _, weights = map(np.asarray, problem)
    return np.log1p(powers / (powers @ coupling.T + noise)) @ weights


def assert_feasible(problem, powers):
    powers = np.asarray(powers)
    assert np.all(powers >= 0) and np.all(powers <= np.asarray(problem.p_max))
    assert np.all(np.asarray(problem.budgets) @ powers <= 1)


def brute_force(problem, points=41):
    """The best sum rate on a grid, linear and logarithmic, scaled out to the limits."""
    axis = np.concatenate([np.linspace(0, 1, points), np.geomspace(1e-12, 0.02, points)])
    grid = np.stack(np.meshgrid(*[axis] * len(problem.noise)), axis=-1)
    powers = grid.reshape(-1, len(problem.noise))[1:] * np.asarray(problem.p_max)
    return sum_rates(problem, powers / (powers @ limit_rows(problem).T).max(axis=1)[:, None]).max()


def edge_of_region(rng, problem):
    """Rates that feasible powers reach with a limit tight, now and then with a user off."""
    powers = np.asarray(problem.p_max) * 10 ** rng.uniform(-2, 0, len(problem.noise))
    powers[1:] *= rng.random(len(powers) - 1) < 0.8
    powers /= (limit_rows(problem) @ powers).max()
    return np.log1p(powers / (np.asarray(problem.coupling) @ powers + np.asarray(problem.noise)))
