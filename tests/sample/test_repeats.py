"""Jumps of a few exact sizes that share no usable lattice, alone or amid a density."""

import numpy as np
import pytest
from scipy import stats
from support import assert_same_measure

from skdecompound import (
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import make_compound_poisson

PRICES = LevyMeasure([19.99, 49.99, 120], [0.5, 0.3, 0.2])
IRRATIONAL = LevyMeasure([1, np.e, 2 * np.pi, -np.sqrt(7)], [0.4, 0.2, 0.2, 0.2])
both_estimators = pytest.mark.parametrize(
    "estimator", [CombinedDecompounder, LikelihoodDecompounder]
)


@both_estimators
@pytest.mark.parametrize("truth", [PRICES, IRRATIONAL], ids=["prices", "irrational"])
@pytest.mark.parametrize("rate", [1, 2])
def test_sums_are_not_taken_for_single_jumps(estimator, truth, rate):
    totals = make_compound_poisson(3000, truth, rate=rate, random_state=0)
    model = estimator().fit(totals)
    assert model.rate_ == pytest.approx(rate, rel=0.05)
    sizes = np.outer(truth.atoms, [0.99, 1.01]).ravel()
    np.testing.assert_allclose(
        model.levy_measure_.cdf(sizes), truth.cdf(sizes), atol=0.05
    )


@both_estimators
def test_units_and_rounding_noise_change_nothing(estimator):
    totals = make_compound_poisson(1000, PRICES, rate=1.5, random_state=0)
    noisy = np.diff(np.cumsum(np.append(1234.5, -0.37 * totals)))
    assert_same_measure(estimator().fit(totals), estimator().fit(noisy), -0.37)


@pytest.mark.parametrize("fixed", [[333.33], [75.5, 180, 412.17]])
def test_fixed_amounts_amid_a_density(fixed):
    rng = np.random.default_rng(0)
    counts = rng.poisson(2, 3000)
    sizes = np.where(
        rng.random(counts.sum()) < 0.6,
        rng.choice(fixed, counts.sum()),
        stats.lognorm(1, scale=150).rvs(counts.sum(), random_state=rng),
    )
    totals = np.bincount(np.arange(3000).repeat(counts), sizes, 3000)
    model = LikelihoodDecompounder().fit(totals)
    assert model.structure_ == "smooth"
    assert model.rate_ == pytest.approx(counts.mean(), rel=0.03)
    at = np.append(np.outer(fixed, [0.97, 1.03]), [30, 600])
    np.testing.assert_allclose(
        model.levy_measure_.cdf(at), (sizes[:, None] <= at).mean(axis=0), atol=0.03
    )


def test_a_repeated_outlier_does_not_steer_the_spacing():
    totals = make_compound_poisson(1000, stats.expon(), random_state=0)
    totals[np.random.default_rng(0).choice(1000, 60, replace=False)] = 1e8
    with pytest.warns(ReliabilityWarning, match="outliers"):
        assert CombinedDecompounder().fit(totals).grid_[0] > 0.01


@both_estimators
def test_a_spacing_that_misses_the_sizes_warns(estimator):
    totals = make_compound_poisson(1000, PRICES, random_state=0)
    with pytest.warns(ReliabilityWarning, match="misses the histogram.*grid_spacing"):
        estimator(grid_spacing=6).fit(totals)


def test_small_jumps_are_kept_beside_large_ones():
    truth = LevyMeasure([1.095, 236.91, 3497.28], [1, 1, 1])
    totals = make_compound_poisson(2000, truth, rate=4, random_state=0)
    fitted = LikelihoodDecompounder().fit(totals).levy_measure_
    used = fitted.masses > 0
    np.testing.assert_allclose(fitted.atoms[used], truth.atoms)
    np.testing.assert_allclose(fitted.masses[used], 4 / 3, rtol=0.06)
