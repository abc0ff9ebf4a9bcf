"""`jaxsumrate solve`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxsumrate import cache, report
from jaxsumrate.cli import INTERRUPTED, networks, results
from jaxsumrate.cli.environment import warn
from jaxsumrate.files.interpret.goals import MAX_MIN, Goal
from jaxsumrate.problem import Problem
from jaxsumrate.solvers import methods, rate_limits
from jaxsumrate.solvers.fplinq import fplinq
from jaxsumrate.solvers.solution import Solution

# The statuses of a drop whose powers are of no use.
FAILURES = ("numerical_failure", "infeasible", "not_found")


def run(options: argparse.Namespace) -> int:
    """Solves, prints, saves and plots. Returns 1 if some drop has no answer or is infeasible."""
    if options.certify and options.method != "auto":
        raise ValueError("--certify finds its own solution: leave out --method")
    if options.effort != 1 and (options.certify or options.method != "auto"):
        raise ValueError("--effort is for the default search: leave out --certify and --method")
    network, problems = networks.read(options)
    results.settle(options, network)
    goal = _checked_goal(network.goal, options)
    certificate = results.certified(network, options) if options.certify else None
    found = report.fields(certificate or _solve(problems, goal, options))
    status, infeasible = found["status"], found["status"] == "infeasible"
    # Only continuous powers on one carrier meet a common share of targets that are too high.
    if (low := goal.min_rates) is not None and not (options.levels or options.carriers):
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            met = np.min(found["sinr"] / np.expm1(low), axis=1, initial=1, where=low > 0)
        found["target_share"] = np.where(infeasible, met, 1.0)
    warn_of_shortfalls(found | {"levels": options.levels})

    iterates = options.plot and options.method != "auto"
    if iterates and (network.drops or infeasible.any()):
        warn("the plot has no iterations: they are drawn for one network, if it is feasible")
        iterates = False
    course = _course(problems.drop(0), goal, options.method) if iterates else {}
    results.deliver(found, network, options, **course)
    if "interrupt" in found.get("stopped_by", ()):
        return INTERRUPTED
    return int(bool(network.faults) or np.isin(status, FAILURES).any())


def _checked_goal(goal: Goal, options: argparse.Namespace) -> Goal:
    """Refuses what the chosen solver would have to leave out."""
    goal = goal._replace(fairness=goal.fairness or None)
    if goal.fairness and options.certify:
        raise ValueError("--certify bounds the sum rate, not a fair utility: pass --fairness 0")
    if options.method != "auto" and (goal.fairness or goal.max_rates is not None):
        raise ValueError("a fairness rule or a maximum rate needs --method auto")
    if goal.fairness == MAX_MIN and len(goal.stated()) > 1:
        raise ValueError(f"{MAX_MIN} takes no rate limits: a large --fairness, such as 20, does")
    if options.carriers and options.method != "auto":
        raise ValueError("--carriers needs --method auto")
    if options.levels and goal.fairness:
        raise ValueError("levels are chosen for the sum rate only: pass --fairness 0")
    if options.method == "fplinq":
        if goal.min_rates is not None or options.levels not in (None, [0, 1]):
            raise ValueError("FPLinQ takes no minimum rates and no other levels than on and off")
    elif options.levels and options.method != "auto":
        raise ValueError("levels need --method auto")
    return goal


def _solve(problems: Any, goal: Goal, options: argparse.Namespace) -> Solution:
    """One drop after another. A field that all share goes to the device once."""
    method, effort, levels = options.method, options.effort, options.levels
    limits = [key for key in goal.stated() if key != "fairness"]

    def solve_all(*fields: jax.Array) -> tuple[jax.Array, ...]:
        def solve_drop(index: jax.Array) -> Solution:
            own = [field[index % len(field)] for field in fields]
            problem, rates = problems._make(own[:5]), dict(zip(limits, own[5:], strict=True))
            if goal.fairness == MAX_MIN:
                return methods.max_min(problem)
            if goal.fairness:
                return methods.alpha_fair(problem, goal.fairness, effort=effort, **rates)
            if method == "fplinq":
                return fplinq(problem).solution
            return methods.solve(problem, method=method, effort=effort, levels=levels, **rates)

        return tuple(jax.lax.map(solve_drop, np.arange(max(map(len, fields)))))

    coupling, *rest = map(np.asarray, (*problems, *(getattr(goal, key) for key in limits)))
    fields = [coupling, *(field if field.strides[0] else field[:1] for field in rest)]
    name = f"solve {method} {effort} {limits} {goal.fairness} {levels}"
    return Solution(*cache.call_traced_once(name, solve_all, fields))


def warn_of_shortfalls(found: report.Fields) -> None:
    """A line for each way in which some drops fall short."""
    infeasible, missed = found["status"] == "infeasible", found["status"] == "not_found"
    if infeasible.any() and "target_share" in found:
        where = f"{results.in_drops(infeasible)}; in the worst" if len(infeasible) > 1 else ":"
        share = report.reachable(found["target_share"].min())
        warn(f"the minimum rates cannot be met{where} {share}")
    elif infeasible.any():
        warn(report.why_unmet(found) + results.in_drops(infeasible))
    if missed.any():
        warn(report.NOT_FOUND + f" (this is so{results.in_drops(missed)})" * (len(missed) > 1))
    done = {"did not converge": found["status"] == "converged"}
    done["was not certified to the tolerance"] = found.get("certified", True)
    for shortfall, is_done in done.items():
        if (affected := ~(is_done | infeasible | missed)).any():
            warn(f"the solution {shortfall}{results.in_drops(affected)}")


def _course(problem: Problem, goal: Goal, method: str) -> report.Fields:
    """The iterations behind the solution. They share out what is above any minimum rates."""
    granted = 0.0
    if reduction := rate_limits.reduce(problem, rate_limits.checked(problem, goal.min_rates, None)):
        problem, granted = reduction.problem, float(reduction.problem.weights @ reduction.granted)
    trace = jax.device_get(
        fplinq(problem) if method == "fplinq" else methods.trace(problem, method)
    )
    return {"sum_rates": trace.sum_rates + granted, "radii": trace.radii}
