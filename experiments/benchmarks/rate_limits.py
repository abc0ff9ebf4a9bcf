"""`solve` under caps against SLSQP from many starts, and under limits that should cost nothing."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import jax
import numpy as np
import scipy.optimize

import jaxsumrate as jsr

# A relative shortfall above this is a miss.
MISS = 1e-4
STARTS = 30
NETWORKS = ("Gaussian", "D2D")


def draws(seed: int, network: str, users: int, count: int) -> Iterator[tuple[Any, np.ndarray]]:
    """Problems and their SINR caps. Half have uneven weights, and a third have uneven caps.

    Gaussian channels have an SNR of 0 to 30 dB, and caps of 0 to 20 dB. D2D links, four times as
    dense as usual, have caps of 10 to 30 dB.
    """
    rng = np.random.default_rng([seed, users, NETWORKS.index(network)])
    config = jsr.networks.D2DConfig(users=users, side_m=500 * (users / 50) ** 0.5)
    for drop in range(count):
        key, decibels = jax.random.key(rng.integers(2**31)), rng.uniform(0, 20, users)
        if network == "Gaussian":
            problem = jsr.networks.gaussian_channel(key, users, noise=10 ** rng.uniform(-3, 0))
        else:
            problem, decibels = jsr.networks.d2d(key, config), decibels + 10
        weights = rng.uniform(0.2, 1, users) if drop % 2 else np.ones(users)
        decibels = np.full(users, decibels[0]) if drop % 3 else decibels
        yield jax.device_get(problem)._replace(weights=weights), 10 ** (decibels / 10)


def best_of_slsqp(problem: Any, caps: np.ndarray, starts: int) -> float:
    """In log powers, with gradients, from full power and from random powers over six decades."""
    coupling, noise, p_max, _, weights = problem
    identity, rng = np.eye(len(noise)), np.random.default_rng(0)

    def sinr(logs: np.ndarray) -> np.ndarray:
        return p_max * np.exp(logs) / (coupling @ (p_max * np.exp(logs)) + noise)

    def slopes(logs: np.ndarray) -> np.ndarray:
        heard = coupling * p_max * np.exp(logs)
        return identity - heard / (heard.sum(axis=1) + noise)[:, None]

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        ratios = sinr(logs)
        return -weights @ np.log1p(ratios), -(weights * ratios / (1 + ratios)) @ slopes(logs)

    room = {"type": "ineq", "fun": lambda x: np.log(caps / sinr(x)), "jac": lambda x: -slopes(x)}
    keywords = {"bounds": scipy.optimize.Bounds(-40, 0), "constraints": room, "jac": True}
    options = {"ftol": 1e-8, "maxiter": 200}
    firsts = np.vstack([0 * noise, rng.uniform(-14, 0, (starts - 1, len(noise)))])
    ends = [
        scipy.optimize.minimize(loss, first, method="SLSQP", options=options, **keywords).x
        for first in firsts
    ]
    # Lower powers reach just the caps, so this is a feasible sum rate wherever SLSQP ends.
    return max(weights @ np.log1p(np.minimum(sinr(np.minimum(x, 0)), caps)) for x in ends)


def capped(seed: int, network: str, users: int, count: int, folder: Path | None) -> list[Any]:
    cases = list(draws(seed, network, users, count))
    kept = folder and folder / f"slsqp-{seed}-{network}-{users}-{count}.npy"
    if kept and kept.exists():
        theirs = np.load(kept)
    else:
        theirs = [best_of_slsqp(problem, caps, STARTS) for problem, caps in cases]
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        np.save(kept, theirs)
    ours = [jsr.solve(problem, max_rates=np.log1p(caps)) for problem, caps in cases]
    return row(network, users, "caps", "SLSQP", list(zip(ours, theirs, strict=True)))


def harmless(seed: int, network: str, users: int, count: int) -> list[Any]:
    """Minimum rates just below those of the plain answer, and then caps just above them."""
    pairs = []
    for problem, _ in draws(seed, network, users, count):
        plain = jsr.solve(problem)
        for share in (0, 0.5, 0.99):
            pairs.append((jsr.solve(problem, min_rates=share * plain.rates), plain.sum_rate))
        for caps in (1.01 * plain.rates + 0.01, np.full(users, plain.rates.max())):
            pairs.append((jsr.solve(problem, max_rates=caps), plain.sum_rate))
    return row(network, users, "met by the plain answer", "that answer", pairs)


def row(network: str, users: int, limits: str, against: str, pairs: list[Any]) -> list[Any]:
    short = np.array([1 - ours.sum_rate / theirs for ours, theirs in pairs])
    converged = sum(ours.status == jsr.Status.CONVERGED for ours, _ in pairs)
    tally = [len(pairs), converged, np.sum(short > MISS), np.sum(short < -MISS)]
    return [network, users, limits, against, *tally, 100 * short.max()]


def main() -> None:
    flags = harness.parser(__doc__)
    flags.add_argument("--keep", type=Path, help="a folder for SLSQP's results, for later runs")
    options = harness.start(flags)
    sizes, count, many = ([6], 3, 6) if options.quick else ([6, 20], 125, 50)
    rows = [capped(options.seed, name, n, count, options.keep) for name in NETWORKS for n in sizes]
    rows += [harmless(options.seed, name, many, 1 + count // 6) for name in NETWORKS]
    header = ["network", "N", "limits", "against", "count", "converged", "misses", "ahead"]
    harness.print_table([*header, "worst shortfall (%)"], rows)


if __name__ == "__main__":
    main()
