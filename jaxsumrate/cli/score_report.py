"""The grades of `score` in words and tables."""

from typing import Any

import numpy as np

from jaxsumrate.cli.report import aligned
from jaxsumrate.files.escapes import printable

REFERENCES = {
    "best found": ("best", "share_of_best"),
    "proved bound": ("upper_bound", "share_of_bound"),
}
COLUMNS = ["feasible", "status", "load", "sum_rate", *sum(REFERENCES.values(), ()), "certified"]


def text(result: dict[str, Any]) -> str:
    """What `score` prints for a person."""
    body = _drops(result) if np.ndim(result["sum_rate"]) else _single(result)
    if loose := np.count_nonzero(~result["certified"] & np.isfinite(result["best"])):
        drops = f" in {loose} drops" * np.ndim(result["sum_rate"])
        body.append(f"the proof stopped early{drops}: the optimum may lie far below its bound")
    return "\n".join([*body, f"convention: {printable(result['convention'])}"])


def rows(result: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """A header, and a row for each drop."""
    columns = zip(*(np.atleast_1d(result[key]).tolist() for key in COLUMNS), strict=True)
    table = [[drop, *row, result["unit"]] for drop, row in enumerate(columns)]
    return ["drop", *COLUMNS, "unit"], table


def _single(result: dict[str, Any]) -> list[str]:
    unit, verdict = result["unit"], "yes" if result["feasible"] else f"no, {result['status']}"
    lines = [
        f"feasible: {verdict}; the fullest power limit is used to {100 * result['load']:.7g} %",
        f"weighted sum rate: {result['sum_rate']:.6g} {unit}",
    ]
    if np.isnan(result["best"]):
        return [*lines, "no powers meet the minimum rates"]
    return lines + [
        f"share of the {name}: {_percent(result[share])} of {result[whole]:.6g} {unit}"
        for name, (whole, share) in REFERENCES.items()
    ]


def _drops(result: dict[str, Any]) -> list[str]:
    statuses, counts = np.unique(result["status"], return_counts=True)
    lines = ["drops: " + ", ".join(f"{n} {name}" for n, name in zip(counts, statuses, strict=True))]
    if "above a limit" in statuses:
        lines.append(f"the fullest power limit is used to {100 * np.nanmax(result['load']):.7g} %")
    # Infeasible powers can beat the optimum, and would flatter the mean.
    graded = np.flatnonzero(result["feasible"] & np.isfinite(result["best"]))
    if not graded.size:
        return [*lines, "only feasible drops are graded; --json or --out gives each sum rate"]
    table = [["", f"mean sum rate ({result['unit']})", "mean share", "worst share", "in drop"]]
    table.append(["these powers", f"{result['sum_rate'][graded].mean():.6g}", "", "", ""])
    for name, keys in REFERENCES.items():
        whole, share = (result[key][graded] for key in keys)
        percents = _percent(share.mean()), _percent(share.min())
        table.append([name, f"{whole.mean():.6g}", *percents, str(graded[share.argmin()])])
    scope = [f"over the {graded.size} feasible drops:"] * (graded.size < len(result["status"]))
    return [*lines, "", *scope, *map(str.rstrip, aligned(table)), ""]


def _percent(share: float) -> str:
    return f"{100 * share:.2f} %"
