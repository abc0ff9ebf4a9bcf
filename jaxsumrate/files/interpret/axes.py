"""Bringing a file's arrays, in MATLAB's habits or NumPy's, to drops first and users last."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsumrate.files.limits import require_few_users

# The values that may differ from carrier to carrier. All others hold for the carriers together.
BY_CARRIER = ("noise", "self_interference")


class Axes(NamedTuple):
    """How a file lays out its matrices.

    Attributes:
        users: how many.
        drops: how many, or None for a single network.
        last: whether the drops lie along the last axis, and the carriers just before them.
        flattened: whether each matrix is stored as one row or column of values.
        cells: how many, if each matrix is stored as `[cell, user, cell, user]`.
        carriers: how many each drop has, or None if it is one matrix.
    """

    users: int
    drops: int | None = None
    last: bool = False
    flattened: bool = False
    cells: int | None = None
    carriers: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the matrices, once they are square."""
        matrix, stack = (self.users, self.users), tuple(filter(None, (self.drops, self.carriers)))
        return matrix + stack[::-1] if self.last else stack + matrix

    @property
    def of_powers(self) -> tuple[int, ...]:
        """The shape `[drops, users]`, or `[drops, carriers, users]`."""
        return tuple(filter(None, (self.drops or 1, self.carriers, self.users)))

    @property
    def in_words(self) -> str:
        """Such as "5 drops of 2 carriers of 3 users"."""
        drops = f"{self.drops} drops of " * ((self.drops or 1) > 1)
        return drops + f"{self.carriers} carriers of " * bool(self.carriers) + f"{self.users} users"

    def matrices(self, values: np.ndarray) -> np.ndarray:
        """The file's, as `[drops, N, N]` or `[drops, carriers, N, N]`."""
        stack = values.reshape(self.shape)
        stack = stack.T.swapaxes(-1, -2) if self.last else stack
        return stack if self.drops else stack[None]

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
    carriers: bool = False


def find_axes(name: str, shape: tuple[int, ...], reading: Reading) -> Axes:
    """Reads the axes off the matrix's shape."""
    batch_axis, users = reading.batch_axis, reading.users
    stacked, flag = ("carriers", "--carriers") if reading.carriers else ("drops", "--batch-axis")
    if batch_axis not in (None, 0, 2, -1):
        raise ValueError(
            f"the {stacked} lie along the first axis (0) or the last (-1), not {batch_axis}"
        )
    allowed = {None: (False, True), 0: (False,)}.get(batch_axis, (True,))
    options = layouts(shape, reading)
    options = [x for x in options if x.last in allowed or not (x.drops or (x.carriers or 1) > 1)]
    options = [axes for axes in options if not axes.flattened] or options
    if not options or 0 in shape:
        along = "" if batch_axis is None else f" along axis {batch_axis}"
        wanted = f"a square matrix, or a stack of them{along}{flattening_hint(shape)}"
        if users is not None:
            wanted = f"{users} x {users} matrices, or samples of {users**2} values each{along}"
        if reading.carriers:
            wanted += ", one for each carrier; drops of carriers are [drops, carriers, N, N] or "
            wanted += "[N, N, carriers, drops]"
        elif reading.multicell:
            wanted = f"[cell, user, cell, user], or a stack of them{along}"
        elif layouts(shape, Reading(multicell=True)):
            wanted += "; if its axes are [cell, user, cell, user], pass --multicell"
        elif len(shape) == 4 and layouts(shape, Reading(carriers=True)):
            wanted += "; if it holds drops of several carriers, solve and score take --carriers"
        raise ValueError(f"{name} has shape {shape}: not {wanted}")
    if len(options) > 1 and max(shape) > 1:
        raise ValueError(
            f"{name} has shape {shape}, so the {stacked} could lie along either end: "
            f"pass {flag} first (as NumPy does) or {flag} last (as MATLAB does)"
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
    parts: list[tuple[tuple[int, ...], tuple[int, ...], bool]] = [(shape, (), False)]
    for n in range(1, min(len(shape), 3 if reading.carriers else 2)):
        parts += [(shape[n:], shape[:n], False), (shape[:-n], shape[::-1][:n], True)]
    options, half = [], 2 if reading.multicell else 1
    for own, stack, last in parts:
        carriers = None
        if reading.carriers:  # a single matrix is one carrier
            stack, carriers = stack[:-1], math.prod(stack[-1:])
        drops = stack[0] if stack else None
        if len(own) == 2 * half and own[:half] == own[half:]:
            cells = own[0] if reading.multicell else None
            options.append(Axes(math.prod(own[:half]), drops, last, False, cells, carriers))
        elif reading.users and own == (reading.users**2,) and not reading.multicell:
            options.append(Axes(reading.users, drops, last, True, None, carriers))
    if shape in ((), (1,)):
        options = [Axes(1, carriers=1 if reading.carriers else None)]
    return [axes for axes in options if reading.users in (None, axes.users)]


def arrange(name: str, array: np.ndarray, axes: Axes, rank: int) -> np.ndarray:
    """A view of an array whose `rank` is 0, 1 (per user) or 2 (rows over users).

    Its first axis is over the drops, or has length 1 if they share the value. Where there are
    carriers, a value `BY_CARRIER` has such an axis for them too.
    """
    if axes.carriers and rank < 2:
        return _on_carriers(name, array, axes, rank)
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
        of_drops += ", for all carriers together" * bool(axes.carriers)
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit {users} users{of_drops}"
        )
    return np.broadcast_to(stack, (len(stack), *stack.shape[1:-1], *[users][:rank]))


