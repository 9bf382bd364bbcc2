"""Imports point one way, and the past has one place."""

import ast
import re
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "skdecompound"
LAYERS = [
    "_utils",
    "descent",
    "_sample",
    "_engine",
    "_law",
    "_fitting",
    "_paper",
    "_checks",
    "_tails",
    "datasets",
    "_estimators",
    "inference",
    "_regression",
    "plotting",
    "_compat",
]
# These hand a stored state to `_compat`, or say what an older one lacks.
LOADERS = {
    "_estimators.model",
    "_estimators.likelihood",
    "_regression.estimator",
    "_law.increment",
}
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(module):
    """Yield the full name of everything that a module imports."""
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def own_imports(module):
    """Return the package's modules that a module imports."""
    names = [
        n.split(".", 1)[1] for n in imports(module) if n.startswith("skdecompound.")
    ]
    return {name if name in SOURCES else name.rpartition(".")[0] for name in names} - {
        ""
    }


def layer_of(module):
    return module.split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_backwards(layer):
    earlier = set(LAYERS[: LAYERS.index(layer) + 1])
    for module in (name for name in SOURCES if layer_of(name) == layer):
        allowed = earlier | ({"_compat"} if module in LOADERS else set())
        assert set(map(layer_of, own_imports(module))) <= allowed, module


def test_no_modules_import_each_other():
    graph = {module: own_imports(module) for module in SOURCES}
    assert set(TopologicalSorter(graph).static_order()) >= set(SOURCES)


def test_every_part_of_the_package_has_a_layer():
    assert set(map(layer_of, SOURCES)) == {"__init__", *LAYERS}


def test_the_papers_methods_know_nothing_of_scikit_learn():
    names = [n for m in SOURCES if layer_of(m) == "_paper" for n in imports(m)]
    assert "sklearn" not in set(map(layer_of, names))


def test_every_import_is_declared():
    project = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    packages = {layer_of(name) for module in SOURCES for name in imports(module)}
    packages -= {*sys.stdlib_module_names, "skdecompound"}
    names = {name.replace("sklearn", "scikit-learn") for name in packages}
    assert not [name for name in names if f'"{name}' not in project]


def test_only_compat_mentions_a_release():
    release = re.compile(r"\b0\.\d\.0\b|\b[Rr]eleases?\b")
    found = {module for module, text in SOURCES.items() if release.search(text)}
    assert set(map(layer_of, found)) == {"_compat", "__init__"}
