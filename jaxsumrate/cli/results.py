"""What `solve` and `score` share: the flags of a proof, and those of the output."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxsumrate as jsr
from jaxsumrate import report, units
from jaxsumrate.cli.arguments import default_tolerance, reading_options
from jaxsumrate.cli.networks import why_off
from jaxsumrate.files import saving
from jaxsumrate.files.loading import Network
from jaxsumrate.objectives import levels

MISSING = {"f": np.nan, "c": np.nan, "U": "invalid"}
# The flags that a result records, beside those that say how the file was read.
SETTINGS = ("command", "file", "method", "effort", "certify", "powers", "max_seconds")
# These are recorded only where they are given.
OPTIONAL: tuple[str, ...] = ("levels", "continuous", "carriers", "beams")
OPTIONAL += ("objective", "static_power", "inefficiency", "shares")


def settle(options: Namespace, network: Network) -> None:
    """Turns `--levels` into a checked list, and fills in the tolerance, which depends on it."""
    if network.axes.carriers:
        asked = {"power levels": options.levels is not None, "fairness rule": network.goal.fairness}
        asked["maximum rates"] = network.goal.max_rates is not None
        if refused := [name for name, is_asked in asked.items() if is_asked]:
            raise ValueError(f"--carriers takes no {refused[0]}")
    if options.levels is not None:
        shares = units.quantity("levels", options.levels.strip("[] ") or []).values
        options.levels = levels.checked(network.problem, shares).tolist()
    options.tolerance = options.tolerance or default_tolerance(options)


def certified(network: Network, options: Namespace) -> Any:
    """The certificate of the sound drops. After Ctrl-C, each keeps its latest bound."""
    keywords = options.tolerance | {"max_seconds": options.max_seconds, "levels": options.levels}
    keywords |= {"min_rates": network.goal.min_rates, "max_rates": network.goal.max_rates}
    if options.bits and keywords["tolerance"]:
        keywords["tolerance"] *= units.NATS["bits"]
    try:
        return jsr.certify(network.problem, **keywords)
    except KeyboardInterrupt as interrupt:
        # If it came before every drop was solved, that much is still done.
        found = getattr(interrupt, "certificate", None)
        found = found or jsr.certify(network.problem, **keywords, methods=())
        found.stopped_by[found.stopped_by == "no method left"] = "interrupt"
        return found


def deliver(found: report.Fields, network: Network, options: Namespace, **drawn: Any) -> None:
    """Prints, saves and plots the sound drops' fields, as the whole file's. `drawn` are in nats."""
    found = {k: x for k, x in found.items() if isinstance(x, np.ndarray) and k != "levels"}
    if reasons := why_off(network):
        found["off"] = np.select(list(reasons.values()), list(reasons), "")
    found = {key: _for_every_drop(field, network) for key, field in found.items()}
    found |= {key: getattr(network, key) for key in ("power_unit", "labels", "convention")}
    found["errors"] = {str(index): fault for index, fault in network.faults.items()}
    found |= {"levels": options.levels} if options.levels else {}
    found |= {"objective": options.objective} if options.objective else {}

    settings = {name: value for name, value in vars(options).items() if name in SETTINGS + OPTIONAL}
    settings = {"jaxsumrate": jsr.__version__} | settings | options.tolerance
    settings |= reading_options(options)
    settings = {name: value for name, value in settings.items() if value or name not in OPTIONAL}
    stamped = saving.stamped(report.fields(found, bits=options.bits), settings)
    if options.json:
        print(saving.to_json(stamped))
    else:
        hint = "\n--json or --out gives each drop in full" * bool(network.drops)
        table = report.table(found, bits=options.bits, method=settings.get("method"))
        print(f"{table}{hint}\nconvention: {network.convention}")
    if options.out and options.out.suffix.lower() == ".csv":
        columns = report.columns(found, bits=options.bits)
        rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
        saving.save_rows(options.out, list(columns), rows, settings)
    elif options.out:
        saving.save_fields(options.out, stamped)
    if options.plot:
        jsr.plots.save(jsr.plots.draw(found | drawn, bits=options.bits), options.plot)


def in_drops(affected: np.ndarray) -> str:
    """For a warning about a stack, how many of its drops are affected."""
    return f" in {affected.sum()} of {len(affected)} drops" * (len(affected) > 1)


def _for_every_drop(field: np.ndarray, network: Network) -> Any:
    """Takes the drop axis off a single network, and puts blanks where a drop was left out."""
    if network.drops is None:
        return field[0]
    blank = np.asarray(MISSING.get(field.dtype.kind, field.dtype.type()))
    whole = np.full((network.drops, *field.shape[1:]), blank, np.result_type(field, blank))
    whole[np.delete(np.arange(network.drops), list(network.faults))] = field
    return whole
