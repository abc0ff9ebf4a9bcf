"""`score`: how good somebody's powers are, against the best found and a proved bound."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsumrate import checks, report
from jaxsumrate.arrays import as_numpy
from jaxsumrate.certificates.certify import Certificate, certify
from jaxsumrate.problem import Problem, refuse_general, require_problem
from jaxsumrate.solvers import rate_limits

# A limit may be missed by this share, since neural networks compute in float32.
SLACK = 1e-6
# A grade needs no tighter proof than this.
RELATIVE_TOLERANCE = 1e-3
# A drop gets at least the first number of seconds, and the second for each user. With less, the
# groups of a large network could not finish, and its bound would say nothing.
LEAST_SECONDS, SECONDS_PER_USER = 1.0, 0.16
FAULTS = ("a negative power", "above a limit", "below a minimum rate")


class Score(NamedTuple):
    """NumPy arrays over the drops. The share of the true optimum lies between the two shares."""

    feasible: Any
    status: Any  # "feasible", or the first of the FAULTS that applies
    load: Any  # the share of the fullest power limit that is used
    sum_rate: Any  # in nats; a negative power counts as 0, and a rate above its cap as the cap
    best: Any  # NaN if the minimum rates cannot be met, like the next three
    upper_bound: Any
    share_of_best: Any
    share_of_bound: Any
    certified: Any

    def __repr__(self) -> str:
        return report.table(self)


def seconds_for(problem: Problem) -> float:
    """How long `score` works on the proof of each drop, unless it is told."""
    return max(LEAST_SECONDS, SECONDS_PER_USER * problem.weights.shape[-1])


def score(
    problem: Problem, powers: Any, certificate: Certificate | None = None, **keywords: Any
) -> Score:
    """Grades `powers`, on the host: `[N]`, or a row for each drop of a stack. True is full power.

    The keywords, such as `min_rates`, go to one call of `certify`, which by default stops at 0.1 %
    or after `seconds_for(problem)`. A `certificate` for the same rate limits spares that call.
    """
    require_problem(problem, "score")
    refuse_general(problem, "score")
    if checks.is_traced(problem, powers):
        raise ValueError("score runs on the host: call it outside jit and vmap, on a whole stack")
    low, high = rate_limits.checked(problem, keywords.get("min_rates"), keywords.get("max_rates"))
    coupling, noise, p_max, budgets, weights = jax.tree.map(lambda x: np.asarray(x, float), problem)
    given = checks.real_array("powers", powers)
    if given.shape not in (weights.shape, weights.shape[-1:]):
        raise ValueError(f"powers must have shape {weights.shape}, not {given.shape}")
    checks.refuse("powers", given, ~np.isfinite(given), "it must be finite")
    is_schedule = np.asarray(as_numpy(powers)).dtype == bool
    given = given * (p_max if is_schedule else np.ones_like(p_max))
    if certificate is None:
        if not {"tolerance", "relative_tolerance"} & {*keywords}:
            keywords["relative_tolerance"] = RELATIVE_TOLERANCE
        keywords = {"tolerance": 0, "max_seconds": seconds_for(problem)} | keywords
        certificate = certify(problem, **keywords)
    if certificate.solution.powers.shape != weights.shape:
        raise ValueError(f"the certificate is not for a problem with {weights.shape} weights")

    sent = np.maximum(given, 0)
    rounding = SLACK * sent.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        rates = np.log1p(sent / (np.einsum("...ij,...j", coupling, sent) + noise))
        own = np.where((p_max == 0) & (sent <= rounding), 0, sent / p_max)
        load = np.concatenate([np.einsum("...kj,...j", budgets, sent), own], -1).max(-1)
        negative = (given < -rounding).any(-1)
        short = (rates < (0 if low is None else (1 - SLACK) * low)).any(-1)
        status = np.select([negative, load > 1 + SLACK, short], FAULTS, "feasible")
        value = np.sum(weights * (rates if high is None else np.minimum(rates, high)), axis=-1)

        unmet = np.where(certificate.solution.status_name == "infeasible", np.nan, 0)
        best = np.asarray(certificate.solution.sum_rate) + unmet
        bound = certificate.upper_bound + unmet
        best = np.where(status == "feasible", np.clip(value, best, bound), best)
        shares = [np.where(value == whole, 1, value / whole) for whole in (best, bound)]
    found = status == "feasible", status, load, value, best, bound, *shares, certificate.certified
    return Score(*(np.asarray(field)[()] for field in found))
