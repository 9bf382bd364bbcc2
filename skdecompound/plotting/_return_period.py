"""A picture of a forecast: how large a total comes once in so many periods."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from skdecompound._law.increment import IncrementDistribution
from skdecompound._utils.columns import as_vector
from skdecompound._utils.typing import Seed
from skdecompound.inference import forecast
from skdecompound.plotting import _style


class ReturnPeriodDisplay:
    """The total against its return period, beside the plug-in law and the data.

    Parameters
    ----------
    forecast : IncrementDistribution
        The predictive law, as from `inference.forecast`.
    plug_in : IncrementDistribution, default=None
        The law under the fitted measure, over the same horizon.
    observed : array-like, default=None
        Past totals, each over that horizon.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> from scipy import stats
    >>> from skdecompound import LikelihoodDecompounder, datasets
    >>> from skdecompound.plotting import ReturnPeriodDisplay
    >>> daily = datasets.make_compound_poisson(1825, stats.pareto(2), random_state=0)
    >>> model = LikelihoodDecompounder().fit(daily)
    >>> len(ReturnPeriodDisplay.from_estimator(model, daily, horizon=91).observed)
    20
    """

    def __init__(
        self,
        forecast: IncrementDistribution,
        *,
        plug_in: IncrementDistribution | None = None,
        observed: ArrayLike | None = None,
    ) -> None:
        self.forecast = forecast
        self.plug_in = plug_in
        self.observed = observed

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        horizon: float | None = None,
        max_jump: float | None = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        random_state: Seed = None,
        ax: Any = None,
        censored: ArrayLike | None = None,
    ) -> "ReturnPeriodDisplay":
        """Forecast and draw; the parameters are those of `inference.forecast`.

        The observed totals are sums of runs of rows. They are left out unless all
        rows are exact, of equal weight and span, and the horizon is a whole number of
        steps.
        """
        given = {
            "sample_weight": sample_weight,
            "exposure": exposure,
            "censored": censored,
        }
        given = {name: value for name, value in given.items() if value is not None}
        law = forecast(
            estimator,
            X,
            horizon=horizon,
            max_jump=max_jump,
            sample_weight=sample_weight,
            exposure=exposure,
            random_state=random_state,
            censored=censored,
        )
        if not estimator.__sklearn_is_fitted__():
            estimator = clone(estimator).fit(X, **given)
        fitted, totals, _, bounds = estimator._rows(X, exposure, censored)
        steps = law.horizon / estimator.time_step
        is_plain = not given and bounds is None and fitted.truncation is None
        observed = None
        if is_plain and abs(steps - round(steps)) < 1e-9 * steps:
            runs = totals[len(totals) % round(steps) :].reshape(-1, round(steps))
            observed = runs.sum(axis=1)
        plug_in = estimator.increment_distribution(law.horizon)
        return cls(law, plug_in=plug_in, observed=observed).plot(ax)

    def plot(self, ax: Any = None) -> "ReturnPeriodDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        ax = _style.new_axes() if ax is None else ax
        observed = np.sort(
            as_vector([] if self.observed is None else self.observed, "observed")
        )
        periods = np.geomspace(1.1, max(1000, 2 * len(observed)), 120)
        for law, style, label in (
            (self.forecast, "-", "Forecast"),
            (self.plug_in, "--", "Plug-in"),
        ):
            if law is not None:
                # The picture itself shows where the plug-in law falls short.
                totals = law._quantile(1 - 1 / periods, 1 / periods, from_above=True)
                ax.plot(periods, totals, style, color=_style.ESTIMATE, label=label)
        if len(observed):
            ranks = np.arange(len(observed), 0, -1)
            ax.plot(
                (len(ranks) + 1) / ranks,
                observed,
                ".",
                color=_style.REFERENCE,
                label="Observed",
            )
        ax.set_xscale("log")
        _style.finish(ax, "Return period, in horizons", "Total")
        self.ax_, self.figure_ = ax, ax.figure
        return self
