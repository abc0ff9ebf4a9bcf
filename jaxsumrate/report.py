"""A result in words and tables: for `repr` and the command alike."""

from typing import Any

import numpy as np

from jaxsumrate.files.escapes import printable
from jaxsumrate.records import Fields as Fields
from jaxsumrate.records import choices as choices
from jaxsumrate.records import columns as columns
from jaxsumrate.records import fields as fields
from jaxsumrate.records import gaps as gaps
from jaxsumrate.records import has_carriers as has_carriers
from jaxsumrate.records import measured as measured
from jaxsumrate.records import power_heading as power_heading
from jaxsumrate.records import user_names as user_names
from jaxsumrate.stacks import brief

__all__ = ["columns", "fields", "table"]

PROOFS = {
    "interference-free": "the rates that the users would reach with no interference",
    "convexity": "convexity of the rate region at the active limits",
    "transport": "the transport bound",
    "branch-and-bound": "branch and bound",
    "log-SINR": "branch and bound on the log SINRs",
    "groups": "overlapping groups of users",
    "components": "the independent parts of the network",
    "levels": "branch and bound on the levels",
    "window": "branch and bound along a line of the links",
    "continuous": "a bound on all powers, also those between the levels",
    "water-filling": "water-filling, as if nobody were disturbed",
    "carriers": "each carrier by itself, with power at a price",
    "concavity": "branch and bound, from the concavity of the interference",
    "Dinkelbach": "branch and bound, with power at the price of the efficiency",
    "mixtures": "a bound on all mixtures, with each user's rate at a price",
    "joined": "the carriers together, as one network",
}
# The fields of the sum rates that a score compares with, and those of its shares of them.
REFERENCES = {"best found": "best", "proved bound": "upper_bound"}
SHARES = {"best found": "share_of_best", "proved bound": "share_of_bound"}
DROPS_SHOWN = 20
# A table lists as many whole carriers as fit in this many rows, and at least one.
CARRIER_ROWS = 32
NO_LEVELS = "no choice of levels meets the minimum rates and the budgets"
NOT_FOUND = "the search found no powers that meet the minimum rates, but there may be some"


def table(result: Any, **display: Any) -> str:
    """A result as the text that the command prints. It takes the arguments of `fields`.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> print(jsr.report.table(jsr.solve(problem), bits=True, labels=["near", "far"]))
        user  power  SINR (dB)  rate (bits)
        near      1      11.76            4
         far      0        off            0
        <BLANKLINE>
        weighted sum rate: 4 bits
        status: converged ...
    """
    found = fields(result, **display)
    if "feasible" in found:
        return "\n".join(_grades(found))
    rows = _slots if "shares" in found else _carriers if has_carriers(found) else _users
    rows = _drops if np.ndim(found["status"]) else rows
    return "\n".join([*rows(found), "", *_verdict(found)])


def summary(result: Any) -> list[str]:
    """The lines of a solution's or a certificate's `repr`."""
    found = fields(result)
    lines = [f"powers: {brief(found['powers'])}", f"rates (nats): {brief(found['rates'])}"]
    # With fewer digits than the sum rate, a bound could seem to lie below it.
    unit = measured(found)[2]
    lines += [f"shares: {brief(found['shares'])}"] if "shares" in found else []
    bound = [f"upper bound ({unit}): {brief(found['upper_bound'], 9)}"] if "gap" in found else []
    return _verdict(found) + bound + lines


def why_unmet(found: Fields) -> str:
    """Why the status is "infeasible"."""
    if choices(found) != "powers" or np.any(found.get("proof") == "least levels"):
        return NO_LEVELS
    return "the minimum rates cannot be met"


def reachable(share: float) -> str:
    """How much of the target SINRs can be met."""
    if share == 0:
        return "a user who is off has a target SINR"
    percent = f"{100 * share:.4g}" if share < 0.999 else f"{100 * share:.12g}"
    decibels = 10 * np.log10(share)
    return f"at most {percent} % of each target SINR can be reached at once ({decibels:.3g} dB)"


