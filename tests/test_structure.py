import ast
import os
import subprocess
import sys

import pytest
from support import ROOT

import jaxsumrate as jsr

pytestmark = pytest.mark.quick

# A part may import those of earlier layers only.
LAYERS = [
    {"labels"},
    {"arrays"},
    {"units"},
    {"checks", "linalg", "logarithm", "mmse", "schedules", "stacks", "trees", "version"},
    {"arguments", "eigenpair", "general", "projection"},
    {"counterexamples", "fields"},
    {"carriers"},
    {"models", "problem"},
    {"files", "records", "networks", "optimality", "region"},
    {"cache", "report", "sweeps"},
    {"convexity", "objectives"},
    {"bounds", "solvers"},
    {"certificates"},
    {"time_sharing"},
    {"measures"},
    {"examining"},
    {"grading", "plots"},
    {"cli"},
    {"__init__", "__main__"},
]
LAYER = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
SOURCES = sorted(path.relative_to(ROOT / "jaxsumrate") for path in ROOT.glob("jaxsumrate/**/*.py"))


def imported_parts(source):
    for node in ast.walk(ast.parse((ROOT / "jaxsumrate" / source).read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = [f"{prefix}{alias.name}.".split(".") for alias in node.names]
            yield from (path[1] for path in paths if path[0] == "jaxsumrate" and path[1] in LAYER)


@pytest.mark.parametrize("source", SOURCES, ids=str)
def test_imports_run_one_way(source):
    part = source.parts[0].removesuffix(".py")
    others = set(imported_parts(source)) - {part}
    assert {other for other in others if LAYER[other] >= LAYER[part]} == set()
    if part in ("files", "networks"):
        assert others <= {
            *["arguments", "arrays", "carriers", "checks", "fields", "labels", "problem", "units"]
        }


def test_every_public_name_loads_and_no_function_hides_a_module():
    functions = {name for name in jsr.__all__ if callable(getattr(jsr, name))}
    assert len(functions) > 10 and not functions & set(LAYER)


def test_importing_leaves_jax_in_float32():
    code = "from jaxsumrate import *; print(solve(from_gains([[2]], 1, p_max=1)).powers.dtype)"
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"float32"
    )
