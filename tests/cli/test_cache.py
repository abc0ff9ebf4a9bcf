import os
import subprocess
import sys
import zlib

import numpy as np
import pytest

import jaxsumrate as jsr
from jaxsumrate.cache import call_traced_once

# Sets JAX up as the command does, and prints how many of its programs came from the cache.
SCRIPT = """
import warnings
import numpy as np
from jaxsumrate.cli import environment

environment.set_up_jax()
import jax

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def double(x):
    return 2 * x

def halve(x):
    return x / 2

for size in range(1, 6):
    assert np.sum(np.asarray(jax.jit(double)(np.ones(size)))) == 2 * size
assert float(jax.jit(halve)(1.0)) == 0.5
warnings.warn("about something else")
print(events.count("/jax/compilation_cache/cache_hits"))
"""


def test_one_run_mends_damaged_compiled_programs(tmp_path, own_cache):
    def hits():
        command = [sys.executable, "-c", SCRIPT]
        run = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "about something else" in run.stderr and "compilation cache" not in run.stderr
        return int(run.stdout)

    assert hits() == 0
    cut, empty, flipped, *_ = sorted(tmp_path.glob("jaxsumrate/jit_double-*"))
    (meaningless,) = tmp_path.glob("jaxsumrate/jit_halve-*")
    cut.write_bytes(cut.read_bytes()[:-100])
    empty.write_bytes(b"")
    flipped.write_bytes(bytes(byte ^ (at == 2) for at, byte in enumerate(flipped.read_bytes())))
    meaningless.write_bytes(zlib.compress(b"not a program"))
    assert hits() <= 2
    assert hits() == 6


def test_python_shares_the_commands_cache_even_after_compiling(own_cache):
    variables = os.environ | {"JAX_ENABLE_X64": "1"}
    late = "import jax, jaxsumrate; jax.jit(abs)(1.0); jaxsumrate.use_cache()"
    scripts = SCRIPT, SCRIPT.replace("environment.set_up_jax()", late)
    hits = [subprocess.check_output([sys.executable, "-c", s], env=variables) for s in scripts]
    assert list(map(int, hits)) == [0, 6]


@pytest.mark.parametrize("name", ["file", "shared"])
def test_an_unusable_or_shared_folder_is_refused_or_passed_over(tmp_path, monkeypatch, name):
    (tmp_path / "file").touch()
    (shared := tmp_path / "shared/jaxsumrate").mkdir(parents=True)
    shared.chmod(0o777)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / name))
    with pytest.raises(OSError, match=name):
        jsr.use_cache()
    assert call_traced_once("negate", lambda x: -x, [np.ones(())]) == -1
    assert not list(shared.iterdir())


def test_a_program_is_traced_once_and_a_damaged_copy_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    traces = []

    def double(x):
        traces.append(x.shape)
        return (2 * x,)

    def call(size):
        # A new wrapper each time, so that JAX's own cache of traces cannot answer.
        return call_traced_once("double", lambda x: double(x), [np.ones(size)])[0].sum()

    assert (call(2), call(2), call(3)) == (4, 4, 6) and traces == [(2,), (3,)]
    for path in tmp_path.glob("jaxsumrate/*"):
        path.write_bytes(path.read_bytes()[:-10])
    assert call(2) == 4 and len(traces) == 3
