"""A fitted regressor's effects, as tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.summary import Effects
from skdecompound._regression.inputs.curves import Curve
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.inputs.labels import as_given
from skdecompound._regression.inputs.rows import RegressionInputs
from skdecompound._regression.shares import shared_between
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.typing import Array

_LARGEST_LOG_FACTOR = 20.0  # half a billion, which no tariff can show
_LINE_POINTS = 51  # at which a straight line is listed by default
_EXPOSURE_NODES = 33  # over a number's range, among which its rows' exposure is shared


class RegressionEffects(RegressionInputs):
    """Adds `summary` and `curve`. Pairs of rows are for the rate and the size.

    Attributes
    ----------
    _centres, _errors, _freedoms : ndarray of shape (2, n_coefficients)
        Of the intervals; and the coefficients' degrees of freedom.
    _covariance : ndarray of shape (1 + n_coefficients, 1 + n_coefficients)
        Of the coefficients of the log mean.
    _curve_covariances : dict of int to ndarray of shape (2, k, k)
        Of each curve's k coefficients, by its column of X.
    _training_range : dict, or None
        See the function of that name. Release 0.3.0 kept only ``means`` and ``ends``.
    """

    intercept_: float
    _size_intercept: float
    _covariance: Array
    coef_: Array
    size_coef_: Array
    _centres: Array
    _errors: Array
    _freedoms: Array
    _curve_covariances: dict[int, Array]
    _training_range: dict[str, Array] | None

    def _keep_effects(self, effects: Effects, panel: Panel) -> None:
        self.intercept_, self._size_intercept = effects.coefficients[:, 0].tolist()
        self.coef_, self.size_coef_ = effects.coefficients[:, 1:].copy()
        self._centres, self._errors = effects.centres, effects.errors
        self._freedoms, self._covariance = effects.freedoms, effects.covariance
        self._curve_covariances = effects.of_curves
        self._training_range = _training_range(panel, self.coef_ + self.size_coef_)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with their standard errors and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each number, and for each level of a category, as in ``area[B]``.
            The columns ``coef``, ``std_error``, ``lower`` and ``upper`` are for the log
            rate, and the same after ``size_`` for the log size. An interval is that of
            the effect without its penalty, widened if need be to hold the coefficient.
            An effect that cannot vary has an error of zero.

            With ``curves``, the columns ``df`` and ``size_df`` give the degrees of
            freedom: 0 for no effect, 1 for a line, and more for a curve. A curve's
            ``coef`` is only its straight part, so read its effect from `curve`.
        """
        check_is_fitted(self)
        encoding = Encoding(**self._encoding_fields)
        lower, upper = self._bounds(confidence_level)
        columns = {
            "coef": np.array([self.coef_, self.size_coef_]),
            "std_error": self._errors,
            "lower": lower,
            "upper": upper,
        }
        if encoding.fills is not None:
            columns["df"] = self._freedoms.copy()
            for j, bends in encoding.bends.items():
                of_bends = self._freedoms[:, bends].sum(axis=1)
                columns["df"][:, encoding.starts[j]] += of_bends
        table = {
            prefix + name: values[part]
            for part, prefix in enumerate(["", "size_"])
            for name, values in columns.items()
        }
        n_bends = sum(map(len, encoding.bends.values()))
        index = pd.Index(encoding.names, name="feature")
        return pd.DataFrame(table, index).iloc[: len(index) - n_bends]

    def _bounds(self, confidence_level: float) -> Array:
        """Return the intervals' lower and upper ends, (2, 2, n_coefficients)."""
        margins = _deviations(confidence_level) * self._errors
        coefs = [self.coef_, self.size_coef_]
        lower = np.minimum(self._centres - margins, coefs)
        return np.array([lower, np.maximum(self._centres + margins, coefs)])

    def curve(
        self, feature: str | int, at: Any = None, *, confidence_level: float = 0.95
    ) -> pd.DataFrame:
        """Return one feature's factors on the rate and on the size, as for a tariff.

        ``exp(intercept_)`` times each feature's ``rate`` is what `predict_rate` gives
        an entity without a past.

        Parameters
        ----------
        feature : str or int
            A column of X, by name or position: a curve, a line or a category.
        at : array-like of shape (n,), default=None
            Its values. By default they are a category's levels, or cover the training
            range. NaN stands for a missing value.
        confidence_level : float, default=0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            Indexed by value, with the columns ``rate``, ``rate_lower``, ``rate_upper``,
            ``size``, ``size_lower`` and ``size_upper``. A curve or a category is
            measured from its average over the training rows, and a line from zero. An
            interval holds the factor's error against that average.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from skdecompound import DecompoundingRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame({"age": rng.integers(18, 80, 5000)})
        >>> claims = rng.poisson(np.where(X["age"] < 30, 2.0, 0.5))
        >>> model = DecompoundingRegressor(curves="auto").fit(X, claims)
        >>> rates = model.curve("age", at=[22, 50])["rate"]
        >>> round(rates[22] / rates[50])
        4
        """
        check_is_fitted(self)
        encoding = Encoding(**self._encoding_fields)
        j, level = encoding.position(feature), confidence_level
        at = self._usual_values(encoding, j) if at is None else at
        values = pd.Series(at if np.ndim(at) else [at], name=encoding.columns[j])
        own, features = encoding.of_column(j, values)
        logs = np.array([self.coef_, self.size_coef_])[:, own] @ features.T
        if not (j in encoding.levels or j in encoding.curves) and self._training_range:
            features = features - self._training_range["means"][own]
            if np.abs(logs).max(initial=0) > _LARGEST_LOG_FACTOR:
                warn(
                    f"A line is measured from zero, and these values of {values.name} "
                    "lie so far from it that their factors are too large or too small "
                    "to use. Subtract a base value, such as a base year, and refit."
                )
        is_curve = np.isin(own, encoding.curve_terms.get(j, []))
        below, above = self._margins(own[~is_curve], features[:, ~is_curve], level)
        if is_curve.any():
            down, up = self._band(j, own[is_curve], features[:, is_curve], level)
            below, above = below + down, above + up
        ends = {"": logs, "_lower": logs - below, "_upper": logs + above}
        with np.errstate(over="ignore"):  # an effect that nothing tells has no bound
            table = {
                name + end: np.exp(found[part])
                for part, name in enumerate(["rate", "size"])
                for end, found in ends.items()
            }
        return pd.DataFrame(table, pd.Index(values))

    def _margins(self, own: Array, features: Array, level: float) -> Array:
        """Scale the summary's intervals to margins below and above: (2, 2, n)."""
        coefs = np.array([self.coef_, self.size_coef_])
        down, up = np.abs(self._bounds(level) - coefs)[..., own]
        rises, falls = features.clip(0).T, (-features).clip(0).T
        return np.array([down @ rises + up @ falls, up @ rises + down @ falls])

    def _band(self, j: int, own: Array, features: Array, level: float) -> Array:
        """Return a curve's margins likewise; they are widened to hold the curve."""
        variances = np.sum(features @ self._curve_covariances[j] * features, axis=2)
        margins = _deviations(level) * np.sqrt(variances.clip(0))
        shifts = (self._centres - [self.coef_, self.size_coef_])[:, own] @ features.T
        return np.array([margins - shifts, margins + shifts]).clip(0)

    def _usual_values(self, encoding: Encoding, j: int) -> Array:
        """Return a category's levels, a curve's knots, or points along a line."""
        if j in encoding.levels:
            return as_given(encoding.levels[j])
        seen, first = self._training_range or {}, encoding.starts[j]
        if j in encoding.curves:
            values = Curve(*encoding.curves[j]).knots
        elif "lows" in seen:
            n_points = 2 if seen["is_indicator"][first] else _LINE_POINTS
            ends = seen["lows"][first], seen["highs"][first]
            values = np.unique(np.linspace(*ends, n_points))
        else:
            raise ValueError("An earlier release did not keep the range: pass at=...")
        return np.append(values, [np.nan] * encoding.has_missing(j))

    def _has_levels(self, feature: str | int) -> bool:
        encoding = Encoding(**self._encoding_fields)
        j, pairs = (
            encoding.position(feature),
            (self._training_range or {}).get("is_indicator"),
        )
        return j in encoding.levels or bool(
            pairs is not None and pairs[encoding.starts[j]]
        )

    def _exposure_by_value(self, feature: str | int) -> pd.Series | None:
        """Return the training exposure at each level, or at values evenly apart."""
        encoding, seen = Encoding(**self._encoding_fields), self._training_range or {}
        if "exposures" not in seen:
            return None
        j = encoding.position(feature)
        first, values = encoding.starts[j], self._usual_values(encoding, j)
        if j in encoding.levels:
            return pd.Series(seen["exposures"][first:, -1][: len(values)], values)
        found = seen["exposures"][first].copy()
        if encoding.has_missing(j):  # those rows were counted at the mean
            at_mean = _on_nodes(seen["means"][[first]], seen, first, np.ones(1))
            found -= seen["exposures"][first + 1, -1] * at_mean
        nodes = np.linspace(np.nanmin(values), np.nanmax(values), _EXPOSURE_NODES)
        return pd.Series(found.clip(0), nodes).groupby(level=0).sum()


