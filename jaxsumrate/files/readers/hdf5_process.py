"""Runs the HDF5 library in a process of its own, since one wrong byte can crash or hang it.

A request is a line of JSON. So is its reply, which an array's bytes may follow. The process is
kept for the next file, as starting it takes far longer than reading a small one.
"""

import atexit
import contextlib
import functools
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from typing import IO, Any

import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers.contents import Contents, Variable

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512
# A step that takes more processor time than this is caught in a loop. Sound ones take a
# millisecond, and a tenth of this time for their values even under the slowest compression.
_SECONDS_PER_STEP, _SECONDS_PER_VALUE = 2.0, 2e-6
_CRASH = "it is damaged: the HDF5 library crashed or hung on it"
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as this; this.serve()"

# Processes that wait for a file, by the id of their parent: a fork must not share them.
_idle: dict[int, "_Process"] = {}


def is_hdf5(file: IO[bytes]) -> bool:
    """The signature comes first, or after a user block whose size is a power of two."""
    position = 0
    while True:
        file.seek(position)
        found = file.read(len(SIGNATURE))
        if found in (SIGNATURE, b""):
            return found == SIGNATURE
        position = max(2 * position, _SMALLEST_USER_BLOCK)


def read(file: IO[bytes], stack: contextlib.ExitStack) -> Contents:
    """Lists the variables, which can be read until `stack` is closed."""
    path = _path(file, stack)
    process = _idle.pop(os.getpid(), None)
    if process is None or not process.is_running():
        process = _Process()
    stack.callback(process.retire)
    variables = {
        name: Variable(tuple(shape), functools.partial(process.ask, "read", name), kind, drop_axis)
        for name, shape, kind, drop_axis in process.ask("open", path)
    }
    return Contents(variables, is_workspace=True)


def _path(file: IO[bytes], stack: contextlib.ExitStack) -> str:
    """Where another process finds the file. Standard input is copied."""
    path = os.path.realpath(file.name) if hasattr(file, "name") else ""
    if os.path.isfile(path) and not path.startswith("/dev/fd/"):
        return path
    path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input.h5")
    file.seek(0)
    with open(path, "wb") as copy:
        shutil.copyfileobj(file, copy)
    return path


class _Process:
    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-Wignore", "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        try:
            self.ask("close")
        except ValueError as error:  # which must not be blamed on the file
            self.stop()
            cause = "it did not start" if str(error) == _CRASH else error
            raise ValueError(f"{sys.executable} cannot run the HDF5 library: {cause}") from None

    def is_running(self) -> bool:
        if self._process.poll() is None:
            return True
        self.stop()
        return False

    def ask(self, *request: str) -> Any:
        try:
            reply = self._exchange(request)
        except BaseException as error:  # half a reply may be left, after Ctrl-C too
            self.stop()
            if isinstance(error, OSError | ValueError):
                raise ValueError(_CRASH) from None
            raise
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["value"]

    def retire(self) -> None:
        """Closes the file, and keeps the process if no other one is waiting."""
        with contextlib.suppress(ValueError):
            self.ask("close")
            if _idle.setdefault(os.getpid(), self) is self:
                return
        self.stop()

    def stop(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError), self._process:  # which closes the pipes, and waits
            pass

    def _exchange(self, request: tuple[str, ...]) -> dict[str, Any]:
        self._process.stdin.write(json.dumps(request).encode() + b"\n")
        self._process.stdin.flush()
        reply = json.loads(self._process.stdout.readline())
        if "dtype" in reply:
            data = self._process.stdout.read(reply["bytes"])
            array = np.frombuffer(data, reply["dtype"])
            reply["value"] = array.reshape(reply["shape"], order=reply["order"])
        return reply


@atexit.register
def _stop_idle() -> None:
    if process := _idle.pop(os.getpid(), None):
        process.stop()


def serve() -> None:
    """Answers requests until the parent ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    held, variables = contextlib.ExitStack(), {}
    for line in sys.stdin.buffer:
        action, *arguments = json.loads(line)
        reply: dict[str, Any] = {"value": None}
        data: Any = b""
        try:
            from jaxsumrate.files.readers import hdf5

            _allow(0, afresh=True)
            if action == "open":
                file = held.enter_context(open(arguments[0], "rb"))  # noqa: SIM115
                reader = hdf5.Reader(file, _allow)
                held.callback(reader.close)
                variables = reader.variables()
                _allow(len(variables))
                reply["value"] = [(n, v.shape, v.kind, v.drop_axis) for n, v in variables.items()]
            elif action == "read":
                variable = variables[arguments[0]]
                _allow(math.prod(variable.shape))
                reply, data = _packed(variable.read())
            else:
                variables = {}
                held.close()
        except Exception as error:
            reply = {"error": str(error) or type(error).__name__}
        sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()


def _packed(value: Any) -> tuple[dict[str, Any], Any]:
    _allow(limits.MAX_VALUES)
    array = np.asarray(value)
    if array.dtype.kind == "U" and array.ndim == 0:
        return {"value": array.item()}, b""
    order: Any = "F" if array.flags.f_contiguous else "C"
    about = {"dtype": array.dtype.str, "shape": array.shape, "order": order, "bytes": array.nbytes}
    return about, array.ravel(order).view(np.uint8).data


def _allow(values: int, *, afresh: bool = False) -> None:
    """Lets the system end this process if the next step takes too long. Windows cannot."""
    if hasattr(signal, "setitimer"):
        left = 0 if afresh else signal.getitimer(signal.ITIMER_PROF)[0]
        seconds = _SECONDS_PER_STEP + values * _SECONDS_PER_VALUE
        signal.setitimer(signal.ITIMER_PROF, max(seconds, left))
