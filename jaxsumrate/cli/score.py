"""`jaxsumrate score`."""

import argparse

from jaxsumrate import grading, report
from jaxsumrate.cli import INTERRUPTED, networks, results
from jaxsumrate.cli.environment import warn
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.interpret.powers import Powers, read_powers
from jaxsumrate.files.interpret.slots import read_slots
from jaxsumrate.files.loading import Network


def run(options: argparse.Namespace) -> int:
    """Grades, prints, saves and plots. Returns 1 if some drop is bad or its powers infeasible."""
    network, powers = given_powers(options)
    problems, (low, high, fairness) = network.problem, network.goal
    if fairness:
        raise ValueError("score grades the sum rate, not a fair utility: pass --fairness 0")
    if powers.is_schedule and options.levels is None and not options.continuous:
        options.levels = "0,1"
    results.settle(options, network)
    if options.max_seconds is None:
        options.max_seconds = grading.seconds_for(problems)
    proved = results.certified(network, options)
    stated = problems._replace(p_max=network.full_power)  # also for a user with no direct gain
    limits = {"min_rates": low, "max_rates": high, "levels": options.levels}
    # A bare copy, since `score` would take the stated limits for those of another problem.
    score = grading.score(stated, powers.values, proved._replace(), **limits)
    if infeasible := not score.feasible.all():
        warn(f"the powers are not feasible{results.in_drops(~score.feasible)}")
    convention = printable("; ".join(filter(None, (network.convention, powers.convention))))
    results.deliver(report.fields(score), network._replace(convention=convention), options)
    if "interrupt" in proved.stopped_by:
        return INTERRUPTED
    return int(bool(network.faults) or infeasible)


def given_powers(options: argparse.Namespace, slots: bool = False) -> tuple[Network, Powers]:
    """Reads both files, and reports any doubts."""
    if options.file == options.powers == "-":
        raise ValueError("only one of the two files can come from standard input")
    variable = dict(options.var).get("powers")
    options.var = [(key, name) for key, name in options.var if key != "powers"]
    network, _ = networks.read(options)
    powers = (read_slots if slots else read_powers)(options.powers, network, variable)
    for caution in powers.cautions:
        warn(f"caution: {options.powers}: {caution}")
    return network, powers
