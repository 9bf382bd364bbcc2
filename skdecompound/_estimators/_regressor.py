"""A regression on totals alone, whose jumps have no assumed family."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from skdecompound._diagnostics.fit import doubts_about_fit
from skdecompound._diagnostics.rows import shares_as_weights
from skdecompound._estimators._base import request_of
from skdecompound._estimators._docs import with_shared_sections
from skdecompound._estimators._regression_model import RegressionModel
from skdecompound._fitting.likelihood import STRUCTURES, fit_likelihood
from skdecompound._inputs import parameters
from skdecompound._inputs.columns import as_exposure, as_weights
from skdecompound._inputs.labels import as_labels
from skdecompound._regression.design import Design
from skdecompound._regression.doubts import doubts_about_levels, doubts_about_order
from skdecompound._regression.effects import LEAST_DISPERSION, Panel
from skdecompound._regression.fit import Regression, fit_regression
from skdecompound._regression.summary import at_rate, raw_effects
from skdecompound._tails.fit import measure_posterior
from skdecompound._threads import single_threaded_blas
from skdecompound._typing import Array
from skdecompound._warnings import warn
from skdecompound.descent._minimize import Descent

_ONE_ROW_EACH = (
    "Each entity has one row, and one total can't tell the spread of their rates from "
    "larger jumps, so dispersion_ is 0. Pass several periods for each entity, or fix "
    "dispersion."
)


@with_shared_sections
class DecompoundingRegressor(RegressionModel):
    """Regress totals on features, through the rate and the size of their jumps.

    Row i has a Poisson number of jumps with mean ``exposure[i] * Z[entity[i]] *
    exp(intercept_ + X[i] @ coef_)``. Each is ``exp(X[i] @ size_coef_)`` times a draw
    from one law of no assumed family. Z is gamma, with mean 1 and variance
    ``dispersion_``. With metadata routing on, it asks for exposure and entity.

    Parameters
    ----------
    alpha, size_alpha : float or "auto", default="auto"
        Ridge penalties: half of each, times the squared coefficients of standardised
        features, is added to the mean negative log-likelihood. Auto maximises the
        marginal likelihood. ``np.inf`` turns the effects off, as auto does for sizes if
        the totals are discrete or show no size effect.
    dispersion : float or "auto", default="auto"
        The variance of Z. Auto estimates it if ``entity`` is given, and is otherwise
        zero. With a number and no ``entity``, each row is its own entity.
    structure : {"auto", "free", "sparse", "smooth"}, default="auto"
        As for `LikelihoodDecompounder`.
    $grid
    tol : float, default=1e-7
        The largest optimality gap of the jump law that counts as converged.
    max_iter : int, default=100_000
        The most iterations of each descent, and the most rounds.
    verbose : int, default=0
        If positive, print each iteration of the jump law's descents.

    Attributes
    ----------
    coef_, size_coef_ : ndarray of shape (n_features,)
        Effects on the log rate and the log size. Their sum is that on the log mean.
    intercept_ : float
        The log rate, per unit of time, where all features are zero.
    dispersion_ : float
        The variance of the entities' hidden rates.
    alpha_, size_alpha_ : float
        The penalties used.
    rate_ : float
        The mean rate per unit of exposure, over the training rows.
    levy_measure_ : LevyMeasure
        The jumps at that rate, and at the training rows' mean log size factor.
    grid_ : ndarray of shape (n_atoms,)
        Its atoms.
    structure_ : str
        The structure used.
    converged_ : bool
        Whether the jump law converged, and the last round moved the effects by little
        beside their standard errors.
    n_iter_ : int
        The number of rounds, each a fit of the jump law and then of the effects.
    n_features_in_ : int
        The number of features; 0 if X was None.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from skdecompound import DecompoundingRegressor
    >>> from skdecompound.datasets import make_compound_poisson
    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> rates, law = 0.5 * np.exp(0.6 * X[:, 0]), stats.lognorm(1)
    >>> paid = make_compound_poisson(20_000, law, exposure=rates, random_state=0)
    >>> model = DecompoundingRegressor().fit(X, paid * np.exp(0.3 * X[:, 1]))
    >>> model.summary()[["coef", "size_coef"]].abs().round(1).to_numpy()
    array([[0.6, 0. ],
           [0. , 0.3]])
    >>> model.predict_rate([[0, 0]]).round(1), model.predict_quantile(X, 0.99).shape
    (array([0.5]), (20000,))
    """

    _REQUESTS: ClassVar = {"exposure": True, "entity": True}
    __metadata_request__fit: ClassVar = _REQUESTS
    __metadata_request__score: ClassVar = _REQUESTS
    __metadata_request__predict: ClassVar = _REQUESTS

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        size_alpha: float | str = "auto",
        dispersion: float | str = "auto",
        structure: str = "auto",
        time_step: float = 1.0,
        grid_spacing: float | str = "auto",
        support: tuple[float, float] | str = "auto",
        grid: ArrayLike | None = None,
        tol: float = 1e-7,
        max_iter: int = 100_000,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.size_alpha = size_alpha
        self.dispersion = dispersion
        self.structure = structure
        self.time_step = time_step
        self.grid_spacing = grid_spacing
        self.support = support
        self.grid = grid
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        entity: Any = None,
    ) -> "DecompoundingRegressor":
        """Estimate the effects and the jump law.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, n_features), or None
            Features, in any units.
        y : array-like of shape (n,)
            Totals, not divided by exposure. A row without jumps is a zero.
        sample_weight : array-like of shape (n,), default=None
            How many times each row occurred.
        exposure : array-like of shape (n,), default=None
            Each row's time span, in place of ``time_step``.
        entity : array-like of shape (n,), default=None
            Labels of any kind, in any order. Rows of one label share a hidden rate.

        Returns
        -------
        self
            The fitted estimator.

        Warns
        -----
        ReliabilityWarning
            If the data or the settings make the result hard to trust.
        ConvergenceWarning
            If the fit falls short.
        """
        time_step = parameters.positive_number("time_step", self.time_step)
        descent = Descent("newton", self.tol, self.max_iter, self.verbose)
        structure = parameters.option("structure", self.structure, STRUCTURES)
        procedure = partial(fit_likelihood, descent=descent, structure=structure)
        request = request_of(self, nested=True)
        alphas = _penalty("alpha", self.alpha), _penalty("size_alpha", self.size_alpha)
        dispersion = parameters.non_negative_or_auto("dispersion", self.dispersion)

        draft, totals = copy.copy(self), self._read_totals(y)
        features, n_rows = draft._read_features(X, len(totals), reset=True), len(totals)
        weights, spans = (
            as_weights(sample_weight, n_rows),
            as_exposure(exposure, n_rows),
        )
        labels = as_labels(entity, n_rows)
        draft._needs_exposure, draft._time_step = spans is not None, time_step
        spans = np.full(n_rows, time_step) if spans is None else spans
        weights = np.ones(n_rows) if weights is None else weights
        if not (kept := weights > 0).all():
            features, totals, spans = features[kept], totals[kept], spans[kept]
            weights, labels = weights[kept], None if labels is None else labels[kept]
        doubts = list(shares_as_weights(weights, len(weights)))
        weights = weights * max(1, 1 / weights.mean())
        codes, known = (None, np.empty(0)) if labels is None else pd.factorize(labels)
        if dispersion is None and (codes is None or len(known) == weights.sum()):
            doubts += [] if codes is None else [_ONE_ROW_EACH]
            dispersion = 0.0

        with single_threaded_blas():
            panel = Panel(Design(features, weights), totals, weights, spans, codes)
            fit = fit_regression(
                panel, alphas, dispersion, request, procedure, self.max_iter
            )
            jumps = fit.jumps
            draft._adopt(fit, known)
            doubts += [
                *doubts_about_levels(features, totals, weights, draft._names()),
                *doubts_about_order(fit.effects, jumps.law.zero_below),
                *doubts_about_fit(
                    jumps.totals, jumps.sample, jumps.estimate.result, None
                ),
            ]
        descent.warn_if_short(jumps.estimate.result)
        if not (fit.settled or doubts):
            warn(
                f"The effects did not converge: they still moved after {fit.n_rounds} "
                "round(s). Raise max_iter if you lowered it, or use fewer features.",
                ConvergenceWarning,
            )
        for doubt in doubts:
            warn(doubt)
        self._become(draft)
        return self

    def _adopt(self, fit: Regression, labels: Array) -> None:
        effects, jumps, panel = fit.effects, fit.jumps, fit.effects.panel
        rate = panel.weights @ effects.means() / (panel.weights @ panel.spans)
        law = at_rate(jumps.law, float(rate))
        evidence = measure_posterior(jumps.sample, jumps.estimate)
        masses = evidence.masses * rate / (jumps.law.rate or 1.0)
        raw = raw_effects(effects)
        self._keep(law)
        self._evidence_fields = replace(evidence, masses=masses).as_fields()
        self._covariance, self._errors = raw.covariance, raw.errors
        self.intercept_, self._size_intercept = raw.coefficients[:, 0].tolist()
        self.coef_, self.size_coef_ = raw.coefficients[:, 1:].copy()
        self.alpha_, self.size_alpha_ = (
            effects.precisions / panel.weights.sum()
        ).tolist()
        self.dispersion_ = effects.dispersion * (effects.dispersion > LEAST_DISPERSION)
        self._entities = {"labels": labels[:0]}
        if effects.hidden and len(labels):
            means, squares = effects.posterior[:2]
            shapes = 1 / np.maximum(squares / means**2 - 1, 1e-9)
            self._entities = {"labels": labels, "means": means, "shapes": shapes}
        self.structure_, self.n_iter_ = jumps.estimate.structure, fit.n_rounds
        self.converged_ = bool(fit.settled and jumps.estimate.result.converged)


def _penalty(name: str, value: Any) -> float | None:
    if parameters.is_auto(value):
        return None
    if isinstance(value, float | np.floating) and value == np.inf:
        return np.inf
    return parameters.non_negative_number(name, value, ", np.inf or 'auto'")
