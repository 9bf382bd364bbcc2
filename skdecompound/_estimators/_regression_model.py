"""The methods of a fitted regressor."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from skdecompound._distributions.increment import IncrementDistribution
from skdecompound._estimators._regression_inputs import ROLES, Inputs, RegressionInputs
from skdecompound._hidden.entities import EntityStates
from skdecompound._inputs import parameters
from skdecompound._inputs.features import Encoding
from skdecompound._inputs.labels import look_up
from skdecompound._law.fitted import FittedLaw
from skdecompound._limits import MAX_PERIODS
from skdecompound._prediction.book import Book
from skdecompound._prediction.extrapolation import warn_if_beyond
from skdecompound._prediction.fit_error import hidden_law_variance
from skdecompound._prediction.quantiles import row_quantiles
from skdecompound._prediction.rows import NewRows
from skdecompound._prediction.scoring import row_scores
from skdecompound._regression.rounded import WIDEST_LOG_SIZE, RoundedJumps
from skdecompound._regression.scaled import ScaledJumps
from skdecompound._tails.posterior import MeasurePosterior
from skdecompound._threads import single_threaded_blas
from skdecompound._typing import TINY, Array, Seed
from skdecompound._warnings import warn

_LARGEST_LOG = 300.0  # of a rate or a size factor, so that their product is a float


class RegressionModel(RegressorMixin, RegressionInputs):
    """Predicts from what `fit` stored, which is all arrays, scalars and plain dicts.

    Attributes
    ----------
    _centres, _errors : ndarray of shape (2, n_coefficients)
        Of the intervals for the rate and the size.
    _covariance : ndarray of shape (1 + n_coefficients, 1 + n_coefficients)
        Of the coefficients of the log mean.
    _entities : dict
        ``labels``; and under a gamma law, each one's posterior ``means`` and
        ``shapes``.
    _jump_fields, _state_fields, _evidence_fields : dict
        Those of the jumps, of `EntityStates` if any, and of `MeasurePosterior`.
    """

    coef_: Array
    size_coef_: Array
    intercept_: float
    dispersion_: float
    _size_intercept: float
    _centres: Array
    _errors: Array
    _covariance: Array
    _entities: dict[str, Array]
    _training_range: dict[str, Array] | None
    _jump_fields: dict[str, Any]
    _state_fields: dict[str, Any] | None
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
            Each row's time span; by default its column, or else one time step.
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
        return self._rows(
            self._read_inputs(X, exposure, entity, time), n_periods
        ).means()[1]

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
        levels = parameters.levels("q", q)
        if not np.all((levels > 0) & (levels < 1)):
            parameters.refuse("q", q, "strictly between 0 and 1, such as 0.995")
        rows = self._rows(self._read_inputs(X, exposure, entity, time), n_periods)
        rows.check_counts()
        with single_threaded_blas():
            return row_quantiles(rows, levels.ravel()).reshape(-1, *levels.shape)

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
        rows, limit = (
            self._rows(inputs, n_periods),
            parameters.limit_or_none("max_jump", max_jump),
        )
        rows.check_counts()
        # A model of one series has no labels, and all its rows are of that series.
        is_one_series = self._calendar_fields and not len(self._entities["labels"])
        book = Book(rows, rows.entities if is_one_series else inputs.labels, limit)
        with single_threaded_blas():
            if not parameters.flag("forecast", forecast):
                return book.law()
            return book.forecast(
                MeasurePosterior.from_fields(self._evidence_fields),
                self._relative_variance(inputs.features, book.row_amounts),
                hidden_law_variance(rows, self.dispersion_, self._entities),
                self.dispersion_,
                parameters.random_generator(random_state),
            )

    def _relative_variance(self, features: Any, amounts: Array) -> float:
        """Return what the slopes' errors add to that of a book's expected total."""
        shares, both = amounts / (amounts.sum() or 1.0), self._covariance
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
        """
        check_is_fitted(self)
        level = parameters.probability("confidence_level", confidence_level)
        margins = special.ndtri((1 + level) / 2) * self._errors
        coefs = np.array([self.coef_, self.size_coef_])
        columns = {
            "coef": coefs,
            "std_error": self._errors,
            "lower": np.minimum(self._centres - margins, coefs),
            "upper": np.maximum(self._centres + margins, coefs),
        }
        table = {
            prefix + name: values[block]
            for block, prefix in enumerate(["", "size_"])
            for name, values in columns.items()
        }
        return pd.DataFrame(
            table, pd.Index(self._encoding_fields["names"], name="feature")
        )

    def _rows(self, inputs: Inputs, n_periods: int = 1) -> NewRows:
        if (n_periods := parameters.whole_number("n_periods", n_periods)) > MAX_PERIODS:
            parameters.refuse("n_periods", n_periods, f"at most {MAX_PERIODS:,}")
        features, exposures, labels, periods = inputs
        if self._training_range:
            slopes, names = self.coef_ + self.size_coef_, self._encoding_fields["names"]
            warn_if_beyond(self._training_range, features, slopes, names)
        fields: dict[str, Any] = self._jump_fields | {
            "law": FittedLaw(**self._jump_fields["law"])
        }
        jumps = RoundedJumps(**fields) if "edges" in fields else ScaledJumps(**fields)
        states = EntityStates(**self._state_fields) if self._state_fields else None

        counts = np.exp(
            (features @ self.coef_ + self.intercept_).clip(max=_LARGEST_LOG)
        )
        counts *= n_periods * (self._time_step if exposures is None else exposures)
        widest = _LARGEST_LOG if jumps.scales else WIDEST_LOG_SIZE
        log_sizes = (features @ self.size_coef_ + self._size_intercept).clip(
            -widest, widest
        )
        known, entities, shapes = (
            self._entities["labels"],
            np.full(len(counts), -1),
            None,
        )
        if self._calendar_fields and not len(known):  # all rows are one series
            entities[:] = 0
        elif labels is not None and len(known):
            entities = look_up(known, labels)
        if self.dispersion_ and not states:
            counts *= np.append(self._entities.get("means", []), 1.0)[entities]
            shapes = np.append(self._entities.get("shapes", []), 1 / self.dispersion_)[
                entities
            ]
        return NewRows(
            jumps, counts, log_sizes, shapes, states, entities, periods, n_periods
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        added: dict[str, Any] = {f"{role}_column": None for role in ROLES}
        added |= {"size_dispersion": "auto", "progress": False}
        if "_law_fields" in state and "_jump_fields" not in state:
            state = state | _from_format_2(state)
        super().__setstate__(added | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # the score is not R squared
        return tags


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that release 0.2.0 lacked, or stored in another form."""
    width, evidence = 1 + len(state["coef_"]), state["_evidence_fields"]
    names = state.get("feature_names_in_", [f"x{j}" for j in range(width - 1)])
    return {
        "size_dispersion_": 0.0,
        "nil_share_": 0.0,
        "_roles": {},
        "_encoding_fields": Encoding.numeric(list(names)).as_fields(),
        "_calendar_fields": None,
        "_next_period": 0,
        "_centres": np.array([state["coef_"], state["size_coef_"]]),
        "_errors": state["_errors"][:, 1:],
        "_covariance": state["_covariance"]
        .reshape(2, width, 2, width)
        .sum(axis=(0, 2)),
        "_jump_fields": {"law": state["_law_fields"]},
        "_state_fields": None,
        "_training_range": None,
        "_evidence_fields": evidence
        | {"masses": evidence["masses"] / (state["rate_"] or 1)},
    }
