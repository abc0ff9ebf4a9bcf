"""How often `solve` finds the global optimum, against `certify` and against rules in common use."""

import functools
from typing import Any

import harness
import jax
import numpy as np

import jaxsumrate as jsr

# A relative shortfall above this is a miss. The optima are proved ten times closer.
MISS = 1e-6
CARRIERS, LINKS = 16, 4
CAP = np.log1p(1000.0)  # 30 dB


def solved(problems: jsr.Problem, **keywords: Any) -> np.ndarray:
    return np.asarray(jax.lax.map(functools.partial(jsr.solve, **keywords), problems).sum_rate)


def optima(problems: jsr.Problem) -> np.ndarray:
    certificate = jsr.certify(problems, 0, relative_tolerance=MISS / 10)
    harness.require_agreement(certificate.certified, True, 0)
    return np.asarray(certificate.solution.sum_rate)


def weighted(rng: np.random.Generator, count: int, users: int, **limits: Any) -> jsr.Problem:
    """Rayleigh fading, direct links 0 to 20 dB stronger, 0 to 30 dB of SNR, uneven limits."""
    gains = rng.exponential(size=(count, users, users))
    gains *= np.where(np.eye(users), 10 ** rng.uniform(0, 2, (count, 1, 1)), 1)
    p_max, weights = rng.uniform(0.1, 1, (2, count, users))
    noise = 10 ** rng.uniform(-3, 0, (count, 1))
    return jsr.from_gains(gains, noise, p_max=p_max, weights=weights, **limits)


def small(rng: np.random.Generator, count: int, **limits: Any) -> np.ndarray:
    stacks = [weighted(rng, count, users, **limits) for users in range(3, 7)]
    return np.concatenate([1 - solved(stack) / optima(stack) for stack in stacks])


def side_by_side(gains: np.ndarray) -> np.ndarray:
    """`[drops, carriers, links, links]` as one block-diagonal matrix for each drop."""
    blocks = np.einsum("dcij,ce->dciej", gains, np.eye(CARRIERS))
    return blocks.reshape(len(gains), CARRIERS * LINKS, -1)


def carriers(rng: np.random.Generator, count: int) -> np.ndarray:
    """With a limit on each carrier alone, the optimum is the sum of the carriers' own."""
    gains = rng.exponential(size=(count, CARRIERS, LINKS, LINKS))
    gains *= np.where(np.eye(LINKS), 10 ** rng.uniform(0, 2, (count, 1, 1, 1)), 1)
    noise = 10 ** rng.uniform(-4, -1, (count, 1))
    best = optima(jsr.from_gains(gains, noise[..., None], p_max=1)).sum(axis=1)
    return 1 - solved(jsr.from_gains(side_by_side(gains), noise, p_max=1)) / best


def water_filling(rng: np.random.Generator, count: int) -> np.ndarray:
    """Against the strongest user on each carrier, who then spreads its budget by water-filling."""
    gains = rng.exponential(size=(count, CARRIERS, LINKS, LINKS))
    noise = 10 ** rng.uniform(-6, -4, (count, 1))
    floors, rule = noise[..., None] / np.einsum("dcii->dci", gains), np.zeros(count)
    for drop, link in np.ndindex(count, LINKS):
        own = np.sort(floors[drop, floors[drop].argmin(axis=1) == link, link])
        level = np.min((1 + own.cumsum()) / np.arange(1, len(own) + 1), initial=np.inf)
        rule[drop] += np.log(np.maximum(level / own, 1)).sum()
    budgets = np.tile(np.eye(LINKS), CARRIERS)
    return 1 - solved(jsr.from_gains(side_by_side(gains), noise, budgets=budgets)) / rule


def capped(rng: np.random.Generator, count: int) -> np.ndarray:
    """19 links with path loss, shadowing and fading, against WMMSE scored with the same cap."""
    senders = rng.uniform(0, 4000, (count, 1, 19, 2))
    receivers = senders.swapaxes(1, 2) + rng.uniform(-400, 400, (count, 19, 1, 2))
    kilometres = np.maximum(np.linalg.norm(receivers - senders, axis=3), 10) / 1000
    loss = 120.9 + 37.6 * np.log10(kilometres) + rng.normal(0, 8, kilometres.shape)
    gains = 10 ** (-loss / 10) * rng.exponential(size=loss.shape)
    problems = jsr.from_gains(gains, 10**-11.4, p_max=10**3.8)
    rates = jax.lax.map(functools.partial(jsr.solve, method="wmmse"), problems).rates
    return 1 - solved(problems, max_rates=CAP) / np.minimum(rates, CAP).sum(axis=1)


def many_links(rng: np.random.Generator, count: int) -> np.ndarray:
    """100 D2D links on a square of 300 m, against a search that is ten times as long."""
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), count)
    config = jsr.networks.D2DConfig(users=100, side_m=300)
    problems = jax.lax.map(lambda key: jsr.networks.d2d(key, config), keys)
    return 1 - solved(problems) / solved(problems, effort=10)


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    rng, count = np.random.default_rng(options.seed), 2 if options.quick else 100
    shortfalls = {
        ("3 to 6 weighted users", "the optimum"): small(rng, 25 * count),
        ("the same under a total power", "the optimum"): small(rng, 5 * count, total_power=1),
        ("16 separate networks of 4 links", "the optimum"): carriers(rng, count),
        ("the same as carriers, with a budget per user", "water-filling"): water_filling(
            rng, count
        ),
        ("19 links capped at 30 dB", "WMMSE"): capped(rng, count),
        ("100 dense D2D links", "effort=10"): many_links(rng, count),
    }
    rows = [
        [*names, len(short), np.sum(short > MISS), 100 * short.mean(), 100 * short.max()]
        for names, short in shortfalls.items()
    ]
    header = ["problems", "against", "count", "misses", "mean shortfall (%)", "worst (%)"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
