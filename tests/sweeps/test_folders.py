"""A sweep's folder: what resumes, what is refused, and what is computed again."""

import io
import json
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import ROOT
from sweeps.common import SMALL, assert_equal, assert_refused, contents, uniform

import jaxsumrate as jsr
from jaxsumrate import sweeps
from jaxsumrate.sweeps import agreement, checkpoints, chunk_files, driver, fingerprint, program


def as_the_release_wrote(folder, indices=(0, 1), **results):
    """A folder of format version 1 for SMALL, with these results for 12 drops."""
    folder.mkdir(exist_ok=True)
    manifest = {"format_version": 1, "seed": 0, **SMALL, "settings": None}
    manifest["results"] = {name: array.shape[1:] for name, array in results.items()}
    manifest |= {"function": "b087", "versions": "jaxsumrate 0.1.0, jax 0.10.2, cpu"}
    (folder / "sweep.json").write_text(json.dumps(manifest))
    for index in indices:
        chunk = {name: array[4 * index : 4 * index + 4] for name, array in results.items()}
        np.savez(folder / f"chunk-{index:06d}.npz", **chunk)


def doubled_in_drop(drop, draws):
    return lambda key: uniform(key) * jnp.where(uniform(key)[0] == draws[drop, 0], 2, 1)


@pytest.fixture
def computed(monkeypatch):
    """The indices of the chunks that are computed from here on."""
    indices, make = [], driver.chunk_function

    def recording(*arguments):
        compute = make(*arguments)
        return lambda index: (indices.append(index), compute(index))[1]

    monkeypatch.setattr(driver, "chunk_function", recording)
    return indices


@pytest.mark.quick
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


def root_of(samples):
    @jax.jit
    def step(x, a):
        return jnp.mean(samples / (1 + a * x * samples))

    def iterate(f, x):
        return jax.lax.fori_loop(0, 20, lambda _, x: x - f(x), x)

    def function(key):
        a = jax.random.uniform(key)
        return jax.lax.custom_root(lambda x: x - step(x, a), 1.0, iterate, lambda g, y: y / g(1.0))

    return function


def test_a_constant_inside_custom_root_is_in_the_fingerprint(tmp_path):
    samples, limit = np.linspace(1, 2, 1000), jax.config.jax_embedded_constants_max_bytes
    next(sweeps.chunks(root_of(samples), **SMALL, out=tmp_path))
    samples[500] += 1e-9  # too little for the results to show
    assert_refused(root_of(samples), tmp_path, "another function, or other values")
    assert jax.config.jax_embedded_constants_max_bytes == limit


def test_results_show_what_a_fingerprint_misses(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "fingerprint", lambda _: fingerprint.Fingerprint("f", "v", False))
    monkeypatch.setattr(program, "_EMBEDDING_LIMIT", "an_option_that_jax_has_dropped")
    samples = np.linspace(1, 2, 1000)
    next(sweeps.chunks(root_of(samples), **SMALL, out=tmp_path))
    assert_refused(root_of(5 * samples), tmp_path, "other results")


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("jax_random_seed_offset", 7),
        ("jax_threefry_partitionable", False),
        ("jax_default_prng_impl", "rbg"),
    ],
)
def test_a_setting_of_jax_that_changes_the_drops_is_refused(option, value, tmp_path, draws):
    next(sweeps.chunks(uniform, **SMALL, out=tmp_path / "new"))
    as_the_release_wrote(tmp_path / "old", result=draws)
    before = getattr(jax.config, option)
    jax.config.update(option, value)
    try:
        assert_refused(uniform, tmp_path / "new", "settings of JAX")
        assert_refused(uniform, tmp_path / "old", "other results")
    finally:
        jax.config.update(option, before)


def times(factor):
    return lambda key: factor * uniform(key)


def times_on_host(factor):
    """Every factor gives the same fingerprint."""

    def function(key):
        draw = uniform(key)
        return jax.pure_callback(lambda x: factor * x, draw, draw, vmap_method="expand_dims")

    return function


