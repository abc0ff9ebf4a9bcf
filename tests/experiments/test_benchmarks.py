"""The quick runs of the benchmarks that hold our answers against an independent baseline."""

import numpy as np
import pytest


@pytest.fixture
def benchmark(script, capfd):
    def benchmark(name):
        # One of them shows that the harness spreads a batch over the cores.
        script(f"benchmarks/{name}", python=[] if name == "perron" else None)
        return capfd.readouterr().out

    return benchmark


@pytest.mark.parametrize(
    "name", ["hsd_step", "solve", "budgets", "perron", "sampled_test", "book_drop"]
)
def test_benchmarks_agree_with_their_baselines(benchmark, name):
    assert "| ratio |" in benchmark(name)


def test_the_benchmark_of_rate_limits_finds_no_miss(benchmark):
    output = benchmark("rate_limits")
    _, _, *rows = (line.split("|")[1:-1] for line in output.splitlines() if line.startswith("|"))
    count, converged, misses = np.array([row[4:7] for row in rows], int).T
    assert len(rows) == 4 and np.all(converged == count) and not misses.any()


def test_the_benchmark_of_beams_finds_no_miss(benchmark):
    output = benchmark("beams")
    assert "| 3 | 3 | 10 | 8 | 0 | 0 |" in output and "| 2 of 2 |" in output
