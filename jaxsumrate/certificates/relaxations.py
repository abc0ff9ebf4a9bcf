"""Rows that bound an objective by an ordinary problem, which allows at least the same powers."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from jaxsumrate.certificates import driver, prospects
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.method import Method, Standing, Step
from jaxsumrate.objectives.carriers import CarrierObjective, joined
from jaxsumrate.objectives.levels import LevelObjective
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.rate_limits import RateLimits
from jaxsumrate.trees import take

# Carriers with more powers than this in all are not written out as one matrix.
MAX_JOINED = 400


@dataclasses.dataclass
class _Run:
    """The proof of the ordinary problem, with the sum rate and the boxes that it last reported."""

    stages: Iterator[Certificate]
    value: float = -np.inf
    boxes: int = 0


def rows(methods: Sequence[Method]) -> tuple[Method, Method]:
    """For levels and for carriers, each of which proves its ordinary problem with the `methods`."""
    of_levels, of_carriers = (functools.partial(_step, x, methods) for x in (_continuous, _joined))
    return (
        Method("continuous", of_levels, head_start=prospects.of_continuous, kind=LevelObjective),
        Method("joined", of_carriers, _fits, head_start=prospects.of_joined, kind=CarrierObjective),
    )


def _continuous(objective: LevelObjective) -> tuple[Problem, RateLimits]:
    """Any power up to the highest level."""
    limits = (x if x is None else np.log1p(x) for x in (objective.min_sinr, objective.max_sinr))
    return objective.problem, RateLimits(*limits)


def _joined(objective: CarrierObjective) -> tuple[Problem, RateLimits]:
    """Each user on each carrier as a user of one large network, without the minimum rates."""
    coupling, *rest = map(np.asarray, joined(objective.problem, objective.limits))
    return Problem._make([scipy.linalg.block_diag(*coupling), *rest]), RateLimits()


def _fits(objective: Any) -> bool:
    return objective.problem.noise.size <= MAX_JOINED


def _step(
    ordinary: Callable[[Any], tuple[Problem, RateLimits]],
    methods: Sequence[Method],
    objective: Any,
    standing: Standing,
    run: _Run | tuple[()],
) -> Step:
    if not isinstance(run, _Run):
        problems, limits = take(ordinary(objective), None)
        aim = Tolerance(standing.gap / 2, 0)
        run = _Run(driver.run(problems, limits, None, aim, standing.seconds, methods, bool))
    if (certificate := next(run.stages, None)) is None:
        return Step(None, np.inf)
    value, bound, boxes = take(
        (certificate.solution.sum_rate, certificate.upper_bound, certificate.boxes), 0
    )
    # Powers are handed over only once, since each offer may cost a search.
    powers = certificate.solution.powers[0] if value > run.value else None
    more, run.value, run.boxes = boxes - run.boxes, value, boxes
    # At the very edge of the region, rounding alone could make the minimum rates seem infeasible.
    return Step(run, bound if bound > -np.inf else np.inf, powers, more)
