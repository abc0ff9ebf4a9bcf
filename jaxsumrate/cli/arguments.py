"""The command's flags and help."""

import argparse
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
  jaxsumrate solve links.npz --on-off --certify
  jaxsumrate solve network.npz --objective efficiency --static-power 1W --certify
  jaxsumrate solve links.npz --objective time-share --fairness 1 --on-off
  jaxsumrate solve ofdm.npy --carriers --noise 0.01 --p-max 1
  jaxsumrate solve channels.npy --beams --noise 0.1 --total-power 2 --out beams.npz
""",
    "score": """\
  jaxsumrate score drops.npz --powers mine.npy --plot shares.png
  jaxsumrate score test.mat --users 10 --amplitude --noise 1 --p-max 1 --powers mine.csv
  jaxsumrate score drops.npz --objective product --powers mine.npy
  jaxsumrate score channels.npy --beams --noise 0.1 --total-power 2 --powers beams.npy
""",
    "simulate": """\
  jaxsumrate simulate --drops 100 --users 5 --out drops.npz --plot layout.png
  jaxsumrate simulate --network book --combiner local-mmse --lsfd --out uplink.npz
  jaxsumrate simulate --network d2d --side-m 500 --drops 1000 --out links.npz
""",
    "convexity": "  jaxsumrate convexity gains.csv --noise 1e-4 --p-max 1\n",
}
# The flags that `read_network` takes as they are.
READING = """noise p_max total_power weights self_interference users db path_loss amplitude
transpose multicell carriers min_rates max_rates fairness bits"""
BATCH_AXES = {"first": 0, "0": 0, "last": -1, "-1": -1, "2": -1}
# Each command's first flags. An abbreviation of one stays valid when a later flag starts alike.
_FIRST = "help json noise p-max total-power weights self-interference db amplitude transpose var"
FIRST_FLAGS = {
    "solve": f"{_FIRST} batch-axis method certify tolerance max-seconds bits out plot",
    "score": f"{_FIRST} path-loss batch-axis users powers tolerance max-seconds bits out plot "
    "min-rate max-rate fairness",
    "convexity": f"{_FIRST} batch-axis pairs seed",
    "simulate": "help out plot drops seed users access-points antennas cluster-size side-m "
    "p-max-mw placement lsfd samples",
}
# The gap that each command proves, unless it is told or has levels.
TOLERANCES = {"solve": "1e-4", "score": "0.1%"}
# That of the other objectives, with or without levels.
OTHER_TOLERANCE = "0.1%"
OBJECTIVES = ("sum-rate", "product", "efficiency", "time-share")
# The flags that only some objectives take, by the options that they set.
OWN_FLAGS = {
    "static_power": ("--static-power", ["efficiency"]),
    "inefficiency": ("--inefficiency", ["efficiency"]),
    "shares": ("--shares", ["time-share"]),
    "levels": ("--levels or --on-off", ["sum-rate", "time-share"]),
}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the arguments, or exits with help or a usage error."""
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "jaxsumrate",
        description="Chooses transmit powers that maximise a network's weighted sum rate.",
        epilog="examples:\n" + "".join(EXAMPLES.values()),
        formatter_class=formatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        texts: Any = {"description": summary, "epilog": "examples:\n" + EXAMPLES[name]}
        return commands.add_parser(name, help=summary, formatter_class=formatter, **texts)

    solve = command("solve", "choose the powers for a network or a stack of drops")
    add = solve.add_argument
    add("--method", choices=["auto", "hsd", "hsd-sinr", "wmmse", "fplinq"], default="auto")
    add("--effort", type=int, default=1, help="search this many times over, from other starts")
    add("--certify", action="store_true", help="prove how close to the global optimum it is")
    _add_reading(solve, carriers=True)
    _add_objective(solve)
    _add_levels(solve)
    _add_results(solve, TOLERANCES["solve"], seconds=60)

    score = command("score", "grade any powers against the best found and a proved bound")
    score.add_argument(
        "--powers", metavar="FILE", required=True, help="a row or column per drop; or beams"
    )
    _add_reading(score, carriers=True)
    slots = "for time-share: the share of the time for each row of powers (default: equal)"
    _add_objective(score).add_argument("--shares", metavar="LIST", help=slots)
    against = "grade even a schedule of True and False against the best of all powers"
    _add_levels(score).add_argument("--continuous", action="store_true", help=against)
    _add_results(score, TOLERANCES["score"], seconds=None)

    network_flags.add(command("simulate", "write drops of a simulated network to a file"))

    convexity = command("convexity", "say which convexity conditions hold, and what follows")
    add = convexity.add_argument
    add("--pairs", type=int, help="chords to sample (default: 10000, fewer for many users)")
    add("--seed", type=int, default=0)
    _add_reading(convexity)
    options = parser.parse_args(_spelt_out(_with_batch_axis(argv)))
    if getattr(options, "objective", None) == "sum-rate":
        options.objective = None
    return options


