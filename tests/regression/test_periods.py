"""The factor that all entities share, against the truth behind the data."""

import copy
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound.plotting import PeriodFactorDisplay

ITEMS, NOW = np.arange(40), 36
MONTHS = pd.date_range("2020-01-01", periods=NOW + 24, freq="MS")
RATES = np.random.default_rng(0).lognormal(1, 0.5, len(ITEMS))
DECEMBER = np.where(MONTHS.month == 12, 3.0, 1.0)
SHOCKS = np.exp(np.random.default_rng(1).normal(0, 0.25, len(MONTHS)))
TRUTH = {"calm": np.ones(len(MONTHS)), "season": DECEMBER, "shocks": SHOCKS}


def drawn(factors, start=0, seed=2):
    """Return the arguments of a fit, for these factors from that month on."""
    sold = np.random.default_rng(seed).poisson(np.outer(RATES, factors))
    item, month = np.indices(sold.shape).reshape(2, -1)
    return {"X": None, "y": sold.ravel(), "entity": item, "time": MONTHS[start + month]}


def part(rows, is_kept):
    return {name: own if own is None else own[is_kept] for name, own in rows.items()}


@cache
def _fitted(case):
    return DecompoundingRegressor().fit(**drawn(TRUTH[case][:NOW]))


def fitted(case):
    return copy.deepcopy(_fitted(case))


def test_a_calm_range_has_no_factor_and_the_answers_of_a_model_without_one():
    model, off = fitted("calm"), DecompoundingRegressor(seasons=None, shock=0)
    off.fit(**drawn(TRUTH["calm"][:NOW]))
    assert (model.seasons_, model.shock_) == ([], 0)
    assert np.all(model.period_factors(3) == 1)
    assert_allclose(model.predict(None, entity=ITEMS), off.predict(None, entity=ITEMS))


def test_a_season_is_found_and_planned_for():
    model = fitted("season")
    table, truth = model.period_factors(12), DECEMBER[:48] / DECEMBER[:48].mean()
    assert model.seasons_ == [12] and (table.index == MONTHS[:48]).all()
    assert_allclose(table["factor"], truth, rtol=0.15)
    assert np.mean((table["lower"] < truth) & (truth < table["upper"])) > 0.8
    plan = model.predict_ahead(12)["mean"].groupby("time").sum()
    assert_allclose(plan, RATES.sum() * DECEMBER[NOW:48], rtol=0.15)


def test_a_lead_time_is_the_sum_of_its_periods_also_where_rates_drift():
    rng, (item, month) = np.random.default_rng(0), np.indices((30, 24)).reshape(2, -1)
    rates = rng.choice([0.5, 5], 120).repeat(6) * DECEMBER[month]
    model = DecompoundingRegressor()
    model.fit(None, rng.poisson(rates), entity=item, time=MONTHS[month])
    assert model.seasons_ and model._fitted().states.drifts
    labels = [0, 1, 2, "new"]
    for first in 10, 22, 33:
        each = [
            model.predict(None, entity=labels, time=MONTHS[[t] * 4])
            for t in range(first, first + 4)
        ]
        found = model.predict(None, None, labels, MONTHS[[first] * 4], n_periods=4)
        assert_allclose(found, np.sum(each, axis=0), rtol=1e-6)


def test_a_season_that_is_also_a_feature_counts_once():
    rows = drawn(DECEMBER[:NOW] / 4)
    model = DecompoundingRegressor().fit(
        **rows | {"X": rows["time"].month.values[:, None] == 12}
    )
    assert np.exp(model.coef_ + model.size_coef_) == pytest.approx(3, rel=0.15)
    assert_allclose(model.period_factors(12)["factor"], 1, atol=0.1)


def test_one_series_gets_its_season_and_shares_no_shock():
    days = pd.date_range("2024-01-01", periods=147)
    rates = np.where(days.day_of_week < 5, 1.0, 4.0)
    sold = np.random.default_rng(0).poisson(rates[:140])
    model = DecompoundingRegressor().fit(None, sold, time=days[:140])
    assert (model.seasons_, model.shock_) == ([7], 0)
    errors = (model.predict_ahead(7)["mean"] - rates[140:]) / np.sqrt(rates[140:] / 20)
    assert np.abs(errors).max() < 3


def test_shocks_widen_the_total_of_the_range_as_they_do_in_truth():
    model, rng = fitted("shocks"), np.random.default_rng(0)
    assert model.shock_ == pytest.approx(np.log(SHOCKS[:NOW]).std(), rel=0.2)
    totals = rng.poisson(RATES.sum() * rng.lognormal(0, model.shock_, 10_000))
    found = model.total_distribution(None, entity=ITEMS).ppf([0.05, 0.95])
    assert_allclose(found, np.quantile(totals, [0.05, 0.95]), rtol=0.12)


def test_a_book_without_time_takes_a_given_shock():
    claims = np.random.default_rng(0).poisson(0.5, 2000)
    X = np.zeros((2000, 1))
    plain, shocked = (
        DecompoundingRegressor(shock=shock).fit(X, claims).total_distribution(X)
        for shock in ("auto", 0.2)
    )
    assert shocked.mean() == pytest.approx(plain.mean(), rel=1e-3)
    added = plain.mean() ** 2 * np.expm1(0.2**2)
    assert shocked.var() == pytest.approx(plain.var() + added, rel=0.02)


