"""Rows that sold out give forecasts of demand."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import cross_val_score

from skdecompound import DecompoundingRegressor, ReliabilityWarning

N_ITEMS, N_WEEKS = 30, 30
COLUMNS = {"entity_column": "item", "time_column": "week"}


def shelf(season=1.0, extra=1.0):
    """Return a table with each row's mean demand, its demand and its sales."""
    rng = np.random.default_rng(0)
    item, week = np.indices((N_ITEMS, N_WEEKS)).reshape(2, -1)
    usual = 4 * rng.lognormal(0, 0.5, N_ITEMS)[item]
    orders = rng.poisson(rates := usual * np.where(week % 6 == 5, season, 1))
    demand = orders + rng.poisson(extra * orders)
    stock = np.ceil((1 + extra) * usual * rng.uniform(0.5, 2, len(item)))
    X = pd.DataFrame({"item": item, "week": week, "out": demand >= stock})
    return X, (1 + extra) * rates, demand, np.minimum(demand, stock)


def model_of(X, sales, **settings):
    model = DecompoundingRegressor(censored_column="out", **COLUMNS, **settings)
    return model.fit(X, sales)


def test_predictions_are_of_demand():
    X, means, demand, sales = shelf()
    model = model_of(X, sales)
    assert sales.sum() < 0.9 * demand.sum()
    assert model.predict(X).sum() == pytest.approx(demand.sum(), rel=0.03)
    told = model_of(X.assign(out=False), demand)
    errors = [np.std(np.log(own.predict(X) / means)) for own in (model, told)]
    assert errors[0] < 1.4 * errors[1]
    assert_allclose(model.predict(X[["item", "week"]]), model.predict(X))
    by_argument = DecompoundingRegressor().fit(
        None, sales, entity=X["item"], time=X["week"], censored=X["out"]
    )
    assert by_argument.rate_ == model.rate_


def test_a_peak_that_mostly_sells_out_is_found():
    X, _, _, sales = shelf(season=2.0)
    factors = model_of(X, sales, seasons=[6]).period_factors()["factor"].to_numpy()
    assert X["out"][X["week"] % 6 == 5].mean() > 0.7
    assert factors[5::6].mean() / np.median(factors) == pytest.approx(2, rel=0.15)


def test_an_update_follows_demand():
    X, means, _, sales = shelf()
    early = X["week"] < 10
    model = model_of(X[early], sales[early])
    blind = copy.copy(model).update(X[~early].assign(out=False), sales[~early])
    model.update(X[~early], sales[~early])
    truth = means[X["week"] == 0].sum()
    assert model.predict_ahead(1)["mean"].sum() == pytest.approx(truth, rel=0.04)
    assert blind.predict_ahead(1)["mean"].sum() < 0.92 * truth


def test_a_censored_row_scores_the_probability_of_its_total_or_more():
    rng = np.random.default_rng(0)
    counts, stock = rng.poisson(2.0, 4000), rng.integers(1, 9, 4000)
    model = DecompoundingRegressor(structure="sparse")
    model.fit(None, np.minimum(counts, stock), censored=counts >= stock)
    assert model.rate_ == pytest.approx(counts.mean(), rel=0.02)
    bounds = np.array([0, 1, 2.5, 3, 5])
    scores = model.score_samples(None, bounds, censored=np.ones(5, bool))
    expected = stats.poisson.logsf(np.ceil(bounds) - 1, model.rate_)
    assert_allclose(scores, expected, atol=0.03)


def test_the_column_reaches_the_score_of_a_search():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=3000)})
    paid = rng.gamma(2 * rng.poisson(np.exp(X["x"] / 2)))
    limits = rng.choice([3, 6, 50], 3000)
    X["out"], paid = paid >= limits, np.minimum(paid, limits)
    model = DecompoundingRegressor(censored_column="out")
    scores = cross_val_score(
        model, X, paid, cv=[(np.arange(2000), np.arange(2000, 3000))]
    )
    model.fit(X[:2000], paid[:2000])
    assert scores[0] == model.score(X[2000:], paid[2000:])
    assert scores[0] > model.score(X[2000:].assign(out=False), paid[2000:])
    assert model.coef_[0] + model.size_coef_[0] == pytest.approx(0.5, abs=0.06)


def test_one_low_stock_for_all_hides_the_large_totals():
    counts = np.random.default_rng(0).poisson(2.0, 4000)
    with pytest.warns(ReliabilityWarning, match="above every exact total"):
        DecompoundingRegressor().fit(None, counts.clip(max=3), censored=counts >= 3)


@pytest.mark.parametrize("stock", [0, 2])
def test_an_item_that_always_sold_out_is_named(stock):
    X, _, _, sales = shelf(extra=0.0)
    is_short = X["item"] == 7
    X, sales = X.assign(out=X["out"] | is_short), np.where(is_short, stock, sales)
    with pytest.warns(ReliabilityWarning, match="every row, such as .*7") as caught:
        model_of(X, sales)
    assert not any("has a mean total" in str(warning.message) for warning in caught)
    model = model_of(X[~is_short], sales[~is_short])
    with pytest.warns(ReliabilityWarning, match="every row, such as .*7"):
        model.update(X[is_short], sales[is_short])


@pytest.mark.parametrize(
    ("totals", "censored", "cause"),
    [
        ([0, 1, 2], [True, False], "shape"),
        ([0, 1, 2], [0, 1, 0], "not boolean"),
        ([0, 1, 2], [False, True, True], "Every row with a jump is censored"),
        ([0, -1, 2], [False, True, False], "negative total, such as row 1"),
    ],
)
def test_bad_marks_are_refused(totals, censored, cause):
    with pytest.raises(ValueError, match=cause):
        DecompoundingRegressor().fit(None, totals, censored=censored)
