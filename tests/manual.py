"""`make docs`: run what the README and the docs show, the examples and the notebooks."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import jaxvbs as vbs

ROOT = Path(__file__).parents[1]


def each(*patterns):
    paths = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[path.name for path in paths])


REPEATING = "3-inside-a-model.ipynb", "7-evidence.ipynb", "misplaced_anchor.py"
"""These call one program hundreds of times."""


@pytest.fixture
def unoptimised(monkeypatch, request):
    """In the others, most of the time goes into compiling programs that run once."""
    if not any(name in request.node.name for name in REPEATING):
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture
def run(tmp_path, unoptimised):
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


def public():
    names = {name: getattr(vbs, name) for name in vbs.__all__ if name != "plot"}
    return names | {f"plot.{name}": getattr(vbs.plot, name) for name in vbs.plot.__all__}


def test_the_reference_is_complete():
    pages = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/reference/*.md"))
    entries = re.findall(r"^::: jaxvbs\.(\w+)", pages, re.MULTILINE)
    aliases = re.findall(r"^`(\w+)` is another name for", pages, re.MULTILINE)
    assert sorted(entries + aliases) == sorted(vbs.__all__)
    for name, f in public().items():
        if inspect.isfunction(f):
            signature, text = inspect.signature(f), inspect.getdoc(f)
            assert all(re.search(rf"\n    \**{word}: ", text) for word in signature.parameters), (
                name
            )
            assert "Returns:" in text or signature.return_annotation is None, name
            assert f"vbs.{name}(" in text, name
            result = signature.return_annotation
            if getattr(result, "__module__", "").startswith("jaxvbs"):
                assert result in public().values(), name


def test_the_examples_in_the_docstrings(run):
    program = """
import doctest, functools, jax, jax.numpy as jnp, numpy as np, jaxvbs as vbs
vbs.configure_cpu()
runner, names = doctest.DocTestRunner(), dict(jax=jax, jnp=jnp, np=np, vbs=vbs)
for name in {}:
    owner = functools.reduce(getattr, name.split("."), vbs)
    runner.run(doctest.DocTestParser().get_doctest(owner.__doc__, dict(names), name, None, None))
assert runner.tries > 80 and not runner.failures
"""
    assert run(sys.executable, "-c", program.format(list(public()))) == 0


@each("examples/*.py")
def test_example(path, run):
    assert run(sys.executable, path) == 0


@each("notebooks/*.ipynb")
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_notebook(path, unoptimised):
    executed = nbclient.execute(nbformat.read(path, 4), cwd=path.parent, timeout=600)
    outputs = [output for cell in executed.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_a_file_of_another_length_starts_from_the_stored_programs(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    lines = (ROOT / "examples/track.csv").read_bytes().splitlines(keepends=True)

    def run(rows):
        words = [sys.executable, "-m", "jaxvbs", "smooth", "-"]
        done = subprocess.run(words, input=b"".join(lines[:rows]), capture_output=True, check=True)
        return done.stdout, {path: path.stat().st_ino for path in tmp_path.rglob("*.program")}

    output, entries = run(500)
    assert entries
    assert run(300)[1] == entries
    assert run(500) == (output, entries)
