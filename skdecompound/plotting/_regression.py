"""Pictures of a regression: its effects, and its predictions against the totals."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._estimators._regressor import DecompoundingRegressor
from skdecompound._inputs import parameters
from skdecompound._inputs.columns import as_weights
from skdecompound.plotting import _style

_LINE, _HEIGHTS = 0.2, (4, 40)  # inches: for a feature's name, and for the figure


class EffectsDisplay:
    """Each feature's effects on the log rate and the log size, with intervals.

    Parameters
    ----------
    summary : DataFrame
        What `DecompoundingRegressor.summary` returns, or some of its rows.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.plotting import EffectsDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 2))
    >>> model = DecompoundingRegressor().fit(X, rng.poisson(np.exp(X[:, 0] / 2)))
    >>> EffectsDisplay.from_estimator(model).summary.shape
    (2, 8)
    """

    def __init__(self, summary: pd.DataFrame) -> None:
        self.summary = summary

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, confidence_level: float = 0.95, ax: Any = None
    ) -> "EffectsDisplay":
        """Draw a fitted regressor's effects."""
        _style.law_of(estimator, DecompoundingRegressor)
        return cls(estimator.summary(confidence_level)).plot(ax)

    def plot(self, ax: Any = None) -> "EffectsDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        table, rows = self.summary, np.arange(len(self.summary))
        if ax is None:
            ax = _style.new_axes(height=np.clip(1 + _LINE * len(rows), *_HEIGHTS))
        ax.axvline(0, color="0.7", lw=1)
        for prefix, label, color, shift in (
            ("", "Rate", _style.ESTIMATE, -0.12),
            ("size_", "Size", _style.REFERENCE, 0.12),
        ):
            if table[f"{prefix}std_error"].any():
                ends = table[f"{prefix}lower"], table[f"{prefix}upper"]
                ax.hlines(rows + shift, *ends, color)
                ax.plot(
                    table[f"{prefix}coef"], rows + shift, "o", color=color, label=label
                )
        ax.set_yticks(rows, table.index)
        ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)
        _style.finish(ax, "Change in the logarithm, per unit of the feature", "")
        self.ax_, self.figure_ = ax, ax.figure
        return self


class DecileDisplay:
    """Predicted against observed totals, for rows ranked by their prediction.

    Parameters
    ----------
    table : DataFrame
        A row for each group of about equal exposure, with the columns ``predicted``,
        ``observed`` and the latter's ``std_error``, all per unit of exposure.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.

    Examples
    --------
    >>> import numpy as np
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.plotting import DecileDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 2))
    >>> y = rng.poisson(np.exp(X[:, 0] / 2))
    >>> model = DecompoundingRegressor().fit(X, y)
    >>> len(DecileDisplay.from_estimator(model, X, y).table)
    10
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        n_bins: int = 10,
        ax: Any = None,
        time: Any = None,
    ) -> "DecileDisplay":
        """Draw a fitted regressor against rows, best ones that it has not seen.

        The rows are given as for its ``score``. Those without exposure are left out.
        """
        _style.law_of(estimator, DecompoundingRegressor)
        n_bins = parameters.whole_number("n_bins", n_bins)
        totals = estimator._read_totals(y)
        inputs = estimator._read_inputs(X, exposure, entity, time, len(totals))
        estimator._require_exposure(inputs.exposures)
        spans = estimator._spans(inputs)
        weights = as_weights(sample_weight, len(totals))
        weights = np.ones(len(totals)) if weights is None else weights
        kept = (weights > 0) & (spans > 0)
        if not kept.any() or totals[(weights > 0) & ~kept].any():
            raise ValueError(
                "exposure is zero in every row, or in one that has a total. Give such "
                "rows a positive time span, or drop them."
            )
        predicted = estimator._rows(inputs).means()[1]
        columns = spans, predicted, totals, (totals - predicted) ** 2
        rows = pd.DataFrame(
            (weights[:, None] * np.column_stack(columns))[kept],
            columns=["exposure", "predicted", "observed", "std_error"],
        )
        # Rows with one prediction stay together: their order tells nothing.
        rows = rows.groupby((predicted[kept] / spans[kept]).astype(np.float32)).sum()
        shares = rows["exposure"] / rows["exposure"].sum()
        middles = shares.cumsum() - shares / 2
        sums = rows.groupby((1 + n_bins * middles).astype(int).rename("group")).sum()
        sums["std_error"] **= 0.5
        return cls(sums.div(sums.pop("exposure"), axis=0)).plot(ax)

    def plot(self, ax: Any = None) -> "DecileDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        ax, table = _style.new_axes() if ax is None else ax, self.table
        ax.plot(table["predicted"], ".-", color=_style.ESTIMATE, label="Predicted")
        ax.errorbar(
            table.index,
            table["observed"],
            2 * table["std_error"],
            fmt="o",
            color=_style.REFERENCE,
            label="Observed, ± 2 standard errors",
        )
        ax.set_xticks(table.index)
        _style.finish(ax, "Group, from the lowest prediction", "Total per unit of time")
        self.ax_, self.figure_ = ax, ax.figure
        return self
