"""The `jaxsumrate` command. Nothing imports JAX until the arguments have been parsed."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxsumrate.cli import arguments, environment

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command and returns its exit code."""
    options = arguments.parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may be in any script
    try:
        arguments.check_objective(options)
        environment.check_outputs(options)
        if str(getattr(options, "file", "")).endswith(".mat"):  # SciPy then loads while JAX does
            importlib.import_module("jaxsumrate.files.readers.guard").prepare("matlab")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: environment.warn(str(message))
            environment.set_up_jax()
            module = "objectives" if getattr(options, "objective", None) else options.command
            module = "beams" if getattr(options, "beams", False) else module
            code: int = importlib.import_module(f"{__name__}.{module}").run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MemoryError, OSError, OverflowError, ValueError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        environment.warn(cause or "out of memory")
        return BAD_INPUT
    except KeyboardInterrupt:
        environment.warn("interrupted")
        return INTERRUPTED
    return code
