"""What `solve` and `score` share: the flags of a proof, and those of the output."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxsumrate as jsr
from jaxsumrate import report, units
from jaxsumrate.cli.arguments import reading_options
from jaxsumrate.cli.networks import why_off
from jaxsumrate.files import saving
from jaxsumrate.files.loading import Network

MISSING = {"f": np.nan, "U": "invalid"}
# The flags that a result records, beside those that say how the file was read.
SETTINGS = ("command", "file", "method", "effort", "certify", "powers", "max_seconds")


def certified(network: Network, options: Namespace) -> Any:
    """The certificate of the sound drops. After Ctrl-C, each keeps its latest bound."""
    keywords = options.tolerance | {"max_seconds": options.max_seconds}
    keywords |= {"min_rates": network.goal.min_rates, "max_rates": network.goal.max_rates}
    keywords["tolerance"] *= units.NATS["bits" if options.bits else "nats"]
    assert network.problem is not None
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
    found = {key: field for key, field in found.items() if isinstance(field, np.ndarray)}
    if reasons := why_off(network):
        found["off"] = np.select(list(reasons.values()), list(reasons), "")
    found = {key: _for_every_drop(field, network) for key, field in found.items()}
    found |= {key: getattr(network, key) for key in ("power_unit", "labels", "convention")}
    found["errors"] = {str(index): fault for index, fault in network.faults.items()}

    settings = {name: value for name, value in vars(options).items() if name in SETTINGS}
    settings = {"jaxsumrate": jsr.__version__} | settings | options.tolerance
    settings |= reading_options(options)
    stamped = saving.stamped(report.fields(found, bits=options.bits), settings)
    if options.json:
        print(saving.to_json(stamped))
    else:
        hint = "\n--json or --out gives each drop in full" * bool(network.drops)
        print(f"{report.table(found, bits=options.bits)}{hint}\nconvention: {network.convention}")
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
