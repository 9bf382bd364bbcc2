"""Docstring examples run, and imports point one way."""

import ast
import doctest
import inspect
import sys
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

import skdecompound


def public_objects(module):
    for name in module.__all__:
        if inspect.ismodule(member := getattr(module, name)):
            yield from public_objects(member)
        else:
            yield f"{module.__name__}.{name}", member


def public_members(cls):
    """Yield the methods and properties that this package gives a class."""
    for name, member in inspect.getmembers(cls):
        function = getattr(member, "fget", member)
        module = getattr(function, "__module__", "") or ""
        if not name.startswith("_") and module.startswith("skdecompound"):
            yield function


ROOT = Path(__file__).parents[2]
OBJECTS = dict(public_objects(skdecompound))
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


@pytest.mark.parametrize("name", OBJECTS)
def test_docstring_examples(name):
    owner = OBJECTS[name]
    assert ">>>" in owner.__doc__
    members = public_members(owner) if inspect.isclass(owner) else []
    for documented in owner, *members:
        assert documented.__doc__
        examples = doctest.DocTestParser().get_doctest(
            documented.__doc__, {}, name, name, 0
        )
        assert not doctest.DocTestRunner().run(examples).failed
    plt.close("all")


def imports(layer):
    package = ROOT / "skdecompound"
    for path in [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{n.name}".split(".") for n in node.names)
            elif isinstance(node, ast.Import):
                yield from (name.name.split(".") for name in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_backwards(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    if layer == "descent":
        allowed -= set(LAYERS[LAYERS.index("_binning") : LAYERS.index("descent")])
    modules = list(imports(layer))
    assert {module[1] for module in modules if module[0] == "skdecompound"} <= allowed
    assert layer != "_losses" or "sklearn" not in {module[0] for module in modules}


def test_every_part_of_the_package_has_a_layer():
    parts = {path.stem for path in (ROOT / "skdecompound").iterdir()}
    assert parts - {"__init__", "__pycache__", "py"} == set(LAYERS)


def test_every_import_is_declared():
    project = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    packages = {module[0] for layer in LAYERS for module in imports(layer)}
    packages -= {*sys.stdlib_module_names, "skdecompound"}
    names = {name.replace("sklearn", "scikit-learn") for name in packages}
    assert not [name for name in names if f'"{name}' not in project]


@pytest.mark.parametrize("name", OBJECTS)
def test_the_source_can_be_read(name):
    assert f" {name.split('.')[-1]}" in inspect.getsource(OBJECTS[name])


@pytest.mark.parametrize(
    "path",
    ["estimators", "estimators._cof", "estimators._likelihood", "losses._likelihood"],
)
def test_released_import_paths(path):
    old, new = (import_module(f"skdecompound.{mark}{path}") for mark in ("", "_"))
    assert old is new
