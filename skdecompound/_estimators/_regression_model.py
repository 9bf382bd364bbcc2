"""The methods of a fitted regressor."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from skdecompound._distributions.increment import IncrementDistribution
from skdecompound._estimators._model import JumpModel
from skdecompound._inputs import parameters
from skdecompound._inputs.columns import as_exposure, as_vector, check_finite
from skdecompound._inputs.labels import as_labels
from skdecompound._limits import MAX_JUMPS
from skdecompound._regression.book import Book
from skdecompound._regression.quantiles import row_quantiles
from skdecompound._regression.scoring import row_scores
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._threads import single_threaded_blas
from skdecompound._typing import Array, Seed
from skdecompound._warnings import warn


class _Rows(NamedTuple):
    features: Any
    rates: Array
    factors: Array  # of the size
    spans: Array
    shapes: Array | None  # of each row's hidden rate
    labels: Array | None


class RegressionModel(RegressorMixin, JumpModel):
    coef_: Array
    size_coef_: Array
    intercept_: float
    dispersion_: float
    _size_intercept: float
    _covariance: Array
    _errors: Array
    _entities: dict[str, Array]
    _evidence_fields: dict[str, Any]

    def predict(
        self, X: Any, exposure: ArrayLike | None = None, entity: Any = None
    ) -> Array:
        """Return each row's expected total.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, n_features), or None
            Features. With None, there is a row for each exposure or entity.
        exposure : array-like of shape (n,), default=None
            Each row's time span; by default one time step.
        entity : array-like of shape (n,), default=None
            Labels. One seen in `fit` gets its own hidden rate, by credibility; any
            other gets the average, 1.

        Returns
        -------
        ndarray of shape (n,)
            Expected totals.
        """
        rows, measure = self._rows(X, exposure, entity), self.levy_measure_
        jump = measure.mean() if measure.total_mass else 0.0
        return rows.rates * rows.spans * rows.factors * jump

    def predict_rate(self, X: Any, entity: Any = None) -> Array:
        """Return each row's jumps per unit of time; the parameters are `predict`'s."""
        return self._rows(X, None, entity).rates

    def predict_quantile(
        self,
        X: Any,
        q: ArrayLike,
        exposure: ArrayLike | None = None,
        entity: Any = None,
    ) -> Array:
        """Return quantiles of each row's total, under the fitted jumps, to within 1%.

        Parameters
        ----------
        X, exposure, entity
            As for `predict`. What is unknown of a hidden rate widens the law.
        q : float or array-like of shape (n_levels,)
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n,) or (n, n_levels)
            Quantiles.
        """
        levels = parameters.levels("q", q)
        if np.isin(levels, [0, 1]).any():
            parameters.refuse("q", q, "strictly between 0 and 1, such as 0.995")
        rows = self._rows(X, exposure, entity)
        with single_threaded_blas():
            found = row_quantiles(
                self.levy_measure_, _counts(rows), rows.shapes, levels.ravel()
            )
        return (found * rows.factors[:, None]).reshape(-1, *levels.shape)

    def total_distribution(
        self,
        X: Any,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        *,
        forecast: bool = False,
        max_jump: float | None = None,
        random_state: Seed = None,
    ) -> IncrementDistribution:
        """Return the law of the sum of these rows' totals.

        Parameters
        ----------
        X, exposure, entity
            As for `predict`. Rows of one entity share its hidden rate.
        forecast : bool, default=False
            Whether to add the error of the fit and a tail beyond the data, as
            `inference.forecast` does. Use it for capital.
        max_jump : float, default=None
            A limit, as of a policy: a larger jump of either sign counts as this size.
        random_state : int, SeedSequence, Generator or RandomState, default=None
            The seed of a forecast.

        Returns
        -------
        IncrementDistribution
            The law; a `Forecast` if one was asked for.
        """
        rows = self._rows(X, exposure, entity)
        limit = parameters.limit_or_none("max_jump", max_jump)
        spans = _counts(rows) / (self.levy_measure_.total_mass or 1.0)
        book = Book.of(spans, rows.factors, rows.shapes, rows.labels, limit)
        with single_threaded_blas():
            if not parameters.flag("forecast", forecast):
                return book.law(self._law())
            evidence, rng = (
                self._evidence_fields,
                parameters.random_generator(random_state),
            )
            variance = self._relative_variance(rows.features, spans * rows.factors)
            return book.forecast(MeasurePosterior.from_fields(evidence), variance, rng)

    def _relative_variance(self, features: Any, amounts: Array) -> float:
        """Return what the slopes' errors add to that of a book's expected total."""
        shares, width = amounts / (amounts.sum() or 1.0), 1 + len(self.coef_)
        both = self._covariance.reshape(2, width, 2, width).sum(axis=(0, 2))
        book = np.append(1.0, shares @ features)
        # The least variance of any row is in the measure's own error already.
        scales = np.sqrt(both.diagonal().clip(1e-300))
        unit_free = np.linalg.pinv(both / scales / scales[:, None], hermitian=True)
        least = both[0, 0] / (unit_free[0, 0] or 1.0)
        return float(max(book @ both @ book - least, 0.0))

    def score_samples(
        self,
        X: Any,
        y: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
    ) -> Array:
        """Return the log-likelihood of each total, as the other estimators define it.

        ``exposure`` is required if the model was fitted with it. Each row is scored
        on its own, given what `fit` learned of its entity. Without y, as
        scikit-learn calls it, it warns and scores totals of zero.
        """
        check_is_fitted(self)
        self._require_exposure(exposure)
        if y is None:
            rows = self._rows(X, exposure, entity)
            totals = np.zeros(len(rows.rates))
            warn("No y was given, so totals of zero were scored. Pass the totals as y.")
        else:
            totals = self._read_totals(y)
            rows = self._rows(X, exposure, entity, len(totals))
        return row_scores(self._law(), totals, _counts(rows), rows.factors, rows.shapes)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
    ) -> float:
        """Return the weighted mean of `score_samples`: higher is better."""
        check_is_fitted(self)
        scores = self.score_samples(X, self._read_totals(y), exposure, entity)
        return self._mean(scores, sample_weight)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with their standard errors and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The level of the intervals.

        Returns
        -------
        DataFrame
            A row for each feature. The columns ``coef``, ``std_error``, ``lower`` and
            ``upper`` are for the log rate, and the same after ``size_`` for the log
            size. An effect that cannot vary has an error of zero.
        """
        check_is_fitted(self)
        level = parameters.probability("confidence_level", confidence_level)
        z = special.ndtri((1 + level) / 2)
        table: dict[str, Array] = {}
        blocks = zip(("", "size_"), (self.coef_, self.size_coef_), strict=True)
        for (prefix, coef), errors in zip(blocks, self._errors[:, 1:], strict=True):
            columns = coef, errors, coef - z * errors, coef + z * errors
            names = (prefix + name for name in ("coef", "std_error", "lower", "upper"))
            table |= dict(zip(names, columns, strict=True))
        return pd.DataFrame(table, pd.Index(list(self._names()), name="feature"))

    def _names(self) -> Iterator[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        yield from getattr(self, "feature_names_in_", numbered)

    def _rows(
        self, X: Any, exposure: Any, entity: Any, n_rows: int | None = None
    ) -> _Rows:
        check_is_fitted(self)
        if X is None and n_rows is None:
            lengths = [len(v) for v in (exposure, entity) if np.ndim(v)]
            n_rows = lengths[0] if lengths else 1
        features = self._read_features(X, n_rows, reset=False)
        n_rows = features.shape[0]
        spans, labels = as_exposure(exposure, n_rows), as_labels(entity, n_rows)
        rates = np.exp((features @ self.coef_ + self.intercept_).clip(max=300))
        factors = (features @ self.size_coef_ + self._size_intercept).clip(-300, 300)
        shapes = None
        if self.dispersion_:
            shapes = np.full(n_rows, 1 / self.dispersion_)
            if labels is not None and len(self._entities["labels"]):
                at = pd.Index(self._entities["labels"]).get_indexer(labels)
                rates *= np.append(self._entities["means"], 1.0)[at]
                shapes = np.append(self._entities["shapes"], shapes[0])[at]
        spans = np.full(n_rows, self._time_step) if spans is None else spans
        return _Rows(features, rates, np.exp(factors), spans, shapes, labels)

    def _read_totals(self, y: Any) -> Array:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. Pass the totals as y, and the features or None as X."
            )
        totals = as_vector(y, "y")
        if np.ndim(np.asarray(y)) == 2:
            column_or_1d(totals[:, None], warn=True)
        if not len(totals):
            raise ValueError("y has no rows (0 samples). Pass one total for each row.")
        return totals

    def _read_features(self, X: Any, n_rows: int | None, reset: bool) -> Any:
        if X is None:
            if not reset and self.n_features_in_:
                raise ValueError(
                    f"X is None, but the model was fitted on {self.n_features_in_} "
                    "feature(s). Pass them."
                )
            validate_data(self, np.empty((1, 0)), reset=reset, skip_check_array=True)
            return np.empty((n_rows or 0, 0))
        try:
            features = validate_data(
                self,
                X,
                reset=reset,
                accept_sparse="csr",
                dtype=float,
                ensure_all_finite=False,
            )
        except ValueError as error:
            if "could not convert" not in str(error):
                raise
            raise ValueError(
                f"X must hold numbers, but {error}. Encode categories first, with "
                "OneHotEncoder in a ColumnTransformer."
            ) from error
        is_sparse = sparse.issparse(features)
        remedy = " Drop those rows, or fill them with SimpleImputer."
        check_finite(features.data if is_sparse else features, "X", remedy)
        if n_rows not in (None, features.shape[0]):
            raise ValueError(
                f"X and y have inconsistent numbers of samples: {features.shape[0]} "
                f"and {n_rows}. Pass one total for each row."
            )
        return sparse.csr_array(features) if is_sparse else features

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the score is not R squared
        return tags


def _counts(rows: _Rows) -> Array:
    counts = rows.rates * rows.spans
    if counts.max(initial=0) > MAX_JUMPS:
        raise ValueError(
            f"A row expects {counts.max():.3g} jumps, too many to compute. Check its "
            "exposure, and that its features are in the units of the training data."
        )
    return counts
