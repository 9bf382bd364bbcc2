"""What the four estimators of one sample share: the fitted methods, and the fit.

A fit reads the rows, bins them, runs the estimator's procedure, gathers the doubts and
stores the law. It works on a copy, so that an error leaves the estimator as it was.
"""

import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from skdecompound._checks.fit import doubts_about_fit
from skdecompound._checks.rows import Rows, doubts_about_rows
from skdecompound._estimators.model import JumpModel
from skdecompound._fitting.estimate import Estimate, Method, Procedure
from skdecompound._fitting.summary import fitted_law, is_kept
from skdecompound._fitting.without_zeros import fit_totals
from skdecompound._law.counts import count_probabilities, most_probable_counts
from skdecompound._law.fitted import FittedLaw
from skdecompound._law.increment import IncrementDistribution, fitted_distribution
from skdecompound._law.measure import check_known
from skdecompound._law.records import record_scores
from skdecompound._paper.combined import quick_fit
from skdecompound._sample.grid import Request, nearest
from skdecompound._sample.origin import with_exact_drift
from skdecompound._sample.sample import BinnedSample
from skdecompound._sample.table import Totals, summarise
from skdecompound._utils import parameters
from skdecompound._utils.columns import (
    as_counts,
    as_exposure,
    as_table_of_totals,
    as_vector,
    as_weights,
)
from skdecompound._utils.doubts import Doubt, recorded, warn
from skdecompound._utils.intervals import Records, frequencies, is_histogram
from skdecompound._utils.limits import REACH
from skdecompound._utils.parallel import single_threaded_blas
from skdecompound._utils.typing import Array, Seed
from skdecompound.datasets import make_compound_poisson
from skdecompound.descent._minimize import Descent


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
        return record_scores(*self._rows(X))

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
        check_known(law.known_sizes)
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
        return fitted_distribution(self._law(), span)

    def _rows(
        self, X: ArrayLike, exposure: ArrayLike | None = None, censored: Any = None
    ) -> tuple[FittedLaw, Array, float | Array, Array | None]:
        law = self._law()
        x, bounds = self._read_totals(X, censored, law.truncation, reset=False)
        spans = as_exposure(exposure, len(x))
        self._require_exposure(spans)
        return law, x, self._time_step if spans is None else spans, bounds

    def _read_totals(
        self, X: Any, censored: Any, truncation: float | None, reset: bool
    ) -> tuple[Array, Array | None]:
        """Return the totals, and the bounds of any that the estimator takes."""
        return self._read(X, X.index if is_histogram(X) else X, reset), None

    def _read(self, X: Any, values: Any, reset: bool) -> Array:
        """Check X's values, and the name of its column."""
        table = as_table_of_totals(values)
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


Self = TypeVar("Self", bound="BaseDecompounder")


class FitRecord(NamedTuple):
    """What a fit worked from; resampling needs it, but no estimator keeps it."""

    totals: Totals
    sample: BinnedSample
    estimate: Estimate
    procedure: Procedure


