"""The constructors' arguments as people give them: labelled, with units, as columns, by cell."""

import warnings
from typing import Any

import numpy as np

from jaxsumrate import checks, labels, units
from jaxsumrate.arrays import as_numpy, labels_of

# The first of these that is given sets the unit of power.
POWERS = ("p_max", "total_power", "noise")
PER_USER = ("noise", "self_interference", "p_max", "weights")


def plain(kind: str, given: dict[str, Any], multicell: bool = False) -> dict[str, Any]:
    """The arguments as arrays in the order of the matrix's rows, in one unit, with users last.

    Args:
        kind: the matrix's name among the arguments.
        given: the arguments by name; None for one that was left out.
        multicell: whether the users are given by cell, along two axes.
    """
    values = in_one_unit(in_one_order(given, kind))
    if multicell:
        values = _by_user(kind, values)
    shape = _shape(values[kind])
    if len(shape) >= 2 and shape[-1] == shape[-2]:
        for name in PER_USER:
            if values.get(name) is not None:
                values[name] = _without_column(name, values[name], shape[:-1])
    return values


def in_one_order(given: dict[str, Any], kind: str | None = None) -> dict[str, Any]:
    """The arguments as arrays, those with labels in the order of the rows of the matrix `kind`."""
    values = {name: as_numpy(value) for name, value in given.items()}
    labelled = {name: axes for name, value in given.items() if (axes := labels_of(value))}
    labelled.pop("total_power", None)  # its labels are those of drops
    if kind not in labelled or len(labelled[kind]) != 2:
        _require_one_order({name: axes[-1] for name, axes in labelled.items() if name != kind})
        return values

    rows, columns = labelled.pop(kind)
    if order := _order(rows, columns, f"the rows of {kind}", "its columns"):
        values[kind], columns = values[kind][:, order], [columns[index] for index in order]
    for name, axes in labelled.items():
        # A frame of one column, whose rows are the users, is a Series in all but name.
        is_column = [len(axis) for axis in axes] == [len(rows), 1]
        if (
            is_column
            and not isinstance(axes[0], labels.Positions)
            and {*axes[0]} & {*rows, *columns}
        ):
            values[name], axes = values[name][:, 0], axes[:1]
        # Power limits may well be labelled by transmitter, as the columns are.
        users = rows if {*axes[-1]} & {*rows} or not {*axes[-1]} & {*columns} else columns
        if order := _order(users, axes[-1], kind or "", name):
            values[name] = values[name][..., order]
    return values


def in_one_unit(values: dict[str, Any]) -> dict[str, Any]:
    """The arguments with powers such as "-94dBm" as numbers, all in one unit."""
    powers = {name: values[name] for name in POWERS if values.get(name) is not None}
    read = {name: _quantity(name, value, is_power=True) for name, value in powers.items()}
    if not any(power.unit for power in read.values()):
        return values
    unit = units.common_unit(read)
    if values.get("budgets") is not None and np.prod(_shape(values["budgets"])):
        raise ValueError(
            "budgets are per unit of power, which is not guessed: with budgets, give the noise and "
            "the limits as bare numbers in that unit"
        )
    return values | {name: power.in_unit(unit) for name, power in read.items()}


def in_nats(name: str, rates: Any) -> Any:
    """Rates, which may be text such as "2bits", or "3dB" for an SINR."""
    return _quantity(name, as_numpy(rates), is_rate=True).values


def per_user(name: str, value: Any, users: int, *, positive: bool = False) -> Any:
    """A checked scalar or `[..., N]` array, as `[..., N]`."""
    vector = checks.nonnegative(name, value, strictly=positive)
    # A last axis of 1 stands for all users only in a batch: [0.1] for three users is a slip.
    if vector.shape[-1:] not in ((), (users,)) and (vector.ndim == 1 or vector.shape[-1] != 1):
        raise ValueError(
            f"{name} must be a scalar or have one entry for each of {users} users, "
            f"but has shape {vector.shape}"
        )
    return checks.array_module(vector).broadcast_to(vector, (*vector.shape[:-1], users))


def per_drop(name: str, value: Any, drops: tuple[int, ...], scope: str) -> Any:
    """A checked, positive number for each drop. `scope` says in an error what it holds for."""
    array = checks.nonnegative(name, value, strictly=True)
    if array.size != 1 and array.shape != drops:
        raise ValueError(f"{name} must be one number for {scope}, not of shape {array.shape}")
    array = array.reshape(()) if array.size == 1 else array
    return checks.array_module(array).broadcast_to(array, drops)


