"""How a file was read, in words, and what suggests that it was meant otherwise."""

import re
from typing import Any

import numpy as np

from jaxsumrate.files.axes import Axes
from jaxsumrate.files.names import PER_USER
from jaxsumrate.files.tables import Table

MEANINGS = {
    "gains": "gains[{}] is from transmitter j to receiver i",
    "coupling": "coupling[{}] is from transmitter j to receiver i, over i's own gain",
    "ck": "SINR = bk .* p ./ (ck' * p + sigma2), so ck[{}] is from transmitter j to receiver i",
}


def describe(
    kind: str, axes: Axes, unit: str | None, db: bool, amplitude: bool, transpose: bool
) -> list[str]:
    """The orientation, the scale, the unit of power and the batch axis."""
    scale = "power gains in dB" if db else "amplitudes" if amplitude else "linear power gains"
    parts = [
        MEANINGS[kind].format("j, i" if transpose != (kind == "ck") else "i, j"),
        f"read as {scale}",
        f"powers in {unit}" if unit else "noise and powers linear, in one unit",
    ]
    if axes.drops:
        parts.append(f"{axes.drops} drops along the {'last' if axes.last else 'first'} axis")
    if axes.drops == axes.users:
        parts.append("vectors are per user")
    return parts


def doubts(
    stored: dict[str, Any], kind: str, gains: np.ndarray, axes: Axes, db: bool, transpose: bool
) -> list[str]:
    """Cautions about a file that is valid as it was read."""
    cautions, source = [], stored[kind]
    if db and gains.min() > 1e3:
        cautions.append("every gain is above 30 dB; path losses must be negated to be gains")
    if isinstance(source, Table):
        cautions += source.cautions
        senders = source.column_labels if transpose else source.row_labels
        if senders and all(re.match(r"tx|transmitter", name, re.IGNORECASE) for name in senders):
            cautions.append("the receivers are labelled as transmitters; see --transpose")
    along_drops = (1, axes.drops) if axes.last else (axes.drops, 1)
    for key in PER_USER if axes.drops == axes.users else ():
        if getattr(stored.get(key), "shape", ()) == along_drops and np.ptp(stored[key]) > 0:
            cautions.append(f"{key} lies along the drops' axis, but was read as one value per user")
    return cautions
