"""A picture of one feature's factors, over its exposure."""

from typing import Any

import numpy as np
import pandas as pd

from skdecompound._estimators._regressor import DecompoundingRegressor
from skdecompound.plotting import _style

_MOST_LABELS, _MOST_LETTERS = 40, 50  # along the axis; longer labels are turned
_BAR_HEIGHT = 0.25  # of the tallest bar, as a share of the axes


class CurveDisplay:
    """One feature's factors on the rate and on the size, with intervals.

    Parameters
    ----------
    curve : DataFrame
        What `DecompoundingRegressor.curve` returns.
    exposure : Series, default=None
        The exposure by value of the feature, which is drawn as bars.
    is_category : bool, default=None
        Whether the values are levels; by default, if they are not numbers.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Set by `plot`.
    exposure_ax_ : matplotlib Axes or None
        The axes of the bars, behind ``ax_``.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.plotting import CurveDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"age": rng.integers(18, 80, 2000)})
    >>> claims = rng.poisson(0.3 + 5 / (X["age"] - 14))
    >>> model = DecompoundingRegressor(curves="auto").fit(X, claims)
    >>> display = CurveDisplay.from_estimator(model, "age")
    >>> len(display.curve), round(display.exposure.sum())
    (62, 2000)
    """

    def __init__(
        self,
        curve: pd.DataFrame,
        exposure: pd.Series | None = None,
        is_category: bool | None = None,
    ) -> None:
        self.curve, self.exposure, self.is_category = curve, exposure, is_category

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        feature: str | int,
        *,
        at: Any = None,
        confidence_level: float = 0.95,
        ax: Any = None,
    ) -> "CurveDisplay":
        """Draw a fitted regressor's curve, line or category over its training exposure.

        The arguments are those of `DecompoundingRegressor.curve`.
        """
        _style.law_of(estimator, DecompoundingRegressor)
        curve = estimator.curve(feature, at, confidence_level=confidence_level)
        exposure = estimator._exposure_by_value(feature)
        return cls(curve, exposure, estimator._has_levels(feature)).plot(ax)

    def plot(self, ax: Any = None) -> "CurveDisplay":
        """Draw on the given axes, or on new ones, and return the display."""
        ax, table, bars = (
            _style.new_axes() if ax is None else ax,
            self.curve,
            self.exposure,
        )
        is_category = self.is_category
        if is_category is None:
            is_category = not pd.api.types.is_numeric_dtype(table.index)
        if is_category:
            _label(ax, table.index)
            if bars is not None:
                by_name = bars.groupby(_names(bars.index)).sum()
                bars = by_name.reindex(_names(table.index)).reset_index(drop=True)
            table = table.reset_index(drop=True)
        else:  # a missing value has no place on the axis
            table = table[table.index.notna()].sort_index()

        ax.axhline(1, color="0.7", lw=1)
        x, highest = table.index.to_numpy(float), 1.0
        for name, color, shift in (
            ("rate", _style.ESTIMATE, -0.1),
            ("size", _style.REFERENCE, 0.1),
        ):
            factors, ends = (
                table[name],
                (table[f"{name}_lower"], table[f"{name}_upper"]),
            )
            if is_category:
                ax.vlines(x + shift, *ends, color)
                ax.plot(x + shift, factors, "o", color=color, label=name.title())
            else:
                ax.fill_between(x, *ends, color=color, alpha=0.2, lw=0)
                ax.plot(x, factors, color=color, label=name.title())
            highest = max(highest, factors.max())
        # An effect that the data hardly tell has an interval without end.
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * highest))
        _style.finish(ax, self.curve.index.name or "", "Factor")
        self.exposure_ax_ = None if bars is None else _bars_behind(ax, bars.dropna())
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _names(levels: pd.Index) -> list[str]:
    return ["nan" if pd.isna(level) is True else str(level) for level in levels]


def _label(ax: Any, levels: pd.Index) -> None:
    step = -(-len(levels) // _MOST_LABELS) or 1
    names = _names(levels)[::step]
    rotation = 90 * (sum(map(len, names)) > _MOST_LETTERS)
    ax.set_xticks(range(0, len(levels), step), names, rotation=rotation)


def _bars_behind(ax: Any, bars: pd.Series) -> Any:
    behind, x = ax.twinx(), bars.index.to_numpy(float)
    width = 0.9 * (np.diff(x).min() if len(x) > 1 else 1)
    behind.bar(x, bars, width, color="0.85")
    behind.set_ylim(0, max(bars.to_numpy().max(initial=0), 1e-300) / _BAR_HEIGHT)
    behind.set_axis_off()
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    return behind
