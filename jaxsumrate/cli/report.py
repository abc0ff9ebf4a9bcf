"""A result in words and tables."""

from typing import Any

import numpy as np

from jaxsumrate.files.escapes import printable

PROOFS = {
    "interference-free": "the rates that the users would reach with no interference",
    "convexity": "convexity of the rate region at the active limits",
    "transport": "the transport bound",
    "branch-and-bound": "branch and bound over {boxes} boxes",
}
AFTER_SEARCH = ", after a search of {boxes} boxes"
DROPS_SHOWN = 20


def text(result: dict[str, Any]) -> str:
    """What `solve` prints for a person."""
    body = _drops(result) if np.ndim(result["sum_rate"]) else _single(result)
    return "\n".join([*body, f"convention: {printable(result['convention'])}"])


def rows(result: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
    """A header, and a row for each user of each drop."""
    per_user = [np.atleast_2d(result[key]).tolist() for key in ("powers", "sinr", "rates")]
    names = ["sum_rate", "status", "upper_bound", "certified", "proof", "target_share"]
    names = [name for name in names if name in result]
    per_drop = [np.atleast_1d(result[key]).tolist() for key in names]
    units = [result["unit"], result["power_unit"] or ""]
    table = [
        [drop, user, *(field[drop][index] for field in per_user), *totals, *units]
        for drop, totals in enumerate(zip(*per_drop, strict=True))
        for index, user in enumerate(user_names(result))
    ]
    return ["drop", "user", "power", "sinr", "rate", *names, "unit", "power_unit"], table


def user_names(result: dict[str, Any]) -> list[Any]:
    """The file's labels, or else the users' indices."""
    return list(result["labels"] or range(np.shape(result["powers"])[-1]))


def power_heading(result: dict[str, Any]) -> str:
    """The word "power", with its unit if it has one."""
    return f"power ({result['power_unit']})" if result["power_unit"] else "power"


def share(value: float) -> str:
    """How much of the target SINRs can be met."""
    if value == 0:
        return "a user who is off has a target SINR"
    percent = f"{100 * value:.4g}" if value < 0.999 else f"{100 * value:.12g}"
    decibels = 10 * np.log10(value)
    return f"at most {percent} % of each target SINR can be reached at once ({decibels:.3g} dB)"


def _single(result: dict[str, Any]) -> list[str]:
    unit = result["unit"]
    table = [["user", power_heading(result), "SINR (dB)", f"rate ({unit})"]]
    columns = user_names(result), result["powers"], result["sinr"], result["rates"]
    for name, power, sinr, rate in zip(*columns, strict=True):
        decibels = f"{10 * np.log10(sinr):.2f}" if sinr > 0 else "off"
        table.append([printable(str(name)), f"{power:.6g}", decibels, f"{rate:.6g}"])
    lines = [
        *aligned(table),
        "",
        f"weighted sum rate: {result['sum_rate']:.9g} {unit}",
        f"status: {result['status']} (KKT residual {result['residual']:.1e})",
    ]
    if result["status"] == "infeasible":
        lines[-1] = f"status: infeasible: {share(result['target_share'])}"
    elif "certified" in result:
        verdict = "certified" if result["certified"] else f"not certified ({result['stopped_by']})"
        gap = f"{result['gap']:.2e} {unit} ({_percentage(result['relative_gap'])})"
        searched = result["proof"] == "transport" and result["boxes"]
        lines += [
            f"{verdict}: no feasible powers do better by more than {gap}",
            f"proof: {(PROOFS[result['proof']] + AFTER_SEARCH * bool(searched)).format(**result)}",
        ]
    return lines


def _drops(result: dict[str, Any]) -> list[str]:
    values, unit = result["sum_rate"], result["unit"]
    table = [["drop", f"weighted sum rate ({unit})", "status"]]
    table[0] += ["gap", "relative", "proof"] * ("gap" in result)
    for drop, value in enumerate(values[:DROPS_SHOWN]):
        table.append(
            [str(drop), f"{value:.9g}" if np.isfinite(value) else "-", result["status"][drop]]
        )
        if "gap" in result:
            gaps = f"{result['gap'][drop]:.2e}", _percentage(result["relative_gap"][drop])
            has_gap = np.isfinite(result["gap"][drop])
            table[-1] += [*(gaps if has_gap else "--"), result["proof"][drop]]
    lines = aligned(table)
    if len(values) > DROPS_SHOWN:
        lines.append(f"... and {len(values) - DROPS_SHOWN} more")
    counts = [
        f"{n} {name}"
        for name, n in zip(*np.unique(result["status"], return_counts=True), strict=True)
    ]
    counts += [f"{result['certified'].sum()} certified"] if "certified" in result else []
    mean = np.mean(values[np.isfinite(values)]) if np.isfinite(values).any() else np.nan
    return [
        *lines,
        "",
        f"mean weighted sum rate: {mean:.9g} {unit}",
        f"status: {', '.join(counts)}; --json or --out gives the powers",
    ]


def _percentage(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 1 else f"{100 * share:.3g} %"


def aligned(table: list[list[str]]) -> list[str]:
    """The lines of a table whose columns are flush right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in table]
