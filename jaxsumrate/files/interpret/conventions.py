"""How a file was read, in words, and what suggests that it was meant otherwise."""

import math
import re

import numpy as np

from jaxsumrate import units
from jaxsumrate.files.interpret.axes import Axes, Reading
from jaxsumrate.files.interpret.names import PER_USER, RATE_LIMITS, Assignment, is_in_decibels
from jaxsumrate.files.interpret.tables import Table
from jaxsumrate.problem import Problem

# No radio link has an SNR outside this range, in dB; a slip in the units is far more likely.
LEAST_SNR_DB, GREATEST_SNR_DB = -60, 120
# Path losses in dB all exceed the first. Read as gains, they give an SNR above the second.
LEAST_LOSS_DB, MISREAD_LOSS_SNR_DB = 10, 80
# A direct gain stands out if it exceeds this share of the gains beside it, on average. By chance it
# would exceed half, with a standard deviation of 0.06 over 25 rows.
STANDS_OUT = 0.7
# Smaller matrices in which nothing stands out are more often Gaussian channels than data sets.
LEAST_UNMARKED_SAMPLES = 25

SCALES = {
    "linear": "linear power gains",
    "db": "power gains in dB",
    "path-loss": "path losses in dB",
    "amplitude": "amplitudes",
}
MEANINGS = {
    "gains": "gains[{}] is from transmitter j to receiver i",
    "coupling": "coupling[{}] is from transmitter j to receiver i, over i's own gain",
    "ck": "SINR = bk .* p ./ (ck' * p + sigma2), so ck[{}] is from transmitter j to receiver i",
}


def describe(assignment: Assignment, axes: Axes, unit: str | None, reading: Reading) -> list[str]:
    """The orientation, the scale, the unit of power, the guessed names and the batch axis."""
    kind = assignment.kind
    parts = [
        MEANINGS[kind].format("j, i" if reading.transpose != (kind == "ck") else "i, j"),
        f"read as {SCALES[reading.scale]}",
        f"powers in {unit}" if unit else "noise and powers linear, in one unit",
        *(f"{assignment.names[key]} used as {key}" for key in assignment.guessed),
    ]
    if axes.flattened:
        order = "column by column" if reading.transpose else "row by row (MATLAB's: --transpose)"
        parts.append(f"each {axes.users**2} values are one matrix, {order}")
    if axes.cells:
        parts.append(
            f"{axes.cells} cells of {axes.users // axes.cells} users, counted cell by cell"
        )
    end = "last" if axes.last else "first"
    if axes.drops:
        parts.append(f"{axes.drops} drops along the {end} axis")
    if axes.carriers:
        along = f"{axes.carriers} carriers along the {'next' if axes.drops else end} axis"
        parts.append(along if axes.carriers > 1 else "one carrier")
        parts.append("limits hold for each user's sum over the carriers")
    if axes.users in (axes.drops, axes.carriers):
        parts.append("vectors are per user")
    return parts


def doubts(
    assignment: Assignment, tables: dict[str, Table], axes: Axes, reading: Reading
) -> list[str]:
    """Cautions from the names, labels and shapes of a file that is valid as it was read."""
    cautions = [caution for table in tables.values() for caution in table.cautions]
    kind, stored = assignment.kind, {key: table.values for key, table in tables.items()}
    for key, name in assignment.names.items():
        if key == kind and is_in_decibels(name) and reading.scale in ("linear", "amplitude"):
            cautions.append(f"{name!r} looks like decibels; see --db and --path-loss")
        elif key != kind and is_in_decibels(name):
            cautions.append(f"{name!r} looks like decibels, which bare values are not read as")
    senders = tables[kind].column_labels if reading.transpose else tables[kind].row_labels
    if senders and all(re.match(r"tx|transmitter", name, re.IGNORECASE) for name in senders):
        cautions.append("the receivers are labelled as transmitters; see --transpose")
    for key in RATE_LIMITS if reading.bits else ():
        if key in stored and units.quantity(key, stored[key], is_rate=True).unit is None:
            cautions.append(f"the file's {key} were read in nats; --bits applies to the flags")
    along_drops = (1, axes.drops) if axes.last else (axes.drops, 1)
    for key in PER_USER if axes.drops == axes.users else ():
        if getattr(stored.get(key), "shape", ()) == along_drops and np.ptp(stored[key]) > 0:
            cautions.append(f"{key} lies along the drops' axis, but was read as one value per user")
    for key in ("p_max", "total_power", "min_rates") if (axes.carriers or 1) > 1 else ():
        shape: tuple[int | None, ...] = np.shape(stored.get(key, 0))
        if shape.count(axes.carriers) > (axes.drops, axes.users).count(axes.carriers):
            cautions.append(f"{key} is repeated for each carrier, but holds for their sum")
    return cautions


def implausible(problem: Problem, gains: np.ndarray, reading: Reading) -> list[str]:
    """A caution if the linear `gains`, or the SNRs that follow, are not those of a radio link."""
    weakest = gains.min(where=gains > 0, initial=np.inf)
    if reading.scale == "db" and gains.min() > 1e3:
        return ["every gain is above 30 dB; if these are path losses, pass --path-loss"]
    if reading.scale == "path-loss" and gains.min() > 1:
        return ["every path loss is negative; if these are gains in dB, pass --db instead"]
    noise = problem.noise.min(axis=1) if problem.noise.ndim == 3 else problem.noise  # of carriers
    with np.errstate(divide="ignore"):  # users who are off have no power
        snr = 10 * np.max(np.log10(problem.p_max) - np.log10(noise))
    like_losses = reading.scale == "linear" and LEAST_LOSS_DB < weakest < np.inf
    if LEAST_SNR_DB <= snr <= (MISREAD_LOSS_SNR_DB if like_losses else GREATEST_SNR_DB):
        return []
    advice = "check the units of the gains, the noise and the limits"
    if reading.scale == "linear" and snr > 0:
        advice += "; if the matrix holds losses in dB, pass --path-loss"
    return [f"the best link has an SNR of {snr:.0f} dB at full power: {advice}"]


def looks_shifted(gains: np.ndarray) -> list[str]:
    """A caution if most direct gains are 0, not counting users whose whole row or column is."""
    linked = gains.any(axis=-1) & gains.any(axis=-2)
    lacking = linked & (np.diagonal(gains, axis1=-2, axis2=-1) == 0)
    if 2 * lacking.sum() <= linked.sum():
        return []
    return ["most direct gains are 0: does the matrix hold distances, or are its columns moved?"]


def looks_flattened(gains: np.ndarray) -> list[str]:
    """A caution if a matrix of K² users may rather be K² samples of K users."""
    size, users = len(gains), math.isqrt(len(gains))
    if users**2 != size or users < 3:
        return []
    ranks = [rows.argsort(axis=1).argsort(axis=1) / (size - 1) for rows in (gains, gains.T)]
    if max(np.diagonal(rank).mean() for rank in ranks) > STANDS_OUT or np.ptp(gains) == 0:
        return []
    # In a flattened matrix the direct gains are every (K + 1)th value.
    marked = any(rank[:, :: users + 1].mean() > STANDS_OUT for rank in ranks)
    if not marked and size < LEAST_UNMARKED_SAMPLES:
        return []
    return [
        f"it was read as one network of {size} users, but its diagonal does not stand out: pass "
        f"--users {users} if it is {size} flattened samples, or --users {size} to confirm"
    ]
