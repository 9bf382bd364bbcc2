"""The banded algebra of the period factor, against a dense Gaussian process."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from skdecompound._regression.fit.process import log_likelihood, settled
from skdecompound._regression.hidden.periods import PeriodFactor, Process

RNG = np.random.default_rng(0)
PERIODS = np.sort(RNG.choice(40, 25, replace=False))
EXPECTED = RNG.uniform(5, 50, 25)
PROCESS = Process(0.04, 6.0, 0.02, (7.0, 12.5), (0.05, 0.03), (0.4, 0.8))
FACTOR = PeriodFactor(
    PROCESS,
    None,
    PERIODS,
    observed=RNG.poisson(EXPECTED).astype(float),
    expected=EXPECTED,
    modes=RNG.normal(0, 0.1, 25),
    excesses=np.where(np.arange(25) == 9, 1.5, 0.0),
)


def prior(process, periods):
    lags = np.abs(periods - periods[:, None])
    found = process.level * np.exp(-lags / process.memory) + process.shock * (lags == 0)
    for length, size, decay in zip(*process[3:], strict=True):
        for k in range(1, int(length / 2) + 1):
            found += size * decay ** (k - 1) * np.cos(2 * np.pi * k * lags / length)
    return found


def with_freaks(factor, periods):
    """Return the prior covariance at periods that start with those that were read."""
    found = prior(factor.process, periods)
    found[np.diag_indices(len(factor.excesses))] += factor.excesses
    return found


def test_the_law_in_any_period_is_that_of_the_dense_process():
    periods = np.append(PERIODS, [-3, *np.setdiff1d(range(45), PERIODS), 300])
    joint, (readings, precisions) = with_freaks(FACTOR, periods), FACTOR.linearised()
    gain = joint[:, :25] @ np.linalg.inv(joint[:25, :25] + np.diag(1 / precisions))
    covariance = joint - gain @ joint[:25]
    means, variances = FACTOR.log_moments(periods)
    assert_allclose(means, gain @ readings, atol=1e-10)
    assert_allclose(variances, covariance.diagonal(), atol=1e-10)
    assert_allclose(FACTOR.covariance(periods), covariance, atol=1e-10)


def test_the_marginal_likelihood_is_that_of_the_dense_process():
    columns, (readings, precisions) = RNG.normal(size=(25, 2)), FACTOR.linearised()
    names = ("step", 0), ("memory", 0), ("shock", 0), ("size", 7), ("decay", 7)
    at, gaps = log_likelihood(FACTOR, columns, dict.fromkeys(names, 1.0)), []
    for step, memory, shock, size, decay in RNG.uniform(0.01, 1, (4, 5)):
        process = Process(step * memory / 2, memory, shock, (7,), (size,), (decay,))
        joint = with_freaks(replace(FACTOR, process=process), PERIODS)
        joint += columns @ columns.T + np.diag(1 / precisions)
        dense = stats.multivariate_normal(cov=joint).logpdf(readings)
        gaps.append(at(np.log([step, memory, shock, size, decay])) - dense)
    assert_allclose(gaps, gaps[0], atol=1e-8)


def test_at_the_mode_the_poisson_score_balances_the_prior():
    factor = settled(settled(FACTOR))
    scores = factor.observed - factor.expected * np.exp(factor.modes)
    assert_allclose(with_freaks(factor, PERIODS) @ scores, factor.modes, atol=1e-5)
