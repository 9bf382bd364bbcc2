"""The fit that all four estimators share: checks, binning, descent and warnings."""

import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._binning.grid import nearest
from skdecompound._binning.origin import with_exact_drift
from skdecompound._binning.request import Request
from skdecompound._binning.sample import BinnedSample
from skdecompound._binning.table import Totals, summarise
from skdecompound._diagnostics.fit import doubts_about_fit
from skdecompound._diagnostics.rows import Rows, doubts_about_rows
from skdecompound._estimators._fitted import FittedModel
from skdecompound._fitting.cut import is_kept
from skdecompound._fitting.estimate import Estimate, Procedure
from skdecompound._fitting.summary import fitted_law
from skdecompound._fitting.without_zeros import fit_totals
from skdecompound._inputs import parameters
from skdecompound._inputs.columns import as_counts, as_exposure, as_weights
from skdecompound._threads import single_threaded_blas
from skdecompound._typing import Array
from skdecompound._warnings import warn
from skdecompound.descent._minimize import Descent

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
    _nests_lattices = False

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
    ) -> FitRecord:
        time_step = parameters.positive_number("time_step", self.time_step)
        descent = Descent(self.solver, self.tol, self.max_iter, self.verbose)
        request, procedure = (
            request_of(self, self._nests_lattices),
            self._procedure(descent),
        )
        draft = copy.copy(self)
        x = draft._read(X, reset=True)
        weights, spans = (
            as_weights(sample_weight, len(x)),
            as_exposure(exposure, len(x)),
        )
        if n_jumps is not None and (request.fit_drift or request.fit_sigma):
            raise ValueError(
                "n_jumps can't be combined with fit_drift or fit_sigma. Subtract a "
                "known drift from the totals and turn both off, or leave n_jumps out."
            )
        counts = as_counts(n_jumps, x)
        with single_threaded_blas():
            totals = summarise(x, weights, spans, time_step, request.fit_drift, counts)
            if request.fit_drift:
                totals = with_exact_drift(totals)
            structure = getattr(self, "structure", "free")
            sample, estimate = fit_totals(totals, request, procedure, structure)
            doubts = [
                *doubts_about_rows(Rows(x, weights, spans), y, totals, sample.layout),
                *doubts_about_fit(
                    totals,
                    sample,
                    estimate.result,
                    self._series_length(),
                    min_jump=estimate.min_jump,
                ),
            ]
        draft._needs_exposure = spans is not None
        draft._adopt(sample, estimate)
        descent.warn_if_short(estimate.result)
        for doubt in doubts:
            warn(doubt)
        self._become(draft)
        return FitRecord(totals, sample, estimate, procedure)

    def _adopt(self, sample: BinnedSample, estimate: Estimate) -> None:
        """Set the fitted attributes."""
        law, result = fitted_law(sample, estimate), estimate.result
        self._keep(law)
        self._time_step = float(self.time_step)
        self.drift_, self.sigma_ = law.drift, law.sigma
        self.converged_, self.n_iter_ = result.converged, result.n_iter
        self.loss_curve_ = result.loss_curve * estimate.loss_scale
        self.loss_ = float(self.loss_curve_[-1])
        self.optimality_gap_ = result.optimality_gap
        # Totals that were set aside have their masses in closed form.
        self.gradient_ = np.zeros(len(self.grid_))
        kept = is_kept(sample.grid.atoms, estimate)
        places = nearest(self.grid_, sample.grid.atoms[kept])
        self.gradient_[places] = result.gradient[kept]
        cut = estimate.min_jump
        self.min_jump_ = float(sample.layout.min_jump if cut is None else cut)
        if estimate.structure:
            self.structure_ = estimate.structure

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.3.0 had no min_jump_, and ChF was always free.
        added: dict[str, Any] = {}
        if "frequency_range" in state:
            added["structure"] = "auto"
        if "_law_fields" in state:
            given, sizes = state.get("min_jump", 0.0), np.abs(state["grid_"])
            least = sizes.min() if state["sigma_"] else 0.0
            added["min_jump_"] = float(least if given == "auto" else given)
            if "frequency_range" in state:
                added["structure_"] = "free"
        super().__setstate__(added | state)


def request_of(model: Any, nested: bool) -> Request:
    """Check what an estimator asks of the grid; it need not have every setting."""
    min_jump = parameters.non_negative_or_auto(
        "min_jump", getattr(model, "min_jump", "auto")
    )
    return Request(
        spacing=parameters.positive_or_auto("grid_spacing", model.grid_spacing),
        support=parameters.interval_or_auto("support", model.support),
        atoms=parameters.atom_positions(model.grid),
        min_jump=min_jump,
        fit_drift=parameters.flag("fit_drift", getattr(model, "fit_drift", False)),
        fit_sigma=parameters.flag("fit_sigma", getattr(model, "fit_sigma", False)),
        nested=nested,
    )
