"""Maximum likelihood as an estimator, for totals however they were recorded."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._checks.records import doubts_about_family, hidden_zeros
from skdecompound._compat.estimators import NO_FREEDOMS
from skdecompound._estimators.base import BaseDecompounder, FitRecord, Procedure
from skdecompound._estimators.docs import with_shared_sections
from skdecompound._fitting.estimate import Estimate, Method, nil_rate
from skdecompound._fitting.likelihood import STRUCTURES, fit_likelihood
from skdecompound._fitting.records import fit_records, fit_with_family
from skdecompound._law.counts import count_probabilities, most_probable_counts
from skdecompound._law.family import Family, by_name, from_name
from skdecompound._law.records import record_scores
from skdecompound._sample.grid import Request
from skdecompound._sample.records import tabulate_records
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_counts, as_weights
from skdecompound._utils.doubts import Doubt, warn
from skdecompound._utils.intervals import (
    Records,
    above_truncation,
    as_censored,
    frequencies,
    is_histogram,
    read_intervals,
    with_censored,
)
from skdecompound._utils.typing import Array
from skdecompound.descent._minimize import Descent

_MISSING_CENSORED = Doubt(
    "missing_censored",
    "This model was fitted with censored totals, but takes these ones for exact. Pass "
    "censored, or censored=False if they are. In a search, a pipeline or "
    "cross_val_score, first call sklearn.set_config(enable_metadata_routing=True).",
)


@with_shared_sections
class LikelihoodDecompounder(BaseDecompounder):
    """Decompound by maximum likelihood: the most accurate choice.

    It is also the one that takes totals that are intervals, ``censored`` or truncated,
    a ``family`` for the jumps, a time span for each row (``exposure``), and numbers of
    jumps where they are known (``n_jumps``). With metadata routing on, it asks for
    ``exposure``, ``n_jumps`` and ``censored`` by default.

    Parameters
    ----------
    structure : {"auto", "free", "sparse", "smooth"}, default="auto"
        Free lets every atom have mass. Sparse keeps the atoms that an extended BIC
        finds worth their place. Smooth fits a penalised spline to the log Levy
        density, always by Newton steps. Auto is smooth where the totals are
        continuous, even in part; otherwise it is sparse or smooth, whichever has the
        least deviance plus 5 for each degree of freedom, of which an atom has 1.2, or
        2 under Brownian noise.
    $grid
    $triplet
    $solver
    $known
    family : distribution of scipy.stats, default=None
        The law of one jump, such as ``stats.gamma``. Its shapes and scale are fitted,
        and its location if it spans the whole line. If it is frozen, only the rate is
        fitted. It takes the place of ``structure`` and of the grid's settings, and is
        always fitted by Newton steps.
    truncation : float, default=None
        Only totals above this were recorded, and the number of the others is unknown:
        0 for "no zeros". It needs a ``family``.

    Attributes
    ----------
    structure_ : str
        The structure used. The optimality gap of a sparse fit is over the atoms it
        kept, and that of a smooth fit over its spline's coefficients. With a family it
        is "family", and the gap is over the rate and the family's parameters.
    jump_distribution_ : frozen distribution of scipy.stats, or None
        The fitted ``family``. Its jumps of size zero are left out of ``rate_``.
    nil_share_ : float
        The share of the jumps counted in ``n_jumps`` that have size zero. They are
        left out of ``rate_`` and ``levy_measure_``. It is zero without counts.
    $attributes

    Examples
    --------
    >>> import numpy as np
    >>> from skdecompound import LevyMeasure, LikelihoodDecompounder
    >>> from skdecompound.datasets import make_compound_poisson
    >>> years = np.linspace(0.1, 3, 5000)
    >>> jumps = LevyMeasure([1, 4], [0.6, 0.3])
    >>> totals = make_compound_poisson(5000, jumps, exposure=years, random_state=0)
    >>> model = LikelihoodDecompounder().fit(totals, exposure=years)
    >>> model.structure_, model.levy_measure_.masses[:5].round(1)
    ('sparse', array([0.6, 0. , 0. , 0.3, 0. ]))
    >>> model.predict([4, 5], exposure=[1, 1])
    array([1, 2])

    Mutants in 40 cultures, 4 of them "100 or more", under Luria and Delbruck's law:

    >>> from scipy import stats
    >>> mutants = np.repeat([0, 1, 2, 4, 9, 25, 100], [9, 7, 6, 6, 5, 3, 4])
    >>> model = LikelihoodDecompounder(family=stats.yulesimon(1))
    >>> round(model.fit(mutants, censored=mutants == 100).rate_, 1)
    1.5
    """

    __metadata_request__fit: ClassVar = {
        "exposure": True,
        "censored": True,
        "n_jumps": True,
    }
    __metadata_request__score: ClassVar = {"exposure": True, "censored": True}
    __metadata_request__predict: ClassVar = {"exposure": True, "censored": True}
    __metadata_request__predict_proba: ClassVar = {"exposure": True, "censored": True}
    _reach, _structures = np.inf, STRUCTURES

    _was_censored = False

    def __init__(
        self,
        *,
        structure: str = "auto",
        time_step: float = 1.0,
        grid_spacing: float | str = "auto",
        support: tuple[float, float] | str = "auto",
        grid: ArrayLike | None = None,
        fit_drift: bool = False,
        fit_sigma: bool = False,
        min_jump: float | str = "auto",
        solver: str = "newton",
        tol: float = 1e-7,
        max_iter: int = 100_000,
        verbose: int = 0,
        drift: float | None = None,
        sigma: float | None = None,
        family: Any = None,
        truncation: float | None = None,
    ) -> None:
        self.structure = structure
        self.time_step = time_step
        self.grid_spacing = grid_spacing
        self.support = support
        self.grid = grid
        self.fit_drift = fit_drift
        self.fit_sigma = fit_sigma
        self.min_jump = min_jump
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.drift = drift
        self.sigma = sigma
        self.family = family
        self.truncation = truncation

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        n_jumps: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> "LikelihoodDecompounder":
        """Estimate the jumps behind the totals.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, 1)
            One total for each row: a number, or a `pandas.Interval` that holds it, as
            from ``pd.cut``. The ``value_counts()`` of intervals is read as a histogram.
        y, sample_weight
            As for the other estimators.
        exposure : array-like of shape (n,), default=None
            Each row's time span, in place of ``time_step``.
        n_jumps : array-like of shape (n,), default=None
            Each row's number of jumps, nil ones included, or NaN where it is unknown.
            No total need then be zero, and the counts need not be Poisson. It can't be
            combined with a drift or a sigma, fitted or known.
        censored : array-like of bool, of shape (n,), default=None
            True where the total is at least the value given.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, exposure, n_jumps, censored)
        return self

    def fit_predict(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        n_jumps: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Fit, and return the most probable number of jumps behind each total.

        The parameters are those of `fit`. A known count is returned as it was given.
        """
        self._fit(X, y, sample_weight, exposure, n_jumps, censored)
        law, x, spans, bounds = self._rows(X, exposure, censored)
        if (counts := as_counts(n_jumps, x)) is None:
            return most_probable_counts(law, x, spans, bounds)
        if (unknown := np.isnan(counts)).any():
            spans = spans[unknown] if isinstance(spans, np.ndarray) else spans
            counts[unknown] = most_probable_counts(law, x[unknown], spans)
        return counts.astype(int)

    def score_samples(
        self,
        X: ArrayLike,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Return the log-likelihood of each total, given its time span.

        An interval or a censored total has the log of its probability. Under
        ``truncation``, it is given that the total was recorded.
        ``exposure`` is required if the model was fitted with it.
        """
        return record_scores(*self._rows(X, exposure, censored))

    def score(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Return the mean of `score_samples`, weighted by ``sample_weight``."""
        scores = self.score_samples(X, exposure, censored)
        self._expect_censored(censored)
        return self._mean(scores, frequencies(X, sample_weight))

    def predict(
        self,
        X: ArrayLike,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Return the most probable number of jumps behind each total.

        ``exposure`` is required if the model was fitted with it.
        """
        return most_probable_counts(*self._rows(X, exposure, censored))

    def predict_proba(
        self,
        X: ArrayLike,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Array:
        """Return, in column j, the probability of j jumps behind each total.

        ``exposure`` is required if the model was fitted with it.
        """
        return count_probabilities(*self._rows(X, exposure, censored))

    def aic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Return Akaike's information criterion on these totals: lower is better.

        It counts each atom with mass, a smooth fit's effective degrees of freedom, or
        the rate and a family's parameters; and the drift and sigma if fitted. The
        parameters are those of `score`.
        """
        deviance, _, freedom = self._deviance(X, sample_weight, exposure, censored)
        return deviance + 2 * freedom

    def bic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> float:
        """Return the Bayesian information criterion; parameters count as in `aic`."""
        deviance, n_rows, freedom = self._deviance(X, sample_weight, exposure, censored)
        return deviance + float(np.log(n_rows)) * freedom

    def _deviance(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None,
        exposure: ArrayLike | None,
        censored: ArrayLike | None,
    ) -> tuple[float, float, float]:
        freedom, scores = (
            self._law().degrees_of_freedom,
            self.score_samples(X, exposure, censored),
        )
        if np.isnan(freedom):
            raise ValueError(NO_FREEDOMS)
        self._expect_censored(censored)
        weights = as_weights(frequencies(X, sample_weight), len(scores))
        n_rows = float(len(scores) if weights is None else weights.sum())
        return -2 * n_rows * self._mean(scores, weights), n_rows, float(freedom)

    def _expect_censored(self, censored: ArrayLike | None) -> None:
        if censored is None and self._was_censored:
            warn(_MISSING_CENSORED)

    def _procedure(self, descent: Descent) -> Procedure:
        structure = parameters.option("structure", self.structure, STRUCTURES)
        return partial(fit_likelihood, descent=descent, structure=structure)

    def _read_totals(
        self, X: Any, censored: Any, truncation: float | None, reset: bool
    ) -> tuple[Array, Array | None]:
        values, bounds = read_intervals(X.index if is_histogram(X) else X)
        x = self._read(X, values, reset)
        if (flags := as_censored(censored, len(x))) is not None:
            x, bounds = with_censored(x, bounds, flags)
        if reset:
            self._was_censored = flags is not None
        return (
            (x, bounds)
            if truncation is None
            else above_truncation(x, bounds, truncation)
        )

    def _fit_rows(
        self, rows: Records, time_step: float, request: Request, method: Method
    ) -> FitRecord:
        family = None if self.family is None else Family.of(self.family)
        _refuse_pairs(rows, request, method.structure, family is not None)
        if rows.bounds is not None:
            totals = tabulate_records(rows, time_step)
        elif family:
            totals = self._summarised(rows, time_step, request)
            totals = totals._replace(bounds=np.full((len(totals.values), 2), np.nan))
        else:
            return super()._fit_rows(rows, time_step, request, method)
        if family is None:
            return FitRecord(*fit_records(totals, request, method))
        descent = Descent(self.solver, self.tol, self.max_iter, self.verbose)
        return FitRecord(
            *fit_with_family(totals, request, family, descent, method.quick)
        )

    def _doubts(self, record: FitRecord) -> list[Doubt]:
        if record.estimate.family:
            return doubts_about_family(record.sample, record.estimate)
        return hidden_zeros(record.totals, record.sample) + super()._doubts(record)

    def _adopt(self, sample: BinnedSample, estimate: Estimate) -> None:
        super()._adopt(sample, estimate)
        nil = nil_rate(sample, estimate) / sample.layout.step
        self.nil_share_ = nil / (nil + self.rate_) if nil else 0.0
        fit = estimate.family
        self.jump_distribution_ = fit.family.frozen(fit.free) if fit else None
        self.structure_ = estimate.structure or "family"

    def __getstate__(self) -> dict[str, Any]:
        return {name: by_name(value) for name, value in super().__getstate__().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: from_name(value) for name, value in state.items()})


def _refuse_pairs(
    rows: Records, request: Request, structure: str, has_family: bool
) -> None:
    """Refuse the settings and the rows that can't be fitted together."""
    if request.truncation is not None and not has_family:
        raise ValueError(
            "truncation needs a family. Without one, a truncated sample only bounds "
            "the rate from above, since any lower rate fits as well. Pass a family, "
            "such as scipy.stats.logser, or add the totals that were left out."
        )
    if request.truncation is not None and (request.fit_drift or request.fit_sigma):
        raise ValueError(
            "truncation can't be combined with fit_drift or fit_sigma, since it drops "
            "the totals without a jump that show them. Give known values as drift and "
            "sigma."
        )
    if rows.counts is not None and (has_family or rows.bounds is not None):
        raise ValueError(
            "n_jumps can't be combined with a family, intervals or censored totals: "
            "counted rows are fitted as exact totals of free jumps. Leave n_jumps out."
        )
    sets_grid = request.bounds_sizes or request.spacing or request.min_jump
    if has_family and (sets_grid or structure != "auto"):
        raise ValueError(
            "family can't be combined with structure, grid, grid_spacing, support or "
            "min_jump, since it says itself which sizes jumps have. Leave them unset."
        )