def _on_carriers(name: str, array: np.ndarray, axes: Axes, rank: int) -> np.ndarray:
    whole = (*axes.of_powers[:2], axes.users if rank else 1)
    readings = _readings(array, whole, axes)
    if not readings:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {axes.in_words}")
    # As without carriers, a vector is per user sooner than per drop; a limit is, in any case.
    by_user = readings[-1].shape[:2] == (1, 1)
    if by_user and (name not in BY_CARRIER or all(x.shape[1] == 1 for x in readings)):
        readings = readings[-1:]
    if not _are_equal(*readings):
        other = "user" if whole[1] == whole[2] else "drop"
        full = whole if axes.drops else whole[1:]
        raise ValueError(
            f"{name} has shape {array.shape}, so it could be by {other} or by carrier: give it "
            f"in the file with all of its axes, as {full[::-1] if axes.last else full}"
        )
    stack = np.broadcast_to(readings[-1], (*readings[-1].shape[:2], whole[2]))
    if name in BY_CARRIER:
        return stack
    if not _are_equal(stack, stack[:, :1]):
        wanted = "one value for each user" if rank else "one value"
        raise ValueError(
            f"{name} differs by carrier, but holds for all carriers together: give {wanted}"
        )
    return stack[:, 0] if rank else stack[:, 0, 0]


def _readings(array: np.ndarray, whole: tuple[int, ...], axes: Axes) -> list[np.ndarray]:
    """Each way to lay the array along some axes of `whole`; in the matrix's order, if it fits."""
    is_explicit = axes.drops is not None and array.ndim == len(whole)
    array = array if is_explicit else array.squeeze()
    array = array.T if axes.last else array
    for view in [array] if is_explicit else [array, array.T]:
        found = [
            np.expand_dims(view, tuple({*range(len(whole))} - {*places}))
            for places in itertools.combinations(range(len(whole)), view.ndim)
            if all(n in (1, whole[place]) for n, place in zip(view.shape, places, strict=True))
        ]
        if found:
            return found
    return []


def _are_equal(*arrays: np.ndarray) -> bool:
    first, *others = np.broadcast_arrays(*arrays)
    return all(np.array_equal(first, other, equal_nan=True) for other in others)


def _rows(array: np.ndarray, axes: Axes) -> np.ndarray:
    if array.ndim == 3:
        return np.moveaxis(array, -1, 0) if axes.last else array
    if array.size == 0 or (array.size == axes.users and array.squeeze().ndim <= 1 < axes.users):
        return array.reshape(1, array.size // axes.users, axes.users)
    return np.atleast_2d(array)[None]
