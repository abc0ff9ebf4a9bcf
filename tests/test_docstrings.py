"""The reference is made from the docstrings: they must be whole, and their examples must run."""

import contextlib
import dataclasses
import doctest
import enum
import inspect
import re
import typing
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache
from support import ROOT

import jaxsumrate as jsr
from jaxsumrate.projection import HsdState


def public(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        elif callable(value):
            yield value


def returned(function):
    """The package's own classes in a function's return annotation."""
    function = inspect.unwrap(function)
    names = re.findall(r"\w+", str(function.__annotations__["return"]))
    found = [function.__globals__.get(name) for name in names]
    return [x for x in found if inspect.isclass(x) and x.__module__.startswith("jaxsumrate")]


def fields(kind):
    if issubclass(kind, enum.Enum):
        return list(kind.__members__)
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return [name for name in typing.get_type_hints(kind) if not name.startswith("_")]


def members(kind):
    """Its public properties and methods."""
    own = {key: x for key, x in vars(kind).items() if key[0] != "_" and key not in fields(kind)}
    return {key: x for key, x in own.items() if isinstance(x, property) or inspect.isfunction(x)}


FUNCTIONS = {x.__name__: x for x in public(jsr) if not inspect.isclass(x)}
CLASSES = {x.__name__: x for x in public(jsr) if inspect.isclass(x)}
CLASSES |= {x.__name__: x for function in FUNCTIONS.values() for x in returned(function)}
CLASSES["HsdState"] = HsdState  # what the optimiser `hsd` carries


def example(name, value):
    given = {"jax": jax, "jnp": jnp, "np": np, "jsr": jsr, "__name__": "__main__"}
    return doctest.DocTestParser().get_doctest(value.__doc__ or "", given, name, None, None)


@contextlib.contextmanager
def settings_restored():
    """Undoes `use_cache`, which changes JAX's settings and how warnings are shown."""
    before = dict(jax.config.values)
    try:
        with warnings.catch_warnings():
            yield
    finally:
        for name, value in before.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)
                compilation_cache.reset_cache()


def test_no_two_public_functions_share_a_name():
    assert {*FUNCTIONS.values(), *CLASSES.values()} >= {*public(jsr)}


def test_every_public_function_has_an_example_that_calls_it():
    def is_shown(name):
        lines = example(name, FUNCTIONS[name]).examples
        return any(re.search(rf"\bjsr\.(\w+\.)?{name}\b", line.source) for line in lines)

    assert {"solve", "d2d", "boundary"} < {*FUNCTIONS}
    assert [name for name in FUNCTIONS if not is_shown(name)] == []


def test_every_field_property_and_method_is_explained():
    missing = []
    for name, kind in CLASSES.items():
        listed = re.findall(r"^    (\w+): ", inspect.getdoc(kind), re.MULTILINE)
        missing += [f"{name}.{field}" for field in fields(kind) if field not in listed]
        missing += [f"{name}.{key}" for key, x in members(kind).items() if not x.__doc__]
    assert {"Solution", "Eigenpair", "Status"} < {*CLASSES}
    assert missing == []


def test_the_reference_shows_every_function_class_property_and_method():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert {*re.findall(r"autofunction:: \S+\.(\w+)", pages)} == {*FUNCTIONS}
    # The members are named one by one, since autodoc would add each field as a bare alias.
    classes = re.findall(r"autoclass:: [\w.]+\.(\w+).*\n   :no-members:\n((?:\n   .*)*)", pages)
    shown = {name: {*re.findall(r":: (\w+)", body)} for name, body in classes}
    assert shown == {name: {*members(kind)} for name, kind in CLASSES.items()}


def test_the_examples_print_what_they_show(tmp_path, monkeypatch):
    """They are one test, so that one worker compiles what they share, once."""
    monkeypatch.chdir(tmp_path)
    runner, reports = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for name, value in (FUNCTIONS | CLASSES).items():
        with settings_restored():
            runner.run(example(name, value), out=reports.append)
    assert runner.tries > len(FUNCTIONS)
    assert not runner.failures, "".join(reports)
