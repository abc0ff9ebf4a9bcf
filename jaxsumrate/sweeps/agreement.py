"""Whether stored results and new ones are the same, up to what a solver leaves undetermined."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Tolerances(NamedTuple):
    """How far two runs of one function may differ. No result is too small to be compared.

    Attributes:
        relative: between two numbers. A weakly determined power is known to about 1e-6 in float64,
            and to about the root of the machine epsilon in float32; an SINR adds up such errors.
        zero: what may stand for an exact zero, such as the power of a user that is off, as a
            fraction of the result's largest value. It is a few times the machine epsilon.
        residual: the size below which a result named `residual` is rounding noise. It is 25
            times the residual at which `solve` reports convergence.
    """

    relative: float
    zero: float
    residual: float


DOUBLE = Tolerances(relative=5e-6, zero=1e-14, residual=1e-9)
SINGLE = Tolerances(relative=5e-4, zero=1e-6, residual=5e-4)


class Difference(NamedTuple):
    """One entry that differs: `position` is its drop within the chunk, and then its indices."""

    name: str
    position: tuple[int, ...]
    stored: np.generic
    computed: np.generic


def first_difference(
    stored: Mapping[str, np.ndarray], computed: Mapping[str, np.ndarray]
) -> Difference | None:
    """Compares two chunks of equal names, shapes and dtypes. Integers must be equal."""
    inexact = {name for name, array in stored.items() if jnp.issubdtype(array.dtype, jnp.inexact)}
    overall = max((_largest(stored[name]) for name in inexact), default=0.0)
    for name, old in stored.items():
        new = computed[name]
        same = _close(name, old, new, overall) if name in inexact else old == new
        if not same.all():
            position = tuple(int(index) for index in np.argwhere(~same)[0])
            return Difference(name, position, old[position], new[position])
    return None


def _close(name: str, old: np.ndarray, new: np.ndarray, overall: float) -> np.ndarray:
    precision = jnp.finfo(old.dtype)
    tolerances = DOUBLE if precision.bits == 64 else SINGLE
    # Half precision and below may round to the neighbouring number.
    relative = max(tolerances.relative, float(precision.eps))
    # A result that is zero throughout has no scale of its own, and borrows that of the others.
    scale = min(_largest(old), _largest(new)) or overall
    old, new = _widened(old), _widened(new)
    with np.errstate(all="ignore"):
        smaller, larger = np.minimum(abs(old), abs(new)), np.maximum(abs(old), abs(new))
        same = (old == new) | (np.isnan(old) & np.isnan(new))
        same |= np.isfinite(larger) & (abs(old - new) <= relative * smaller)
        same |= (smaller == 0) & (larger <= tolerances.zero * scale)
        if name.rpartition(".")[2] == "residual":
            same |= larger <= tolerances.residual
    return same


def _largest(array: np.ndarray) -> float:
    sizes = abs(_widened(array))
    return float(sizes.max(where=np.isfinite(sizes), initial=0))


def _widened(array: np.ndarray) -> np.ndarray:
    return array.astype(np.complex128 if np.iscomplexobj(array) else np.float64)
