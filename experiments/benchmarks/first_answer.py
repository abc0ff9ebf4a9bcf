"""The first examples in a new process, against a bare start of JAX and a WMMSE script."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness

ROOT = Path(__file__).resolve().parents[2]
# The least that any JAX program does: import it, then compile and run one function.
BARE = "import jax; print(jax.jit(lambda x: x + 1)(1.0))"
GAINS = "0.9,0.02,0.3\n0.01,0.7,0.2\n0.4,0.3,0.5\n"
COMMAND = "-m jaxsumrate solve gains.csv --noise 0.01 --p-max 1 --certify"
# The other way to powers for these three users, with no proof: 100 steps of WMMSE in NumPy.
SCRIPT = """
import numpy as np
gains, powers = np.loadtxt("gains.csv", delimiter=","), np.ones(3)
direct = np.diag(gains)
for _ in range(100):
    heard = gains @ powers + 0.01
    sinr = direct * powers / (heard - direct * powers)
    powers = np.minimum(1, direct * powers * ((1 + sinr) / heard / (sinr / heard @ gains)) ** 2)
print(powers)
"""
ROUNDS = 9


def seconds(arguments: list[str], folder: str, **variables: str) -> float:
    """The wall-clock time of one Python process, which sees none of the caller's JAX settings."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    began = time.perf_counter()
    subprocess.check_output([sys.executable, *arguments], cwd=folder, env=clean | variables)
    return time.perf_counter() - began


def one_round(readme: str, example: str) -> dict[str, float]:
    """Each case once, so that a slow spell of the machine touches them all alike."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "gains.csv").write_text(GAINS)
        cached = {
            "JAX_COMPILATION_CACHE_DIR": str(Path(folder, "jax")),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        seconds(["-c", example], folder, **cached)
        return {
            "a bare start of JAX": seconds(["-c", BARE], folder),
            "a WMMSE script in NumPy": seconds(["-c", SCRIPT], folder),
            "three users proved, no cache": seconds(["-c", example], folder),
            "the same, with JAX's cache": seconds(["-c", example], folder, **cached),
            "the command, first run": seconds(COMMAND.split(), folder, XDG_CACHE_HOME=folder),
            "the command, later runs": seconds(COMMAND.split(), folder, XDG_CACHE_HOME=folder),
            "the README's example, no cache": seconds(["-c", readme], folder),
        }


def main() -> None:
    options = harness.start(harness.parser(__doc__))
    pages = [(ROOT / page).read_text("utf-8") for page in ("README.md", "docs/index.md")]
    examples = [re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0] for page in pages]
    rounds = [one_round(*examples) for _ in range(1 if options.quick else ROUNDS)]
    medians = {case: statistics.median(times[case] for times in rounds) for case in rounds[0]}
    bare = next(iter(medians.values()))
    harness.print_table(
        ["process", "time (s)", "ratio"], [[case, t, t / bare] for case, t in medians.items()]
    )


if __name__ == "__main__":
    main()
