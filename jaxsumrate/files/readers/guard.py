"""Runs a reader in a process of its own, since a file can make a library crash, hang or swell.

A reader is a module of this folder with a function `read(file) -> Contents`. A request is a line of
JSON. So is a reply, which an array's bytes may follow: nothing is pickled. The process is kept for
the next file, as starting it takes far longer than reading a small one.
"""

import atexit
import contextlib
import functools
import importlib
import json
import math
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import lazy_loader
import numpy as np

from jaxsumrate.files import limits
from jaxsumrate.files.readers.contents import (
    CLOSED,
    UNREADABLE,
    Contents,
    Variable,
    cause_of,
    flatten,
    refused,
)

if sys.platform == "linux":  # the one system that enforces a limit on memory
    import resource

    _FIRST_CAPS = resource.getrlimit(resource.RLIMIT_AS)

_SECONDS_PER_VALUE = 2e-6  # ten times what the slowest compression takes
# To list a file takes at most so much memory, and twice what zlib can make of each of its bytes.
_LISTING_MEMORY, _MOST_GROWTH = 2 << 30, 2048
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as this; this.serve()"
# SciPy imports these parts of NumPy, which delays the start, though readers seldom use them.
_SELDOM_USED = ("f2py", "ma", "polynomial", "testing")
_READY = b"ready\n"  # a line that the process echoes

# Processes that wait for a file, by the id of their parent: a fork must not share them.
_idle: dict[int, subprocess.Popen] = {}
_has_timer = False  # only ever true in the reading process


@contextlib.contextmanager
def opened(reader: str, path: str) -> Iterator[Contents]:
    """What the named reader finds in a file. A sheet's `read` takes a function for its rows."""
    with contextlib.closing(_Client(reader, path)) as client:
        contents = client.listing(None)
        variables: dict[str, Variable] = {}
        cautions = [*contents.cautions]
        for name, variable in contents.variables.items():
            try:
                is_closed = variable.kind == CLOSED
                variables |= client.listing(name).variables if is_closed else {name: variable}
            except ValueError as error:
                variables[name] = refused(error, UNREADABLE, variable.shape)
                cautions.append(f"{name!r} was passed over: {error}")
        yield contents._replace(variables=variables, cautions=cautions)


def prepare(reader: str) -> None:
    """Starts the process early, so that it imports its library while the caller does other work."""
    if os.getpid() not in _idle:
        _idle[os.getpid()] = _start(reader)


class _Client:
    """Asks about one file. A process that has ended is replaced, so other variables still read."""

    def __init__(self, reader: str, path: str) -> None:
        self._file = [reader, path]
        self._process: Any = None

    def listing(self, within: str | None) -> Contents:
        """The variables of the file, or those within a closed one."""
        listed, *details = self._ask(within, None)
        variables = {
            name: Variable(tuple(shape), functools.partial(self._ask, within, name), *about)
            for name, (shape, *about) in listed.items()
        }
        return Contents(variables, *details)

    def _ask(self, within: str | None, name: str | None, take: Any = None) -> Any:
        if self._process is None or self._process.poll() is not None:
            _stop(self._process)
            self._process = _ready_process(self._file[0])
        return self._exchange([*self._file, within, name], take)

    def close(self) -> None:
        """Closes the file, and keeps the process if no other one is waiting."""
        if self._process and self._process.poll() is None:
            with contextlib.suppress(ValueError):
                self._exchange([], None)
                if _idle.setdefault(os.getpid(), self._process) is self._process:
                    return
        _stop(self._process)

    def _exchange(self, request: list[str | None], take: Any) -> Any:
        process = self._process
        try:
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
            while "item" in (reply := json.loads(process.stdout.readline())):
                take(*reply["item"])
            if "dtype" in reply:
                data = process.stdout.read(reply["bytes"])
                if len(data) < reply["bytes"]:
                    raise EOFError
                array = np.frombuffer(data, reply["dtype"])
                return array.reshape(reply["shape"], order=reply["order"])
        except BaseException as error:  # half a reply may be left, after Ctrl-C too
            _stop(process)
            if not isinstance(error, OSError | EOFError | json.JSONDecodeError):
                raise
            if -process.returncode == getattr(signal, "SIGPROF", None):
                cause = "or holds far more than its values: reading went above the limit on time"
            else:
                cause = "or nested too deeply: the library that reads it crashed"
            raise ValueError(f"it is damaged, {cause}") from None
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["value"]


