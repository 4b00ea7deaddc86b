"""The listing of the package is its architecture."""

import ast
import importlib.util
import re
from pathlib import Path

import equinox as eqx
import pytest

import jaxvbs

ROOT = Path(jaxvbs.__file__).parent
LAYERS = [
    {"_core", "__init__"},
    {"_fusion"},
    {"_runtime"},
    {"_models"},
    {"_learning", "_live"},
    {"_studies"},
    {"_io"},
    {"plot"},
    {"_cli"},
    {"__main__"},
]
CORE = [
    {"tracing"},
    {"time_blocks"},
    {"algebra", "time_loop"},
    {"checks", "kalman"},
    {"domains"},
    {"noise", "fixed_point"},
    {"model"},
    {"smoother"},
    {"marginal"},
    {"__init__"},
]
SOURCES = {path.relative_to(ROOT): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}


def imported(path, source):
    """The full name of everything that a module imports, in any way, as its parts."""
    package = ".".join(["jaxvbs", *path.parent.parts])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def upward_imports(path, source, layers=LAYERS, within=()):
    height = {name: level for level, names in enumerate(layers) for name in names}
    own, depth = path.with_suffix("").parts[len(within)], 1 + len(within)
    for name in imported(path, source):
        if name[:depth] == ["jaxvbs", *within]:
            other = [*name, None][depth]  # the package itself reaches everything
            if other != own and height.get(other, len(layers)) >= height[own]:
                yield ".".join(name)


def test_the_package_lists_only_its_layers():
    listed = {path.with_suffix("").parts[0] for path in SOURCES}
    assert listed == set().union(*LAYERS)
    assert len(listed) <= 12


def test_imports_run_one_way():
    for path, source in SOURCES.items():
        assert not list(upward_imports(path, source)), path
        if path.parts[0] == "_core":
            assert not list(upward_imports(path, source, CORE, ["_core"])), path


@pytest.mark.parametrize(
    "line",
    [
        "from .._models import auto",
        "from .. import _io",
        "import jaxvbs._cli.main",
        "import jaxvbs as vbs",
        "from jaxvbs import smooth",
        "def f():\n    from jaxvbs._runtime.store import stored",
    ],
)
def test_every_spelling_of_an_upward_import_is_seen(line):
    assert list(upward_imports(Path("_core/checks.py"), line))


def test_the_core_is_pure_jax():
    libraries = {"jax", "jaxtyping", "equinox", "numpy", "jaxvbs"}
    standard = {
        "abc",
        "collections",
        "contextlib",
        "copy",
        "dataclasses",
        "enum",
        "functools",
        "itertools",
        "math",
        "operator",
        "typing",
    }
    for path, source in SOURCES.items():
        if path.parts[0] == "_core":
            assert {name[0] for name in imported(path, source)} <= libraries | standard | {
                "warnings"
            }
            assert not re.search(r"\bglobal \w+$|\bopen\(|jax\.config\.\w+\(\"", source, re.M), path


def test_the_core_names_no_back_end_and_no_ready_model():
    names = re.compile(r"\bfusion\b|Kinematic|AutoModel|LearnedUpdate|BoundedMethod", re.I)
    for path, source in SOURCES.items():
        if path.parts[0] == "_core":
            assert not names.findall(source), path


def test_no_class_name_has_two_meanings():
    trees = (ast.walk(ast.parse(source)) for source in SOURCES.values())
    names = [node.name for nodes in trees for node in nodes if isinstance(node, ast.ClassDef)]
    assert not {name for name in names if names.count(name) > 1}


def test_no_private_name_of_another_library_is_imported():
    private = {
        ".".join(name)
        for path, source in SOURCES.items()
        for name in imported(path, source)
        if name[0] != "jaxvbs" and any(part.startswith("_") or part == "internal" for part in name)
    }
    assert private == {"jax._src.distributed.global_state"}  # `_studies/hosts.py` says why


def test_only_the_checks_know_what_a_tracer_is():
    assert [path.name for path, source in SOURCES.items() if "Tracer" in source] == ["checks.py"]


def test_the_contract_of_a_noise_model_is_public():
    members = set(dir(jaxvbs.NoiseModel)) - set(dir(eqx.Module))
    assert "update" in members
    assert not [name for name in members if name.startswith("_") and not name.endswith("__")]
