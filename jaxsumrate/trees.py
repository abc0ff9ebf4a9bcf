"""Operations on whole pytrees, such as the state of a loop."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees of the same structure, by a scalar that may be traced."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: Any, index: Any) -> Any:
    """Indexes the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    """Assigns along the first axis of every leaf, which must be a NumPy array."""
    jax.tree.map(lambda leaf, value: leaf.__setitem__(index, value), tree, values)
