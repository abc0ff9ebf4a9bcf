"""Step sizes, as optax schedules: functions of a count that starts at 0."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:  # importing optax would add a quarter to the command's start-up time
    import chex
    import optax

__all__ = ["PAPER_EXPONENT", "geometric", "power_law"]

# The exponent in the paper's simulations.
PAPER_EXPONENT = 0.999


def power_law(scale: float | Array, exponent: float | Array = PAPER_EXPONENT) -> optax.Schedule:
    """The step sizes `a k^-q` for k = 1, 2, ...; the paper's theorem covers a > 0, 0 < q <= 1.

    The `scale` is a, and the `exponent` q. Both may be traced, so `vmap` sweeps them with one
    compilation. Like every optax schedule, the result takes the count k - 1, which starts at 0.

    Example:
        >>> schedule = jsr.schedules.power_law(0.6, exponent=1)
        >>> print(schedule(jnp.arange(4)).round(3))
        [0.6  0.3  0.2  0.15]
    """

    def schedule(count: chex.Numeric) -> Array:
        # An int32 count, as optax passes, would pull the power down to float32.
        return scale * (jnp.asarray(count, float) + 1) ** -exponent

    return schedule


def geometric(first: float | Array, last: float | Array, steps: int) -> optax.Schedule:
    """Step sizes that fall by a constant factor from `first` to `last`, which may be traced.

    It takes `steps` sizes to get there, and then stays. For a fixed number of steps this ends far
    closer to the optimum than a power law.

    Example:
        >>> schedule = jsr.schedules.geometric(1.0, 0.01, steps=3)
        >>> print(schedule(jnp.arange(4)).round(3))
        [1.   0.1  0.01 0.01]
    """

    def schedule(count: chex.Numeric) -> Array:
        progress = jnp.asarray(count, jnp.result_type(first, last, float)) / max(steps - 1, 1)
        return first * (last / first) ** jnp.minimum(progress, 1)

    return schedule
