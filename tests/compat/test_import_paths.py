"""The modules of earlier releases still give their classes."""

from importlib import import_module
from operator import attrgetter

import pytest

import skdecompound

CLASSES = {
    "estimators._base": "BaseDecompounder",
    "estimators._chf": "ChFEstimator",
    "estimators._cof": "CoFEstimator",
    "estimators._combined": "CombinedDecompounder",
    "estimators._fitted": "FittedModel",
    "estimators._likelihood": "LikelihoodDecompounder",
    "estimators._likelihood_decompounder": "LikelihoodDecompounder",
    "estimators._model": "JumpModel",
    "estimators._regressor": "DecompoundingRegressor",
    "losses._base": "Loss",
    "losses._chf": "ChFLoss",
    "losses._cof": "CoFLoss",
    "losses._counts": "CountTerm",
    "losses._likelihood": "LikelihoodLoss",
    "losses._log_likelihood": "LikelihoodLoss",
    "losses._restricted": "RestrictedLoss",
    "losses._spline": "SplineLoss",
    "losses._toeplitz": "ToeplitzHessian",
}


@pytest.mark.parametrize(("path", "name"), CLASSES.items())
def test_released_import_paths(path, name):
    found = attrgetter(f"{path}.{name}")(skdecompound)
    assert found is getattr(import_module(found.__module__), name)
    for mark in "", "_":
        assert getattr(import_module(f"skdecompound.{mark}{path}"), name) is found


def test_the_class_that_some_pickles_name():
    unseen = import_module("skdecompound._law.unseen").Unseen
    assert unseen._fields == ("sizes", "counts", "largest")
