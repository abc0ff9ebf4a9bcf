"""Most scripts run in the tests' own process, where much of what they need is already traced."""

import runpy
import subprocess
import sys

import jax
import matplotlib
import pytest
from support import ROOT


@pytest.fixture
def script(monkeypatch):
    """Runs a script's `--quick` form.

    With `python`, a list of the interpreter's flags, it gets a process and devices of its own.
    """
    update = jax.config.update

    def keep_the_devices(name, value):
        """JAX refuses to change their number once it has started."""
        if name != "jax_num_cpu_devices":
            update(name, value)

    def script(name, *options, python=None):
        path = ROOT / "experiments" / f"{name}.py"
        command = [*map(str, (path, "--quick", *options))]
        if python is not None:
            subprocess.run([sys.executable, *python, *command], check=True)
        else:
            with monkeypatch.context() as patch, matplotlib.rc_context():
                patch.setattr(jax.config, "update", keep_the_devices)
                patch.setattr(sys, "argv", command)
                patch.syspath_prepend(path.parent)
                runpy.run_path(command[0], run_name="__main__")

    return script
