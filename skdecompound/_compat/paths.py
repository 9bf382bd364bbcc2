"""The import paths of earlier releases, as aliases of today's modules.

Release 0.1.0 had the folders ``estimators`` and ``losses``, and later ones gave each an
underscore. Every module named here is loaded already, so the aliases cost nothing.
"""

import sys
from importlib import import_module
from types import ModuleType

_ESTIMATORS = {
    "_base": "_estimators.base",
    "_chf": "_estimators.paper",
    "_cof": "_estimators.paper",
    "_combined": "_estimators.paper",
    "_docs": "_estimators.docs",
    "_fitted": "_estimators.base",
    "_likelihood": "_estimators.likelihood",
    "_likelihood_decompounder": "_estimators.likelihood",
    "_model": "_estimators.model",
    "_regressor": "_regression.estimator",
}
_LOSSES = {
    "_base": "_fitting.estimate",
    "_chf": "_paper.chf",
    "_cof": "_paper.cof",
    "_counts": "_fitting.log_likelihood",
    "_likelihood": "_fitting.log_likelihood",
    "_log_likelihood": "_fitting.log_likelihood",
    "_restricted": "_fitting.sparse",
    "_spline": "_fitting.spline",
    "_toeplitz": "_paper.toeplitz",
}


def _folder(name: str, modules: dict[str, str]) -> ModuleType:
    """Return a package that has these modules, with and without its underscore."""
    found = {old: import_module(f"skdecompound.{new}") for old, new in modules.items()}
    for path in f"skdecompound._{name}", f"skdecompound.{name}":
        package = sys.modules.setdefault(path, ModuleType(path))
        vars(package).setdefault("__path__", [])
        for old, module in found.items():
            vars(package)[old] = sys.modules[f"{path}.{old}"] = module
    return package


estimators = _folder("estimators", _ESTIMATORS)
losses = _folder("losses", _LOSSES)
