"""Quick compilation for a network of a few users, whose whole proof runs in a millisecond.

There nearly all of a first call is compile time, and optimising the machine code gains nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib

Function = TypeVar("Function", bound=Callable[..., Any])

# With more users, the search runs long enough to need optimised code, which is twice as fast.
MAX_USERS = 4
OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
}
if jaxlib.__version__.startswith("0.10."):  # later versions have only the slower code generator
    OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def jit_by_size(function: Function, **settings: Any) -> Function:
    """`jax.jit` for a function of a problem or an objective, which only the host may call."""
    optimised = jax.jit(function, **settings)
    quick = jax.jit(function, compiler_options=OPTIONS, **settings)

    @functools.wraps(function)
    def call(problem: Any, *arguments: Any) -> Any:
        users = len(jax.tree.leaves(problem)[0])
        return (quick if users <= MAX_USERS else optimised)(problem, *arguments)

    return cast(Function, call)
