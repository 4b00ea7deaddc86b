"""Run the code of the README, the docs, the examples and the notebooks: `make docs`."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]


def each(*patterns):
    paths = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[path.name for path in paths])


@pytest.fixture
def run(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPLBACKEND": "agg"}
    return lambda *words: subprocess.run(words, cwd=tmp_path, env=environment).returncode


@each("README.md", "docs/*.md")
def test_page(path, run):
    """Its `python` blocks are one program, and `sh` blocks another. Its links lead somewhere."""
    text = path.read_text(encoding="utf-8")
    for language, command in {"python": [sys.executable, "-c"], "sh": ["bash", "-ec"]}.items():
        if blocks := re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            assert run(*command, "\n".join(blocks)) == 0
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (path.parent / link).exists()


@each("examples/*.py")
def test_example(path, run):
    assert run(sys.executable, path) == 0


@each("notebooks/*.ipynb")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_notebook(path):
    executed = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=600)
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