def _ready_process(reader: str) -> subprocess.Popen:
    """The process that waits, or else a new one."""
    waiting: Any = _idle.pop(os.getpid(), None)
    process = waiting or _start(reader)
    with contextlib.suppress(OSError):
        process.stdin.write(_READY)
        process.stdin.flush()
        if _READY in process.stdout:  # Python's start-up may print other lines before it
            return process
    _stop(process)
    if waiting:
        return _ready_process(reader)
    raise ValueError(f"{sys.executable} did not start the process that reads such files")


def _start(reader: str) -> Any:
    return subprocess.Popen(
        [sys.executable, "-Wignore", "-c", _PROGRAM, reader, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread would count as memory
    )


def _stop(process: subprocess.Popen | None) -> None:
    if process:
        process.kill()
        with contextlib.suppress(OSError, ValueError), process:  # which closes the pipes, and waits
            pass


atexit.register(lambda: _stop(_idle.pop(os.getpid(), None)))


def allow(seconds: float) -> None:
    """Gives the present request more processor time, for work that a reader knows to be sound."""
    if _has_timer:
        signal.setitimer(signal.ITIMER_PROF, signal.getitimer(signal.ITIMER_PROF)[0] + seconds)


def serve() -> None:
    """Answers requests until the parent ends. The system ends it if one takes too long."""
    global _has_timer
    _has_timer = hasattr(signal, "setitimer")
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    for part in _SELDOM_USED:
        vars(np).setdefault(part, lazy_loader.load(f"numpy.{part}"))
    with contextlib.suppress(ImportError):  # which a request will report
        importlib.import_module(f"{__package__}.{sys.argv[1]}")
    server = _Server()
    for line in sys.stdin.buffer:
        if line == _READY:
            sys.stdout.buffer.write(_READY)
            sys.stdout.buffer.flush()
            continue
        try:
            request = json.loads(line)
            _send_value(server.answer(*request) if request else server.close())
        except Exception as error:
            _send({"error": cause_of(error)})


class _Server:
    """Holds the open file, and the variables within the closed one that was last asked for."""

    def __init__(self) -> None:
        self._stack = contextlib.ExitStack()
        self._held: dict[str | None, Contents] = {}

    def close(self) -> Any:
        self._held.clear()
        self._stack.close()

    def answer(self, reader: str, path: str, within: str | None, name: str | None) -> Any:
        """A variable's value, or without a name the list of them."""
        _set_timer(0)  # a library's first import may be slow
        module = importlib.import_module(f"{__package__}.{reader}")
        _set_timer(limits.MAX_SECONDS)
        to_list = _LISTING_MEMORY + _MOST_GROWTH * os.path.getsize(path)
        _set_memory(to_list if name is None else math.inf)
        if not self._held:
            self._held[None] = module.read(self._stack.enter_context(open(path, "rb")))  # noqa: SIM115
        if within is not None and within not in self._held:
            self._held = {None: self._held[None]}
            closed = self._held[None].variables[within]
            self._held[within] = Contents(flatten({within: closed.read()}))
        variables, *details = self._held[within]
        if name is None:
            return {key: (v.shape, v.kind, v.drop_axis) for key, v in variables.items()}, *details
        allow(_SECONDS_PER_VALUE * math.prod(variables[name].shape))
        return variables[name].read()


def _set_timer(seconds: float) -> None:
    if _has_timer:
        signal.setitimer(signal.ITIMER_PROF, seconds)


def _set_memory(most: float) -> None:
    if sys.platform == "linux":
        soft, hard = _FIRST_CAPS
        most = min(most, limits.MAX_MEMORY, math.inf if soft == resource.RLIM_INFINITY else soft)
        resource.setrlimit(resource.RLIMIT_AS, (int(most), hard))


def _send_value(value: Any) -> None:
    if isinstance(value, Iterator):
        for item in value:
            _send({"item": item})
        value = None
    _set_timer(0)
    if not isinstance(value, np.ndarray):
        _send({"value": value})
    elif value.dtype.kind == "U" and value.ndim == 0:
        _send({"value": value.item()})
    else:
        order: Any = "F" if value.flags.f_contiguous else "C"
        about = {"dtype": value.dtype.str, "shape": value.shape, "order": order}
        _send(about | {"bytes": value.nbytes}, value.ravel(order).view(np.uint8).data)


def _send(reply: dict[str, Any], data: Any = b"") -> None:
    sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()
