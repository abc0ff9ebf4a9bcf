"""The command's flags and help."""

import argparse
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxsumrate.cli import network_flags
from jaxsumrate.version import __version__

EXAMPLES = {
    "solve": """\
  jaxsumrate solve gains.csv --noise 1e-4 --p-max 1 --certify
  jaxsumrate solve gains_db.xlsx --db --noise -94dBm --p-max 100mW --bits
  jaxsumrate solve network.npz --certify --tolerance 0.5%
  jaxsumrate solve network.npz --bits --min-rate 0.5 --max-rate 30dB --fairness 1
  jaxsumrate solve workspace.mat --var gains=H --amplitude --noise 0.1 --total-power 4
  jaxsumrate solve drops.npz --out powers.csv --plot powers.png
""",
    "score": """\
  jaxsumrate score drops.npz --powers mine.npy --plot shares.png
  jaxsumrate score test.mat --users 10 --amplitude --noise 1 --p-max 1 --powers mine.csv
""",
    "simulate": """\
  jaxsumrate simulate --drops 100 --users 5 --out drops.npz --plot layout.png
  jaxsumrate simulate --network book --combiner local-mmse --lsfd --out uplink.npz
  jaxsumrate simulate --network d2d --side-m 500 --drops 1000 --out links.npz
""",
    "convexity": "  jaxsumrate convexity gains.csv --noise 1e-4 --p-max 1\n",
}
BATCH_AXES = {"first": 0, "0": 0, "last": -1, "-1": -1, "2": -1}
# The flags of release 0.1.0. An abbreviation of one stays valid when a later flag starts alike.
_READING = "help json noise p-max total-power weights self-interference db amplitude transpose var"
FIRST_FLAGS = {
    "solve": f"{_READING} batch-axis method certify tolerance max-seconds bits out plot",
    "convexity": f"{_READING} batch-axis pairs seed",
    "simulate": "help out plot drops seed users access-points antennas cluster-size side-m "
    "p-max-mw placement lsfd samples",
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the arguments, or exits with help or a usage error."""
    parser = argparse.ArgumentParser(
        "jaxsumrate",
        description="Chooses transmit powers that maximise a network's weighted sum rate.",
        epilog="examples:\n" + "".join(EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        examples, formatter = "examples:\n" + EXAMPLES[name], parser.formatter_class
        return commands.add_parser(
            name, help=summary, description=summary, epilog=examples, formatter_class=formatter
        )

    _add_solve(command("solve", "choose the powers for a network or a stack of drops"))
    _add_score(command("score", "grade any powers against the best found and a proved bound"))
    network_flags.add(command("simulate", "write drops of a simulated network to a file"))
    _add_convexity(command("convexity", "say which convexity conditions hold, and what follows"))
    return parser.parse_args(_attach_negative_values(_spelt_out(argv)))


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_network`."""
    names = ("noise", "p_max", "total_power", "weights", "self_interference", "users")
    flags = ("db", "path_loss", "amplitude", "transpose", "multicell")
    keywords = {name: getattr(options, name) for name in (*names, *flags)}
    if options.command != "convexity":
        goal = ("min_rates", "max_rates", "fairness", "bits")
        keywords |= {name: getattr(options, name) for name in goal}
    return keywords | {
        "variables": dict(options.var),
        "batch_axis": BATCH_AXES.get(options.batch_axis),
    }


def _spelt_out(argv: Sequence[str]) -> list[str]:
    """Expands each abbreviation that fits just one of the command's first flags."""
    flags = [f"--{name}" for name in FIRST_FLAGS.get(argv[0] if argv else "", "").split()]
    words = list(argv)
    for index, word in enumerate(itertools.takewhile("--".__ne__, argv)):
        start, equals, value = word.partition("=")
        matches = [flag for flag in flags if flag.startswith(start)]
        if len(matches) == 1 and start != "--p-max":  # now a flag of `simulate` by itself
            words[index] = matches[0] + equals + value
    return words


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in `--noise -94dBm` for a flag."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _mapping(text: str) -> tuple[str, str]:
    key, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=NAME, such as gains=G, not {text!r}")
    return key, name


class _Tolerance(argparse.Action):
    """Sets `tolerance` from a number, or `relative_tolerance` from a percentage."""

    def __call__(self, _: Any, options: Any, text: Any, __: str | None = None) -> None:
        try:
            number = float(text.removesuffix("%"))
        except ValueError:
            message = f"expected a rate such as 1e-4 or a percentage such as 0.5%, not {text!r}"
            raise argparse.ArgumentError(self, message) from None
        if not text.endswith("%"):
            options.tolerance, options.relative_tolerance = number, 0.0
        elif 0 < number < float("inf"):
            options.tolerance, options.relative_tolerance = 0.0, number / 100
        else:
            raise argparse.ArgumentError(self, f"{text} is not a positive, finite percentage")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=".json .npz .npy .mat .h5 .csv .txt .xlsx, or - for stdin")
    parser.add_argument("--json", action="store_true", help="print JSON, for programs")
    add = parser.add_argument_group(
        "the network",
        "Entry [i, j] of a matrix is the linear power gain from transmitter j to receiver i.\n"
        "Values are one number or a list (0.7,0.8), and override the file.",
    ).add_argument
    add("--noise", metavar="POWER", help="bare, or with a unit: 1e-4, -94dBm")
    add("--p-max", metavar="POWER", help="each user's limit: 1, 100mW, 20dBm")
    add("--total-power", metavar="POWER", help="a limit on the sum of the powers")
    add("--weights", metavar="LIST", help="of the users' rates (default: 1)")
    add("--self-interference", metavar="LIST", help="as a share of a user's own received power")
    add("--db", action="store_true", help="the gains are in dB")
    add("--path-loss", action="store_true", help="the matrix holds positive losses in dB")
    add("--amplitude", action="store_true", help="the matrix holds real or complex amplitudes")
    add("--transpose", action="store_true", help="the matrix has a row for each transmitter")
    add("--multicell", action="store_true", help="the gains are [cell, user, cell, user]")
    add("--var", metavar="KEY=NAME", type=_mapping, action="append", default=[], help="gains=G")
    add("--batch-axis", choices=BATCH_AXES, metavar="first|last", help="where a stack's drops lie")
    add(
        "--users",
        type=int,
        metavar="K",
        help="read flattened samples: samples x K*K, or K*K x samples",
    )


