import json
import os
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import sweep_worker
from numpy.testing import assert_allclose, assert_array_equal

import jaxsumrate as jsr


def uniform(key):
    return jax.random.uniform(key, (2,))


def start(*arguments):
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, sweep_worker.__file__, *map(str, arguments)]
    return subprocess.Popen(command, env=direct)


def finish(*workers):
    try:
        return [worker.wait(timeout=200) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.fixture(scope="module")
def assert_same():
    expected = jsr.sweep(sweep_worker.drop, sweep_worker.DROPS)

    def check(path, devices):
        with np.load(path) as found:
            assert found["devices"] == devices
            assert_allclose(found["sum_rate"], expected["sum_rate"], rtol=1e-12)
            assert_array_equal(found["bits"], expected["bits"], strict=True)
            assert_array_equal(found["high"], expected["high"], strict=True)

    return check


@pytest.mark.parametrize(("chunk_size", "batch_size"), [(1, 1), (7, 3), (1000, 64)])
def test_drop_i_depends_on_the_seed_and_i_alone(chunk_size, batch_size):
    expected = [uniform(jax.random.fold_in(jax.random.key(4), i)) for i in range(20)]
    found = jsr.sweep(uniform, 20, seed=4, chunk_size=chunk_size, batch_size=batch_size)
    assert_array_equal(found, expected)


def test_results_may_be_empty_arrays():
    problems = jsr.sweep(lambda key: jsr.make_problem(jax.random.uniform(key), 1, p_max=1), 5)
    assert problems.budgets.shape == (5, 0, 1)


def test_one_compilation(caplog):
    with jax.log_compiles():
        jsr.sweep(uniform, 23, chunk_size=5)
    assert sum("Finished XLA compilation" in record.message for record in caplog.records) == 1


def test_killed_on_one_device_and_resumed_on_two(tmp_path, assert_same):
    result, folder = tmp_path / "result.npz", tmp_path / "sweep"
    assert finish(start(result, folder, 1, "kill")) == [-signal.SIGKILL]
    saved = {path: path.stat().st_mtime_ns for path in folder.glob("chunk-*")}
    assert len(saved) == 2
    assert finish(start(result, folder, 2)) == [0]
    assert_same(result, devices=2)
    assert all(path.stat().st_mtime_ns == time for path, time in saved.items())


def test_two_processes_on_loopback_fresh_and_resumed(tmp_path, assert_same):
    for _ in range(2):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        workers = [start(tmp_path / f"{n}.npz", tmp_path / f"disk{n}", 1, n, port) for n in (0, 1)]
        assert finish(*workers) == [0, 0]
        for rank in (0, 1):
            assert_same(tmp_path / f"{rank}.npz", devices=2)
        (tmp_path / "disk0" / "chunk-000003.npz").unlink()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed = 0, not 1"),
        ({"drops": 11}, "drops = 10, not 11"),
        ({"chunk_size": 5}, "chunk_size"),
        ({"settings": {"note": "b"}}, "settings"),
        ({"function": lambda key: 2 * uniform(key)}, "another function"),
    ],
)
def test_a_folder_with_other_settings_is_refused(tmp_path, change, message):
    call = {"function": uniform, "drops": 10, "chunk_size": 4, "settings": {"note": "a"}}
    jsr.sweep(**call, out=tmp_path)
    with pytest.raises(ValueError, match=message):
        jsr.sweep(**call | change, out=tmp_path)


def test_a_large_array_that_the_function_closes_over_is_a_setting_too(tmp_path):
    def lookup(table):
        fixed = jax.random.key(1)
        return lambda key: jax.random.choice(key, table) + jax.random.uniform(fixed)

    table = np.arange(5000.0)
    first = jsr.sweep(lookup(table), 4, out=tmp_path)
    assert_array_equal(jsr.sweep(lookup(table.copy()), 4, out=tmp_path), first)
    with pytest.raises(ValueError, match="another function"):
        jsr.sweep(lookup(np.where(table == 2500, 0, table)), 4, out=tmp_path)


def test_a_folder_from_other_versions_is_judged_by_its_results(tmp_path):
    first = jsr.sweep(uniform, 10, chunk_size=4, out=tmp_path)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"versions": "", "function": ""}))
    assert_array_equal(jsr.sweep(uniform, 10, chunk_size=4, out=tmp_path), first)
    with pytest.raises(ValueError, match="other results"):
        jsr.sweep(lambda key: 2 * uniform(key), 10, chunk_size=4, out=tmp_path)


def test_a_damaged_chunk_is_computed_again_and_a_foreign_folder_is_left_alone(tmp_path):
    first = jsr.sweep(uniform, 10, chunk_size=4, out=tmp_path / "a")
    (tmp_path / "a" / "chunk-000001.npz").write_bytes(b"PK\x03\x04 half")
    assert_array_equal(jsr.sweep(uniform, 10, chunk_size=4, out=tmp_path / "a"), first)
    with pytest.raises(ValueError, match="neither empty"):
        jsr.sweep(uniform, 10, out=tmp_path)
