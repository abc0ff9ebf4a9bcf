"""The network that a command was given."""

import argparse
from typing import Any

import numpy as np

from jaxsumrate.cli.arguments import reading_options
from jaxsumrate.cli.environment import warn
from jaxsumrate.files.loading import Network, read_network

MOST_NAMED = 8  # users who are off, in one line


def read(options: argparse.Namespace) -> tuple[Network, Any]:
    """Reads the file and reports its bad drops. Returns it, and the batch of the others."""
    network = read_network(options.file, **reading_options(options))
    if network.problem is None:
        raise ValueError(f"{options.file}: every drop is bad; drop 0: {network.faults[0]}")
    warn_about(network)
    return network, network.problem


def warn_about(network: Network) -> None:
    """Reports the cautions, the bad drops and the users who are off."""
    for caution in network.cautions:
        warn(f"caution: {caution}")
    if network.faults:
        (index, fault), *others = network.faults.items()
        more = f"; so are {len(others)} more of the {network.drops} drops" if others else ""
        warn(f"drop {index} is left out: {fault}{more}")
    for reason, who in why_off(network).items():
        warn(_who_is_off(network, who, reason))


def why_off(network: Network) -> dict[str, np.ndarray]:
    """For each reason, the users of each sound drop who cannot be served because of it."""
    is_off, has_power = np.asarray(network.problem.p_max) == 0, network.full_power > 0
    reasons = {"no direct gain": is_off & has_power, "no power": is_off & ~has_power}
    return {reason: who for reason, who in reasons.items() if who.any()}


def _who_is_off(network: Network, who: np.ndarray, reason: str) -> str:
    first, *others = np.flatnonzero(who.any(axis=1))
    users = [str(network.labels[n] if network.labels else n) for n in who[first].nonzero()[0]]
    named = ", ".join(users[:MOST_NAMED])
    named += f" and {len(users) - MOST_NAMED} more" * (len(users) > MOST_NAMED)
    message = f"user {named} is off" if len(users) == 1 else f"users {named} are off"
    if network.drops:
        message += f" in drop {np.delete(np.arange(network.drops), list(network.faults))[first]}"
    more = f"; so are users in {len(others)} more of the {network.drops} drops"
    return f"{message}: {reason}" + more * bool(others)
