"""A parametric bootstrap test of the compound Poisson model.

The Anderson-Darling distance A between the totals and their fit sees a broad misfit,
but hardly one that runs through a row of peaks. The comparison class by class sees
that (`_checks.histogram`); let its p-value be q. The statistic is

    A + max(log(0.05 / q), 0),

which for a true model is nearly always A. Each total that a family rules out, and so
ignores, adds minus the log of the least probability. B samples are drawn from the fit
and refitted on the same grid, and

    p = (1 + number of samples at least as far from their own fits) / (1 + B).
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skdecompound._checks.histogram import misfits
from skdecompound._estimators.base import FitRecord
from skdecompound._fitting.estimate import point_of
from skdecompound._fitting.log_likelihood import LEAST_PROBABILITY
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._utils.typing import Array, Seed
from skdecompound.inference._bootstrap import Resampler, fit_clone

_ROUNDING = 1e-9  # statistics and counts that differ by less are equal
_LEVEL = 0.05  # below which the p-value of the classes adds to the statistic


@dataclass(frozen=True, eq=False)
class GoodnessOfFitResult:
    """What `goodness_of_fit` returns.

    Attributes
    ----------
    statistic : float
        The Anderson-Darling distance between the totals and the fitted law, plus a
        term if their histograms differ significantly class by class, as at peaks, and
        one for totals that a ``family`` rules out.
    pvalue : float
        How often samples from the fitted law are as far from their own fits. It is
        never below ``1 / (n_resamples + 1)``.
    null_distribution : ndarray of shape (n_resamples,)
        Those samples' statistics.
    estimator : estimator
        The fit to the sample itself.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.inference import goodness_of_fit
    >>> kicks = load_horse_kicks()
    >>> result = goodness_of_fit(CombinedDecompounder(), kicks, n_resamples=19)
    >>> result.null_distribution.shape, 0.05 <= result.pvalue <= 1
    ((19,), True)
    """

    statistic: float
    pvalue: float
    null_distribution: Array = field(repr=False)
    estimator: Any = field(repr=False)


def goodness_of_fit(
    estimator: Any,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    n_resamples: int = 199,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool = False,
    censored: ArrayLike | None = None,
) -> GoodnessOfFitResult:
    """Test whether the totals could come from the estimator's model at all.

    A small p-value says that no compound Poisson law on the grid (with drift and
    sigma, if fitted) explains the totals. A large one does not prove the model: the
    test ignores the rows' order, and clustered jumps look like larger jumps.
    `CoFEstimator` is tested with its whole series. The test uses the totals alone, even
    if the estimator was fitted with ``n_jumps``.

    With a ``family``, it is that family which is tested. Censored totals and intervals
    are first completed at random from the fit, so the test then errs towards a large
    p-value, and its statistic depends on ``random_state``.

    Parameters
    ----------
    estimator : estimator
        Any of the four, fitted or not. A clone of it is fitted to X.
    X, sample_weight, exposure : array-like
        As for the estimator's ``fit``.
    n_resamples : int, default=199
        The number of samples drawn from the fit, and refitted.
    random_state, n_jobs, progress
        As for `bootstrap`.
    censored : array-like of bool, of shape (n,), default=None
        As for `LikelihoodDecompounder.fit`.

    Returns
    -------
    GoodnessOfFitResult
        With ``statistic`` and ``pvalue``.

    Examples
    --------
    >>> from skdecompound import CombinedDecompounder
    >>> from skdecompound.datasets import load_horse_kicks
    >>> from skdecompound.inference import goodness_of_fit
    >>> kicks = load_horse_kicks()
    >>> goodness_of_fit(CombinedDecompounder(), kicks, random_state=0).pvalue > 0.05
    True
    """
    resampler = Resampler(n_resamples, random_state, n_jobs, progress)
    model, record = fit_clone(estimator, X, sample_weight, exposure, None, censored)
    point, rng = (
        point_of(record.estimate.result),
        np.random.default_rng(resampler.seeds),
    )
    expected = observed = ExpectedFrequencies.of(record.sample, point, rng)
    if record.sample.outcomes.is_interval.any():
        refit = record.procedure(expected.sample).result
        observed = ExpectedFrequencies.of(expected.sample, point_of(refit))
    statistic = _statistic(observed)
    if family := record.estimate.family:
        statistic -= family.n_impossible * math.log(LEAST_PROBABILITY)
    replicate = partial(_refit_simulation, record, expected)
    null = np.array(resampler.refit(replicate))
    as_far = np.count_nonzero(null >= statistic - _ROUNDING)
    return GoodnessOfFitResult(
        statistic, float((1 + as_far) / (1 + len(null))), null, model
    )


def _refit_simulation(
    record: FitRecord, fit: ExpectedFrequencies, rng: np.random.Generator
) -> tuple[float, bool]:
    """Draw as many rows of each span as the sample has, and fit them.

    Return their statistic, and whether the fit converged.
    """
    rows = np.ceil(
        np.bincount(record.sample.classes, record.sample.weights) - _ROUNDING
    )
    counts = np.zeros(len(fit.probabilities))
    for group, n_rows in enumerate(rows.astype(int)):
        own = fit.outcomes.classes == group
        counts[own] = rng.multinomial(
            n_rows, fit.probabilities[own] / fit.probabilities[own].sum()
        )
    sample = replace(
        record.sample,
        outcomes=fit.outcomes.where(counts > 0),
        weights=counts[counts > 0],
    )
    result = record.procedure(sample).result
    refit = ExpectedFrequencies.of(sample, point_of(result))
    return _statistic(refit), result.converged


def _statistic(fit: ExpectedFrequencies) -> float:
    excesses = [np.log(_LEVEL) - misfit.log_pvalue for misfit in misfits(fit)]
    return float(fit.anderson_darling() + max([0.0, *excesses]))
