"""`jaxsumrate score`."""

import argparse
import math

import numpy as np

from jaxsumrate.cli import INTERRUPTED, networks, results, score_report
from jaxsumrate.cli.environment import warn
from jaxsumrate.cli.results import Fields
from jaxsumrate.files import saving
from jaxsumrate.files.interpret.powers import read_powers
from jaxsumrate.files.loading import Network
from jaxsumrate.problem import Problem

# A limit may be missed by this share, since neural networks compute in float32.
SLACK = 1e-6


def run(options: argparse.Namespace) -> int:
    """Grades, prints, saves and plots. Returns 1 if some drop is bad or its powers infeasible."""
    if options.file == options.powers == "-":
        raise ValueError("only one of the two files can come from standard input")
    variable = dict(options.var).get("powers")
    options.var = [(key, name) for key, name in options.var if key != "powers"]
    network, problems = networks.read(options)
    if network.goal.fairness:
        raise ValueError("score grades the sum rate, not a fair utility: pass --fairness 0")
    powers = read_powers(options.powers, network, variable)
    for caution in powers.cautions:
        warn(f"caution: {options.powers}: {caution}")

    nats_per_unit = math.log(2) if options.bits else 1.0
    proved = results.certified(problems, network.goal, options, nats_per_unit)
    fields = _grades(problems, network, powers.values, proved)
    fields |= {key: fields[key] / nats_per_unit for key in ("sum_rate", "best", "upper_bound")}
    if infeasible := np.count_nonzero(~fields["feasible"]):
        count = len(powers.values)
        warn("the powers are not feasible" + f" in {infeasible} of {count} drops" * (count > 1))

    result = results.completed(fields, network, options)
    result["convention"] = "; ".join(filter(None, (network.convention, powers.convention)))
    settings = results.settings(options, "powers")
    stamped = saving.stamped(result, settings)
    print(saving.to_json(stamped) if options.json else score_report.text(result))
    if options.out and options.out.suffix.lower() == ".csv":
        saving.save_rows(options.out, *score_report.rows(result), settings)
    elif options.out:
        saving.save_fields(options.out, stamped)
    if options.plot:
        from jaxsumrate.cli import plots

        plots.save(plots.grades(result), options.plot)
    if "interrupt" in proved["stopped_by"]:
        return INTERRUPTED
    return int(bool(network.faults or infeasible))


def _grades(problems: Problem, network: Network, powers: np.ndarray, proved: Fields) -> Fields:
    """For each drop. A negative power counts as 0, and a rate above its cap as the cap."""
    coupling, noise, _, budgets, weights = map(np.asarray, problems)
    sent, goal, limit = np.maximum(powers, 0), network.goal, network.full_power
    rounding = SLACK * sent.max(axis=1, keepdims=True)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        rates = np.log1p(sent / (np.einsum("dij,dj->di", coupling, sent) + noise))
        own = np.where((limit == 0) & (sent <= rounding), 0, sent / limit)
        load = np.hstack([np.einsum("dkj,dj->dk", budgets, sent), own]).max(axis=1)
    is_negative = powers < -rounding
    faults = {"a negative power": is_negative.any(axis=1), "above a limit": load > 1 + SLACK}
    if goal.min_rates is not None:
        faults["below a minimum rate"] = (rates < (1 - SLACK) * goal.min_rates).any(axis=1)
    if goal.max_rates is not None:
        rates = np.minimum(rates, goal.max_rates)
    status = np.select(list(faults.values()), list(faults), "feasible")
    feasible, sum_rate = status == "feasible", np.sum(weights * rates, axis=1)

    # Where the minimum rates cannot be met, there is nothing to compare with.
    solved = proved["status"] != "infeasible"
    best, bound = (np.where(solved, proved[key], np.nan) for key in ("sum_rate", "upper_bound"))
    best = np.where(feasible, np.clip(sum_rate, best, bound), best)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = [np.where(sum_rate == whole, 1, sum_rate / whole) for whole in (best, bound)]
    return {
        "feasible": feasible,
        "status": status,
        "load": load,
        "sum_rate": sum_rate,
        "best": best,
        "upper_bound": bound,
        "share_of_best": shares[0],
        "share_of_bound": shares[1],
        "certified": proved["certified"],
    }
