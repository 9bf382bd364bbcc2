"""Recover how often unseen jumps come, and how large they are, from their totals."""

from skdecompound import datasets, descent, inference, plotting
from skdecompound._law.distribution import IncrementDistribution
from skdecompound._measure import LevyMeasure
from skdecompound._warnings import ReliabilityWarning
from skdecompound.estimators._chf import ChFEstimator
from skdecompound.estimators._cof import CoFEstimator
from skdecompound.estimators._combined import CombinedDecompounder
from skdecompound.estimators._likelihood import LikelihoodDecompounder

__version__ = "0.1.0"

__all__ = [
    "ChFEstimator",
    "CoFEstimator",
    "CombinedDecompounder",
    "IncrementDistribution",
    "LevyMeasure",
    "LikelihoodDecompounder",
    "ReliabilityWarning",
    "datasets",
    "descent",
    "inference",
    "plotting",
]

# Pickles then name these classes by their public path, which never moves.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