@pytest.mark.parametrize("share", [1, 2])
def test_an_update_takes_a_shock_for_one_also_from_a_part_of_the_range(share):
    model, rows = fitted("shocks"), drawn([1.8], NOW)
    rows["y"] = np.rint(1.8 * RATES)
    before = model.predict(None, entity=ITEMS).sum()
    model.update(**part(rows, ITEMS % share == 0))
    assert model.period_factors()["factor"].iloc[-1] == pytest.approx(1.8, rel=0.2)
    assert model.predict(None, entity=ITEMS).sum() == pytest.approx(before, rel=0.05)


@pytest.mark.parametrize("n_items", [1, 40])
@pytest.mark.parametrize("case", ["calm", "shocks"])
def test_a_bulk_order_in_an_update_does_not_move_the_factor(case, n_items):
    rows, found = part(drawn([1.0], NOW), n_items > ITEMS), []
    for bulk in 0, 5000:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            model = fitted(case).update(
                **rows | {"y": rows["y"] + bulk * (rows["entity"] == 0)}
            )
        found.append(model.period_factors()["factor"].iloc[-1])
    assert found[1] == pytest.approx(found[0], rel=0.05)


def test_nor_does_a_giant_with_a_season_of_its_own_in_a_fit():
    rows = drawn(np.ones(NOW))
    rows["y"][:NOW] = np.random.default_rng(0).poisson(300 * DECEMBER[:NOW])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        model = DecompoundingRegressor().fit(**rows)
    assert_allclose(model.period_factors()["factor"], 1, atol=0.1)


@pytest.mark.parametrize("case", ["calm", "shocks"])
def test_a_shut_month_is_one_freak_and_no_larger_shock(case):
    factors = np.where(np.arange(NOW) == 20, 0, TRUTH[case][:NOW])
    model = DecompoundingRegressor().fit(**drawn(factors))
    assert model.period_factors()["factor"].iloc[20] < 0.2
    assert model.shock_ <= 1.5 * fitted(case).shock_
    assert model.predict(None, entity=ITEMS).sum() == pytest.approx(
        RATES.sum(), rel=0.1
    )


@pytest.mark.parametrize("case", ["calm", "shocks"])
def test_a_change_that_lasts_is_followed(case):
    model = fitted(case)
    for month in range(NOW, NOW + 8):
        model.update(**drawn([2 * TRUTH[case][month]], month, seed=month))
    found = model.predict(None, entity=ITEMS).sum()
    assert found == pytest.approx(2 * RATES.sum(), rel=0.25)


def test_a_period_in_another_unit_is_named():
    with pytest.warns(ReliabilityWarning, match=r"at 2023-01-01.*are \d\d\.\d\d times"):
        fitted("shocks").update(**drawn([30], NOW))


def test_a_stored_model_keeps_its_factor_and_an_older_one_has_none():
    model = fitted("season")
    stored = pickle.dumps(model)
    assert b"skdecompound._" not in stored
    assert pickle.loads(stored).period_factors(5).equals(model.period_factors(5))
    path = Path(__file__).parents[1] / "stored" / "0.4.0" / "drift.pkl"
    old = pickle.loads(path.read_bytes())
    assert (old.seasons_, old.shock_) == ([], 0) and np.all(old.period_factors(2) == 1)


def test_the_display_draws_the_past_and_the_forecast():
    display = PeriodFactorDisplay.from_estimator(fitted("season"), 6)
    past, ahead = (line.get_ydata() for line in display.ax_.lines[1:])
    factors = fitted("season").period_factors(6)["factor"]
    assert_allclose(np.append(past, ahead[1:]), factors)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seasons": [1.5]}, "seasons.*at least 2 periods"),
        ({"seasons": "weekly"}, "seasons.*lengths"),
        ({"seasons": [12]}, "need time"),
        ({"shock": -0.1}, "shock"),
        ({"shock": 20}, "shock.*0.2 for 20%"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        DecompoundingRegressor(**settings).fit(None, [0, 1, 0, 2])


def test_a_period_that_is_taken_for_a_shock_asks_for_no_refit():
    with pytest.warns(ReliabilityWarning, match="taken for one") as caught:
        fitted("shocks").update(**drawn([0.0], NOW))
    assert len(caught) == 1


@pytest.mark.parametrize("mean", [20, 100, 500])
def test_one_series_without_zeros_gets_the_quantiles_of_its_histogram(mean):
    rng, levels = np.random.default_rng(0), [0.05, 0.95]
    sold = rng.poisson(mean * rng.lognormal(0, 0.2, len(MONTHS)))
    with pytest.warns(ReliabilityWarning, match="Too few totals are zero"):
        model = DecompoundingRegressor().fit(None, sold, time=MONTHS)
    ahead = model.predict_ahead(1, quantiles=levels)[levels].iloc[0]
    assert_allclose(ahead, np.quantile(sold, levels), atol=0.15 * mean)
    assert_allclose(model.total_distribution(None).ppf(levels), ahead, rtol=0.02)
