"""Recover how often unseen jumps come, and how large they are, from their totals."""

import sys as _sys

from skdecompound import datasets, descent, inference, plotting
from skdecompound._distributions.forecast import Forecast
from skdecompound._distributions.increment import IncrementDistribution
from skdecompound._estimators._chf import ChFEstimator
from skdecompound._estimators._cof import CoFEstimator
from skdecompound._estimators._combined import CombinedDecompounder
from skdecompound._estimators._likelihood_decompounder import LikelihoodDecompounder
from skdecompound._estimators._regressor import DecompoundingRegressor
from skdecompound._measure import LevyMeasure
from skdecompound._pickling import _restore  # noqa: F401
from skdecompound._warnings import ReliabilityWarning

__version__ = "0.4.0"

__all__ = [
    "ChFEstimator",
    "CoFEstimator",
    "CombinedDecompounder",
    "DecompoundingRegressor",
    "Forecast",
    "IncrementDistribution",
    "LevyMeasure",
    "LikelihoodDecompounder",
    "ReliabilityWarning",
    "datasets",
    "descent",
    "inference",
    "plotting",
]

# Releases up to 0.3.0 gave these two modules one name.
for _old, _new in [
    ("_estimators._likelihood", "_estimators._likelihood_decompounder"),
    ("_losses._likelihood", "_losses._log_likelihood"),
]:
    _sys.modules[f"{__name__}.{_old}"] = _sys.modules[f"{__name__}.{_new}"]

# Release 0.1.0 had these two folders without their underscore.
for _old in "estimators", "losses":
    globals()[_old] = _sys.modules[f"{__name__}._{_old}"]
    for _path, _module in list(_sys.modules.items()):
        if _path.startswith(f"{__name__}._{_old}"):
            _sys.modules[_path.replace("._", ".", 1)] = _module

# Release 0.2.0 wrote this path into the pickles of plug-in laws.
_sys.modules[f"{__name__}._law.unseen"] = _sys.modules[
    f"{__name__}._distributions.unseen"
]
