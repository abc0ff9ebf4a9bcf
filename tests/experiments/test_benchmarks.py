"""Each benchmark's quick run, and what its table must show."""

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


def test_the_benchmark_of_strong_interference_closes_its_smallest_networks(benchmark):
    output = benchmark("strong_interference")
    assert "| 2 of 2 | log-SINR |" in output


@pytest.mark.parametrize("name", ["schedules", "carriers"])
def test_the_benchmarks_of_schedules_and_carriers_prove_their_networks(benchmark, name):
    assert "| 4 of 4 |" in benchmark(name)


def test_the_benchmark_of_beams_finds_no_miss(benchmark):
    output = benchmark("beams")
    assert "| 3 | 3 | 10 | 8 | 0 | 0 |" in output and "| 2 of 2 |" in output


def test_the_first_answer_is_timed_against_a_bare_start(benchmark):
    output = benchmark("first_answer")
    _, _, *rows = (line.split("|")[1:-1] for line in output.splitlines() if line.startswith("|"))
    seconds, ratios = np.array([row[1:] for row in rows], float).T
    assert len(rows) == 6
    np.testing.assert_allclose(ratios, seconds / seconds[0], rtol=0.02)
