"""The methods of a fitted estimator, which all four share."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skdecompound._distributions.increment import IncrementDistribution
from skdecompound._distributions.unseen import Unseen
from skdecompound._estimators._model import JumpModel
from skdecompound._inputs.columns import (
    as_exposure,
    as_table_of_totals,
    as_vector,
)
from skdecompound._law.counts import count_probabilities, most_probable_counts
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.scoring import log_likelihood
from skdecompound._typing import Array, Seed
from skdecompound.datasets import make_compound_poisson


class FittedModel(DensityMixin, JumpModel):
    drift_: float
    sigma_: float

    def score_samples(self, X: ArrayLike) -> Array:
        """Return the log-likelihood of each total.

        If the training totals lay on a lattice, this is the log of a probability.
        Otherwise it is that at zero and at sums of exact amounts, and the log of a
        density elsewhere. A heavy-tailed law worth one training row is mixed in, so
        that it is always finite.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, 1)
            Totals.

        Returns
        -------
        ndarray of shape (n,)
            Log-likelihoods, comparable between models fitted to the same data.
        """
        return log_likelihood(*self._rows(X))

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-likelihood of the totals: higher is better.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, 1)
            Totals.
        y : ignored
            Present for pipelines.
        sample_weight : array-like of shape (n,), default=None
            How many times each row occurred.

        Returns
        -------
        float
            The mean of `score_samples`.
        """
        return self._mean(self.score_samples(X), sample_weight)

    def predict(self, X: ArrayLike) -> Array:
        """Return the most probable number of jumps behind each total.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, 1)
            Totals. One that the model cannot produce counts as the nearest it can.

        Returns
        -------
        ndarray of shape (n,)
            Numbers of jumps.
        """
        return most_probable_counts(*self._rows(X))

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probability of each number of jumps behind each total.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, 1)
            Totals.

        Returns
        -------
        ndarray of shape (n, n_counts)
            Column j is the probability of j jumps, and each row sums to one. There
            are 64 columns, or 256, 1024 and so on if a total may hold more jumps.
        """
        return count_probabilities(*self._rows(X))

    def sample(
        self,
        n_samples: int = 1,
        random_state: Seed = None,
        *,
        exposure: ArrayLike | None = None,
    ) -> Array:
        """Draw new totals.

        Parameters
        ----------
        n_samples : int, default=1
            How many. Left at 1, there is one for each value of ``exposure``.
        random_state : int, SeedSequence, Generator or RandomState, default=None
            The seed.
        exposure : float or array-like of shape (n_samples,), default=None
            The time span of each total; by default one step.

        Returns
        -------
        ndarray of shape (n_samples, 1)
            Totals.
        """
        law = self._law()
        if n_samples == 1 and np.ndim(exposure):  # type: ignore[arg-type]
            n_samples = len(as_vector(exposure, "exposure"))
        has_density = law.is_smooth and law.masses.any()
        totals = make_compound_poisson(
            n_samples,
            law if has_density else self.levy_measure_,
            rate=law.rate if has_density else None,
            time_step=self._time_step,
            drift=self.drift_,
            sigma=self.sigma_,
            exposure=exposure,
            random_state=random_state,
        )
        return totals[:, None]

    def increment_distribution(
        self, horizon: float | None = None
    ) -> IncrementDistribution:
        """Return the law of the total over any time span.

        Parameters
        ----------
        horizon : float, default=None
            The span, in the units of ``time_step``; by default one step.

        Returns
        -------
        IncrementDistribution
            The law under the fitted measure. It warns when a quantile or shortfall
            depends on jumps rarer than the sample can show: use `inference.forecast`.
        """
        check_is_fitted(self)
        span = self._time_step if horizon is None else horizon
        law = IncrementDistribution(
            self.levy_measure_, span, drift=self.drift_, sigma=self.sigma_
        )
        law._unseen = Unseen.of(self._law(), span)
        return law

    def _rows(
        self, X: ArrayLike, exposure: ArrayLike | None = None
    ) -> tuple[FittedLaw, Array, float | Array]:
        law, x = self._law(), self._read(X, reset=False)
        spans = as_exposure(exposure, len(x))
        self._require_exposure(spans)
        return law, x, self._time_step if spans is None else spans

    def _read(self, X: Any, reset: bool) -> Array:
        table = as_table_of_totals(X)
        is_flat = len(getattr(X, "shape", ())) != 2
        if is_flat and not reset and self.n_features_in_ > table.shape[1]:
            raise ValueError("Reshape your data into the columns it was fitted on.")
        named = table if is_flat else X
        if is_flat and not reset and table.shape[1] == 1:
            # A single column without a name cannot be the wrong one.
            names = getattr(self, "feature_names_in_", None)
            named = table if names is None else pd.DataFrame(table[:1], columns=names)
        validate_data(self, named, reset=reset, skip_check_array=True)
        return self._pick_column(table)

    def _pick_column(self, table: Array) -> Array:
        if table.shape[1] > 1:
            raise ValueError(
                f"X has {table.shape[1]} columns, but one column of totals is needed. "
                "Select it with X[['name']] or a ColumnTransformer. Counts go in "
                "sample_weight; for a single row of totals, use X.ravel()."
            )
        return table[:, 0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array = True
        return tags
