"""Docstring examples run, and each public object shows its source."""

import doctest
import inspect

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


OBJECTS = dict(public_objects(skdecompound))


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


@pytest.mark.parametrize("name", OBJECTS)
def test_the_source_can_be_read(name):
    assert f" {name.split('.')[-1]}" in inspect.getsource(OBJECTS[name])
