"""Forecasts come close to the true law of a future total."""

import numpy as np
from scipy import stats
from support import daily, year

from skdecompound import LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

HEAVY, LIGHT = daily(stats.pareto(1.5)), daily(stats.gamma(2))


def test_every_estimator_carries_the_tail_beyond_the_data(estimator):
    law = year(HEAVY, estimator())
    low, high = law.tail_index_interval
    assert low < 1.5 < high < 4
    assert law.levy_measure.sf(10 * HEAVY.max()) > 0
    assert law.ppf(0.995) == year(HEAVY).ppf(0.995)


def test_a_light_tail_costs_little_capital():
    truth = make_compound_poisson(20_000, stats.gamma(2), rate=182.5, random_state=0)
    assert 1 < year(LIGHT).ppf(0.995) / np.quantile(truth, 0.995) < 1.12


def test_signed_jumps_with_drift_sigma_and_exposure():
    spans = np.random.default_rng(0).choice([0.5, 1.5], 4000)
    totals = daily(stats.t(2, scale=3), 4000, drift=0.2, sigma=0.1, exposure=spans)
    model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True)
    law = year(totals, model, exposure=spans, horizon=20)
    assert np.all((law.tails["lower"] < 2.3) & (law.tails["upper"] > 2))
    truth = daily(stats.t(2, scale=3), 50_000, drift=0.2, sigma=0.1, time_step=20)
    levels = [0.05, 0.5, 0.95]
    np.testing.assert_allclose(law.ppf(levels), np.quantile(truth, levels), atol=5)
