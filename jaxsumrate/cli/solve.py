"""`jaxsumrate solve`."""

import argparse
import math

import jax
import numpy as np

from jaxsumrate.cli import INTERRUPTED, networks, report, results
from jaxsumrate.cli.environment import cache_folder, warn
from jaxsumrate.cli.results import Fields
from jaxsumrate.cli.tracing import call_traced_once
from jaxsumrate.files import saving
from jaxsumrate.files.interpret.goals import MAX_MIN, Goal
from jaxsumrate.problem import Problem
from jaxsumrate.solvers import methods
from jaxsumrate.solvers.solution import Solution

RATE_FIELDS = ("rates", "sum_rate", "upper_bound", "gap")


def run(options: argparse.Namespace) -> int:
    """Solves, prints, saves and plots. Returns 1 if some drop has no answer or is infeasible."""
    if options.certify and options.method != "auto":
        raise ValueError("--certify finds its own solution: leave out --method")
    network, problems = networks.read(options)
    goal = _checked_goal(network.goal, options)
    nats_per_unit = math.log(2) if options.bits else 1.0
    if options.certify:
        fields = results.certified(problems, goal, options, nats_per_unit)
    else:
        fields = results.solution_fields(_solve(problems, goal, options.method))
    if goal.min_rates is not None:
        fields["target_share"] = _target_share(fields, goal.min_rates)
    fields |= {key: fields[key] / nats_per_unit for key in RATE_FIELDS if key in fields}
    statuses, stops = fields["status"], fields.get("stopped_by", ())
    _warn_of_shortfalls(fields)

    result = results.completed(fields, network, options)
    settings = results.settings(options, "method", "certify")
    print(saving.to_json(saving.stamped(result, settings)) if options.json else report.text(result))
    if options.out and options.out.suffix.lower() == ".csv":
        saving.save_rows(options.out, *report.rows(result), settings)
    elif options.out:
        saving.save_fields(options.out, saving.stamped(result, settings))
    if options.plot:
        first = next(networks.each(problems)) if not goal.stated() else None
        _plot(options, result, first, nats_per_unit)
    if "interrupt" in stops:
        return INTERRUPTED
    return int(bool(network.faults) or "numerical_failure" in statuses or "infeasible" in statuses)


def _checked_goal(goal: Goal, options: argparse.Namespace) -> Goal:
    """Refuses what the chosen solver would have to leave out."""
    goal = goal._replace(fairness=goal.fairness or None)
    if goal.fairness and options.certify:
        raise ValueError("--certify bounds the sum rate, not a fair utility: pass --fairness 0")
    if options.method != "auto" and (goal.fairness or goal.max_rates is not None):
        raise ValueError("a fairness rule or a maximum rate needs --method auto")
    if goal.fairness == MAX_MIN and len(goal.stated()) > 1:
        raise ValueError(f"{MAX_MIN} takes no rate limits: a large --fairness, such as 20, does")
    return goal


def _solve(problems: Problem, goal: Goal, method: str) -> Solution:
    """One drop after another. A field that all share goes to the device once."""
    limits = [key for key in goal.stated() if key != "fairness"]

    def solve_all(*fields: jax.Array) -> tuple[jax.Array, ...]:
        def solve_drop(index: jax.Array) -> Solution:
            own = [field[index % len(field)] for field in fields]
            problem, rates = Problem(*own[:5]), dict(zip(limits, own[5:], strict=True))
            if goal.fairness == MAX_MIN:
                return methods.max_min(problem)
            if goal.fairness:
                return methods.alpha_fair(problem, goal.fairness, **rates)
            return methods.solve(problem, method=method, **rates)

        return tuple(jax.lax.map(solve_drop, np.arange(max(map(len, fields)))))

    coupling, *rest = map(np.asarray, (*problems, *(getattr(goal, key) for key in limits)))
    fields = [coupling, *(field if field.strides[0] else field[:1] for field in rest)]
    name = f"solve {method} {limits} {goal.fairness}"
    return Solution(*call_traced_once(name, solve_all, fields, cache_folder()))


def _target_share(fields: Fields, min_rates: np.ndarray) -> np.ndarray:
    """For each drop, the largest share of all target SINRs that can be met, up to 1."""
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        shares = np.min(fields["sinr"] / np.expm1(min_rates), 1, initial=1, where=min_rates > 0)
    return np.where(fields["status"] == "infeasible", shares, 1.0)


def _warn_of_shortfalls(fields: Fields) -> None:
    count, infeasible = len(fields["status"]), fields["status"] == "infeasible"
    if infeasible.any():
        drops = f" in {infeasible.sum()} of {count} drops; in the worst" if count > 1 else ":"
        warn(f"the minimum rates cannot be met{drops} {report.share(fields['target_share'].min())}")
    shortfalls = {"did not converge": (fields["status"] != "converged") & ~infeasible}
    if "certified" in fields:
        shortfalls["was not certified to the tolerance"] = ~fields["certified"] & ~infeasible
    for what, affected in shortfalls.items():
        if affected.any():
            warn(f"the solution {what}" + (f" in {affected.sum()} of {count} drops" * (count > 1)))


def _plot(options: argparse.Namespace, result: Fields, first: Problem | None, scale: float) -> None:
    from jaxsumrate.cli import plots

    course = None
    if first and options.method != "auto" and np.ndim(result["sum_rate"]) == 0:
        course = np.asarray(methods.trace(first, options.method).sum_rates) / scale
    plots.save(plots.solution(result, course), options.plot)
