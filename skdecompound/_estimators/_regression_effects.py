"""A fitted regressor's effects, as tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skdecompound._estimators._regression_inputs import RegressionInputs
from skdecompound._inputs import parameters
from skdecompound._inputs.features import Encoding
from skdecompound._typing import Array

_LINE_POINTS = 51  # at which a straight line is listed by default


class RegressionEffects(RegressionInputs):
    """Adds `summary` and `curve`. Pairs of rows are for the rate and the size.

    Attributes
    ----------
    _centres, _errors, _freedoms : ndarray of shape (2, n_coefficients)
        Of the intervals; and the coefficients' degrees of freedom.
    _curve_covariances : dict of int to ndarray of shape (2, k, k)
        Of each curve's k coefficients, by its column of X.
    _training_range : dict, or None
        The features' ``means``, ``lows`` and ``highs``; and their effects' ``ends``.
    """

    coef_: Array
    size_coef_: Array
    _centres: Array
    _errors: Array
    _freedoms: Array
    _curve_covariances: dict[int, Array]
    _training_range: dict[str, Array] | None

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
        encoding, (lower, upper) = (
            Encoding(**self._encoding_fields),
            self._bounds(confidence_level),
        )
        columns = {
            "coef": np.array([self.coef_, self.size_coef_]),
            "std_error": self._errors,
            "lower": lower,
            "upper": upper,
        }
        if encoding.fills is not None:
            columns["df"] = self._freedoms.copy()
            for j, bends in encoding.bends.items():
                columns["df"][:, encoding.starts[j]] += self._freedoms[:, bends].sum(
                    axis=1
                )
        table = {
            prefix + name: values[block]
            for block, prefix in enumerate(["", "size_"])
            for name, values in columns.items()
        }
        n_bends = sum(map(len, encoding.bends.values()))
        index = pd.Index(encoding.names, name="feature")
        return pd.DataFrame(table, index).iloc[: len(index) - n_bends]

    def _bounds(self, confidence_level: float) -> Array:
        """Return the intervals' lower and upper ends, (2, 2, n_coefficients)."""
        margins, coefs = (
            _deviations(confidence_level) * self._errors,
            [self.coef_, self.size_coef_],
        )
        return np.array(
            [
                np.minimum(self._centres - margins, coefs),
                np.maximum(self._centres + margins, coefs),
            ]
        )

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
        j, seen = encoding.position(feature), self._training_range or {}
        if at is None:
            at = encoding.usual_values(j)
        if at is None:
            if "lows" not in seen:
                raise ValueError(
                    "An earlier release did not keep the range: pass at=..."
                )
            low, high, is_pair = (
                seen[key][encoding.starts[j]]
                for key in ("lows", "highs", "is_indicator")
            )
            at = np.unique(np.linspace(low, high, 2 if is_pair else _LINE_POINTS))
            at = np.append(at, [np.nan] * encoding.has_missing(j))
        values = pd.Series(at if np.ndim(at) else [at], name=encoding.columns[j])
        own, matrix = encoding.of_column(j, values)
        coefs = np.array([self.coef_, self.size_coef_])[:, own]
        logs = coefs @ matrix.T
        if j in self._curve_covariances:
            variances = np.einsum(
                "ni,bij,nj->bn", matrix, self._curve_covariances[j], matrix
            )
            below = above = _deviations(confidence_level) * np.sqrt(variances.clip(0))
        else:
            if j not in encoding.levels and seen:
                matrix = matrix - seen["means"][own]
            down, up = np.abs(self._bounds(confidence_level)[..., own] - coefs)
            rises, falls = matrix.clip(0).T, (-matrix).clip(0).T
            below, above = down @ rises + up @ falls, up @ rises + down @ falls
        ends = {"": logs, "_lower": logs - below, "_upper": logs + above}
        with np.errstate(over="ignore"):  # an effect that nothing tells has no bound
            table = {
                name + end: np.exp(found[block])
                for block, name in enumerate(["rate", "size"])
                for end, found in ends.items()
            }
        return pd.DataFrame(table, pd.Index(values))


def _deviations(confidence_level: float) -> float:
    return float(
        special.ndtri(
            (1 + parameters.probability("confidence_level", confidence_level)) / 2
        )
    )
