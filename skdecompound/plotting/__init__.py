"""Displays in scikit-learn's style. They need matplotlib: the extra ``plot``."""

from skdecompound.plotting._convergence import ConvergenceDisplay
from skdecompound.plotting._entity import EntityDisplay
from skdecompound.plotting._fit import FitDisplay
from skdecompound.plotting._measure import LevyMeasureDisplay
from skdecompound.plotting._regression import (
    CurveDisplay,
    DecileDisplay,
    EffectsDisplay,
)
from skdecompound.plotting._return_period import ReturnPeriodDisplay

__all__ = [
    "ConvergenceDisplay",
    "CurveDisplay",
    "DecileDisplay",
    "EffectsDisplay",
    "EntityDisplay",
    "FitDisplay",
    "LevyMeasureDisplay",
    "ReturnPeriodDisplay",
]
