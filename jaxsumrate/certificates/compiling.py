"""Compiling less, since that is most of a first call, and a clock that leaves it out."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib

_LIGHT: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
_LIGHTER = dict(_LIGHT)
if jaxlib.__version__.startswith("0.10."):  # later versions have only the slower code generator
    _LIGHTER |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def _jit(optimisation: int, options: dict[str, Any], function: Any, **settings: Any) -> Any:
    options = options | {"xla_backend_optimization_level": optimisation}
    return jax.jit(function, compiler_options=options, **settings)


# These are `jax.jit` for functions that only the host calls. What runs once for a drop needs no
# optimisation: it compiles five times as fast, and takes about half as long again. A loop needs
# a little, and one over batches of boxes gains a third from the newer code generator and the
# widest vectors.
jit_once = functools.partial(_jit, 0, _LIGHTER)
jit_search = functools.partial(_jit, 1, _LIGHTER)
jit_long = functools.partial(_jit, 1, _LIGHT | {"xla_cpu_prefer_vector_width": 512})


@contextlib.contextmanager
def stopwatch(on_compiling: Callable[[], object]) -> Iterator[Callable[[], float]]:
    """A clock in seconds that stands still while this thread traces or compiles anything."""
    thread, pauses = threading.get_ident(), [(0.0, 0.0)]  # each one's start, and the total so far

    def is_ours(event: str) -> bool:
        return event.startswith("/jax/core/compile/") and threading.get_ident() == thread

    def began(event: str, *_: Any, **__: Any) -> None:
        if is_ours(event):
            on_compiling()

    def ended(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if is_ours(event):
            # An inner function is traced within the outer one's time, and is reported first.
            while pauses[-1][0] >= start_time:
                pauses.pop()
            pauses.append((start_time, pauses[-1][1] + end_time - start_time))

    jax.monitoring.register_scalar_listener(began)
    jax.monitoring.register_event_time_span_listener(ended)
    try:
        yield lambda: time.monotonic() - pauses[-1][1]
    finally:
        jax.monitoring.unregister_scalar_listener(began)
        jax.monitoring.unregister_event_time_span_listener(ended)
