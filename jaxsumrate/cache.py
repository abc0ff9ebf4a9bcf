"""Keeps compiled and traced programs between runs, in a folder that only the user can write to."""

import contextlib
import hashlib
import os
import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxsumrate.files.saving import atomic
from jaxsumrate.files.source import source_digest

# JAX's warnings about its cache, and among them the one that names a program it could not read.
CACHE_WARNING = ".*persistent compilation cache"
UNREADABLE_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")
DIGEST_BYTES = 32


def use_cache(folder: str | Path | None = None) -> Path:
    """Has JAX keep all that it compiles from now on, so that later runs need not compile it again.

    This changes JAX's settings for the whole process.

    Args:
        folder: where to keep the programs. By default it is the command's, `jaxsumrate` in the
            user's cache folder.

    Returns:
        The folder, as an absolute path.

    Raises:
        OSError: if the folder cannot be made, or if others can write to it.

    Example:
        >>> folder = jsr.use_cache("compiled")
        >>> print(folder.name, folder.is_dir())
        compiled True
    """
    path, show_other = private_folder(folder), warnings.showwarning
    compilation_cache.reset_cache()  # JAX otherwise keeps to what it found when it first compiled
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    def show(message: Warning | str, *origin: Any, **options: Any) -> None:
        # JAX never overwrites a damaged entry. Once that is gone, this run stores a sound one.
        if unreadable := UNREADABLE_ENTRY.match(str(message)):
            with contextlib.suppress(OSError):
                # A program has an entry for each size. If none shows its damage, all must go.
                entries = [x for x in path.iterdir() if x.name.startswith(f"{unreadable[1]}-")]
                for entry in [x for x in entries if not _decompresses(x)] or entries:
                    entry.unlink(missing_ok=True)
        elif not re.match(CACHE_WARNING, str(message)):
            show_other(message, *origin, **options)

    warnings.filterwarnings("always", message=CACHE_WARNING)
    warnings.showwarning = show
    return path


def private_folder(folder: str | Path | None = None) -> Path:
    """Makes the folder. It holds machine code, so it is refused if anyone else can write to it."""
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    if (name := os.path.expanduser(folder or Path(base, "jaxsumrate"))).startswith("~"):
        raise FileNotFoundError(f"there is no home folder for the cache {name}: give another")
    path = Path(name).absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    if shared or not os.access(path, os.W_OK):
        raise PermissionError(f"the cache {path} must be a folder that only you can write to")
    return path


def call_traced_once(name: str, function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
    """`jit(function)(*arrays)`, where `name` tells this function from all others.

    JAX finds a compiled program by its trace, and tracing is most of a small problem's time.
    """
    try:
        folder = private_folder()
    except OSError:
        return jax.jit(function)(*arrays)
    shapes = [(array.shape, array.dtype) for array in arrays]
    key = repr((name, jax.__version__, jax.default_backend(), shapes, source_digest()))
    path, stored = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.traced", b""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
    program = stored[DIGEST_BYTES:]
    if hashlib.sha256(program).digest() != stored[:DIGEST_BYTES]:
        program = bytes(jax.export.export(jax.jit(function))(*arrays).serialize())
        with contextlib.suppress(OSError), atomic(path) as file:
            file.write(hashlib.sha256(program).digest() + program)
    return jax.export.deserialize(bytearray(program)).call(*arrays)


def _decompresses(entry: Path) -> bool:
    """Where JAX finds Zstandard it uses that, and sound entries are removed with the damaged."""
    with contextlib.suppress(OSError, zlib.error):
        return bool(zlib.decompress(entry.read_bytes()))
    return False
