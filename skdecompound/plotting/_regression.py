"""Pictures of a regression: its effects, its curves, and how well it predicts."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from skdecompound._regression.effects import exposure_by_value, has_levels
from skdecompound._regression.estimator import DecompoundingRegressor
from skdecompound._utils import parameters
from skdecompound.plotting import _style

_LINE, _HEIGHTS = 0.2, (4, 40)  # inches: for a feature's name, and for the figure
_MOST_LABELS, _MOST_LETTERS = 40, 50  # along the axis; longer labels are turned
_BAR_HEIGHT = 0.25  # of the tallest bar, as a share of the axes


class EffectsDisplay:
    """Each feature's effects on the log rate and the log size, with intervals.

    Parameters
    ----------
    summary : DataFrame
        What `DecompoundingRegressor.summary` returns, or some of its rows. A feature
        whose effect bends has no one slope, so it is only named; see `CurveDisplay`.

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
        # Over one and a half degrees of freedom are nearer to a curve than to a line.
        bends = (table.filter(["df", "size_df"]) > 1.5).any(axis=1)
        names = table.index.where(~bends, table.index.astype(str) + " (see its curve)")
        table = table.mask(bends, axis=0)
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
        ax.set_yticks(rows, names, **_style.AS_TEXT)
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
        given = {"exposure": exposure, "entity": entity, "time": time}
        inputs = estimator._read(X, y=y, sample_weight=sample_weight, **given)
        totals, weights, spans = inputs.totals, inputs.weights, inputs.exposures
        kept = (weights > 0) & (spans > 0)
        if not kept.any() or totals[(weights > 0) & ~kept].any():
            raise ValueError(
                "exposure is zero in every row, or in one that has a total. Give such "
                "rows a positive time span, or drop them."
            )
        predicted = estimator._fitted().rows(inputs).means()[1]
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
        fitted = estimator._fitted()
        encoding = fitted.reader.encoding
        column = fitted.effects, encoding, encoding.position(feature)
        return cls(curve, exposure_by_value(*column), has_levels(*column)).plot(ax)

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
    ax.set_xticks(
        range(0, len(levels), step), names, rotation=rotation, **_style.AS_TEXT
    )


def _bars_behind(ax: Any, bars: pd.Series) -> Any:
    behind, x = ax.twinx(), bars.index.to_numpy(float)
    width = 0.9 * (np.diff(x).min() if len(x) > 1 else 1)
    behind.bar(x, bars, width, color="0.85")
    behind.set_ylim(0, max(bars.to_numpy().max(initial=0), 1e-300) / _BAR_HEIGHT)
    behind.set_axis_off()
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    return behind
