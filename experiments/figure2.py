"""The paper's Figure 2, on the first drop that passes the sampled test in rate, and fails it in
SINR for every M_l (so that none is an inverse Z-matrix)."""

import common
import convergence
import jax

import jaxsumrate as jsr


def convex_in_rate_only(key: jax.Array, problem: jsr.Problem) -> bool:
    in_sinr = (jsr.convexity.sampled(key, problem, domain="sinr", limit=n).holds for n in range(3))
    return not any(in_sinr) and bool(jsr.convexity.sampled(key, problem).holds)


def main() -> None:
    convergence.run(common.start(common.parser(__doc__)), "figure2", convex_in_rate_only)


if __name__ == "__main__":
    main()
