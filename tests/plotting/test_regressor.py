"""The displays of a regressor."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import integrate, stats
from support import INTEGERS

from skdecompound import (
    DecompoundingRegressor,
)
from skdecompound.plotting import (
    DecileDisplay,
    EffectsDisplay,
    EntityDisplay,
    LevyMeasureDisplay,
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


MONTHS = pd.date_range("2020-01-31", periods=30, freq="ME")
LEVELS = [0.025, 0.1, 0.25, 0.75, 0.9, 0.975]


@pytest.fixture(scope="module")
def shop():
    """Return a model, rows and totals; each item has busy spells and its own sizes."""
    rng, n = np.random.default_rng(0), 100 * 24
    item, month = np.divmod(np.arange(n), 24)
    X = pd.DataFrame(
        {
            "item": [f"item {i}" for i in item],
            "date": MONTHS[month],
            "open": rng.uniform(0.5, 1, n),
            "offer": rng.choice(["none", "sale"], n),
        }
    )
    is_busy = (rng.random((100, 24)) < 0.08).cumsum(axis=1).ravel() % 2 == item % 2
    rates = np.where(is_busy, 2, 0.2) * np.where(X["offer"] == "sale", 1.5, 1)
    counts = rng.poisson(rates * X["open"])
    units = counts + rng.poisson(counts * np.where(item < 50, 0.3, 3))
    model = DecompoundingRegressor(
        exposure_column="open", entity_column="item", time_column="date"
    )
    return model.fit(X, units), X, units


def test_an_entity_is_drawn_as_the_model_predicts_it(shop):
    model, X, units = shop
    shuffled = np.random.default_rng(0).permutation(len(X))
    display = EntityDisplay.from_estimator(
        model, X.iloc[shuffled], units[shuffled], label="item 7"
    )
    own = X[X["item"] == "item 7"]
    rows = own.iloc[[*range(24), *[-1] * 6]].assign(date=MONTHS)
    assert list(display.path.index) == list(MONTHS)
    np.testing.assert_array_equal(display.totals, units[own.index])
    np.testing.assert_allclose(display.path["rate"], model.predict_rate(rows))
    np.testing.assert_allclose(display.path["mean"], model.predict(rows))
    np.testing.assert_array_equal(
        display.fan, model.predict_quantile(rows[24:], LEVELS)
    )
    top, bottom = display.axes_
    np.testing.assert_array_equal(top.lines[0].get_ydata(), display.totals)
    np.testing.assert_array_equal(bottom.lines[0].get_ydata(), display.path["rate"])
    highest = top.collections[-1].get_paths()[0].vertices[:, 1]
    assert set(highest) == {*display.fan[0.9], *display.fan[0.975]}
    assert {"50% forecast", "80% forecast", "95% forecast"} < legend(top)
    assert top.get_title() == "item 7"
    assert legend(bottom) == {"Rate", "95% interval"}


def test_rows_to_come_shape_the_forecast(shop):
    model, X, units = shop
    past = X[:24].drop(index=[5, 6])
    planned = X[:2].assign(date=MONTHS[[25, 26]], offer="sale", open=[3.0, 0.0])
    totals = [*units[past.index], np.nan, np.nan]
    display = EntityDisplay.from_estimator(
        model, pd.concat([past, planned]), totals, n_periods=4, confidence_level=0.8
    )
    rows = pd.concat([past[-1:], planned, planned[:1]]).assign(date=MONTHS[24:28])
    np.testing.assert_array_equal(display.fan, model.predict_quantile(rows, [0.1, 0.9]))
    assert display.fan[0.9].iloc[2] == 0 < display.fan[0.9].iloc[3]
    assert (len(display.totals), len(display.path)) == (22, 28)


def test_an_unseen_entity_is_marked_as_one(shop):
    model, X, units = shop
    rows = X[:24].assign(item="new")
    display = EntityDisplay.from_estimator(model, rows, units[:24], n_periods=1)
    assert "not seen in fit" in display.axes_[0].get_title()
    np.testing.assert_allclose(display.path["rate"][:24], model.predict_rate(rows))


def test_the_band_of_one_series_holds_its_true_rate():
    rng = np.random.default_rng(0)
    rates = np.exp(np.sin(np.arange(600) / 25))
    totals = rng.poisson(rates)
    days = pd.date_range("2020-01-01", periods=600, tz="Europe/Oslo")
    model = DecompoundingRegressor().fit(None, totals, time=days)
    axes = plt.subplots(2)[1]
    display = EntityDisplay.from_estimator(model, None, totals, time=days, axes=axes)
    path = display.path.loc[days]
    assert display.axes_ == tuple(axes)
    assert np.mean((path["lower"] < rates) & (rates < path["upper"])) > 0.9
    assert np.median(path["upper"] / path["lower"]) < rates.max() / rates.min() / 2


@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_steady_rates_are_flat_with_the_band_of_their_posterior(dispersion):
    rng = np.random.default_rng(0)
    item, week = np.divmod(np.arange(1000), 10)
    totals = rng.poisson(rng.gamma(2, 0.5, 100)[item] if dispersion else 1, 1000)
    model = DecompoundingRegressor(dispersion=dispersion, grid=[1.0])
    model.fit(None, totals, entity=item, time=week)
    display = EntityDisplay.from_estimator(
        model, None, totals[:10], time=week[:10], label=0
    )
    assert len(display.path.drop_duplicates()) == 1
    assert ("95% interval" in legend(display.axes_[1])) == bool(dispersion)
    if dispersion:
        prior_rate = 2 / np.exp(model.intercept_)
        posterior = stats.gamma(2 + totals[:10].sum(), scale=1 / (prior_rate + 10))
        band = display.path[["lower", "upper"]].iloc[0]
        np.testing.assert_allclose(band, posterior.interval(0.95), rtol=0.05)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"label": None}, "100 entities. Choose one, as in label='item 0'"),
        ({"label": "item 100"}, "label must be the entity of some row"),
        ({"n_periods": 0}, "n_periods"),
        ({"confidence_level": 95}, "confidence_level"),
    ],
)
def test_entity_errors(shop, given, message):
    with pytest.raises(ValueError, match=message):
        EntityDisplay.from_estimator(*shop, **{"label": "item 0"} | given)


def test_an_entity_needs_what_its_fit_had():
    totals, week, item = INTEGERS[:200], np.arange(200) % 20, np.arange(200) // 20
    model = DecompoundingRegressor().fit(None, totals)
    with pytest.raises(ValueError, match="fitted without times"):
        EntityDisplay.from_estimator(model, None, totals, time=week)
    model.fit(None, totals, entity=item, time=week)
    with pytest.raises(ValueError, match="no times"):
        EntityDisplay.from_estimator(model, None, totals, entity=item, label=0)
    with pytest.raises(ValueError, match="fitted with entities"):
        EntityDisplay.from_estimator(model, None, totals, time=week)


def test_deciles_read_columns_and_times_and_skip_rows_without_exposure(shop):
    model, X, units = shop
    rows = pd.concat([X, X[:50].assign(open=0.0)])
    table = DecileDisplay.from_estimator(model, rows, [*units, *[0] * 50]).table
    whole = DecileDisplay.from_estimator(model, X, units, n_bins=1).table
    exposure = X["open"].sum()
    assert whole.loc[1, "predicted"] == pytest.approx(model.predict(X).sum() / exposure)
    assert whole.loc[1, "observed"] == pytest.approx(units.sum() / exposure)
    undated = X.assign(date=MONTHS[-1])
    same = DecileDisplay.from_estimator(model, undated, units, time=X["date"]).table
    pd.testing.assert_frame_equal(table, same)
    with pytest.raises(ValueError, match="exposure is zero"):
        DecileDisplay.from_estimator(model, rows, [*units, *[1] * 50])


def test_effects_and_jumps_of_a_model_with_levels_and_hidden_sizes(shop):
    model = shop[0]
    assert model.size_dispersion_ > 0
    ax = EffectsDisplay.from_estimator(model).ax_
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["offer[none]", "offer[sale]"]
    sizes, masses = LevyMeasureDisplay.from_estimator(model).ax_.lines[0].get_data()
    assert masses.sum() == pytest.approx(model.rate_)
    np.testing.assert_array_equal(sizes[:5], [1, 2, 3, 4, 5])
    density = model.smoothed_density()
    assert integrate.trapezoid(density, density.index) == pytest.approx(1, abs=0.01)
