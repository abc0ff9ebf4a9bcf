"""A result as named fields and as columns, which tables, plots and saved files share."""

from typing import Any

import numpy as np

from jaxsumrate.units import NATS

Fields = dict[str, Any]
RATES = ("rates", "sum_rate", "sum_rates", "best", "upper_bound", "gap")
# What each objective's `value`, `best`, `upper_bound` and `gap` are. None is the sum rate.
VALUES = {
    None: "weighted sum rate",
    "product": "geometric mean of the SINRs",
    "efficiency": "energy efficiency",
    "time-share": "fair mean of the mean rates",
}
# The CSV's columns that have one value for each drop.
SOLVED = "sum_rate value status upper_bound certified proof target_share"
GRADED = """feasible status load sum_rate value best share_of_best upper_bound share_of_bound
certified"""


def fields(result: Any, *, bits: bool = False, **stated: Any) -> Fields:
    """The fields that the command saves, as NumPy arrays with at most one axis of drops.

    Args:
        result: a `Solution`, `Beams`, `Trace`, `Certificate`, `EfficiencyCertificate`, `Mixture` or
            `Score`, or a dictionary like this.
        bits: whether the rates are to be in bits.
        **stated: further fields. Tables and plots show the users' `labels` and the `power_unit`.
            A table also explains the status in terms of the `method` or the `levels`.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> found = jsr.report.fields(jsr.solve(problem), bits=True)
        >>> print(found["rates"].round(3), found["unit"], found["status"])
        [4. 0.] bits converged
    """
    found: Fields = {"unit": "nats", "power_unit": None, "labels": None}
    found = found | (result if isinstance(result, dict) else _arrays(result)) | stated
    unit = "bits" if bits else "nats"
    scale = NATS[unit] / NATS[str(found["unit"])]
    scaled = ("rates", "sum_rate") if found.get("objective") == "product" else (*RATES, "value")
    return found | {key: found[key] / scale for key in scaled if key in found} | {"unit": unit}


def gaps(value: Any, bound: Any) -> Fields:
    """How far the bound lies above the value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gap = np.subtract(bound, value)
        return {"gap": gap, "relative_gap": np.where(gap == 0, 0, gap / value)}


def measured(found: Fields) -> tuple[str, str, str]:
    """The key, the name and the unit of what is maximised."""
    objective, unit = found.get("objective"), found["unit"]
    own = {
        "product": "linear",
        "efficiency": f"{unit} per {found['power_unit'] or 'unit of power'}",
    }
    return (
        "value" if objective else "sum_rate",
        VALUES[objective],
        str(own.get(str(objective), unit)),
    )


def columns(result: Any, **display: Any) -> Fields:
    """The command's CSV, as `pandas.DataFrame` takes it: a row for each power or graded drop.

    It takes the arguments of `fields`.

    Example:
        >>> problem = jsr.from_gains([[15, 4], [6, 7]], noise=1, p_max=1)
        >>> columns = jsr.report.columns(jsr.solve(problem), labels=["near", "far"])
        >>> print(columns["user"], columns["sinr"].round(3))
        ['near' 'far'] [15.  0.]
    """
    found = fields(result, **display)
    layer = "slot" if "shares" in found else "carrier" if has_carriers(found) else None
    by_drop = (-1, 1, 1) if layer else (-1, 1)
    cells: Fields = {"drop": np.arange(np.size(found["status"])).reshape(by_drop)}
    if layer:
        cells[layer] = np.arange(np.shape(found["powers"])[-2])[:, None]
    if not (graded := "feasible" in found):
        cells |= {"user": np.array(user_names(found), object), "power": found["powers"]}
    if layer == "slot":
        cells |= {"share": found["shares"][..., None], "mean_rate": found["rates"][..., None, :]}
    elif not graded:
        cells |= {"sinr": found["sinr"], "rate": found["rates"]}
    if "beams" in found:
        cells |= {f"beam_{n}": x for n, x in enumerate(np.moveaxis(found["beams"], -1, 0))}
    per_drop = (GRADED if graded else SOLVED).split()
    cells |= {key: np.reshape(found[key], by_drop) for key in per_drop if key in found}
    cells |= {key: found[key] or "" for key in (["unit"] if graded else ["unit", "power_unit"])}
    cells |= {"objective": found["objective"]} if "objective" in found else {}
    return dict(zip(cells, map(np.ravel, np.broadcast_arrays(*cells.values())), strict=True))


def has_carriers(found: Fields) -> bool:
    """Whether the powers have an axis over carriers."""
    return "sinr" in found and np.ndim(found["powers"]) == np.ndim(found["sum_rate"]) + 2


def choices(found: Fields) -> str:
    """What the best was chosen from: "powers", "levels", or "schedules" if they are on or off."""
    if found.get("levels") is None:
        return "powers"
    return "schedules" if {*np.ravel(found["levels"])} == {0, 1} else "levels"


def user_names(found: Fields) -> list[Any]:
    """The labels, or else the users' indices."""
    users, labels = np.shape(found["powers"])[-1], found["labels"]
    if labels is not None and len(labels) != users:
        raise ValueError(f"there are {len(labels)} labels for {users} users")
    return list(range(users) if labels is None else labels)


def power_heading(found: Fields) -> str:
    """The word "power", with its unit if it has one."""
    return f"power ({found['power_unit']})" if found["power_unit"] else "power"


def _arrays(result: Any) -> Fields:
    if hasattr(result, "utility"):  # a mixture, whose utility does not scale with the rates' unit
        mixed = result._asdict() | {"status": result.status_name}
        mixed["utility_bound"] = mixed.pop("upper_bound")
        return {key: np.asarray(value)[()] for key, value in mixed.items()}
    if not hasattr(solution := getattr(result, "solution", result), "sum_rate"):
        raise ValueError(f"expected what a solver or score returns, not {type(result).__name__}")
    found = solution._asdict() | result._asdict()
    found["status"] = getattr(solution, "status_name", solution.status)
    if hasattr(result, "gap"):
        found |= {"gap": result.gap, "relative_gap": result.relative_gap}
    if hasattr(result, "efficiency"):
        found |= {"value": found.pop("efficiency"), "objective": "efficiency"}
        found |= gaps(result.efficiency, result.upper_bound)
    if "gap" in found:
        found["stopped_by"] = np.where(result.certified, "", result.stopped_by).astype(str)
    axes = np.ndim(solution.sum_rate)
    shared = {key: found.pop(key, None) for key in ("levels", "objective")}  # by all drops
    if shared["objective"] is None:
        found.pop("value", None)
    found = {key: np.asarray(value) for key, value in found.items() if key != "solution"}
    found = {k: x.reshape(-1, *x.shape[axes:]) if axes else x[()] for k, x in found.items()}
    return found | {key: value for key, value in shared.items() if value is not None}
