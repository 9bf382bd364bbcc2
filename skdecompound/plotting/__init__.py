"""Displays in scikit-learn's style. They need matplotlib: the extra ``plot``.

A fitted estimator goes into ``from_estimator``, which computes the figures; ``plot``
draws them. Each display is read on its own, and `_style` has what they share.
"""

from skdecompound.plotting._convergence import ConvergenceDisplay
from skdecompound.plotting._entity import EntityDisplay
from skdecompound.plotting._fit import FitDisplay
from skdecompound.plotting._measure import LevyMeasureDisplay
from skdecompound.plotting._periods import PeriodFactorDisplay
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
    "PeriodFactorDisplay",
    "ReturnPeriodDisplay",
]