def _add_solve(parser: argparse.ArgumentParser) -> None:
    _add_reading(parser)
    add = parser.add_argument
    add("--method", choices=["auto", "hsd", "hsd-sinr", "wmmse"], default="auto")
    add("--certify", action="store_true", help="prove how close to the global optimum it is")
    add("--tolerance", action=_Tolerance, help="the gap to prove: 1e-4 (the default), or 0.5%%")
    parser.set_defaults(tolerance=1e-4, relative_tolerance=0.0)
    add("--max-seconds", type=float, default=60, help="for each drop's proof (default: 60)")
    _add_results(parser)


def _add_score(parser: argparse.ArgumentParser) -> None:
    _add_reading(parser)
    add = parser.add_argument
    add("--powers", metavar="FILE", required=True, help="a row or a column for each drop")
    add("--tolerance", action=_Tolerance, help="the gap to prove: 0.1%% (the default), or 1e-4")
    parser.set_defaults(tolerance=0.0, relative_tolerance=1e-3)
    add("--max-seconds", type=float, default=1, help="for each drop's proof (default: 1)")
    _add_results(parser)


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--bits", action="store_true", help="rates and the tolerance in bits, not nats")
    add("--out", type=Path, help="save the result as .json, .csv, .npz or .mat")
    add("--plot", type=Path, help="draw it as .png, .pdf or .svg")
    add = parser.add_argument_group(
        "rate limits and fairness",
        "A limit is one value or a list: a rate (0.5, 2bits), or an SINR in decibels (-3dB).",
    ).add_argument
    add("--min-rate", dest="min_rates", metavar="RATE", help="the least that each user gets")
    add("--max-rate", dest="max_rates", metavar="RATE", help="the most that each user gets")
    add("--fairness", metavar="ALPHA", help="0 is the sum rate, 1 proportional; or max-min")


def _add_convexity(parser: argparse.ArgumentParser) -> None:
    _add_reading(parser)
    add = parser.add_argument
    add("--pairs", type=int, help="chords to sample (default: 10000, fewer for many users)")
    add("--seed", type=int, default=0)
