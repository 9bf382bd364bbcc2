"""Displays in scikit-learn's style. They need matplotlib: the extra ``plot``."""

from skdecompound.plotting._convergence import ConvergenceDisplay
from skdecompound.plotting._fit import FitDisplay
from skdecompound.plotting._measure import LevyMeasureDisplay

__all__ = ["ConvergenceDisplay", "FitDisplay", "LevyMeasureDisplay"]