def _verdict(found: Fields) -> list[str]:
    """The value, the status and the proof, of one drop or over a stack."""
    if "utility" in found:
        utility = f"{found['utility']:.9g}, and at most {found['utility_bound']:.9g}"
        state = f"status: {found['status']}, {'not ' * (not found['certified'])}certified"
        return [f"utility of the mean rates in nats: {utility}", state]
    (key, name, unit), status = measured(found), found["status"]
    values = found[key]
    optimal = ["a converged answer is the global optimum"] * (found.get("objective") == "product")
    if np.ndim(values):
        mean = values[np.isfinite(values)].mean() if np.isfinite(values).any() else np.nan
        proved = [f"{found['certified'].sum()} certified"] if "certified" in found else []
        counts = ", ".join(_counted(status) + proved)
        return [f"{_average(found)} {name}: {mean:.9g} {unit}", f"status: {counts}", *optimal]
    lines = [f"{name}: {values:.9g} {unit}"]
    lines += [f"weighted sum rate: {found['sum_rate']:.9g} {found['unit']}"] * (key == "value")
    if status == "infeasible":
        share = found.get("target_share")
        why = why_unmet(found) if share is None else reachable(share)
        return [*lines, f"status: infeasible: {why}"]
    if status == "not_found":
        return [*lines, f"status: not_found: {NOT_FOUND}"]
    lines.append(f"status: {status}" + (f" ({_residual(found)})" if "residual" in found else ""))
    lines += optimal
    if "gap" in found:
        cause = f" ({found['stopped_by']})" if "stopped_by" in found else ""
        verdict = "certified" if found["certified"] else f"not certified{cause}"
        gap = f"{found['gap']:.2e} {unit} ({_percentage(found['relative_gap'])})"
        proof, boxes = PROOFS.get(found["proof"], found["proof"]), found.get("boxes")
        rivals = (
            "beams" if "beams" in found else "mixtures" if "shares" in found else choices(found)
        )
        lines.append(f"{verdict}: no feasible {rivals} do better by more than {gap}")
        lines.append(f"proof: {proof}" + f" (a search of {boxes} boxes)" * bool(boxes))
    return lines


def _average(found: Fields) -> str:
    """The word for a mean over the drops, since the other objectives may be means themselves."""
    return "average" if "objective" in found else "mean"


def _residual(found: Fields) -> str:
    """A solution does not record which method measured its residual, so that has to be stated."""
    residual, method = found["residual"], found.get("method")
    if method == "fplinq":
        return f"the last step switched {_percentage(residual)} of the links"
    if choices(found) != "powers":
        return f"the best single change adds {_percentage(residual)}"
    return f"{'KKT ' * bool(method)}residual {residual:.1e}"


