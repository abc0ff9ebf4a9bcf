"""What surrounds a command: its diagnostics, its output paths and JAX's configuration."""

import argparse
import contextlib
import gc
import os
import sys
from pathlib import Path

from jaxsumrate.files.escapes import printable

PLOTS = (".png", ".pdf", ".svg")
RESULTS = (".json", ".csv", ".npz", ".mat")
SAVES = {"solve": RESULTS, "score": RESULTS, "simulate": (".json", ".npz", ".mat")}


def warn(message: str) -> None:
    """One line on standard error."""
    print("jaxsumrate:", printable(message), file=sys.stderr)


def check_outputs(options: argparse.Namespace) -> None:
    """Refuses an output path before any work is done that would then be lost."""
    for flag, suffixes in (("out", SAVES.get(options.command, ())), ("plot", PLOTS)):
        path = getattr(options, flag, None)
        if path is None:
            continue
        sources = (getattr(options, name, None) for name in ("file", "powers"))
        if path.exists() and any(_is_input(path, source) for source in sources):
            raise ValueError(f"--{flag} {path} is the input file, which is never overwritten")
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"--{flag} must end in one of {' '.join(suffixes)}, not {path.name!r}")
        folder = path.resolve().parent
        if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"--{flag} {path} is not a file in a folder that can be written to")


def set_up_jax() -> None:
    """Turns on float64 and, where the user has a private folder for it, the compilation cache."""
    # Importing JAX makes a million objects and no garbage, so collecting would only slow it.
    gc.disable()
    import jax

    from jaxsumrate.cache import use_cache

    gc.freeze()
    gc.enable()
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError):
            use_cache()


def _is_input(path: Path, source: str | None) -> bool:
    try:
        status = os.fstat(0) if source == "-" else os.stat(source or "")
    except OSError:
        return False
    return os.path.samestat(path.stat(), status)