class BaseDecompounder(FittedModel):
    time_step: float
    grid_spacing: float | str
    support: tuple[float, float] | str
    grid: ArrayLike | None
    solver: str
    tol: float
    max_iter: int
    verbose: int
    _reach: float = REACH
    _structures: tuple[str, ...] = ("free",)

    def fit(
        self: Self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the jumps behind the totals.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, 1)
            One total for each period. A period without jumps is a zero.
        y : ignored
            Present for pipelines.
        sample_weight : array-like of shape (n,), default=None
            How many times each row occurred.

        Returns
        -------
        self
            The fitted estimator.

        Warns
        -----
        ReliabilityWarning
            If the data or the settings make the result hard to trust.
        ConvergenceWarning
            If the descent falls short of ``tol``.
        """
        self._fit(X, y, sample_weight)
        return self

    def fit_predict(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Fit, and return the most probable number of jumps behind each total.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        ndarray of shape (n,)
            Numbers of jumps.
        """
        self._fit(X, y, sample_weight)
        return self.predict(X)

    def _procedure(self, descent: Descent) -> Procedure:
        """Check the estimator's own parameters, and bind them to its procedure."""
        raise NotImplementedError

    def _series_length(self) -> int | None:
        """Say where the final estimate cuts CoF's series, if it does."""
        return None

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        exposure: Any = None,
        n_jumps: Any = None,
        censored: Any = None,
    ) -> FitRecord:
        time_step = parameters.positive_number("time_step", self.time_step)
        descent = Descent(self.solver, self.tol, self.max_iter, self.verbose)
        request, procedure = (
            request_of(self, self._reach),
            self._procedure(descent),
        )
        draft = copy.copy(self)
        draft.__dict__.update(vars(self))  # a copy has a family of its own
        x, bounds = draft._read_totals(X, censored, request.truncation, reset=True)
        weights = as_weights(frequencies(X, sample_weight), len(x))
        spans = as_exposure(exposure, len(x))
        if n_jumps is not None and (request.has_drift or request.has_noise):
            raise ValueError(
                "n_jumps can't be combined with fit_drift or fit_sigma, nor with drift "
                "or sigma. Subtract a known drift from the totals and turn these off, "
                "or leave n_jumps out."
            )
        rows = Records(x, bounds, weights, spans, as_counts(n_jumps, x))
        structure = getattr(self, "structure", "free")
        method = Method(procedure, structure, self._structures, quick_fit)
        with single_threaded_blas():
            record = self._fit_rows(rows, time_step, request, method)
            totals, sample, estimate, _ = record
            doubts = doubts_about_rows(
                Rows(x, weights, spans), X, y, totals, sample.layout
            )
            doubts += self._doubts(record)
        draft._needs_exposure = spans is not None
        draft._adopt(sample, estimate)
        with recorded() as draft.doubts_:
            descent.warn_if_short(estimate.result)
            for doubt in doubts:
                warn(doubt)
        self._become(draft)
        return record

    def _fit_rows(
        self, rows: Records, time_step: float, request: Request, method: Method
    ) -> FitRecord:
        totals = self._summarised(rows, time_step, request)
        return FitRecord(totals, *fit_totals(totals, request, method), method.procedure)

    @staticmethod
    def _summarised(rows: Records, time_step: float, request: Request) -> Totals:
        x, _, weights, spans, counts = rows
        totals = summarise(x, weights, spans, time_step, request.has_drift, counts)
        return with_exact_drift(totals, request.drift) if request.has_drift else totals

    def _doubts(self, record: FitRecord) -> list[Doubt]:
        totals, sample, estimate, _ = record
        return doubts_about_fit(
            totals, sample, estimate.result, self._series_length(), estimate.min_jump
        )

    def _adopt(self, sample: BinnedSample, estimate: Estimate) -> None:
        """Set the fitted attributes."""
        law, result = fitted_law(sample, estimate), estimate.result
        self._keep(law)
        self._time_step = float(self.time_step)
        self.drift_, self.sigma_ = law.drift, law.sigma
        self.doubts_: list[str] = []
        self.converged_, self.n_iter_ = result.converged, result.n_iter
        self.loss_curve_ = result.loss_curve * estimate.loss_scale
        self.loss_ = float(self.loss_curve_[-1])
        self.optimality_gap_ = result.optimality_gap
        # Totals that were set aside have their masses in closed form.
        self.gradient_ = np.zeros(len(self.grid_))
        kept = is_kept(sample.grid.atoms, estimate)
        places = nearest(self.grid_, sample.grid.atoms[kept])
        self.gradient_[places] = result.gradient[kept]
        self.min_jump_ = float(law.min_jump)
        if estimate.structure:
            self.structure_ = estimate.structure


def request_of(model: Any, reach: float = np.inf) -> Request:
    """Check what an estimator asks of the grid; it need not have every setting."""
    min_jump = parameters.non_negative_or_auto(
        "min_jump", getattr(model, "min_jump", "auto")
    )
    drift, sigma = getattr(model, "drift", None), getattr(model, "sigma", None)
    least = getattr(model, "truncation", None)
    if least is not None:
        least = parameters.finite_number("truncation", least)
    request = Request(
        spacing=parameters.positive_or_auto("grid_spacing", model.grid_spacing),
        support=parameters.interval_or_auto("support", model.support),
        atoms=parameters.atom_positions(model.grid),
        min_jump=min_jump,
        fit_drift=parameters.flag("fit_drift", getattr(model, "fit_drift", False)),
        fit_sigma=parameters.flag("fit_sigma", getattr(model, "fit_sigma", False)),
        drift=None if drift is None else parameters.finite_number("drift", drift),
        sigma=None if sigma is None else parameters.non_negative_number("sigma", sigma),
        reach=reach,
        truncation=least,
    )
    for name in "drift", "sigma":
        if getattr(request, f"fit_{name}") and getattr(request, name) is not None:
            raise ValueError(
                f"{name} gives a known value, but fit_{name}=True asks to estimate it. "
                f"Set fit_{name}=False to use the value, or {name}=None to estimate it."
            )
    return request