@pytest.mark.parametrize("make", [times, times_on_host])
@pytest.mark.parametrize("factors", [(1, 2), (2, 2)])
def test_two_sweeps_share_a_new_folder_only_if_they_agree(
    make, factors, tmp_path, draws, monkeypatch
):
    gate, create = threading.Barrier(2, timeout=100), checkpoints._create

    def together(path, write):
        if path.name == "sweep.json" or make is times_on_host:
            gate.wait()  # so both have found that the file is missing
        return create(path, write)

    monkeypatch.setattr(checkpoints, "_create", together)
    streams = [sweeps.chunks(make(factor), **SMALL, out=tmp_path) for factor in factors]
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(list, stream) for stream in streams]
    accepted = []
    for factor, run in zip(factors, runs, strict=True):
        if run.exception():
            assert "holds a sweep with" in str(run.exception())
        else:
            accepted.append(factor)
            assert_array_equal(np.concatenate(run.result()), factor * draws[:10])
    assert accepted in ([[1], [2]] if factors == (1, 2) else [[2, 2]])
    assert len(contents(tmp_path)) == 4
    assert_equal(jsr.sweep(make(accepted[0]), **SMALL, out=tmp_path), accepted[0] * draws[:10])


def test_a_file_system_without_hard_links_serves(tmp_path, draws, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    assert_equal(jsr.sweep(uniform, **SMALL, out=tmp_path), draws[:10])
    assert len(contents(tmp_path)) == 4


def test_the_same_function_computes_two_chunks_again_or_as_many_as_asked(tmp_path, computed):
    def function(key):
        jax.debug.callback(lambda _: None, uniform(key))
        return jnp.linalg.solve(jnp.diag(uniform(key)), jnp.ones(2))

    for note in ({"a": 1, "b": 2}, {"b": 2.0, "a": 1}):
        jsr.sweep(function, **SMALL, out=tmp_path, settings=note)
    assert computed == [0, 1, 2, 0, 2]
    computed.clear()
    jsr.sweep(function, **SMALL, out=tmp_path, settings=note, recheck=10)
    assert computed == [0, 1, 2]


def test_a_callback_is_judged_by_its_results(tmp_path, draws):
    def on_host(values):
        return np.where(values == changed, 0.5, values)

    def function(key):
        draw = uniform(key)
        return jax.pure_callback(on_host, draw, draw, vmap_method="expand_dims")

    changed = -1
    next(sweeps.chunks(function, **SMALL, out=tmp_path))
    assert_array_equal(jsr.sweep(function, **SMALL, out=tmp_path), draws[:10])
    changed = draws[6, 1]
    assert_refused(function, tmp_path, r"result\[1\] of drop 6 is .* in chunk-000001.npz, but 0.5")


@pytest.mark.parametrize("first_chunk", ["sound", "missing", "damaged"])
def test_after_an_upgrade_faint_results_are_compared(first_chunk, tmp_path, draws):
    as_the_release_wrote(tmp_path, [1] if first_chunk == "missing" else [0, 1], x=1e-12 * draws)
    if first_chunk == "damaged":
        (tmp_path / "chunk-000000.npz").write_bytes(b"PK")
    assert_refused(lambda key: {"x": 2e-12 * uniform(key)}, tmp_path, "other results")
    resumed = jsr.sweep(lambda key: {"x": 1e-12 * uniform(key)}, **SMALL, out=tmp_path)
    assert_allclose(resumed["x"], 1e-12 * draws[:10])


def test_recheck_says_how_many_stored_drops_are_compared(tmp_path, draws, computed):
    as_the_release_wrote(tmp_path, [0, 1, 2], result=draws)
    before = contents(tmp_path)
    assert_refused(doubled_in_drop(5, draws), tmp_path, "drop 5")
    computed.clear()
    # Drop 11 only pads the last chunk.
    jsr.sweep(doubled_in_drop(11, draws), **SMALL, out=tmp_path, recheck=1)
    assert computed == [0, 2] and contents(tmp_path) == before


def test_after_an_upgrade_another_dtype_is_refused_unless_it_is_damage(tmp_path, draws):
    as_the_release_wrote(tmp_path, result=draws.astype(np.float32))
    assert_refused(uniform, tmp_path, "result of dtype float32, not float64")
    as_the_release_wrote(tmp_path, [1], result=draws)
    assert_equal(jsr.sweep(uniform, **SMALL, out=tmp_path), draws[:10])


def test_each_version_checks_the_chunks_that_the_other_added(tmp_path, draws, monkeypatch):
    next(sweeps.chunks(uniform, **SMALL, out=tmp_path))
    with monkeypatch.context() as edited_checkout:
        edited_checkout.setattr(fingerprint, "_SOURCE", "edited")
        assert_refused(lambda key: uniform(key).astype(np.float32), tmp_path, "dtypes")
        jsr.sweep(doubled_in_drop(9, draws), **SMALL, out=tmp_path)
        assert_refused(uniform, tmp_path, "another function, or other values")
    assert_refused(uniform, tmp_path, "drop 9")
    (tmp_path / "chunk-000002.npz").unlink()
    assert_equal(jsr.sweep(uniform, **SMALL, out=tmp_path), draws[:10])


@pytest.mark.parametrize("stored", [[0], []])
def test_the_first_fingerprint_stays_only_if_results_bore_it_out(stored, tmp_path, draws):
    as_the_release_wrote(tmp_path, stored, result=draws)
    before = json.loads((tmp_path / "sweep.json").read_text())
    jsr.sweep(uniform, **SMALL, out=tmp_path)
    after = json.loads((tmp_path / "sweep.json").read_text())
    kept = [after[key] == before[key] for key in ("format_version", "function", "versions")]
    assert kept == [bool(stored)] * 3


def test_the_folder_of_the_release_bears_a_solver_that_rounds_otherwise(tmp_path):
    saved = ROOT / "tests/compatibility/version1/sweep_solve"
    folder = shutil.copytree(saved, tmp_path / "sweep")
    call = {"seed": 3, "settings": {"study": "compatibility"}}
    old = [dict(np.load(io.BytesIO(path.read_bytes()))) for path in sorted(saved.glob("*.npz"))]
    old = jsr.Solution(**jax.tree.map(lambda *parts: np.concatenate(parts), *old))
    labels = jsr.sweep(jax.random.uniform, 8, seed=3)

    def solver(solutions):
        def look_up(key):
            drop = jnp.argmin(abs(labels - jax.random.uniform(key)))
            return jax.tree.map(lambda field: jnp.asarray(field)[drop], solutions)

        return look_up

    new = old._replace(powers=old.powers * (1 + 1e-6) + 1e-20, residual=4e-11 - old.residual)
    better = new._replace(sum_rate=new.sum_rate + 1e-3 * (np.arange(8) == 6))
    assert_refused(solver(better), folder, "sum_rate of drop 6 .*another folder.*0.1.0", **call)
    resumed = jsr.sweep(solver(new), **SMALL, **call, out=folder)
    assert_array_equal(resumed.powers[:8], old.powers)


@pytest.mark.parametrize(
    ("name", "dtype", "old", "new", "same"),
    [
        ("x", "float64", [1, 0], [1 + 1e-6, 1e-20], True),
        ("x", "float64", [1, 0], [1 + 1e-5, 0], False),
        ("x", "float64", [1, 0], [1, 1e-12], False),
        ("x", "float64", [1, 1e-30], [1, 2e-30], False),
        ("x", "float64", [1e-30, 0], [1e-30, 1e-30], False),
        ("x", "float64", [0, 0], [1e-20, 0], True),
        ("x", "float64", [np.nan, np.inf], [np.nan, np.inf], True),
        ("x", "float64", [np.inf], [-np.inf], False),
        ("x", "float64", [np.nan], [0], False),
        ("x", "float32", [1, 0], [1.0001, 1e-9], True),
        ("x", "float32", [1], [1.001], False),
        ("x", "bfloat16", [1], [1 + 2**-7], True),
        ("x", "bfloat16", [1], [1 + 2**-6], False),
        ("x", "complex128", [1 + 1j], [1 - 1j], False),
        ("x", "int64", [2**60], [2**60 + 1], False),
        ("best.residual", "float64", [0, 1e-16], [4e-11, 0], True),
        ("residual", "float32", [1e-7], [2e-5], True),
        ("residual", "float64", [0], [1e-6], False),
        ("residual_power", "float64", [1e-12], [2e-12], False),
    ],
)
def test_what_counts_as_the_same_results(name, dtype, old, new, same):
    chunks = [{name: np.array(values, dtype), "rate": np.ones(1)} for values in (old, new)]
    assert (agreement.first_difference(*chunks) is None) == same
    assert (agreement.first_difference(*reversed(chunks)) is None) == same


def narrow_types(key):
    names = ("bfloat16", "float8_e5m2", "float8_e4m3fn", "int4")
    return {name: (7 * uniform(key)).astype(name) for name in names}


def test_any_name_and_dtype_comes_back_from_a_folder(tmp_path, computed):
    def function(key):
        x, y = uniform(key)
        awkward = {"file": x, "allow_pickle": y, "a": {"b": x}, "a.b": y, "a.b#2": -x, "c/d": x > y}
        return narrow_types(key) | awkward | {"complex": x + 1j * y, "empty": jnp.zeros((0, 2))}

    first = jsr.sweep(function, **SMALL, out=tmp_path)
    assert_equal(jsr.sweep(function, **SMALL, out=tmp_path), first)
    assert computed == [0, 1, 2, 0, 2]
    with np.load(tmp_path / "chunk-000000.npz") as chunk:
        assert_array_equal(chunk["file"], first["file"][:4])
        assert_array_equal(chunk["bfloat16"].view(jnp.bfloat16), first["bfloat16"][:4])


def test_narrow_types_that_the_release_stored_are_kept(tmp_path):
    expected = jsr.sweep(narrow_types, 10)
    as_the_release_wrote(tmp_path, **expected)
    before = contents(tmp_path)
    assert_equal(jsr.sweep(narrow_types, **SMALL, out=tmp_path), expected)
    assert [name for name in before if contents(tmp_path)[name] != before[name]] == ["sweep.json"]


@pytest.mark.quick
def test_damaged_and_foreign_chunks_are_computed_again(tmp_path, computed):
    call = {"drops": 32, "chunk_size": 4}
    jsr.sweep(uniform, **call, seed=1, out=tmp_path / "seed")
    jsr.sweep(lambda key: 2 * uniform(key), **call, out=tmp_path / "function")
    first = jsr.sweep(uniform, **call, out=tmp_path / "a")
    sound, paths = contents(tmp_path / "a"), sorted((tmp_path / "a").glob("chunk-*"))

    paths[1].write_bytes(b"")
    shutil.copy(paths[0], paths[2])
    shutil.copy(tmp_path / "seed" / paths[3].name, paths[3])
    shutil.copy(tmp_path / "function" / paths[4].name, paths[4])
    np.savez(paths[5], result=first[20:24].astype(np.float32))
    np.savez(paths[6], result=np.zeros((4, 2)))
    with zipfile.ZipFile(paths[7], "w") as archive, archive.open("result.npy", "w") as entry:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**40, 2)}
        np.lib.format.write_array_header_1_0(entry, header)

    computed.clear()
    assert_equal(jsr.sweep(uniform, **call, out=tmp_path / "a"), first)
    assert computed == list(range(8)) and contents(tmp_path / "a") == sound


