"""The order in which the bounds are tried on one problem: the cheap ones first."""

import time
import warnings
from collections.abc import Generator, Iterator

import numpy as np
from tqdm import tqdm

from jaxsumrate.bounds.half_spaces import convexity_bound
from jaxsumrate.certificates import power_search, sinr_search
from jaxsumrate.certificates.certificate import Certificate
from jaxsumrate.certificates.portfolio import interleave
from jaxsumrate.certificates.search_state import Report, SearchState

# With no more users on than this, branching on powers usually closes the gap. It then has about
# as long by itself as the transport bound would take to compile.
FEW_ACTIVE_USERS = 10
HEAD_START_SECONDS = 3.0
# The transport bound's memory grows like N³, and at this size the search needs nearly 2 GB.
MAX_TRANSPORT_USERS = 320
# The first search runs this long even if compiling has used up the time limit.
GRACE_SECONDS = 2.0
# A user with this share of its SINR cap is held by it, which the search on powers cannot see.
AT_CAP = 0.999


def tighten(shared: SearchState, began: float, max_seconds: float) -> Iterator[Certificate]:
    """Yields ever tighter certificates, until one is certified or says what stopped it."""
    deadline = began + max_seconds
    solution = shared.certificate.solution
    bound = convexity_bound(shared.problem, solution, lambda: time.monotonic() < deadline)
    yield (best := shared.record(Report(bound, 0), "convexity"))
    if best.certified:
        return

    stages, cause = _searches(shared), "time limit"
    best = next(stages)
    deadline = max(deadline, time.monotonic() + min(max_seconds, GRACE_SECONDS))
    if best.certified:
        yield best
        return
    with tqdm(unit=" boxes", unit_scale=True, disable=None, delay=1, leave=False) as bar:
        while not best.certified and time.monotonic() < deadline:
            yield best
            bar.set_postfix_str(f"gap {best.gap:.3g} nats, {best.relative_gap:.2%}", refresh=False)
            bar.update(best.boxes - bar.n)
            try:
                best = next(stages)
            except StopIteration as end:
                cause = end.value
                break
    yield best if best.certified else best._replace(stopped_by=cause)


def _searches(shared: SearchState) -> Generator[Certificate, None, str]:
    """A certificate after each piece of work. Nothing is compiled before it is reached."""
    problem, powers = shared.problem, np.asarray(shared.certificate.solution.powers)
    on_powers = power_search.branch(problem, shared)
    if len(powers) > MAX_TRANSPORT_USERS:
        warnings.warn(
            f"the transport bound is left out: beyond {MAX_TRANSPORT_USERS} users it needs too "
            f"much memory, and this network has {len(powers)}. Expect a wide gap.",
            stacklevel=2,
        )
        cause = yield from interleave({"branch-and-bound": on_powers}, shared)
        return cause if shared.is_exhausted else "memory limit"

    sinr, caps = shared.certificate.solution.sinr, shared.max_sinr
    at_caps = caps is not None and np.any(np.asarray(sinr) > AT_CAP * np.asarray(caps))
    if np.count_nonzero(powers) <= FEW_ACTIVE_USERS and not at_caps:
        cause = yield from interleave({"branch-and-bound": on_powers}, shared, HEAD_START_SECONDS)
        if cause == "rounding" and shared.is_exhausted:
            return cause
    # Caps are a box of SINRs, so with them the first box of the search is the transport bound.
    for report in sinr_search.root(problem, shared) if caps is None else ():
        yield shared.record(report, "transport")
    searches = {"transport": sinr_search.branch(problem, shared), "branch-and-bound": on_powers}
    return (yield from interleave(searches, shared))
