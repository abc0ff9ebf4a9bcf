"""Reading problems from files."""

import json
from pathlib import Path

import numpy as np

from jaxsumrate.problem import Problem, from_gains, make_problem


def load_problem(path: str | Path) -> Problem:
    """Reads a `.json` or `.npz` file whose keys are the constructors' keywords."""
    path = Path(path)
    if path.suffix == ".json":
        fields = json.loads(path.read_text(encoding="utf-8"))
    elif path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            fields = dict(archive)
    else:
        raise ValueError(f"{path} is neither .json nor .npz")
    try:
        return (from_gains if "gains" in fields else make_problem)(**fields)
    except TypeError as error:
        raise ValueError(f"{path}: {error}") from None
