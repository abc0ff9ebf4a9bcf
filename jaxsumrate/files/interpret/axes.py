"""Bringing a file's arrays, in MATLAB's habits or NumPy's, to drops first and users last."""

import math
from typing import NamedTuple

import numpy as np

from jaxsumrate.files.limits import require_few_users


class Axes(NamedTuple):
    """How a file lays out its matrices.

    Attributes:
        users: how many.
        drops: how many, or None for a single network.
        last: whether the drops lie along the last axis.
        flattened: whether each matrix is stored as one row or column of values.
        cells: how many, if each matrix is stored as `[cell, user, cell, user]`.
    """

    users: int
    drops: int | None = None
    last: bool = False
    flattened: bool = False
    cells: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the matrices, once they are square."""
        matrix, drops = (self.users, self.users), (self.drops,) if self.drops else ()
        return matrix + drops if self.last else drops + matrix

    def without_cells(self, array: np.ndarray) -> np.ndarray:
        """The array with its axes `[cell, user]`, if it has them, as one axis over the users."""
        pair = self.cells and (self.cells, self.users // self.cells)
        if self.last and array.shape[-3:-1] == pair and array.shape[-1] == self.drops:
            return array.reshape(*array.shape[:-3], self.users, -1)
        return array.reshape(*array.shape[:-2], -1) if array.shape[-2:] == pair else array


class Reading(NamedTuple):
    """How the user asked for the matrix to be read. `scale` is a key of `conventions.SCALES`."""

    scale: str = "linear"
    transpose: bool = False
    batch_axis: int | None = None
    bits: bool = False
    users: int | None = None
    multicell: bool = False


def find_axes(name: str, shape: tuple[int, ...], reading: Reading) -> Axes:
    """Reads the axes off the matrix's shape."""
    batch_axis, users = reading.batch_axis, reading.users
    if batch_axis not in (None, 0, 2, -1):
        raise ValueError(
            f"the drops lie along the first axis (0) or the last (-1), not {batch_axis}"
        )
    allowed = {None: (False, True), 0: (False,)}.get(batch_axis, (True,))
    options = [x for x in layouts(shape, reading) if x.drops is None or x.last in allowed]
    options = [axes for axes in options if not axes.flattened] or options
    if not options or 0 in shape:
        along = "" if batch_axis is None else f" along axis {batch_axis}"
        wanted = f"a square matrix, or a stack of them{along}{flattening_hint(shape)}"
        if users is not None:
            wanted = f"{users} x {users} matrices, or samples of {users**2} values each{along}"
        if reading.multicell:
            wanted = f"[cell, user, cell, user], or a stack of them{along}"
        elif layouts(shape, Reading(multicell=True)):
            wanted += "; if its axes are [cell, user, cell, user], pass --multicell"
        raise ValueError(f"{name} has shape {shape}: not {wanted}")
    if len(options) > 1 and shape != (1, 1, 1):
        raise ValueError(
            f"{name} has shape {shape}, so the drops could lie along either end: "
            "pass --batch-axis first (as NumPy does) or --batch-axis last (as MATLAB does)"
        )
    require_few_users(options[0].users)
    return options[0]


def flattening_hint(shape: tuple[int, ...]) -> str:
    """The end of a message about a matrix that is not square, if it may be flattened samples."""
    sizes = [math.isqrt(n) for n in shape if len(shape) <= 2 and n == math.isqrt(n) ** 2 > 1]
    flags = " or ".join(f"--users {users}" for users in sorted(sizes))
    return flags and f"; if it holds flattened samples, pass {flags}"


def layouts(shape: tuple[int, ...], reading: Reading) -> list[Axes]:
    """Each way in which an array of this shape can hold matrices, wherever the drops lie."""
    parts: list[tuple[tuple[int, ...], int | None, bool]] = [(shape, None, False)]
    parts += [(shape[1:], shape[0], False), (shape[:-1], shape[-1], True)] if shape[1:] else []
    options, half = [], 2 if reading.multicell else 1
    for own, drops, last in parts:
        if len(own) == 2 * half and own[:half] == own[half:]:
            cells = own[0] if reading.multicell else None
            options.append(Axes(math.prod(own[:half]), drops, last, cells=cells))
        elif reading.users and own == (reading.users**2,) and not reading.multicell:
            options.append(Axes(reading.users, drops, last, flattened=True))
    if shape in ((), (1,)):
        options = [Axes(1)]
    return [axes for axes in options if reading.users in (None, axes.users)]


def arrange(name: str, array: np.ndarray, axes: Axes, rank: int) -> np.ndarray:
    """A view of an array whose `rank` is 0, 1 (per user) or 2 (rows over users).

    Its first axis is over the drops, or has length 1 if they share the value.
    """
    users, drops = axes.users, axes.drops or 1
    if rank == 1 and array.shape[-2:] == (axes.cells, 1) and axes.cells not in (None, 1, users):
        if array.shape == (drops, 1):
            raise ValueError(f"{name} may be by cell or by drop: give it a value for each user")
        array = np.repeat(array, users // array.shape[-2], axis=-1)
    array = axes.without_cells(array) if rank else array
    if rank == 2:
        stack = _rows(array, axes)
    elif array.size == 1:
        stack = array.reshape((1,) * (1 + rank))
    elif array.shape == ((1, 1, drops) if axes.last else (drops, 1, 1)):
        stack = array.reshape(drops, *[1] * rank)
    elif rank == 1 and array.squeeze().shape == (users,):
        stack = array.reshape(1, users)
    elif array.squeeze().shape == (drops,):
        stack = array.reshape(drops, *[1] * rank)
    else:
        stack = array.squeeze().T if axes.last else array.squeeze()
        stack = stack.T if stack.shape == (users, drops) != (drops, users) else stack
    sizes = [(1, drops), *{0: [], 1: [(1, users)], 2: [stack.shape[1:2], (users,)]}[rank]]
    if stack.ndim != 1 + rank or any(
        n not in fits for n, fits in zip(stack.shape, sizes, strict=True)
    ):
        of_drops = f" and {drops} drops" if axes.drops else ""
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit {users} users{of_drops}"
        )
    return np.broadcast_to(stack, (len(stack), *stack.shape[1:-1], *[users][:rank]))


def _rows(array: np.ndarray, axes: Axes) -> np.ndarray:
    if array.ndim == 3:
        return np.moveaxis(array, -1, 0) if axes.last else array
    if array.size == 0 or (array.size == axes.users and array.squeeze().ndim <= 1 < axes.users):
        return array.reshape(1, array.size // axes.users, axes.users)
    return np.atleast_2d(array)[None]
