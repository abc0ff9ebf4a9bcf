"""The fields of a result, as `solve` and `score` print and save them."""

import argparse
import functools
import warnings
from typing import Any

import jax
import numpy as np

from jaxsumrate.cli.arguments import reading_options
from jaxsumrate.cli.environment import warn
from jaxsumrate.cli.networks import why_off
from jaxsumrate.files.interpret.goals import Goal
from jaxsumrate.files.loading import Network
from jaxsumrate.problem import Problem
from jaxsumrate.solvers.solution import Solution, Status
from jaxsumrate.version import __version__

Fields = dict[str, Any]
MISSING = {"f": np.nan, "U": "invalid"}


def solution_fields(solutions: Solution) -> Fields:
    """As NumPy arrays, with the statuses in words."""
    names = np.array([status.name.lower() for status in Status])
    solutions = jax.device_get(solutions)
    return solutions._asdict() | {"status": names[solutions.status]}


def certified(
    problems: Problem, goal: Goal, options: argparse.Namespace, nats_per_unit: float
) -> Fields:
    """The fields of each drop's certificate. After Ctrl-C, each drop keeps its latest bound."""
    from jaxsumrate.certificates.certify import certify

    prove = functools.partial(
        certify,
        problems,
        options.tolerance * nats_per_unit,
        options.max_seconds,
        relative_tolerance=options.relative_tolerance,
        min_rates=goal.min_rates,
        max_rates=goal.max_rates,
    )
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        try:
            found = prove()
        except KeyboardInterrupt as interrupt:
            # If it came before every drop was solved, that much is still done.
            found = getattr(interrupt, "certificate", None) or prove(methods=())
            found.stopped_by[found.stopped_by == "no method left"] = "interrupt"

    names = ("upper_bound", "gap", "relative_gap", "certified", "proof", "boxes")
    fields = {name: getattr(found, name) for name in names}
    stops = np.array([cause or "" for cause in found.stopped_by])
    return solution_fields(found.solution) | fields | {"stopped_by": stops}


def completed(fields: Fields, network: Network, options: argparse.Namespace) -> Fields:
    """The fields of the sound drops, as those of the whole file, with its units and errors."""
    if reasons := why_off(network):
        fields = fields | {"off": np.select(list(reasons.values()), list(reasons), "")}
    return _for_every_drop(fields, network) | {
        "unit": "bits" if options.bits else "nats",
        "power_unit": network.power_unit,
        "labels": network.labels,
        "convention": network.convention,
        "errors": {str(index): fault for index, fault in network.faults.items()},
    }


def settings(options: argparse.Namespace, *own: str) -> Fields:
    """The version and the flags that made a result, with the command's `own`."""
    names = ("command", "file", *own, "bits", "tolerance", "relative_tolerance", "max_seconds")
    chosen = {name: getattr(options, name) for name in names} | reading_options(options)
    return {"jaxsumrate": __version__, **chosen}


def _for_every_drop(fields: Fields, network: Network) -> Fields:
    """Takes the drop axis off a single network, and puts blanks where a drop was left out."""
    if network.drops is None:
        return {key: field[0] for key, field in fields.items()}
    sound = np.setdiff1d(np.arange(network.drops), list(network.faults))

    def spread(field: np.ndarray) -> np.ndarray:
        blank = np.full((1, *field.shape[1:]), MISSING.get(field.dtype.kind, field.dtype.type()))
        source = np.full(network.drops or 0, len(field))
        source[sound] = np.arange(len(field))
        return np.concatenate([field, blank])[source]

    return {key: spread(field) for key, field in fields.items()}