def _carriers(found: Fields) -> list[str]:
    """Each user's sums, and then the first carriers."""
    powers, rates = found["powers"], found["rates"]
    sums = [["user", f"total {power_heading(found)}", "carriers used", f"rate ({found['unit']})"]]
    for name, own, rate in zip(user_names(found), powers.T, rates.sum(axis=0), strict=True):
        used = f"{np.count_nonzero(own)} of {len(own)}"
        sums.append([printable(str(name)), f"{own.sum():.6g}", used, f"{rate:.6g}"])

    rows, shown = list[list[str]](), min(max(CARRIER_ROWS // powers.shape[1], 1), len(powers))
    for carrier in range(shown):
        part = {key: found[key][carrier] for key in ("powers", "sinr", "rates")}
        heading, *users = _user_rows(found | part)
        rows += [[str(carrier), *row] for row in users]
    more = [f"... and {len(powers) - shown} more carriers"] * (shown < len(powers))
    return [*_aligned(sums), "", *_aligned([["carrier", *heading], *rows]), *more]


def _slots(found: Fields) -> list[str]:
    """A column of powers for each slot of a mixture, and then the mean rates."""
    shares, powers = found["shares"], found["powers"]
    headings = [f"{power_heading(found)} in slot {slot}" for slot in range(len(shares))]
    rows = [["user", *headings, f"mean rate ({found['unit']})"]]
    for name, own, rate in zip(user_names(found), powers.T, found["rates"], strict=True):
        rows.append([printable(str(name)), *(f"{power:.6g}" for power in own), f"{rate:.6g}"])
    return _aligned([*rows, ["share of the time", *(f"{share:.6g}" for share in shares), ""]])


def _users(found: Fields) -> list[str]:
    return _aligned(_user_rows(found))


def _user_rows(found: Fields) -> list[list[str]]:
    rows = [["user", power_heading(found), "SINR (dB)", f"rate ({found['unit']})"]]
    each = zip(user_names(found), found["powers"], found["sinr"], found["rates"], strict=True)
    for name, power, sinr, rate in each:
        decibels = f"{10 * np.log10(sinr):.2f}" if sinr else "off"
        rows.append([printable(str(name)), f"{power:.6g}", decibels, f"{rate:.6g}"])
    return rows


def _drops(found: Fields) -> list[str]:
    key, name, unit = measured(found)
    rows = [["drop", f"{name} ({unit})", "status"]]
    rows[0] += ["gap", "relative", "proof"] * ("gap" in found)
    for i, value in enumerate(found[key][:DROPS_SHOWN]):
        rows.append([str(i), f"{value:.9g}" if np.isfinite(value) else "-", found["status"][i]])
        if "gap" in found:
            gaps = f"{found['gap'][i]:.2e}", _percentage(found["relative_gap"][i])
            has_gap = np.isfinite(found["gap"][i]) and found["status"][i] != "not_found"
            rows[-1] += [*(gaps if has_gap else "--"), found["proof"][i]]
    more = len(found["sum_rate"]) - DROPS_SHOWN
    return _aligned(rows) + [f"... and {more} more"] * (more > 0)


def _grades(found: Fields) -> list[str]:
    (own, what, unit), stacked = measured(found), np.ndim(found["sum_rate"])
    loose = np.count_nonzero(~found["certified"] & np.isfinite(found["best"]))
    early = "the proof stopped early" + f" in {loose} drops" * stacked
    caution = [f"{early}: the optimum may lie far below its bound; more seconds may help"] * bool(
        loose
    )
    load = f"the fullest power limit is used to {100 * np.nanmax(found['load']):.7g} %"
    against = _against(found)
    if not stacked:
        verdict = "yes" if found["feasible"] else f"no, {found['status']}"
        lines = [f"feasible: {verdict}; {load}", *against]
        lines.append(f"{what}: {found[own]:.6g} {unit}")
        if np.isnan(found["upper_bound"]):
            return [*lines, NO_LEVELS if against else "no powers meet the minimum rates"]
        if np.isnan(found["best"]):
            return [*lines, NOT_FOUND]
        for name, key in REFERENCES.items():
            share = 100 * found[SHARES[name]]
            lines.append(f"share of the {name}: {share:.2f} % of {found[key]:.6g} {unit}")
        return lines + caution

    lines = ["drops: " + ", ".join(_counted(found["status"])), *against]
    lines += [load] * ("above a limit" in found["status"])
    # Infeasible powers can beat the optimum, and would flatter the mean.
    graded = np.flatnonzero(found["feasible"] & np.isfinite(found["best"]))
    if not graded.size:
        return [*lines, "only feasible drops are graded", *caution]
    heading = f"{_average(found)} {what.removeprefix('weighted ')} ({unit})"
    rows = [["", heading, "mean share", "worst share", "in drop"]]
    rows.append(["these powers", f"{found[own][graded].mean():.6g}", "", "", ""])
    for name, key in REFERENCES.items():
        mean, shares = f"{found[key][graded].mean():.6g}", 100 * found[SHARES[name]][graded]
        worst = f"{shares.min():.2f} %", str(graded[shares.argmin()])
        rows.append([name, mean, f"{shares.mean():.2f} %", *worst])
    scope = [f"over the {graded.size} feasible drops:"] * (graded.size < len(found["status"]))
    return [*lines, "", *scope, *_aligned(rows), *caution]


def _against(found: Fields) -> list[str]:
    """The line of a score that says what it compares with, unless that is all powers."""
    if choices(found) == "powers":
        return []
    levels = f"choice of the levels {brief(np.asarray(found['levels'], float))}"
    best = "on/off schedule" if choices(found) == "schedules" else levels
    best = f"mixture, with one {best} in each slot" if "objective" in found else best
    return [f"graded against the best {best}, not against continuous powers"]


def _counted(statuses: np.ndarray) -> list[str]:
    return [f"{n} {name}" for name, n in zip(*np.unique(statuses, return_counts=True), strict=True)]


def _percentage(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 1 else f"{100 * share:.3g} %"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
