"""The methods of a fitted estimator, which all four share."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skdecompound._inputs import parameters
from skdecompound._inputs.columns import (
    as_exposure,
    as_table_of_totals,
    as_vector,
    as_weights,
)
from skdecompound._law.density import levy_density
from skdecompound._law.distribution import IncrementDistribution
from skdecompound._law.fitted import FittedLaw, from_format_1
from skdecompound._law.posterior import count_probabilities, most_probable_counts
from skdecompound._law.scoring import log_likelihood
from skdecompound._measure import LevyMeasure
from skdecompound._pickling import PickledByPublicName
from skdecompound._typing import Array, Seed
from skdecompound.datasets import make_compound_poisson

FORMAT_VERSION = 2
MISSING_EXPOSURE = (
    "This model was fitted with exposure, so it needs each row's exposure here too: "
    "pass exposure=... For the fit and score of a search, a pipeline or "
    "cross_val_score, and for a pipeline's predict, first call "
    "sklearn.set_config(enable_metadata_routing=True). Elsewhere scikit-learn passes "
    "nothing on, so call the model itself: after a search, "
    "search.best_estimator_.predict(X, exposure=...); in a pipeline, "
    "pipeline[-1].score_samples(pipeline[:-1].transform(X), exposure=...); in place "
    "of cross_val_predict, loop over KFold().split(X)."
)


class FittedModel(PickledByPublicName, DensityMixin, BaseEstimator):
    levy_measure_: LevyMeasure
    n_features_in_: int
    drift_: float
    sigma_: float
    _format_version: int
    _law_fields: dict[str, Any]
    _time_step: float
    _needs_exposure: bool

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

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw new totals, each over one time step.

        Parameters
        ----------
        n_samples : int, default=1
            How many.
        random_state : int, Generator or RandomState, default=None
            The seed.

        Returns
        -------
        ndarray of shape (n_samples, 1)
            Totals.
        """
        law = self._law()
        has_density = law.is_smooth and law.masses.any()
        totals = make_compound_poisson(
            n_samples,
            law if has_density else self.levy_measure_,
            rate=law.rate if has_density else None,
            time_step=self._time_step,
            drift=self.drift_,
            sigma=self.sigma_,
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
            With ``cdf``, ``sf``, ``ppf``, ``mean``, ``var``, ``rvs`` and
            ``expected_shortfall``.
        """
        check_is_fitted(self)
        span = self._time_step if horizon is None else horizon
        return IncrementDistribution(
            self.levy_measure_, span, drift=self.drift_, sigma=self.sigma_
        )

    def smoothed_density(
        self,
        x: ArrayLike | None = None,
        *,
        bandwidth: float | str = "auto",
        normalize: bool = True,
    ) -> pd.Series:
        """Return a density of the jump sizes.

        If all jumps have one sign, none of the density lies on the other side of zero.

        Parameters
        ----------
        x : array-like of shape (n,), default=None
            Jump sizes; by default, enough to draw the whole density.
        bandwidth : float or "auto", default="auto"
            The deviation of a normal kernel on each atom. Auto chooses it by a plug-in
            rule, or returns the fitted density itself if that is smooth.
        normalize : bool, default=True
            Whether to return the density of one jump, which integrates to one, or
            the Levy density, which integrates to ``rate_``.

        Returns
        -------
        Series
            The density, indexed by jump size.
        """
        law = self._law()
        normalize = parameters.flag("normalize", normalize)
        sizes, density = levy_density(
            law,
            None if x is None else as_vector(x, "x"),
            parameters.positive_or_auto("bandwidth", bandwidth),
        )
        if normalize and law.rate:
            density /= law.rate
        return pd.Series(density, index=pd.Index(sizes, name="size"), name="density")

    def _law(self) -> FittedLaw:
        check_is_fitted(self)
        return FittedLaw(**self._law_fields)

    def _rows(
        self, X: ArrayLike, exposure: ArrayLike | None = None
    ) -> tuple[FittedLaw, Array, float | Array]:
        law, x = self._law(), self._read(X, reset=False)
        spans = as_exposure(exposure, len(x))
        if spans is None and self._needs_exposure:
            raise ValueError(MISSING_EXPOSURE)
        return law, x, self._time_step if spans is None else spans

    @staticmethod
    def _mean(scores: Array, sample_weight: ArrayLike | None) -> float:
        return float(np.average(scores, weights=as_weights(sample_weight, len(scores))))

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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_law_fields")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("_format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise ValueError(
                "This model was stored by a newer skdecompound. Upgrade to load it."
            )
        if state.get("_format_version") == 1:
            fields = from_format_1(state["_law_fields"])
            state = state | {"_law_fields": fields, "_format_version": 2}
        super().__setstate__(state)
