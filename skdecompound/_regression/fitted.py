"""The methods of a fitted regressor."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skdecompound._compat.regressor import in_present_format
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.increment import IncrementDistribution
from skdecompound._regression.effects import RegressionEffects
from skdecompound._regression.fit.panel import whole_units
from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.inputs.labels import look_up
from skdecompound._regression.inputs.rows import Inputs
from skdecompound._regression.jumps.rounded import RoundedJumps
from skdecompound._regression.jumps.scaled import ScaledJumps
from skdecompound._regression.predict.book import Book
from skdecompound._regression.predict.row_law import row_quantiles, row_scores
from skdecompound._regression.predict.rows import NewRows, warn_if_beyond
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._utils import parameters
from skdecompound._utils.doubts import warn
from skdecompound._utils.limits import MAX_PERIODS
from skdecompound._utils.parallel import single_threaded_blas, workers
from skdecompound._utils.typing import TINY, Array, Seed

_LARGEST_LOG = 300.0  # of a rate or a size factor, so that their product is a float


class RegressionModel(RegressorMixin, RegressionEffects):
    """Predicts from what `fit` stored, which is all arrays, scalars and plain dicts.

    Attributes
    ----------
    _entities : dict
        Their ``labels`` and ``units``; and with times, their ``last_periods``. One
        series has no label. ``divisors`` are the `common_divisors` of their totals.
    _jump_fields, _state_fields, _evidence_fields : dict
        Those of the jumps, of `EntityStates`, and of `MeasurePosterior`.
    """

    n_jobs: int | None
    _unit_effects: Array | None
    _jump_fields: dict[str, Any]
    _state_fields: dict[str, Any]
    _evidence_fields: dict[str, Any]

    def predict(
        self,
        X: Any,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 1,
    ) -> Array:
        """Return each row's expected total.

        Parameters
        ----------
        X : DataFrame, array-like or sparse matrix of shape (n, n_features), or None
            Features. With None, there is a row for each exposure, entity or time.
        exposure : array-like of shape (n,), default=None
            Each row's time span; by default its column, or else one time step, with a
            warning if `fit` had exposure.
        entity : array-like of shape (n,), default=None
            Labels. One seen in `fit` gets its own hidden factors, by credibility; any
            other gets the average.
        time : array-like of shape (n,), default=None
            Each row's time, past or future; by default the period after the last.
        n_periods : int, default=1
            Sum over so many consecutive periods from ``time``, each like this row.

        Returns
        -------
        ndarray of shape (n,)
            Expected totals.
        """
        inputs = self._read_inputs(X, exposure, entity, time)
        self._warn_if_no_exposure(inputs)
        return self._rows(inputs, n_periods).means()[1]

    def predict_rate(self, X: Any, entity: Any = None, time: Any = None) -> Array:
        """Return each row's jumps per unit of time; the parameters are `predict`'s."""
        return self._rows(self._read_inputs(X, 1.0, entity, time)).means()[0]

    def predict_quantile(
        self,
        X: Any,
        q: ArrayLike,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 1,
    ) -> Array:
        """Return quantiles of each row's total, under the fitted jumps, to within 1%.

        Parameters
        ----------
        X, exposure, entity, time, n_periods
            As for `predict`. What is unknown of the hidden factors widens the law, and
            so does their drift.
        q : float or array-like of shape (n_levels,)
            Levels strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n,) or (n, n_levels)
            Quantiles. They are whole units if the training totals were.
        """
        levels = checked_levels("q", q)
        inputs = self._read_inputs(X, exposure, entity, time)
        self._warn_if_no_exposure(inputs)
        found = self._quantiles(self._rows(inputs, n_periods), levels.ravel())
        return found.reshape(-1, *levels.shape)

    def _quantiles(self, rows: NewRows, levels: Array) -> Array:
        rows.check_counts()
        with single_threaded_blas():
            return row_quantiles(rows, levels, workers(self.n_jobs))

    def total_distribution(
        self,
        X: Any,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
        n_periods: int = 1,
        *,
        forecast: bool = False,
        max_jump: float | None = None,
        random_state: Seed = None,
    ) -> IncrementDistribution:
        """Return the law of the sum of these rows' totals.

        Parameters
        ----------
        X, exposure, entity, time, n_periods
            As for `predict`. Rows of one entity share its hidden factors.
        forecast : bool, default=False
            Whether to add the error of the fit and a tail beyond the data, as
            `inference.forecast` does. Use it for capital.
        max_jump : float, default=None
            A limit, as of a policy: a larger jump of either sign counts as this size.
        random_state : int, Generator, SeedSequence or RandomState, default=None
            The seed of a forecast.

        Returns
        -------
        IncrementDistribution
            The law; a `Forecast` if one was asked for.
        """
        inputs = self._read_inputs(X, exposure, entity, time)
        self._warn_if_no_exposure(inputs)
        rows = self._rows(inputs, n_periods)
        limit = parameters.limit_or_none("max_jump", max_jump)
        rows.check_counts()
        book = Book(
            rows, rows.entities if self._is_one_series() else inputs.labels, limit
        )
        with single_threaded_blas():
            if not parameters.flag("forecast", forecast):
                return book.law()
            return book.forecast(
                MeasurePosterior.from_fields(self._evidence_fields),
                self._relative_variance(inputs.features, book.row_volumes),
                parameters.random_generator(random_state),
            )

    def _relative_variance(self, features: Any, volumes: Array) -> float:
        """Return what the slopes' errors add to that of a book's expected total."""
        shares, both = volumes / (volumes.sum() or 1.0), self._covariance
        book = np.append(1.0, shares @ features)
        # The least variance of any row is the error of the measure and the hidden law.
        scales = np.sqrt(both.diagonal().clip(TINY))
        unit_free = np.linalg.pinv(both / scales / scales[:, None], hermitian=True)
        least = both[0, 0] / (unit_free[0, 0] or 1.0)
        return float(max(book @ both @ book - least, 0.0))

    def score_samples(
        self,
        X: Any,
        y: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
    ) -> Array:
        """Return the log-likelihood of each total, as the other estimators define it.

        ``exposure`` is required if the model was fitted with it. Each row is scored
        on its own, given what `fit` learned of its entity. Without y, as
        scikit-learn calls it, it warns and scores totals of zero.
        """
        check_is_fitted(self)
        totals = None if y is None else self._read_totals(y)
        n_rows = None if totals is None else len(totals)
        inputs = self._read_inputs(X, exposure, entity, time, n_rows)
        self._require_exposure(inputs.exposures)
        rows = self._rows(inputs)
        rows.check_counts()
        differ = rows.states.population.size > 1 and len(self._entities["labels"])
        if differ and inputs.labels is None:
            warn(
                "This model was fitted with entities, but none were given, so each row "
                "is scored as a new entity's. Pass entity=, or name its column in "
                "entity_column, so that searches and cross-validation pass it on."
            )
        if totals is None:
            totals = np.zeros(len(rows.counts))
            warn("No y was given, so totals of zero were scored. Pass the totals as y.")
        with single_threaded_blas():
            return row_scores(rows, totals)

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
        time: Any = None,
    ) -> float:
        """Return the weighted mean of `score_samples`: higher is better."""
        check_is_fitted(self)
        scores = self.score_samples(X, self._read_totals(y), exposure, entity, time)
        return self._mean(scores, sample_weight)

    def _warn_if_no_exposure(self, inputs: Inputs) -> None:
        if inputs.exposures is None and self._needs_exposure:
            warn(
                "This model was fitted with exposure, but none was given, so each row "
                "is taken to cover one time step. Pass exposure=, which may be 1; or "
                "name its column in exposure_column, so that cross_val_predict and "
                "scorers pass it on."
            )

    @staticmethod
    def _checked_periods(n_periods: Any) -> int:
        if (n_periods := parameters.whole_number("n_periods", n_periods)) > MAX_PERIODS:
            parameters.refuse("n_periods", n_periods, f"at most {MAX_PERIODS:,}")
        return n_periods

    def _rows(self, inputs: Inputs, n_periods: int = 1) -> NewRows:
        n_periods, features = self._checked_periods(n_periods), inputs.features
        if self._training_range:
            slopes, names = self.coef_ + self.size_coef_, self._encoding_fields["names"]
            warn_if_beyond(self._training_range, features, slopes, names)
        law: Any = FittedLaw(**self._jump_fields["law"])
        fields = self._jump_fields | {"law": law}
        log_rates, log_sizes = np.clip(
            [
                features @ self.coef_ + self.intercept_,
                features @ self.size_coef_ + self._size_intercept,
            ],
            -_LARGEST_LOG,
            _LARGEST_LOG,
        )
        known, entities = self._entities["labels"], np.full(len(log_rates), -1)
        if self._is_one_series():
            entities[:] = 0
        elif inputs.labels is not None and len(known):
            entities = look_up(known, inputs.labels)
        return NewRows(
            RoundedJumps(**fields) if "edges" in fields else ScaledJumps(**fields),
            EntityStates.from_fields(self._state_fields),
            np.exp(log_rates) * n_periods * self._spans(inputs),
            log_sizes,
            self._units(features, entities),
            entities,
            inputs.periods,
            np.full(len(entities), n_periods),
        )

    def _is_one_series(self) -> bool:
        """Say whether the fit had times but no labels: all rows are of one entity."""
        return bool(self._calendar_fields) and not len(self._entities["labels"])

    def _units(self, features: Any, entities: Array) -> Array:
        """Return each known entity's own unit, and what features say of a new one's."""
        units = np.append(self._entities["units"], 1.0)
        if (effects := self._unit_effects) is None:
            return units[entities]
        predicted = whole_units(features @ effects[1:] + effects[0], units.max())
        return np.where(entities < 0, predicted, units[entities])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(in_present_format(state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = self.curves is not None
        tags.regressor_tags.poor_score = True  # the score is not R squared
        return tags


def checked_levels(name: str, value: Any) -> Array:
    levels = parameters.levels(name, value)
    if not np.all((levels > 0) & (levels < 1)):
        parameters.refuse(name, value, "strictly between 0 and 1, such as 0.995")
    return levels
