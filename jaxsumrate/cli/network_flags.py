"""The flags of `simulate`. Each network flag sets the field of that name in its configuration."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

# Everything else in the parsed options is a field.
NOT_FIELDS = ("command", "out", "plot", "drops", "seed", "network")


def add(parser: argparse.ArgumentParser) -> None:
    """Adds the flags. A field that is not given is left out of the options."""
    parser.usage = "%(prog)s --out OUT [--network NAME] [options] [that network's flags]"
    add = parser.add_argument
    add("--out", type=Path, required=True, help=".json, .npz or .mat")
    add("--plot", type=Path, help="draw the first drop's layout as .png, .pdf or .svg")
    add("--drops", type=int, help="write a stack of this many (default: a single network)")
    add("--seed", type=int, default=0)
    add("--network", choices=["paper", "book", "gaussian", "d2d"], default="paper")

    def group(networks: str, text: str) -> Callable[..., Any]:
        title, quiet = f"--network {networks}", argparse.SUPPRESS
        return parser.add_argument_group(title, text, argument_default=quiet).add_argument

    switch = argparse.BooleanOptionalAction
    order = "Each flag's help ends with its defaults, in the order of the heading."
    group("paper, book, d2d or gaussian", order)("--users", type=int, help="3, 40, 50, 10")

    add = group("paper, book or d2d", "The networks that have a layout.")
    add("--side-m", type=float, help="of the square: 100, 1000, 1000")
    add("--p-max-mw", type=float, help="each user's limit: 100, 100, 10000")
    add("--bandwidth-hz", type=float, help="20e6, 20e6, 5e6")
    add("--height-m", type=float, help="of the antennas: 10, 10, 1.5")
    add("--shadowing-db", type=float, help="its standard deviation: 4, 4, 0")

    add = group("paper or book", "Cell-free: the paper's (the default), or Demir et al.'s.")
    add("--access-points", type=int, help="4, 100")
    add("--antennas", type=int, help="at each access point: 2, 4")
    add("--placement", choices=["random", "grid"], help="of the access points: random")
    add("--wrap-around", action=switch, help="join the square's opposite edges: no, yes")
    add("--cluster-size", type=_or_none(int), help="access points for a user: 2, none (by pilots)")
    add("--azimuth-spread-deg", type=_or_none(float), help="none (independent fading), 15")
    add("--elevation-spread-deg", type=_or_none(float), help="none (flat), 15")
    add("--pilot-length", type=_or_none(int), help="none (known channels), 10")
    add("--block-length", type=int, help="symbols in a coherence block: 200")
    add("--combiner", choices=["mr", "local-mmse", "central-mmse"], help="mr, central-mmse")
    add("--scalable", action=switch, help="count only the users nearby: no, yes")
    add("--lsfd", action=switch, help="use large-scale fading decoding: no")
    add("--link", choices=["uplink", "downlink"], help="uplink")
    add("--ap-power-mw", type=float, help="each access point's downlink budget: 200")
    add("--samples", type=_or_none(int), help="of the fading: 100, 500; 0 for MR's exact moments")
    add("--noise-figure-db", type=float, help="7")
    add("--gain-at-1m-db", type=float, help="-30.5")
    add("--path-loss-exponent", type=float, help="3.67")
    add("--decorrelation-m", type=float, help="of the shadowing: 9")

    add = group("d2d", "Device-to-device links, by default those of Cui, Shen and Yu.")
    add("--shortest-m", type=float, help="of a link: 2")
    add("--longest-m", type=float, help="of a link: 65")
    add("--clearance-m", type=float, help="between any transmitter and any receiver: 1")
    add("--carrier-hz", type=float, help="2.4e9")
    add("--noise-dbm-per-hz", type=float, help="-169")
    add("--antenna-gain-db", type=float, help="on the direct links: 2.5")
    add("--snr-gap-db", type=float, help="6")
    add("--fading", action=switch, help="Rayleigh fading on every path: no")

    add = group("gaussian", "The Gaussian interference channel. Its powers have no unit.")
    add("--noise", type=float, help="1")
    add("--p-max", type=float, help="1; for the other networks, short for --p-max-mw")


def _or_none(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        return None if text.lower() == "none" else kind(text)

    parse.__name__ = f"{kind.__name__} or 'none'"  # for argparse's message
    return parse
