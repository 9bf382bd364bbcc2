"""The bootstrap's errors, and the level and power of the test of fit."""

import numpy as np
import pytest
from scipy import stats
from support import untrusted

from skdecompound import (
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
)
from skdecompound.datasets import load_horse_kicks, make_compound_poisson
from skdecompound.inference import bootstrap, goodness_of_fit


def test_standard_error_of_a_poisson_rate():
    model = LikelihoodDecompounder(grid=[1], structure="free")
    result = bootstrap(model, load_horse_kicks(), n_resamples=400, random_state=0)
    error = result.parameters.loc["rate", "std_error"]
    assert error == pytest.approx(stats.sem(load_horse_kicks()), rel=0.1)


def test_drift_sigma_and_exposure():
    spans = np.random.default_rng(0).uniform(0.5, 2, 1500)
    totals = make_compound_poisson(
        1500, rate=0.4, drift=0.2, sigma=0.1, exposure=spans, random_state=1
    )
    model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True, grid=[1, 2])
    settings = {"exposure": spans, "n_resamples": 39, "random_state": 0}
    table = bootstrap(model, totals, **settings).parameters
    assert np.all(
        (table["lower"] < [0.4, 0.2, 0.1]) & (table["upper"] > [0.4, 0.2, 0.1])
    )
    assert goodness_of_fit(model, totals, **settings).pvalue > 0.05


@untrusted
def test_binomial_totals_are_rejected(estimator):
    totals = np.random.default_rng(0).binomial(4, 0.5, 500)
    assert (
        goodness_of_fit(estimator(), totals, n_resamples=39, random_state=0).pvalue
        == 1 / 40
    )


@pytest.mark.parametrize(
    ("jumps", "grid"),
    [
        (stats.geom(0.5), None),
        (stats.norm(), None),
        (LevyMeasure([1, np.e], [0.5, 0.5]), [1, np.e]),
    ],
)
def test_true_models_are_seldom_rejected(jumps, grid):
    samples = (
        make_compound_poisson(400, jumps, random_state=seed) for seed in range(10)
    )
    pvalues = [
        goodness_of_fit(
            CombinedDecompounder(grid=grid), x, n_resamples=19, random_state=0
        ).pvalue
        for x in samples
    ]
    assert np.mean(np.less_equal(pvalues, 0.05)) <= 0.2
