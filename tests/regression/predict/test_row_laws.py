"""The regressor's scores, quantiles and book totals, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import book, untrusted

from skdecompound import DecompoundingRegressor, IncrementDistribution, LevyMeasure

X, Y = book(stats.gamma(2))
MODEL = DecompoundingRegressor().fit(X, Y)
SPANS = np.geomspace(0.01, 500, 400)


def counting(dispersion):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 0.5, len(X)) * np.exp(X[:, 0] / 2))
    return DecompoundingRegressor(dispersion=dispersion, grid=[1]).fit(X, counts)


def own_law(row, span):
    factor = np.exp((row - X.mean(axis=0)) @ MODEL.size_coef_)
    masses = MODEL.levy_measure_.masses * MODEL.predict_rate([row])[0] / MODEL.rate_
    return IncrementDistribution(LevyMeasure(MODEL.grid_ * factor, masses), span)


def test_the_measure_is_that_of_the_average_row():
    assert MODEL.rate_ == pytest.approx(MODEL.predict_rate(X).mean())
    assert MODEL.predict(X[:1], [3])[0] == pytest.approx(own_law(X[0], 3).mean())


def test_scores_integrate_to_one():
    x, row = np.arange(0.005, 60, 0.01), [[1, 1, 0]]
    density = np.exp(MODEL.score_samples(np.repeat(row, len(x), axis=0), x))
    at_zero = np.exp(MODEL.score_samples(row, [0]))
    assert at_zero == pytest.approx(np.exp(-MODEL.predict_rate(row)), abs=1e-3)
    assert density.sum() * 0.01 + at_zero == pytest.approx(1, abs=0.01)


def test_row_quantiles_match_each_rows_own_law():
    found = MODEL.predict_quantile(X[:400], [0.5, 0.9, 0.99], SPANS)
    for i in range(0, 400, 57):
        expected = own_law(X[i], SPANS[i]).ppf([0.5, 0.9, 0.99])
        np.testing.assert_allclose(found[i], expected, rtol=0.015, atol=0.1)


@untrusted
@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_quantiles_of_counts(dispersion):
    model = counting(dispersion)
    means = model.predict(X[:400], SPANS / 10)
    law = stats.nbinom(2, 2 / (2 + means)) if dispersion else stats.poisson(means)
    found = model.predict_quantile(X[:400], 0.95, SPANS / 10)
    slack = 0.01 * (dispersion > 0)  # a gamma law is laid on nodes
    assert np.all(found >= (1 - slack) * law.ppf(0.948))
    assert np.all(found <= (1 + slack) * law.ppf(0.952))
