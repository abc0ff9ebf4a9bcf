"""`perron`, root and both vectors, against SciPy, on `diag(s) M_l` at cell-less optima."""

import baselines
import harness
import jax
import numpy as np

import jaxsumrate as jsr

SIZES = [(3, 1000), (16, 100), (64, 20), (256, 4)]


def optimal_matrix(problem: jsr.Problem) -> jax.Array:
    solution = jsr.solve(problem)
    return solution.sinr[:, None] * problem.limit_matrix(problem.loads(solution.powers).argmax())


def compare(seed: int, users: int, count: int) -> list[object]:
    matrices = np.asarray(jax.lax.map(optimal_matrix, harness.drops(seed, users, count)))
    ours, sharded = harness.batch_time(jsr.perron, jax.device_put(matrices), users)
    harness.require_agreement(ours.result.converged, True, 0)

    def seconds_of(name: str) -> float:
        pairs, seconds = harness.best_time(lambda: list(map(getattr(baselines, name), matrices)))
        roots, *vectors = map(np.array, zip(*pairs, strict=True))
        harness.require_agreement(ours.result.root, roots, 1e-11)
        for own, other in zip(ours.result[1:3], vectors, strict=True):
            harness.require_agreement(1 + own, 1 + other / other.sum(axis=1, keepdims=True), 1e-7)
        return seconds

    dense, arpack = (
        seconds_of("dense_perron"),
        seconds_of("arpack_perron") if users >= 64 else np.inf,
    )
    times = [1e6 * s / count if s < np.inf else "-" for s in (ours.seconds, dense, arpack)]
    ratios = [min(dense, arpack) / seconds for seconds in (ours.seconds, sharded)]
    return [users, count, *times, *ratios, *ours.overheads()]


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    rows = [compare(options.seed, *size) for size in ([(3, 4)] if options.quick else SIZES)]
    header = ["N", "matrices", "ours (µs)", "eig (µs)", "eigs (µs)", "ratio", "on all cores"]
    harness.print_table([*header, *harness.OVERHEADS], rows)


if __name__ == "__main__":
    main()
