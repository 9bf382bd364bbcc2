"""Maximum likelihood as an estimator, with a time span for each row."""

from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._compat.estimators import NO_FREEDOMS
from skdecompound._estimators.base import BaseDecompounder, Procedure
from skdecompound._estimators.docs import with_shared_sections
from skdecompound._fitting.estimate import Estimate, nil_rate
from skdecompound._fitting.likelihood import STRUCTURES, fit_likelihood
from skdecompound._law.counts import count_probabilities, most_probable_counts
from skdecompound._law.fitted import log_likelihood
from skdecompound._sample.sample import BinnedSample
from skdecompound._utils import parameters
from skdecompound._utils.columns import as_counts, as_weights
from skdecompound._utils.typing import Array
from skdecompound.descent._minimize import Descent


@with_shared_sections
class LikelihoodDecompounder(BaseDecompounder):
    """Decompound by maximum likelihood: the most accurate choice.

    It is also the one that takes ``exposure``, a time span for each row, and
    ``n_jumps``, each row's number of jumps where that is known. With metadata routing
    on, it asks for both by default.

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

    Attributes
    ----------
    structure_ : str
        The structure used. The optimality gap of a sparse fit is over the atoms it
        kept, and that of a smooth fit over its spline's coefficients.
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
    """

    __metadata_request__fit: ClassVar = {"exposure": True, "n_jumps": True}
    __metadata_request__score: ClassVar = {"exposure": True}
    __metadata_request__predict: ClassVar = {"exposure": True}
    __metadata_request__predict_proba: ClassVar = {"exposure": True}
    _reach, _structures = np.inf, STRUCTURES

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

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        n_jumps: ArrayLike | None = None,
    ) -> "LikelihoodDecompounder":
        """Estimate the jumps behind the totals.

        Parameters
        ----------
        X, y, sample_weight
            As for the other estimators.
        exposure : array-like of shape (n,), default=None
            Each row's time span, in place of ``time_step``.
        n_jumps : array-like of shape (n,), default=None
            Each row's number of jumps, nil ones included, or NaN where it is unknown.
            No total need then be zero, and the counts need not be Poisson. It can't be
            combined with a drift or a sigma, fitted or known.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._fit(X, y, sample_weight, exposure, n_jumps)
        return self

    def fit_predict(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        n_jumps: ArrayLike | None = None,
    ) -> Array:
        """Fit, and return the most probable number of jumps behind each total.

        The parameters are those of `fit`. A known count is returned as it was given.
        """
        self._fit(X, y, sample_weight, exposure, n_jumps)
        law, x, spans = self._rows(X, exposure)
        if (counts := as_counts(n_jumps, x)) is None:
            return most_probable_counts(law, x, spans)
        if (unknown := np.isnan(counts)).any():
            spans = spans[unknown] if isinstance(spans, np.ndarray) else spans
            counts[unknown] = most_probable_counts(law, x[unknown], spans)
        return counts.astype(int)

    def score_samples(self, X: ArrayLike, exposure: ArrayLike | None = None) -> Array:
        """Return the log-likelihood of each total, given its time span.

        ``exposure`` is required if the model was fitted with it.
        """
        return log_likelihood(*self._rows(X, exposure))

    def score(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return the mean of `score_samples`, weighted by ``sample_weight``."""
        return self._mean(self.score_samples(X, exposure), sample_weight)

    def predict(self, X: ArrayLike, exposure: ArrayLike | None = None) -> Array:
        """Return the most probable number of jumps behind each total.

        ``exposure`` is required if the model was fitted with it.
        """
        return most_probable_counts(*self._rows(X, exposure))

    def predict_proba(self, X: ArrayLike, exposure: ArrayLike | None = None) -> Array:
        """Return, in column j, the probability of j jumps behind each total.

        ``exposure`` is required if the model was fitted with it.
        """
        return count_probabilities(*self._rows(X, exposure))

    def aic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return Akaike's information criterion on these totals: lower is better.

        It counts each atom with mass, or a smooth fit's effective degrees of freedom,
        and the drift and sigma if fitted. The parameters are those of `score`.
        """
        deviance, _, freedom = self._deviance(X, sample_weight, exposure)
        return deviance + 2 * freedom

    def bic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return the Bayesian information criterion; parameters count as in `aic`."""
        deviance, n_rows, freedom = self._deviance(X, sample_weight, exposure)
        return deviance + float(np.log(n_rows)) * freedom

    def _deviance(
        self, X: ArrayLike, sample_weight: ArrayLike | None, exposure: ArrayLike | None
    ) -> tuple[float, float, float]:
        freedom, scores = (
            self._law().degrees_of_freedom,
            self.score_samples(X, exposure),
        )
        if np.isnan(freedom):
            raise ValueError(NO_FREEDOMS)
        weights = as_weights(sample_weight, len(scores))
        n_rows = float(len(scores) if weights is None else weights.sum())
        return -2 * n_rows * self._mean(scores, weights), n_rows, float(freedom)

    def _procedure(self, descent: Descent) -> Procedure:
        structure = parameters.option("structure", self.structure, STRUCTURES)
        return partial(fit_likelihood, descent=descent, structure=structure)

    def _adopt(self, sample: BinnedSample, estimate: Estimate) -> None:
        super()._adopt(sample, estimate)
        nil = nil_rate(sample, estimate) / sample.layout.step
        self.nil_share_ = nil / (nil + self.rate_) if nil else 0.0