def shaped_like(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """A checked value for each user of each drop. It cannot add drops, so a column is per user."""
    array, users = checks.nonnegative(name, value), shape[-1]
    if array.shape[-2:] == (users, 1) and array.shape[:-1] != shape[:-1]:
        array = array[..., 0]
    array = per_user(name, array, users)
    if array.size == users:
        array = array.reshape(users)
    if array.shape not in (shape, (users,)):
        if len(shape) == 1:
            raise ValueError(
                f"{name} must be one vector (vmap a batch), but has shape {array.shape}"
            )
        raise ValueError(f"{name} must have shape ({users},) or {shape}, not {array.shape}")
    return checks.array_module(array).broadcast_to(array, shape)


def _order(users: list[str], names: list[str], whose: str, what: str) -> list[int] | None:
    order, caution = labels.pair(users, names, whose, what)
    if caution:
        warnings.warn(caution, stacklevel=5)
    return order


def _require_one_order(named: dict[str, list[str]]) -> None:
    """Without labels on the matrix, nothing tells which of two orders is its own."""
    given = [(name, x) for name, x in named.items() if not isinstance(x, labels.Positions)]
    for name, names in given[1:]:
        if _order(given[0][1], names, given[0][0], name):
            raise ValueError(
                f"{given[0][0]} and {name} list the users in different orders, and the matrix has "
                "no labels to tell which is right: put both in the order of its rows"
            )


def _quantity(name: str, value: Any, **kind: bool) -> units.Quantity:
    """Text is read only if it has a unit, since "0.1" in a program is more likely a slip."""
    first = value
    while isinstance(first, list | tuple | np.ndarray) and np.prod(_shape(first)):
        first = first.flat[0] if isinstance(first, np.ndarray) else first[0]
    read = units.quantity(name, value, **kind) if isinstance(first, str) else None
    return read if read and read.unit else units.Quantity(value)


def _without_column(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Tells `[..., N, 1]` with a value for each user from a sweep over N values for all users."""
    *drops, users = shape
    if users == 1 or (given := _shape(value))[-2:] != (users, 1):
        return value
    is_sweep, is_per_user = (_broadcasts(axes, drops) for axes in (given[:-1], given[:-2]))
    by_user = is_per_user and (not is_sweep or (bool(drops) and given[:-2] == tuple(drops)))
    if is_sweep and is_per_user:
        meaning = "one value for each user" if by_user else f"{users} drops, each with one value"
        warnings.warn(
            f"{name} has shape {given}, a column as long as there are users, and was read as "
            f"{meaning}. For one value per user write {name}[..., 0]; for a sweep over {users} "
            f"values, np.repeat({name}, {users}, axis=-1)",
            stacklevel=4,
        )
    return _array(name, value)[..., 0] if by_user else value


def _by_user(kind: str, values: dict[str, Any]) -> dict[str, Any]:
    """Joins the axes of cells and of their users, so that users are counted cell by cell."""
    matrix = _array(kind, values[kind])
    drops, grid = matrix.shape[:-4], matrix.shape[-2:]
    if matrix.ndim < 4 or matrix.shape[-4:-2] != grid:
        raise ValueError(
            f"with multicell, {kind} must be [cell, user, cell, user], but has shape {matrix.shape}"
        )
    cells, users = grid[0], grid[0] * grid[1]
    joined = {kind: matrix.reshape(*drops, users, users)}
    for name in (*PER_USER, "budgets"):
        shape = () if values.get(name) is None else _shape(values[name])
        if shape[-2:] == grid or (shape[-2:] == (cells, 1) and cells > 1):
            if shape[-2:] != grid and shape[:-1] == drops:
                raise ValueError(
                    f"{name} has shape {shape}, which may be by cell or by drop: give it the shape "
                    f"{(*drops, *grid)}"
                )
            array = _array(name, values[name])
            array = checks.array_module(array).broadcast_to(array, (*shape[:-2], *grid))
            joined[name] = array.reshape(*shape[:-2], users)
    return values | joined


def _array(name: str, value: Any) -> Any:
    """An array keeps its dtype, which decides that of the problem."""
    return value if hasattr(value, "dtype") else checks.real_array(name, value)


def _shape(value: Any) -> tuple[int, ...]:
    """That of nested lists too, which may hold traced values or be ragged."""
    if isinstance(value, list | tuple):
        return (len(value), *_shape(value[0])) if value else (0,)
    return getattr(value, "shape", ())


def _broadcasts(one: Any, other: Any) -> bool:
    return all(
        1 in pair or pair[0] == pair[1] for pair in zip(one[::-1], other[::-1], strict=False)
    )
