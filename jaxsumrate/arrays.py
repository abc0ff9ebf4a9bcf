"""From what researchers hold to NumPy: tensors, data frames, sparse arrays, `loadmat`'s values.

Each is known by its methods, so none of those libraries is imported.
"""

from typing import Any

import numpy as np


def as_numpy(value: Any) -> Any:
    """`value` with each foreign array in it replaced by a NumPy array."""
    if hasattr(value, "toarray"):
        return value.toarray()
    return np.asarray(value) if hasattr(value, "__array__") else value
