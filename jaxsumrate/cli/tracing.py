"""Keeps traced programs beside JAX's compiled ones.

The compilation cache is keyed by the traced program, so every run would still trace, and that is
most of the time that a small problem takes once JAX is imported.
"""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxsumrate.files.saving import atomic
from jaxsumrate.files.source import source_digest

DIGEST_BYTES = 32


def call_traced_once(
    name: str, function: Callable[..., tuple[Any, ...]], arrays: Sequence[Any], folder: Path | None
) -> tuple[Any, ...]:
    """`jit(function)(*arrays)`, where `name` tells this function from all others."""
    if folder is None:
        return jax.jit(function)(*arrays)
    key = hashlib.sha256(repr((name, jax.__version__, jax.default_backend())).encode())
    key.update(repr([(array.shape, array.dtype) for array in arrays]).encode())
    key.update(source_digest().encode())
    path = folder / f"{key.hexdigest()}.traced"

    stored = b""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
    program = stored[DIGEST_BYTES:]
    if hashlib.sha256(program).digest() != stored[:DIGEST_BYTES]:
        program = bytes(jax.export.export(jax.jit(function))(*arrays).serialize())
        with contextlib.suppress(OSError), atomic(path) as file:
            file.write(hashlib.sha256(program).digest() + program)
    return jax.export.deserialize(bytearray(program)).call(*arrays)
