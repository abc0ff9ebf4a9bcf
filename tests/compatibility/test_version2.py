"""Sweep folders of format version 2 still resume. Nothing in version2/ is ever rewritten.

Commit 7447d69 wrote them, with the first two chunks of each of `program.SWEEPS`.
"""

import json
import shutil
from pathlib import Path

import pytest
from compatibility import program
from compatibility.test_version1 import assert_resumes

import jaxsumrate as jsr

SAVED = Path(__file__).parent / "version2"


@pytest.mark.parametrize("name", program.SWEEPS)
def test_a_half_finished_sweep_resumes(name, tmp_path):
    assert json.loads((SAVED / name / "sweep.json").read_text())["format_version"] == 2
    assert_resumes(SAVED / name, tmp_path)


def test_another_function_is_refused(tmp_path):
    def other(key):
        results = program.plain_drop(key)
        return results | {"faint": 2 * results["faint"]}

    folder = shutil.copytree(SAVED / "sweep_plain", tmp_path / "sweep")
    with pytest.raises(ValueError, match=r"faint\[0\] of drop 0"):
        jsr.sweep(other, **program.SWEEP, out=folder)
