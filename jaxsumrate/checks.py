"""Checks of arguments that name the argument and the entry at fault.

Values are checked on the host. Traced values have none to check, and pass.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import lazy_loader
import numpy as np
from numpy.typing import ArrayLike

from jaxsumrate.arrays import as_numpy

# Loaded on first use: it takes a twentieth of a first answer's time, and `solve` needs none of it.
chex = lazy_loader.load("chex")

# `h * conj(h)` leaves an imaginary part of about ε. Up to this many ε of the largest entry is none.
IMAGINARY_ROUNDING = 16


def is_traced(*values: Any) -> bool:
    """Whether any of the pytrees holds a value under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def array_module(*values: Any) -> Any:
    """NumPy where possible, so that ratios are formed in float64 whatever JAX is set to."""
    return jax.numpy if is_traced(values) else np


class BadEntries(ValueError):
    """A ValueError about the first bad entry of an array, which knows the others too.

    Attributes:
        faulty: which entries are bad.
        describe: the message for an entry, given its index and how many leading axes to omit.
    """

    faulty: np.ndarray
    describe: Callable[[tuple[int, ...], int], str]

    def by_row(self) -> dict[int, str]:
        """For each index of the first axis that has a bad entry, the message for that row alone."""
        rows = self.faulty.reshape(len(self.faulty), -1)
        bad = np.flatnonzero(rows.any(axis=1))
        entries = np.unravel_index(
            bad * rows.shape[1] + rows[bad].argmax(axis=1), self.faulty.shape
        )
        return {
            index[0]: self.describe(tuple(index), 1) for index in np.transpose(entries).tolist()
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args  # `describe` cannot be sent to another process


def refuse_where(faulty: Any, describe: Callable[[tuple[int, ...], int], str]) -> None:
    """Raises `BadEntries` if any entry of `faulty` is true."""
    if np.any(faulty):
        first = np.unravel_index(np.argmax(faulty), np.shape(faulty))
        error = BadEntries(describe(tuple(map(int, first)), 0))
        error.faulty, error.describe = np.asarray(faulty), describe
        raise error


def refuse(name: str, values: Any, faulty: Any, reason: str) -> None:
    """Raises a ValueError for the first entry of `values` where `faulty` is true."""

    def describe(index: tuple[int, ...], omitted: int) -> str:
        entry = f"{name}{list(index[omitted:])}" if index[omitted:] else name
        return f"{entry} is {np.asarray(values)[index]:g}: {reason}"

    refuse_where(faulty, describe)


def real_array(name: str, value: ArrayLike) -> Any:
    """Returns `value` as a float64 NumPy array, or as a JAX array if it is traced."""
    value = as_numpy(value)
    if is_traced(value):
        traced = jax.numpy.asarray(value)
        if np.iscomplexobj(traced):
            raise ValueError(f"{name} is complex: it must be real")
        return traced
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            # By way of Python objects, so that neither None nor "1.5" passes for a number.
            array = np.asarray(array.astype(object) * 1.0, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a rectangular array of numbers") from None
    if np.iscomplexobj(array):
        largest = np.abs(array.real).max(initial=0, where=np.isfinite(array))
        is_real = np.abs(array.imag) <= IMAGINARY_ROUNDING * np.finfo(array.dtype).eps * largest
        refuse(name, array, ~is_real, "it must be real; the power gain of h is abs(h)**2")
    return np.asarray(array.real, np.float64)


def nonnegative(name: str, value: ArrayLike, *, strictly: bool = False) -> Any:
    """Like `real_array`, and refuses NaN, infinite and negative entries (and zeros, `strictly`)."""
    array = real_array(name, value)
    if not is_traced(array):
        refuse(name, array, ~np.isfinite(array), "it must be finite")
        refuse(name, array, array < 0, "it must not be negative (values are linear, not dB)")
        if strictly:
            refuse(name, array, array == 0, "it must be positive")
    return array


def require_key(key: Any) -> None:
    """A seed is what people pass instead, and JAX's own error does not say what to do."""
    if isinstance(key, int | np.integer):
        raise TypeError(f"key must be a PRNG key, not a seed: pass jax.random.key({key})")


def float_dtype(*values: Any) -> np.dtype:
    """The dtype to compute in: that of the floating-point arrays given, else JAX's default."""
    dtypes = [
        value.dtype
        for value in map(as_numpy, values)
        if hasattr(value, "dtype")
        and np.issubdtype(value.dtype, np.floating)
        and not getattr(value, "weak_type", False)
    ]
    single = dtypes and all(dtype.itemsize <= 4 for dtype in dtypes)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if single else np.float64))


def in_float64(purpose: str, tree: Any) -> Any:
    """The arrays of `tree` in float64 or complex128, exactly. Raises if JAX has those off."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"{purpose} needs float64. Call jax.config.update('jax_enable_x64', True), or set "
            "JAX_ENABLE_X64=1, before you build the problem."
        )

    def widened(array: Any) -> Any:
        wide = np.result_type(array.dtype, np.float64)
        return array if array.dtype == wide else array.astype(wide)

    return jax.tree.map(widened, tree)


def require_count(name: str, value: int) -> None:
    """Raises unless `value` is a positive integer known at trace time."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < 1:
        raise ValueError(f"{name} must be a positive integer (static under jit), not {value!r}")


def require_number(
    name: str, value: float, *, least: float = -math.inf, above: float = -math.inf
) -> None:
    """Raises unless `value` is one finite number in range, known at trace time."""
    if is_traced(value) or real_array(name, value).ndim:
        raise ValueError(f"{name} must be one number (static under jit), not {value!r}")
    refuse(name, value, not math.isfinite(value), "it must be finite")
    refuse(name, value, value < least, f"it must be at least {least:g}")
    refuse(name, value, value <= above, f"it must be above {above:g}")


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raises unless `value` is one of the choices, known at trace time."""
    if is_traced(value) or np.ndim(value) or value not in choices:
        *others, last = map(repr, choices)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")
