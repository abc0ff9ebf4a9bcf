"""`certify` where power control matters most: ten drops of each network, as a rule to 1 %."""

from collections.abc import Callable
from typing import Any

import harness
import jax
import numpy as np
import scipy.linalg

import jaxsumrate as jsr

DROPS = 10
Network = Callable[[jax.Array], jsr.Problem]


def gaussian(users: int) -> Network:
    return lambda key: jsr.networks.gaussian_channel(key, users)


def paper(key: jax.Array) -> jsr.Problem:
    return jsr.networks.cellless(key, harness.network(64))


def separate(key: jax.Array) -> jsr.Problem:
    """16 networks of 4 links, which do not hear one another."""
    parts = [harness.d2d(4)(part) for part in jax.random.split(key, 16)]
    noise, p_max = (np.concatenate([x[field] for x in parts]) for field in (1, 2))
    return jsr.make_problem(
        scipy.linalg.block_diag(*(x.coupling for x in parts)), noise, p_max=p_max
    )


# Each network, and the arguments of `certify` where they are not a gap of 1 % within 20 s.
NETWORKS: dict[str, tuple[Network, dict[str, Any]]] = {
    "separate": (separate, {"tolerance": 1e-3, "relative_tolerance": 0}),
    "d2d-16": (harness.d2d(16), {}),
    "d2d-20": (harness.d2d(20), {"max_seconds": 60}),
    "d2d-50": (harness.d2d(50), {}),
    "d2d-100": (harness.d2d(100), {"max_seconds": 40}),
    "d2d-400": (harness.d2d(400), {"max_seconds": 160, "relative_tolerance": 0.02}),
    "d2d-50-in-500m": (harness.d2d(50, 500), {}),
    "paper-64": (paper, {}),
    "gaussian-30": (gaussian(30), {"max_seconds": 60}),
    "gaussian-50": (gaussian(50), {}),
}


def measure(name: str, seed: int, drops: int) -> list[Any]:
    network, settings = NETWORKS[name]
    settings = {"relative_tolerance": 0.01, "max_seconds": 20} | settings
    keys = (jax.random.fold_in(jax.random.key(seed), drop) for drop in range(drops))
    found, seconds = harness.certified([jax.device_get(network(key)) for key in keys], **settings)
    gaps = 100 * np.array([one.relative_gap for one in found])
    proofs = [one.proof for one in found]
    closed = f"{sum(one.certified for one in found)} of {drops}"
    speed = sum(one.boxes for one in found) / sum(seconds) / 1000
    figures = [np.median(seconds), max(seconds), np.median(gaps), gaps.max(), speed]
    return [name, settings["max_seconds"], closed, max(proofs, key=proofs.count), *figures]


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=list(NETWORKS), default=list(NETWORKS))
    options = harness.start(flags)
    names, drops = (["d2d-16"], 2) if options.quick else (options.only, DROPS)
    header = ["network", "limit (s)", "closed", "usual proof", "median (s)", "longest (s)"]
    header += ["median gap (%)", "widest (%)", "1000 boxes/s"]
    for name in names:  # a table each, so that each has the peak memory so far
        harness.print_table(header, [measure(name, options.seed, drops)])


if __name__ == "__main__":
    main()
