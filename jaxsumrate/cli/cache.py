"""The command's cache folder, and JAX's compiled programs in it."""

import contextlib
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

# JAX's warnings about its cache, and among them the one that names a program it could not read.
CACHE_WARNING = ".*persistent compilation cache"
UNREADABLE_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def cache_folder() -> Path | None:
    """The cache holds machine code, so it is used only if nobody else can write to it."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache") / "jaxsumrate"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared or not os.access(folder, os.W_OK) else folder


def keep_compiled_programs(folder: Path) -> None:
    """Has JAX keep every compiled program in `folder`, and replace any that is damaged.

    JAX warns of an entry that it cannot read and compiles anew, but never overwrites the entry.
    Removing it on that warning lets the same run store a sound one, at no cost to other runs.
    """
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show_other = warnings.showwarning

    def show(message: Warning | str, *origin: Any, **options: Any) -> None:
        if unreadable := UNREADABLE_ENTRY.match(str(message)):
            with contextlib.suppress(OSError):
                _remove_damaged(folder, program=unreadable[1])
        elif not re.match(CACHE_WARNING, str(message)):
            show_other(message, *origin, **options)

    warnings.filterwarnings("always", message=CACHE_WARNING)
    warnings.showwarning = show


def _remove_damaged(folder: Path, program: str) -> None:
    """A program has an entry for each size of problem. If none shows its damage, all must go."""
    entries = [path for path in folder.iterdir() if path.name.startswith(f"{program}-")]
    for entry in [entry for entry in entries if not _decompresses(entry)] or entries:
        entry.unlink(missing_ok=True)


def _decompresses(entry: Path) -> bool:
    """Where JAX finds Zstandard it uses that, and sound entries are removed with the damaged."""
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True
