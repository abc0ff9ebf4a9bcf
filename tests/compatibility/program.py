"""A user's program against the public names of release 0.1.0. It must keep working as it is.

Run as a script under that release, it wrote the folder version1/: its own results, one file of each
kind that the command saves, and two sweeps that stop half way.
"""

import contextlib
import itertools
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsumrate as jsr
from jaxsumrate import cli, eigenpair, region, sweeps

GAINS = np.array([[0.9, 0.02, 0.3], [0.01, 0.7, 0.2], [0.4, 0.3, 0.5]])
SWEEP = {"drops": 10, "seed": 3, "chunk_size": 4, "settings": {"study": "compatibility"}}
READ = "gains.csv --noise 10dBm --p-max 1W"
COMMANDS = {
    **{f"drops.{end}": "simulate --drops 2 --seed 5" for end in ("json", "npz", "mat")},
    "drop.mat": "simulate --users 2 --samples 0 --lsfd --placement grid --side-m 50",
    **{f"solved.{end}": f"solve {READ} --bits" for end in ("json", "csv", "npz", "mat")},
    **{f"proved.{end}": "solve drops.npz --certify" for end in ("json", "csv", "npz", "mat")},
}


def solved_drop(key):
    return jsr.solve(jsr.networks.cellless(key))


def plain_drop(key):
    draw = jax.random.uniform(key, (2,))
    return {"faint": 1e-12 * draw, "high": draw[0] > 0.5, "bits": (jax.random.bits(key), draw[1])}


SWEEPS = {"sweep_solve": solved_drop, "sweep_plain": plain_drop}


def solvers():
    problem = jsr.from_gains(GAINS, 0.01, self_interference=0.01, p_max=1, weights=[1, 2, 1])
    coupling, noise, p_max, budgets, weights = problem
    shared = jsr.make_problem(coupling, noise, total_power=1.5, weights=weights)
    powers, sinr, rates, sum_rate, status, residual = jsr.solve(problem, method="auto")
    iterates, sum_rates, radii, last = jsr.hsd_rate(
        problem, steps=20, schedule=jsr.schedules.power_law(0.4, 0.999)
    )
    solution, bound, certified, proof, boxes, stopped_by = jsr.certify(problem, 1e-7, 60)
    return {
        "problem": [p_max, budgets.shape, jsr.sinr(problem, p_max), jsr.sum_rate(problem, p_max)],
        "solve": [powers, sinr, rates, sum_rate, status == jsr.Status.CONVERGED, residual < 1e-10],
        "budget": jsr.solve(shared).powers,
        "max_min": jsr.max_min(problem).sinr,
        "hsd_rate": [iterates[-1], sum_rates[-1], radii[-1], last.sum_rate],
        "hsd_sinr": jsr.hsd_sinr(problem, steps=5, start=jnp.ones(3)).iterates[-1],
        "wmmse": jsr.wmmse(problem, steps=20).sum_rates[-1],
        "certify": [solution.sum_rate, bound, certified, bool(proof), boxes >= 0, not stopped_by],
        "gradient": jax.grad(lambda p: jsr.solve(p).sum_rate)(problem).noise,
    }


def building_blocks():
    problem, ones = jsr.from_gains(GAINS, 0.01, p_max=1), jnp.ones(3)
    root, right, left, converged = jsr.perron(GAINS)

    def ball(x):
        return x @ x

    return {
        "perron": [root, right / right.sum(), left / left.sum(), converged],
        "radius": [jsr.spectral_radius(problem, ones), region.boundary(problem, ones).powers],
        "powers_for_rates": jsr.powers_for_rates(problem, 0.5 * ones),
        "projection": jsr.subgradient_projection(ball, ones),
        "hsd_step": jsr.hsd_step(jnp.sum, ball, ones, 0.1),
        "geometric": jsr.schedules.geometric(1, 0.01, 10)(3),
        "conditions": [
            jsr.convexity.is_inverse_z(problem),
            jsr.convexity.is_region_convex(problem),
            callable(eigenpair.differentiable),
        ],
    }


def networks():
    key = jax.random.key(1)
    config = jsr.networks.CelllessConfig(2, 4, 2, 2, 80.0, "grid", True, None)
    mapping = jsr.models.best_receiver(GAINS[:2], 0.1)
    general = jsr.general_problem(mapping, jsr.models.lp_norm(2, 1.0), jnp.ones(3))
    return {
        "cellless": jsr.networks.cellless(key)[:2],
        "exact": jsr.networks.cellless(key, config)[:2],
        "layout": jsr.networks.cellless_layout(key, config),
        "general": jsr.spectral_radius(general, jnp.ones(3)),
    }


def results(part):
    """Every number that a part of the program computes, by name."""
    return {
        name: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)]).tolist()
        for name, value in part().items()
    }


PARTS = (solvers, building_blocks, networks)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    os.makedirs("version1")
    with contextlib.chdir("version1"):
        found = {part.__name__: results(part) for part in PARTS}
        Path("results.json").write_text(json.dumps(found) + "\n")
        Path("gains.csv").write_text("a,0.9,0.02,0.3\nb,0.01,0.7,0.2\nc,0.4,0.3,0.5\n")
        for name, command in COMMANDS.items():
            cli.main([*command.split(), "--out", name])
        for name, function in SWEEPS.items():
            list(itertools.islice(sweeps.chunks(function, **SWEEP, out=name), 2))