def test_a_folder_whose_only_chunk_is_damaged_starts_afresh(tmp_path, draws):
    next(sweeps.chunks(uniform, **SMALL, out=tmp_path))
    (tmp_path / "chunk-000000.npz").write_bytes(b"PK")
    assert_equal(jsr.sweep(uniform, **SMALL, out=tmp_path), draws[:10])


@pytest.mark.parametrize("compressed", [False, True])
def test_no_changed_byte_or_cut_raises_or_gives_other_values(compressed, tmp_path, draws):
    path, arrays = tmp_path / "chunk.npz", {"x": draws[:2]}
    if compressed:
        np.savez_compressed(path, **arrays)
    else:
        chunk_files.write(path, arrays, chunk_files.Stamp("here", "this"))
    sound = path.read_bytes()
    assert_equal(chunk_files.read(path, arrays).arrays, arrays)
    for at, byte in enumerate(sound):
        flips = [sound[:at] + bytes([byte ^ mask]) + sound[at + 1 :] for mask in (1, 12, 255)]
        for damaged in (*flips, sound[:at]):
            path.write_bytes(damaged)
            if chunk := chunk_files.read(path, arrays):
                assert_equal(chunk.arrays, arrays)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("notes.txt", "", "neither empty"),
        ("sweep.json", '{"format', "damaged"),
        ("sweep.json", "[]", "damaged"),
        ("sweep.json", '{"format_version": 1}', "damaged"),
        ("sweep.json", '{"format_version": 3}', "upgrade"),
    ],
)
def test_a_folder_that_is_not_understood_is_left_alone(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    assert_refused(uniform, tmp_path, message)
