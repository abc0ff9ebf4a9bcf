"""The network that a command was given."""

import argparse
from collections.abc import Iterator

from jaxsumrate.cli.arguments import reading_options
from jaxsumrate.cli.environment import warn
from jaxsumrate.files.loading import Network, read_network
from jaxsumrate.problem import Problem


def read(options: argparse.Namespace) -> tuple[Network, Problem]:
    """Reads the file and reports its bad drops. Returns it, and the batch of the others."""
    network = read_network(options.file, **reading_options(options))
    if network.problem is None:
        raise ValueError(f"{options.file}: every drop is bad; drop 0: {network.faults[0]}")
    for caution in network.cautions:
        warn(f"caution: {caution}")
    if network.faults:
        (index, fault), *others = network.faults.items()
        more = f"; so are {len(others)} more of the {network.drops} drops" if others else ""
        warn(f"drop {index} is left out: {fault}{more}")
    return network, network.problem


def each(problems: Problem) -> Iterator[Problem]:
    """The drops of a batch, one by one."""
    return (Problem(*fields) for fields in zip(*problems, strict=True))
