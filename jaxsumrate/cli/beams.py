"""`jaxsumrate solve --beams` and `jaxsumrate score --beams`."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxsumrate import cache, grading, models, report
from jaxsumrate.cli import INTERRUPTED, networks, results
from jaxsumrate.cli.arguments import BATCH_AXES
from jaxsumrate.cli.environment import warn
from jaxsumrate.cli.solve import FAILURES, warn_of_shortfalls
from jaxsumrate.files import downlinks
from jaxsumrate.files.escapes import printable
from jaxsumrate.files.loading import Network
from jaxsumrate.general import GeneralProblem
from jaxsumrate.solvers.beams import Beams, beamform, from_uplink

# Why the other flags do not apply, and those flags by the options that they set.
REFUSED = {
    "the only limit is --total-power": {
        "p_max": "--p-max",
        "min_rates": "--min-rate",
        "max_rates": "--max-rate",
    },
    "the file holds amplitudes, [users, antennas]": {
        "db": "--db",
        "path_loss": "--path-loss",
        "multicell": "--multicell",
        "users": "--users",
        "carriers": "--carriers",
        "self_interference": "--self-interference",
    },
    "beams have any power, and maximise the sum rate": {
        "levels": "--levels or --on-off",
        "continuous": "--continuous",
        "fairness": "--fairness",
        "objective": "other --objective",
    },
    "beams have a search of their own": {"method": "--method", "effort": "--effort"},
}
DEFAULTS = {"method": "auto", "effort": 1}


def run(options: Namespace) -> int:
    """Chooses or grades beams, prints, saves and plots. The exit code is as without `--beams`."""
    for reason, flags in REFUSED.items():
        for name, flag in flags.items():
            value = getattr(options, name, None)
            if value is not None and value is not False and value != DEFAULTS.get(name):
                raise ValueError(f"--beams takes no {flag}: {reason}")
    if options.file == getattr(options, "powers", None) == "-":
        raise ValueError("only one of the two files can come from standard input")
    variables = dict(options.var)
    variable = variables.pop("beams", variables.pop("powers", None))
    given = {
        key: x for key, x in vars(options).items() if key in downlinks.VALUES and x is not None
    }
    axis = BATCH_AXES.get(options.batch_axis)
    network = downlinks.read_downlink(options.file, given, variables, options.transpose, axis)
    networks.warn_about(network)
    results.settle(options, network)
    channels, noise, total_power, weights = network.problem
    uplink = models.dual_uplink(channels, noise, total_power=total_power, weights=weights)
    if options.command == "score":
        return _score(network, uplink, variable, options)
    found = _certified(network, uplink, options) if options.certify else _solved(network)
    warn_of_shortfalls(found)
    results.deliver(found, network, options)
    if "interrupt" in found.get("stopped_by", ()):
        return INTERRUPTED
    return int(bool(network.faults) or np.isin(found["status"], FAILURES).any())


def _solved(network: Network) -> report.Fields:
    def solve_drop(fields: Any) -> Beams:
        channels, noise, total_power, weights = fields
        return beamform(channels, noise, total_power=total_power, weights=weights)

    def solve_all(*fields: jax.Array) -> tuple[jax.Array, ...]:
        return tuple(jax.lax.map(solve_drop, fields))

    return report.fields(Beams(*cache.call_traced_once("beams", solve_all, [*network.problem])))


def _certified(network: Network, uplink: GeneralProblem, options: Namespace) -> report.Fields:
    """The certificate, with the downlink's side of its own solution."""
    proved = results.certified(network._replace(problem=uplink), options)
    best = proved.solution
    drops = uplink, best.powers / uplink.p_max, best.residual, np.full_like(best.residual, np.inf)
    found = jax.jit(lambda x: jax.lax.map(lambda drop: from_uplink(*drop), x))(drops)
    found = jax.device_get(found)
    # The uplink's status holds, unless the way back to the downlink has failed.
    status = np.where(np.isfinite(found.sum_rate), best.status, found.status)
    solution = found.solution._replace(status=status)
    return report.fields(proved._replace(solution=solution), beams=found.beams)


def _score(
    network: Network, uplink: GeneralProblem, variable: str | None, options: Namespace
) -> int:
    beams = downlinks.read_beams(options.powers, network, variable, options.transpose)
    for caution in beams.cautions:
        warn(f"caution: {options.powers}: {caution}")
    if options.max_seconds is None:
        options.max_seconds = grading.seconds_for(uplink)
    proved = results.certified(network._replace(problem=uplink), options)
    score = grading.score(uplink, beams.values, proved)
    if infeasible := not score.feasible.all():
        warn(f"the beams exceed the total power{results.in_drops(~score.feasible)}")
    convention = printable(f"{network.convention}; {beams.convention}")
    results.deliver(report.fields(score), network._replace(convention=convention), options)
    if "interrupt" in proved.stopped_by:
        return INTERRUPTED
    return int(bool(network.faults) or infeasible)
