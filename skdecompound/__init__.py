"""Recover how often unseen jumps come, and how large they are, from their totals."""

from skdecompound import datasets, descent, inference, plotting
from skdecompound._compat.paths import estimators, losses  # noqa: F401
from skdecompound._estimators.likelihood import LikelihoodDecompounder
from skdecompound._estimators.paper import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
)
from skdecompound._law.forecast import Forecast
from skdecompound._law.increment import IncrementDistribution
from skdecompound._law.measure import LevyMeasure
from skdecompound._regression.estimator import DecompoundingRegressor
from skdecompound._utils.doubts import ReliabilityWarning
from skdecompound._utils.pickling import _restore  # noqa: F401

__version__ = "0.5.0"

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
