"""From what researchers hold to NumPy: tensors, data frames, sparse arrays, `loadmat`'s values.

Each is known by its methods, so none of those libraries is imported.
"""

from typing import Any

import numpy as np

from jaxsumrate.labels import Positions

_PLAIN = {float, int, bool, complex, str, type(None)}


def as_numpy(value: Any) -> Any:
    """`value` with each foreign array in it as a NumPy array. Numbers and JAX arrays stay."""
    if type(value) in (list, tuple):
        return value if set(map(type, value)) <= _PLAIN else [as_numpy(item) for item in value]
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        return np.where(value.mask, np.nan, value.data)
    if isinstance(value, np.ndarray):
        return _unwrapped(np.asarray(value))
    kind = type(value)  # a data frame's columns are attributes too, but not of its class
    if hasattr(kind, "detach"):
        return _from_torch(value)
    if hasattr(kind, "toarray"):
        return value.toarray()
    if hasattr(kind, "__array__") and not hasattr(value, "weak_type"):
        return _unwrapped(np.asarray(value))
    return value


def labels_of(value: Any) -> list[list[str]]:
    """The labels along each axis of a pandas Series or DataFrame; nothing for other values."""
    if not (hasattr(type(value), "iloc") and hasattr(type(value), "axes")):
        return []

    def text(label: Any) -> str:
        return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)

    def is_default(axis: Any) -> bool:
        return (getattr(axis, "start", None), getattr(axis, "step", None)) == (0, 1)

    return [(Positions if is_default(axis) else list)(map(text, axis)) for axis in value.axes]


def _from_torch(tensor: Any) -> np.ndarray:
    tensor = tensor.detach().cpu()
    if "sparse" in str(getattr(tensor, "layout", "")):
        tensor = tensor.to_dense()
    # NumPy has neither bfloat16 nor the 8-bit floats, all of which float32 holds exactly.
    if "bfloat16" in str(tensor.dtype) or "float8" in str(tensor.dtype):
        tensor = tensor.float()
    for resolve in ("resolve_conj", "resolve_neg"):  # torch puts these off until they are needed
        tensor = getattr(tensor, resolve)() if hasattr(tensor, resolve) else tensor
    return tensor.numpy()


def _unwrapped(array: np.ndarray) -> Any:
    """`loadmat` gives a struct's field, and a cell array, as an array of arrays."""
    if array.dtype != object or not array.size or array.size not in (1, *array.shape):
        return array
    if not all(isinstance(item, np.ndarray) or hasattr(item, "toarray") for item in array.flat):
        return array
    items = [as_numpy(item) for item in array.flat]
    if len(items) == 1:
        return items[0]
    return [item.squeeze() if isinstance(item, np.ndarray) else item for item in items]
