"""The learned penalty on categories of two levels, and of hundreds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skdecompound import DecompoundingRegressor
from skdecompound.datasets import make_compound_poisson


def book(seed, effects, n_rows=3000):
    """Return a number and a category, totals, and their true means."""
    rng = np.random.default_rng(seed)
    x, codes = rng.normal(size=n_rows), rng.integers(len(effects), size=n_rows)
    rates, sizes = 0.3 * np.exp(0.5 * x + effects[codes]), np.exp(0.25 * x)
    totals = make_compound_poisson(
        n_rows, stats.lognorm(1), exposure=rates, random_state=seed
    )
    X = pd.DataFrame({"x": x, "code": pd.Categorical(codes)})
    return X, totals * sizes, rates * sizes


@pytest.mark.parametrize("curves", [None, "auto"])
def test_idle_levels_are_shrunk_away(curves):
    X, totals, _ = book(0, np.zeros(600))
    model = DecompoundingRegressor(curves=curves).fit(X, totals)
    plain = DecompoundingRegressor(curves=curves).fit(X[["x"]], totals)
    assert np.log(model.predict(X) / plain.predict(X[["x"]])).std() < 0.02


def test_idle_levels_alone_raise_no_doubt():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"code": pd.Categorical(rng.integers(600, size=3000))})
    assert not DecompoundingRegressor().fit(X, rng.poisson(1, 3000)).doubts_


def test_one_clear_level_among_many_is_spared():
    X, totals, _ = book(1, np.append(np.log(4), np.zeros(99)), 6000)
    rates = DecompoundingRegressor().fit(X, totals).curve("code")["rate"]
    assert rates[0] > 2.8 and np.log(rates[1:]).std() < 0.04


def test_many_levels_that_differ_get_credibility():
    effects = np.random.default_rng(0).normal(0, 0.5, 200)
    X, totals, means = book(2, effects, 6000)
    prices = DecompoundingRegressor().fit(X, totals).predict(X)
    assert np.log(prices / means).std() < 0.75 * effects.std()  # at best 0.6


def test_two_levels_are_priced_as_a_number_is():
    X, totals, _ = book(3, np.array([0, 0.15]))
    first, second = (
        DecompoundingRegressor().fit(own, totals).predict(own)
        for own in (X, X.astype({"code": int}))
    )
    np.testing.assert_allclose(first, second, rtol=2e-3)