def _training_range(panel: Panel, slopes: Array) -> dict[str, Array]:
    """Describe each feature, and give the ``ends`` of ``(x - means) @ slopes``."""
    design, found = panel.design, {}
    for name in "means", "lows", "highs", "is_indicator":
        found[name] = np.zeros(design.n_features)
        found[name][design.columns] = getattr(design, name)
    exposures = np.zeros((design.n_features, _EXPOSURE_NODES))
    spans = panel.weights * panel.exposures
    for slope in np.flatnonzero(~design.is_bend):
        feature = design.columns[slope]
        exposures[feature] = _on_nodes(design.feature(slope), found, feature, spans)
    effects = design.matrix @ np.append(0.0, slopes[design.columns] * design.scales)
    effects -= design.shares @ effects
    ends = np.array([effects.min(), effects.max()])
    return found | {"ends": ends, "exposures": exposures}


def _on_nodes(
    values: Array, seen: dict[str, Array], feature: int, spans: Array
) -> Array:
    """Share each span between the two nodes around its value."""
    low, high = seen["lows"][feature], seen["highs"][feature]
    rows = np.flatnonzero(values > low)  # few, for a level of a wide category
    at_low = spans.sum() - spans[rows].sum()
    nodes = np.linspace(low, high, _EXPOSURE_NODES)
    return shared_between(
        nodes, np.append(values[rows], low), np.append(spans[rows], at_low)
    )


def _deviations(confidence_level: float) -> float:
    level = parameters.probability("confidence_level", confidence_level)
    return float(special.ndtri((1 + level) / 2))
