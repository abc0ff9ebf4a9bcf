"""A small sweep, and assertions about results and folders."""

import jax
import pytest

import jaxsumrate as jsr

SMALL = {"drops": 10, "chunk_size": 4}


def uniform(key):
    return jax.random.uniform(key, (2,))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_equal(found, expected):
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (new.dtype, new.shape, new.tobytes()) == (old.dtype, old.shape, old.tobytes())


def assert_refused(function, folder, message, **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        jsr.sweep(function, **SMALL | options, out=folder)
    assert contents(folder) == before
