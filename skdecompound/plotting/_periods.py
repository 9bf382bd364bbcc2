"""A picture of the factor that all entities share in each period."""

from typing import Any

import pandas as pd

from skdecompound._regression.estimator import DecompoundingRegressor
from skdecompound.plotting import _style


class PeriodFactorDisplay:
    """The factor on every entity's rate, with its band, in the past and ahead.

    Parameters
    ----------
    factors : DataFrame
        As from `DecompoundingRegressor.period_factors`.
    n_periods : int, default=0
        How many of its last rows are a forecast.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.plotting import PeriodFactorDisplay
    >>> item, month = np.indices((20, 36)).reshape(2, -1)
    >>> sold = np.random.default_rng(0).poisson(np.where(month % 12 == 11, 6, 2))
    >>> model = DecompoundingRegressor(seasons=[12])
    >>> model = model.fit(None, sold, entity=item, time=month)
    >>> PeriodFactorDisplay.from_estimator(model).factors.shape
    (48, 3)
    """

    def __init__(self, factors: pd.DataFrame, n_periods: int = 0) -> None:
        self.factors = factors
        self.n_periods = n_periods

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        n_periods: int = 12,
        *,
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> "PeriodFactorDisplay":
        """Draw a regressor that was fitted with times, and so many periods more."""
        _style.law_of(estimator, DecompoundingRegressor)
        factors = estimator.period_factors(n_periods, confidence_level=confidence_level)
        calendar = estimator._fitted().reader.calendar
        factors.index = calendar.times(range(len(factors)))  # which a plot can take
        return cls(factors, n_periods).plot(ax)

    def plot(self, ax: Any = None) -> "PeriodFactorDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        ax = _style.new_axes() if ax is None else ax
        n_past = len(self.factors) - self.n_periods
        ax.axhline(1, color="0.6", lw=0.8)
        for part, colour, label in (
            (self.factors.iloc[:n_past], _style.ESTIMATE, "Past"),
            (self.factors.iloc[n_past - 1 :], _style.REFERENCE, "Forecast"),
        )[: 1 + bool(self.n_periods)]:
            ax.fill_between(
                part.index, part["lower"], part["upper"], color=colour, alpha=0.25, lw=0
            )
            ax.plot(part.index, part["factor"], color=colour, lw=1.2, label=label)
        if isinstance(self.factors.index, pd.DatetimeIndex):
            _style.short_dates(ax, self.factors.index.tz)
        _style.finish(ax, "Time", "Factor on all rates", legend_beside=True)
        self.ax_, self.figure_ = ax, ax.figure
        return self
