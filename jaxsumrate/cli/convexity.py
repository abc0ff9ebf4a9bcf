"""`jaxsumrate convexity`."""

import argparse
import collections
import textwrap

import jax
from tqdm import tqdm

from jaxsumrate import convexity
from jaxsumrate.cli import networks
from jaxsumrate.cli.environment import warn
from jaxsumrate.files.saving import to_json
from jaxsumrate.problem import Problem

CONDITIONS = {
    "inverse_z": "every M_l is an inverse Z-matrix (sufficient)",
    "region_convex": "every quasi-inverse B_l is nonnegative (sufficient)",
    "rate_test": "no counter-example found in rate (necessary)",
    "sinr_test": "no counter-example found in SINR (necessary)",
}
ANSWERS = {True: "yes", False: "no", None: "not tested"}


def run(options: argparse.Namespace) -> int:
    """Prints the conditions and their consequence, for one network or counted over drops."""
    network, problems = networks.read(options)
    if stated := network.goal.stated():
        warn(f"caution: these tests take no account of the file's {' and '.join(stated)}")
    users = problems.noise.shape[-1]
    # A chord costs N³ for each of N limits.
    pairs = min(10_000, 16_000_000 // users**4) if options.pairs is None else options.pairs
    drops = tqdm(range(problems.drops), disable=None, delay=1, leave=False)
    found = [examine(jax.random.key(options.seed), problems.drop(i), pairs) for i in drops]
    verdicts = [consequence(answers) for answers in found]

    if options.json:
        records = iter({**a, "consequence": v} for a, v in zip(found, verdicts, strict=True))
        every = [None if i in network.faults else next(records) for i in range(network.drops or 1)]
        result = {"drops": every} if network.drops else every[0] or {}
        print(to_json(result | {"pairs": pairs, "convention": network.convention}))
        return int(bool(network.faults))
    for name, condition in CONDITIONS.items():
        counts = collections.Counter(ANSWERS[answers[name]] for answers in found)
        shares = ", ".join(f"{answer} in {count}" for answer, count in counts.items())
        print(f"{condition}: {shares if network.drops else min(counts)}")
    for verdict, count in collections.Counter(verdicts).most_common():
        scope = f"In {count} of {len(found)} drops: " * bool(network.drops)
        print("\n" + textwrap.fill(scope + verdict, 88))
    print(f"\nconvention: {network.convention}")
    return int(bool(network.faults))


def examine(key: jax.Array, problem: Problem, pairs: int) -> dict[str, bool | None]:
    """The sufficient conditions and, unless they settle it, the searches in both domains."""
    inverse_z = bool(convexity.is_inverse_z(problem))

    def survives(domain: str) -> bool | None:
        if inverse_z or not pairs:
            return inverse_z or None
        return bool(
            convexity.sampled(key, problem, domain=domain, pairs=pairs).holds
            and convexity.hessian(key, problem, domain=domain, points=-(-pairs // 10)).holds
        )

    return {
        "inverse_z": inverse_z,
        "region_convex": bool(convexity.is_region_convex(problem)),
        "rate_test": survives("rate"),
        "sinr_test": survives("sinr"),
    }


def consequence(answers: dict[str, bool | None]) -> str:
    """What the answers mean for the solvers."""
    if answers["inverse_z"]:
        return "Both of the paper's algorithms, and any converged solve, reach the global optimum."
    region = "The rate region is not shown to be convex; solve --certify bounds the optimum anyway."
    if answers["region_convex"]:
        region = "The rate region is convex, so any converged solve is the global optimum."
    assumption = {True: "may hold, but is not proved", False: "fails", None: "was not tested"}
    return (
        f"{region} The paper's assumption for Algorithm 1 {assumption[answers['rate_test']]}; "
        f"that for Algorithm 2 {assumption[answers['sinr_test']]}."
    )
