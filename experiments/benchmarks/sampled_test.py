"""The sampled convexity test per point, against batched numpy.linalg.eigvals."""

from typing import Any

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

ALPHAS = 99


def numpy_test(problem: Any, pairs: int, seed: int) -> bool:
    """The test in the rate domain, with one call of eigvals for all its points."""
    first, second = np.random.default_rng(seed).uniform(0, 5, (2, pairs, 3))
    alpha = np.linspace(0, 1, ALPHAS + 2)[:, None, None]
    sinr = np.expm1(alpha * first + (1 - alpha) * second)
    matrices = sinr[:, :, None, :, None] * baselines.limit_matrices(problem)
    radii = np.abs(np.linalg.eigvals(matrices)).max(axis=-1)
    chords = alpha * radii[-1] + (1 - alpha) * radii[0]
    return bool(np.all(radii <= chords * (1 + 1e-12)))


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    count, pairs, numpy_pairs = (2, 100, 10) if options.quick else (20, 10_000, 1000)
    # Only drops that are proved convex, so that the test never stops early.
    problems = harness.drops(options.seed, 3, 20 * count)
    convex = np.flatnonzero(jax.vmap(jsr.convexity.is_inverse_z)(problems))[:count]
    problems = jax.tree.map(lambda field: field[convex], problems)

    def holds(problem: jsr.Problem) -> jax.Array:
        return jsr.convexity.sampled(jax.random.key(options.seed), problem, pairs=pairs).holds

    ours = harness.compiled_time(lambda batch: jax.lax.map(holds, batch), problems)
    first = harness.unstack(problems)[0]
    theirs, seconds = harness.best_time(lambda: numpy_test(first, numpy_pairs, options.seed))
    harness.require_agreement(ours.result.all(), theirs, 0)
    point = ours.seconds / (len(convex) * pairs * 3 * ALPHAS)
    numpy_point = seconds / (numpy_pairs * 3 * ALPHAS)
    row = [1e9 * point, 1e9 * numpy_point, numpy_point / point, *ours.overheads()]
    harness.print_table(["ours (ns)", "eigvals (ns)", "ratio", *harness.OVERHEADS], [row])


if __name__ == "__main__":
    main()
