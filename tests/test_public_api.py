"""Docstring examples run, the reference matches them, and imports point one way."""

import ast
import doctest
import inspect
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

ROOT = Path(__file__).parents[1]
API = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
OBJECTS = dict(API["public_objects"]())
LAYERS = [
    "_typing",
    "_limits",
    "_threads",
    "_warnings",
    "_inputs",
    "_binning",
    "losses",
    "descent",
    "_measure",
    "_fitting",
    "_law",
    "datasets",
    "estimators",
    "inference",
    "plotting",
]


@pytest.mark.parametrize("name", OBJECTS)
def test_docstring_examples(name):
    owner = OBJECTS[name]
    assert ">>>" in owner.__doc__
    members = dict(API["public_members"](owner)) if inspect.isclass(owner) else {}
    for documented in owner, *members.values():
        assert documented.__doc__
        examples = doctest.DocTestParser().get_doctest(
            documented.__doc__, {}, name, name, 0
        )
        assert not doctest.DocTestRunner().run(examples).failed
    plt.close("all")


def test_the_reference_is_current():
    written = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert written == API["reference"](), "Run python docs/make_api.py"


def imports(layer):
    package = ROOT / "skdecompound"
    for path in [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield node.module.split(".")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_backwards(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    if layer == "descent":
        allowed -= {"_binning", "losses"}
    modules = list(imports(layer))
    assert {module[1] for module in modules if module[0] == "skdecompound"} <= allowed
    assert layer != "losses" or "sklearn" not in {module[0] for module in modules}
