"""Runs a table of methods on a stack of drops. It alone has the clock, and reports progress."""

import functools
from collections.abc import Callable, Generator, Iterator, Sequence

import numpy as np

from jaxsumrate.carriers import CarrierProblem
from jaxsumrate.certificates import compiling, incumbents, turns
from jaxsumrate.certificates.certificate import Certificate, Tolerance
from jaxsumrate.certificates.kinds import Variant
from jaxsumrate.certificates.ledger import Ledger
from jaxsumrate.certificates.method import Method, Step
from jaxsumrate.certificates.progress import COMPILING, SOLVING, Callback, Progress
from jaxsumrate.problem import AnyProblem
from jaxsumrate.solvers.rate_limits import RateLimits
from jaxsumrate.trees import take

# A drop gets this many steps however short the time: the test for convexity, and one of a search.
LEAST_STEPS = 2


def run(
    problems: AnyProblem | CarrierProblem,
    limits: RateLimits,
    starts: np.ndarray | None,
    tolerance: Tolerance,
    max_seconds: float,
    methods: Sequence[Method],
    report: Callback,
    variant: Variant = None,
) -> Generator[Certificate, None, None]:
    """Yields the certificate of `[drops, ...]` problems after each step, updated in place."""
    drops = len(problems.weights)
    now = Progress(SOLVING, 0, drops, None)
    with compiling.stopwatch(lambda: report(now._replace(activity=COMPILING))) as clock:
        report(now)
        began = clock()
        tasks = incumbents.tasks(problems, limits, variant)
        methods = [method for method in methods if method.kind is type(tasks.optimistic)]
        ledger = Ledger(tasks, starts, tolerance, [method.proof for method in methods])
        seconds = max_seconds - (clock() - began) / drops
        now = now._replace(certificate=ledger.certificate)
        yield ledger.certificate

        for batch in incumbents.batches(problems):
            for drop, proof in _work(ledger, batch, methods, clock, seconds):
                report(now := now._replace(activity=proof, drop=drop))
                yield ledger.certificate


def _work(
    ledger: Ledger,
    batch: np.ndarray,
    methods: Sequence[Method],
    clock: Callable[[], float],
    seconds: float,
) -> Iterator[tuple[int, str]]:
    """The open drops of a batch, first together and then each alone. Yields after each step."""
    members = np.unique(batch)
    for method in methods:
        wanted = ledger.is_open(batch) & (np.diff(batch, prepend=-1) > 0)
        if wanted.sum() > 1:
            # The rest of the batch only fills it, and has nothing to prove.
            standing = ledger.standing(batch)
            standing = standing._replace(bound=np.where(wanted, standing.bound, 0))
            if step := method.together(take(ledger.tasks.optimistic, batch), standing):
                ledger.record(batch[wanted], Step(None, *take(step[1:4], wanted)), method.proof)
                yield int(batch[0]), method.proof
    for drop in members[ledger.is_open(members)].tolist():
        yield from ((drop, proof) for proof in _alone(ledger, drop, methods, clock, seconds))


def _alone(
    ledger: Ledger, drop: int, methods: Sequence[Method], clock: Callable[[], float], seconds: float
) -> Iterator[str]:
    """Gives the methods their turns, until the gap is closed or the seconds are spent."""
    objective = take(ledger.tasks.optimistic, drop)
    runners, cause = [turns.Runner(method) for method in methods], "no method left"
    elapsed, steps = 0.0, 0
    while runners and ledger.is_open(drop):
        if elapsed >= seconds and steps >= LEAST_STEPS:
            cause = "time limit"
            break
        began, standing = clock(), ledger.standing(drop)._replace(seconds=seconds - elapsed)
        while runners and (runner := turns.whose(runners, standing, elapsed)).head_start is None:
            if runner.method.applies(objective):
                runner.head_start = runner.method.head_start(objective, standing)
            else:
                runners.remove(runner)
        if not runners:
            break
        method = runner.method
        forecast = functools.partial(runner.forecast, float(standing.incumbent.value))
        standing = standing._replace(spent=runner.seconds, forecast=forecast)
        state = method.init(objective) if runner.state is None else runner.state
        step = method.step(objective, standing, state)
        ledger.record(np.array([drop]), step, method.proof)
        runner.record(step, spent := clock() - began)
        elapsed, steps = elapsed + spent, steps + 1
        if step.state is None:
            runners.remove(runner)
            cause = step.stopped_by or cause
        yield method.proof
    if ledger.is_open(drop):
        ledger.certificate.stopped_by[drop] = cause
        yield str(ledger.certificate.proof[drop])
