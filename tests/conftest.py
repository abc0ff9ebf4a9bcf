"""The suite's time is nearly all tracing and compiling, so this has JAX do less of both."""

import functools
import gc
import os
import pathlib
import tempfile

import jax
import pytest

# Less optimisation. The last two flags are for JAX 0.10.
FLAGS = ["--xla_backend_optimization_level=0", "--xla_llvm_disable_expensive_passes=true"]
if jax.__version__.startswith("0.10."):
    FLAGS += ["--xla_cpu_parallel_codegen_split_count=1", "--xla_cpu_use_fusion_emitters=false"]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes millions of objects that JAX keeps, and by default Python looks for garbage among
# them after every 700.
gc.set_threshold(100_000)

# Each compiled program holds memory maps, and XLA aborts at Linux's usual limit of 65 530.
# One file of tests adds up to about 16 000.
MAX_MAPS = 45_000


def pytest_configure(config):
    """One compilation cache serves the workers, and the processes that tests start."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxsumrate-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # One worker may read an entry that the other is still writing. JAX then compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.fixture(scope="session", autouse=True)
def fewer_programs():
    from jaxsumrate.certificates import incumbents

    with pytest.MonkeyPatch.context() as patch:
        # `certify` has its local searches optimised whatever the flags say, which triples their
        # compilation. What computes a bound is still compiled as it is for users.
        patch.setattr(incumbents, "_optimised", incumbents._plain)
        # A command loads its stored program, and JAX takes each copy for a new one.
        load = jax.export.deserialize
        once = functools.cache(lambda program: load(bytearray(program)))
        patch.setattr(jax.export, "deserialize", lambda program: once(bytes(program)))
        yield


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > MAX_MAPS:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def private_cache_folder(monkeypatch, tmp_path_factory):
    """Keeps the commands that tests run out of the user's own cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
