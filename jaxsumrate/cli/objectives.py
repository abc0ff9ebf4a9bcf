"""`jaxsumrate solve` and `jaxsumrate score` with another `--objective` than the sum rate."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxsumrate import examining, grading, measures, report, units
from jaxsumrate.certificates.certificate import Interrupted
from jaxsumrate.cli import INTERRUPTED, networks, results
from jaxsumrate.cli.environment import warn
from jaxsumrate.cli.score import given_powers
from jaxsumrate.cli.solve import FAILURES, warn_of_shortfalls
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.interpret.goals import MAX_MIN
from jaxsumrate.files.loading import Network
from jaxsumrate.solvers import rate_limits


def run(options: Namespace) -> int:
    """Solves or grades, prints, saves and plots. The exit code is as for the sum rate."""
    if options.carriers:
        raise ValueError(f"--objective {options.objective} is for one carrier: not --carriers")
    return _score(options) if options.command == "score" else _solve(options)


def _solve(options: Namespace) -> int:
    objective = options.objective
    if options.method != "auto":
        raise ValueError(f"--method {options.method} is for the sum rate, not for {objective}")
    if options.effort != 1 and (objective != "efficiency" or options.certify):
        raise ValueError("--effort is for the sum rate and the efficiency, without --certify")
    if options.certify and objective == "product":
        raise ValueError("product needs no --certify: a converged answer is the global optimum")
    network, measure = _measured(networks.read(options)[0], options)
    if options.certify or objective == "time-share":
        found = _bounded(network, measure, options)
    else:
        found = measures.solved(network.problem, measure, options.effort)
    warn_of_shortfalls(found | {"levels": options.levels})
    results.deliver(found, network, options)
    if "interrupt" in found.get("stopped_by", ()):
        return INTERRUPTED
    return int(bool(network.faults) or np.isin(found["status"], FAILURES).any())


def _score(options: Namespace) -> int:
    is_mixture = options.objective == "time-share"
    network, powers = given_powers(options, slots=is_mixture)
    if is_mixture and powers.is_schedule and options.levels is None and not options.continuous:
        options.levels = "0,1"
    network, measure = _measured(network, options)
    if options.max_seconds is None:
        options.max_seconds = grading.seconds_for(network.problem)
    shares = units.quantity("shares", options.shares).values if options.shares else powers.shares
    stated = network.problem._replace(p_max=network.full_power)
    examined = examining.examined_for(stated, measure, powers.values, shares)
    best = _bounded(network, measure, options)
    score = grading.compared(examined, best, measure)
    if infeasible := not score.feasible.all():
        warn(f"the powers are not feasible{results.in_drops(~score.feasible)}")
    notes = [network.convention, powers.convention]
    notes += ["the slots have equal shares"] * (is_mixture and shares is None)
    convention = printable("; ".join(filter(None, notes)))
    results.deliver(report.fields(score), network._replace(convention=convention), options)
    if "interrupt" in best.get("stopped_by", ()):
        return INTERRUPTED
    return int(bool(network.faults) or infeasible)


def _measured(network: Network, options: Namespace) -> tuple[Network, measures.Measure]:
    """Checks the goal against the objective. The network's convention gains the static power."""
    objective, (low, high, fairness) = options.objective, network.goal
    if fairness and objective != "time-share":
        raise ValueError(f"--objective {objective} takes no fairness rule: pass --fairness 0")
    if fairness == MAX_MIN:
        raise ValueError(f"time-share takes no {MAX_MIN}: give a large --fairness, such as 10")
    if high is not None and objective != "product":
        raise ValueError(f"--objective {objective} takes no maximum rates")
    results.settle(options, network)
    if options.tolerance["tolerance"]:
        raise ValueError(f"--objective {objective} takes a --tolerance in percent, such as 0.5%")

    costs: dict[str, Any] = {}
    if objective == "efficiency":
        static = units.quantity("--static-power", options.static_power, is_power=True)
        if static.unit and not network.power_unit:
            raise ValueError(f"--static-power is in {static.unit}, but the network has no unit")
        if static.values.size != 1:
            raise ValueError("--static-power is one number, for the whole network")
        costs["static_power"] = power = static.in_unit(network.power_unit).item()
        costs["inefficiency"] = units.quantity("--inefficiency", options.inefficiency or 1).values
        note = f"static power {power:.6g} {network.power_unit or ''}".strip()
        network = network._replace(convention=f"{network.convention}; {note}")
    problems = network.problem
    limits = rate_limits.checked(problems, low, high)
    measure = measures.checked(problems, objective, limits, options.levels, alpha=fairness, **costs)
    return network, measure


def _bounded(network: Network, measure: measures.Measure, options: Namespace) -> report.Fields:
    """After Ctrl-C, a proof of the efficiency keeps its latest bounds."""
    gap, seconds = options.tolerance["relative_tolerance"], options.max_seconds
    proof = {"relative_tolerance": gap, "max_seconds": seconds}
    try:
        return measures.bounded(network.problem, measure, **proof)
    except Interrupted as interrupt:
        if measure.objective != "efficiency":
            raise
        return report.fields(interrupt.certificate)
