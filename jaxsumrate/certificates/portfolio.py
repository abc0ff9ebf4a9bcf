"""Runs several searches by turns, since none is the best on every network."""

import time
from collections.abc import Generator

import numpy as np

from jaxsumrate.certificates.certificate import Certificate
from jaxsumrate.certificates.search_state import Search, SearchState

# The search that holds the best bound gets this many times the time of the other.
LEADERS_SHARE = 7
# Each search runs this long before the bounds decide between them.
TRIAL_SECONDS = 0.25


def interleave(
    searches: dict[str, Search], shared: SearchState, seconds: float = np.inf
) -> Generator[Certificate, None, str]:
    """Shares some time between searches, named by their proofs, while any can go on.

    Returns:
        Why they ended.
    """
    searches, spent, cause = dict(searches), dict.fromkeys(searches, 0.0), "time limit"
    compiled = set()

    def used(proof: str) -> float:
        share = LEADERS_SHARE if proof == shared.certificate.proof else 1
        return max(spent[proof] - TRIAL_SECONDS, 0) / share

    while searches and sum(spent.values()) < seconds:
        proof, began = min(searches, key=used), time.monotonic()
        try:
            report = next(searches[proof])
        except StopIteration as end:
            cause = end.value or cause
            # A search that has closed every box leaves nothing for another to prove.
            if cause == "rounding" and shared.is_exhausted:
                break
            del searches[proof]
            continue
        # The first piece of work is mostly compilation, which says nothing about the search.
        spent[proof] += time.monotonic() - began if proof in compiled else 0
        compiled.add(proof)
        yield shared.record(report, proof)
    return cause
