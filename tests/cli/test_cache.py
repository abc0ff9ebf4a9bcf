import os
import subprocess
import sys
import zlib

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


def test_one_run_mends_damaged_compiled_programs(tmp_path):
    variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)

    def hits():
        command = [sys.executable, "-c", SCRIPT]
        run = subprocess.run(command, env=variables, capture_output=True, text=True, check=True)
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