def check_objective(options: argparse.Namespace) -> None:
    """Refuses a flag that the objective would have to leave out, or the lack of one."""
    objective = getattr(options, "objective", None) or "sum-rate"
    for name, (flag, owners) in OWN_FLAGS.items():
        if getattr(options, name, None) is not None and objective not in owners:
            raise ValueError(f"{flag} is for --objective {' or '.join(owners)}, not {objective}")
    if objective == "efficiency" and options.static_power is None:
        raise ValueError("the efficiency needs --static-power: what the network draws when silent")


def default_tolerance(options: argparse.Namespace) -> dict[str, Any]:
    """The two tolerances of `certify`. With levels they are its own, which make the proof exact."""
    if options.objective:
        return _tolerance(OTHER_TOLERANCE)
    if options.levels is None:
        return _tolerance(TOLERANCES[options.command])
    return {"tolerance": None, "relative_tolerance": 0.0}


def reading_options(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_network`."""
    keywords = {name: value for name, value in vars(options).items() if name in READING.split()}
    axis = BATCH_AXES.get(options.batch_axis)
    return keywords | {"variables": dict(options.var), "batch_axis": axis}


def _with_batch_axis(argv: Sequence[str]) -> list[str]:
    """Turns `--carriers last` into two flags. As a flag with a value, it would take in FILE."""
    if not argv or argv[0] not in TOLERANCES:
        return list(argv)

    def is_flag(word: str) -> bool:
        return word.startswith("--ca") and "--carriers".startswith(word)

    words: list[str] = []
    for word in argv:
        start, _, value = word.partition("=")
        if is_flag(start) and value:
            words += [start, f"--batch-axis={value}"]
        elif words and is_flag(words[-1]) and word in BATCH_AXES:
            words.append(f"--batch-axis={word}")
        else:
            words.append(word)
    return words


def _spelt_out(argv: Sequence[str]) -> list[str]:
    """Expands abbreviations of the command's first flags, and joins negative values to a flag."""
    flags = [f"--{name}" for name in FIRST_FLAGS.get(argv[0] if argv else "", "").split()]
    words: list[str] = []
    for word in argv:
        start, equals, value = word.partition("=")
        matches = [flag for flag in flags if flag.startswith(start)]
        # `--p-max` starts `--p-max-mw`, but is a flag of `simulate` by itself.
        if len(matches) == 1 and start != "--p-max" and "--" not in words:
            words.append(matches[0] + equals + value)
        elif words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-[\d.]", word):
            words[-1] += f"={word}"  # argparse would take `-94dBm` for a flag
        else:
            words.append(word)
    return words


def _mapping(text: str) -> tuple[str, str]:
    key, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=NAME, such as gains=G, not {text!r}")
    return key, name


def _tolerance(text: str) -> dict[str, float]:
    """The two tolerances of `certify`, from a rate or from a percentage."""
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        message = f"expected a rate such as 1e-4 or a percentage such as 0.5%, not {text!r}"
        raise argparse.ArgumentTypeError(message) from None
    if not text.endswith("%"):
        return {"tolerance": number, "relative_tolerance": 0.0}
    if not 0 < number < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} is not a positive, finite percentage")
    return {"tolerance": 0.0, "relative_tolerance": number / 100}


def _add_reading(parser: argparse.ArgumentParser, carriers: bool = False) -> None:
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
    add("--users", type=int, metavar="K", help="read flattened samples, each of K*K gains")
    if carriers:
        text = "the stack is one network's carriers, and limits hold for each user's sum over them"
        end = "first or last may follow, as for --batch-axis"
        add("--carriers", action="store_true", help=f"{text}; {end}")
        text = "the matrix holds one transmitter's complex channels, [users, antennas]"
        end = "choose or grade its beams under --total-power; --transpose reads [antennas, users]"
        add("--beams", action="store_true", help=f"{text}: {end}")


def _add_objective(parser: argparse.ArgumentParser) -> Any:
    """Returns the group of its flags."""
    group = parser.add_argument_group(
        "the objective",
        "The sum rate (the default), the product of the SINRs, the energy efficiency, or the\n"
        "--fairness of the mean rates when power vectors share the time. For the last two,\n"
        f"--tolerance is a percentage (default: {OTHER_TOLERANCE}).",
    )
    add = group.add_argument
    add("--objective", choices=OBJECTIVES)
    add("--static-power", metavar="POWER", help="for efficiency: what the silent network draws")
    add("--inefficiency", metavar="LIST", help="for efficiency: power drawn over sent (default: 1)")
    return group


def _add_levels(parser: argparse.ArgumentParser) -> Any:
    """Returns their group, of which only one flag may be given."""
    group = parser.add_argument_group("power levels").add_mutually_exclusive_group()
    add = group.add_argument
    add("--levels", metavar="LIST", help="the shares of its limit that a user may use: 0,0.5,1")
    add("--on-off", dest="levels", action="store_const", const="0,1", help="--levels 0,1")
    return group


def _add_results(parser: argparse.ArgumentParser, tolerance: str, seconds: float | None) -> None:
    add, gap = parser.add_argument, "the gap to prove: a rate, or a percentage such as 0.5%%"
    exact = f"{tolerance.replace('%', '%%')}, or with levels an exact proof"
    add("--tolerance", type=_tolerance, help=f"{gap} (default: {exact})")
    usual = seconds or "more for more users"
    add("--max-seconds", type=float, default=seconds, help=f"for each proof (default: {usual})")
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
