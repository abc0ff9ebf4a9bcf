"""Running a sweep: its keys, its one trace, and its devices and processes."""

import dataclasses
import functools
import json
import os
import signal
import socket
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sweeps import sweep_worker
from sweeps.common import SMALL, assert_equal, assert_refused, uniform

import jaxsumrate as jsr
from jaxsumrate import sweeps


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
            worker.wait()


@functools.cache
def on_one_device(solved):
    return jsr.sweep(functools.partial(sweep_worker.drop, solved=solved), sweep_worker.DROPS)


def assert_same_on_two_devices(path, solved):
    expected = on_one_device(solved)
    with np.load(path) as found:
        assert found["devices"] == 2
        assert_allclose(found["sum_rate"], expected["sum_rate"], rtol=1e-12)
        for name in ("bits", "high", "empty"):
            assert_array_equal(found[name], expected[name], strict=True)


@pytest.mark.quick
@pytest.mark.parametrize(("chunk_size", "batch_size"), [(1, 1), (7, 3), (1000, 64)])
def test_drop_i_depends_on_the_seed_and_i_alone(chunk_size, batch_size):
    expected = [uniform(jax.random.fold_in(jax.random.key(4), i)) for i in range(20)]
    found = jsr.sweep(uniform, 20, seed=4, chunk_size=chunk_size, batch_size=batch_size)
    assert_array_equal(found, expected)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.parametrize("batch_size", [1, 4])
def test_rbg_draws_do_not_depend_on_the_batch(generator, batch_size):
    def with_its_own_key(key):
        return uniform(jax.random.key(jax.random.bits(key, dtype="uint32"), impl=generator))

    for default, function in ((generator, uniform), ("threefry2x32", with_its_own_key)):
        with jax.default_prng_impl(default):
            expected = [function(jax.random.fold_in(jax.random.key(0), i)) for i in range(4)]
            assert_array_equal(jsr.sweep(function, 4, batch_size=batch_size), expected)


def test_a_sweep_runs_under_the_callers_mesh(tmp_path, draws):
    next(sweeps.chunks(uniform, **SMALL, out=tmp_path))
    mesh = jax.make_mesh((1,), ("own",))
    with jax.set_mesh(mesh):
        assert_equal(jsr.sweep(uniform, **SMALL, out=tmp_path), draws[:10])
        on_the_mesh = jnp.full(2, 2.0)
        doubled = jsr.sweep(lambda key: on_the_mesh * uniform(key), 10, out=tmp_path / "other")
        assert jax.sharding.get_mesh() == mesh
    assert_equal(doubled, 2 * draws[:10])


def test_results_may_be_empty_arrays():
    problems = jsr.sweep(lambda key: jsr.make_problem(jax.random.uniform(key), 1, p_max=1), 5)
    assert problems.budgets.shape == (5, 0, 1)


def test_one_compilation(caplog):
    with jax.log_compiles():
        jsr.sweep(uniform, 23, chunk_size=5)
    assert sum("Finished XLA compilation" in record.message for record in caplog.records) == 1


def test_killed_on_one_device_and_resumed_on_two(tmp_path):
    result, folder = tmp_path / "result.npz", tmp_path / "sweep"
    assert finish(start(result, folder, 1, "kill")) == [-signal.SIGKILL]
    saved = {path: path.stat().st_mtime_ns for path in folder.glob("chunk-*")}
    assert len(saved) == 2
    assert finish(start(result, folder, 2)) == [0]
    assert_same_on_two_devices(result, solved=True)
    assert all(path.stat().st_mtime_ns == time for path, time in saved.items())


def test_two_processes_on_loopback_fresh_and_resumed(tmp_path):
    """The second time, only process 0 finds its programs in the suite's compilation cache."""
    for _ in range(2):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        workers = [start(tmp_path / f"{n}.npz", tmp_path / f"disk{n}", 1, n, port) for n in (0, 1)]
        assert finish(*workers) == [0, 0]
        for rank in (0, 1):
            assert_same_on_two_devices(tmp_path / f"{rank}.npz", solved=False)
        (tmp_path / "disk0" / "chunk-000003.npz").unlink()
        # As after an upgrade, so that both processes take part in comparing results.
        manifest = tmp_path / "disk0" / "sweep.json"
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"versions": "older"}))
        for path in manifest.parent.glob("chunk-*"):
            with zipfile.ZipFile(path, "a") as archive:
                archive.comment = b""
    assert not (tmp_path / "disk1").exists()


@dataclasses.dataclass
class Scaled:
    """Not hashable, like any dataclass that can change."""

    factor: np.ndarray

    def __call__(self, key):
        return self.factor[:2] * uniform(key)


@pytest.mark.parametrize("wrap", ["object", "partial", "jit", "scan"])
def test_every_call_sees_the_function_as_it_is_now(wrap, tmp_path, draws):
    scaled = Scaled(np.ones(2))

    def body(key, _=None):
        return key, scaled(key)

    function = {
        "object": scaled,
        "partial": functools.partial(Scaled.__call__, scaled),
        "jit": jax.jit(lambda key: scaled(key)),
        "scan": lambda key: jax.lax.scan(body, key, length=1)[1][0],
    }[wrap]
    assert_array_equal(jsr.sweep(function, **SMALL, out=tmp_path), draws[:10])
    scaled.factor = np.full(2, 2.0)
    assert_array_equal(jsr.sweep(function, **SMALL), 2 * draws[:10])
    assert_refused(function, tmp_path, "another function")


def test_an_array_changed_in_place_is_seen_in_float32_too():
    # In a process of its own, since this clears JAX's caches.
    code = """if True:
        import jax, numpy as np, jaxsumrate as jsr
        table = np.ones(3)
        function = jax.jit(lambda key: jax.numpy.sum(table))
        function(jax.random.key(0))
        table *= 2
        print(jsr.sweep(function, 1))
    """
    single = os.environ | {"JAX_ENABLE_X64": "0"}
    assert subprocess.check_output([sys.executable, "-c", code], env=single).strip() == b"[6.]"


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_chunks_traces_once_and_keeps_the_values_of_that_moment(wrap, tmp_path, draws):
    table, calls = np.ones(5000), []

    def function(key):
        calls.append(key)
        return jax.random.choice(key, table) * uniform(key)

    function = wrap(function)
    stream = sweeps.chunks(function, **SMALL, out=tmp_path)
    table *= 2
    first = next(stream)
    table *= 2
    assert_array_equal(np.concatenate([first, *stream]), draws[:10])
    assert len(calls) == 1
    assert_refused(function, tmp_path, "another function")


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda key: None, "no arrays"), (lambda key: {"k": key}, "'k'.*key_data"), (3, "function")],
)
def test_what_cannot_be_swept_is_named(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsr.sweep(function, 2)
