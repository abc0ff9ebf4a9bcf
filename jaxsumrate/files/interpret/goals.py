"""The rate limits and the fairness rule that a file or the command's flags ask for."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsumrate import checks, units
from jaxsumrate.files.interpret.axes import Axes, arrange

MAX_MIN = "max-min"


class Goal(NamedTuple):
    """What is asked beyond the sum rate. Each field is None if it is not.

    Attributes:
        min_rates: in nats, `[drops, N]`, like `max_rates`.
        fairness: α, or "max-min".
    """

    min_rates: Any = None
    max_rates: Any = None
    fairness: Any = None

    def stated(self) -> list[str]:
        """The names of the fields that are set."""
        return [key for key, value in self._asdict().items() if value is not None]


def read(given: dict[str, Any], axes: Axes, in_bits: set[str]) -> Goal:
    """Checks the values of a goal's keys. Bare rates are nats, but for the keys `in_bits`."""
    limits = {}
    for key in {"min_rates", "max_rates"} & {*given}:
        values, unit = units.quantity(key, given[key], is_rate=True)
        values = checks.real_array(key, values)
        reason = "a rate must not be negative; an SINR in decibels needs its unit, as in -3dB"
        checks.refuse(key, values, values < 0, reason)
        checks.nonnegative(key, np.minimum(values, 1) if key == "max_rates" else values)
        values = values * (math.log(2) if unit is None and key in in_bits else 1)
        limits[key] = np.broadcast_to(arrange(key, values, axes, 1), (axes.drops or 1, axes.users))
    if len(limits) == 2:
        low, high = (limits[key][slice(None) if axes.drops else 0] for key in Goal._fields[:2])
        checks.refuse("min_rates", low, low > high, "in nats, it is above that user's max_rates")
    return Goal(**limits, fairness=_fairness(given["fairness"]) if "fairness" in given else None)


def describe(goal: Goal) -> list[str]:
    """The goal in words, for the printed convention."""
    words = []
    for key, rates in zip(Goal._fields, goal[:2], strict=False):
        if rates is not None:
            ends = dict.fromkeys(f"{end:.4g}" for end in (rates.min(), rates.max()))
            words.append(f"{key} {' to '.join(ends)} nats")
    if goal.fairness is not None:
        words.append(f"fairness {goal.fairness}")
    return words


def _fairness(value: Any) -> float | str:
    text = np.asarray(value, object).ravel()
    if text.size == 1 and str(text[0]).strip().lower().replace("_", "-") in (MAX_MIN, "maxmin"):
        return MAX_MIN
    try:
        (alpha,) = checks.nonnegative("fairness", units.quantity("fairness", value).values).ravel()
    except ValueError:
        raise ValueError(
            f"fairness must be {MAX_MIN} or one number of at least 0, not {repr(value)[:40]}"
        ) from None
    return float(alpha)
