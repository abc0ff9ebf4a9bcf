"""Runs the examples of the README and the manual. `make docs` checks the manual's own links."""

import json
import os
import re
import subprocess
import sys
from inspect import ismodule
from pathlib import Path

import pytest
from support import ROOT

import jaxsumrate as jsr

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOK = ROOT / "docs" / "graded_policy.ipynb"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    exec(compile(code, page.name, "exec"), {})
    promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert promised and capsys.readouterr().out.splitlines() == promised


def test_the_pytorch_example_prints_what_its_comment_says(capsys):
    pytest.importorskip("torch")  # it is too large to install for one test
    (code,) = blocks(ROOT / "docs" / "notebook.md", "py")
    exec("import jax, numpy as np, jaxsumrate as jsr\n" + code, {})
    assert capsys.readouterr().out == code.rpartition("  # ")[2]


def test_the_shell_example_prints_what_the_readme_shows(tmp_path):
    (transcript,) = blocks(PAGES[0], "console")
    commands = [line[2:] for line in transcript.splitlines() if line.startswith("$ ")]
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(
        " && ".join(commands), shell=True, cwd=tmp_path, env=os.environ | path, text=True
    )
    shown = [line for line in transcript.splitlines() if not line.startswith("$ ")]
    assert len(shown) == len(printed.splitlines())
    for line, actual in zip(shown, printed.splitlines(), strict=True):
        assert actual.startswith(line.removesuffix("..."))


def shown(notebook):
    """What each cell of code prints, and how many pictures it shows."""
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    outputs = [cell["outputs"] for cell in cells if cell["cell_type"] == "code"]
    return [
        (
            "".join(line for output in cell for line in output.get("text", [])),
            sum("image/png" in output.get("data", {}) for output in cell),
        )
        for cell in outputs
    ]


def test_the_notebook_runs_and_shows_what_it_has_stored(tmp_path):
    command = [Path(sys.executable).with_name("jupyter-execute"), "--output", tmp_path / "run"]
    subprocess.run([*command, NOTEBOOK], check=True)
    assert shown(tmp_path / "run.ipynb") == shown(NOTEBOOK)
    assert sum(pictures for _, pictures in shown(NOTEBOOK)) == 3


def test_the_api_page_lists_every_public_name():
    public = set()
    for name in jsr.__all__:
        module = getattr(jsr, name)
        inner = module.__all__ if ismodule(module) else None
        public |= {f"{name}.{x}" for x in inner if x not in jsr.__all__} if inner else {name}
    page = (ROOT / "docs" / "api.md").read_text("utf-8").partition("## From the paper")[0]
    assert public - set(re.findall(r"`([\w.]+)`", page)) == set()


def test_the_readmes_links_lead_to_a_page_and_a_heading():
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)", PAGES[0].read_text("utf-8")):
        assert (ROOT / path).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_release_has_one_number():
    assert f"\nversion: {jsr.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert re.search(r"^## (.*)", changes, re.MULTILINE)[1] == jsr.__version__
