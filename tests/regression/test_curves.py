"""Curves through the public interface: tariffs, missing values, tools and pictures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound.datasets import make_compound_poisson
from skdecompound.plotting import CurveDisplay, EffectsDisplay

RNG, N = np.random.default_rng(0), 6000
BOOK = pd.DataFrame(
    {
        "age": RNG.integers(18, 80, N) * 1.0,
        "area": RNG.choice(["city", "town", "country", None], N),
        "value": RNG.lognormal(10, 1, N),
        "garage": RNG.random(N) < 0.4,
        "power": RNG.normal(100, 20, N),
        "years": RNG.uniform(0.5, 2, N),
    }
)
IS_MISSING = RNG.random(N) < 0.1
RATES = np.where(IS_MISSING, 1.2, 0.2 + 8 / (BOOK["age"] - 10))
RATES = RATES * np.exp(0.3 * (BOOK["area"] == "city") + 0.01 * (BOOK["power"] - 100))
PAID = make_compound_poisson(
    N, stats.gamma(2), exposure=RATES * BOOK["years"], random_state=0
) * np.sqrt(BOOK["value"])
BOOK.loc[IS_MISSING, "age"] = np.nan
BOOK.loc[:99, "power"] = np.nan
FEATURES = list(BOOK)[:-1]


@pytest.fixture(scope="module")
def model():
    regressor = DecompoundingRegressor(curves=["age", 2], exposure_column="years")
    yield pickle.loads(pickle.dumps(regressor.fit(BOOK, PAID)))
    plt.close("all")


def test_the_intercept_and_the_tables_are_the_tariff(model):
    rows = BOOK[:300].copy()
    rows.loc[0, ["age", "area", "value"]] = 99, "abroad", np.nan
    factors = [model.curve(name, rows[name]) for name in FEATURES]
    rates, sizes = (np.prod([t[part] for t in factors], 0) for part in ("rate", "size"))
    assert_allclose(np.exp(model.intercept_) * rates, model.predict_rate(rows))
    base = model.predict(rows, exposure=1) / (rates * sizes)
    assert_allclose(base, np.exp(model.intercept_) * model.base_size_)


def test_the_default_tables_list_every_age_and_level(model):
    ages, areas = model.curve("age"), model.curve("area")
    assert_allclose(ages.index, [*range(18, 80), np.nan])
    assert list(areas.index[:3]) == ["city", "country", "town"] and len(areas) == 4
    assert list(model.curve("garage").index) == [0, 1]
    assert_allclose(model.curve(0, 30), ages.loc[[30]])
    assert np.log(
        model.curve("age", BOOK["age"].dropna())["rate"]
    ).mean() == pytest.approx(0, abs=1e-9)
    for name in FEATURES:
        table, narrow = model.curve(name), model.curve(name, confidence_level=0.5)
        assert table.eval("rate_lower <= rate <= rate_upper").all()
        assert table.eval("size_lower <= size <= size_upper").all()
        assert (narrow["rate_upper"] <= table["rate_upper"]).all()
    assert ages.eval("size_upper / size_lower").iloc[-1] > 1.05  # though it is shrunk


def test_the_summary_gives_degrees_of_freedom(model):
    table = model.summary()
    assert not table.index.str.contains("~").any() and "age[nan]" in table.index
    assert table.loc["age", "df"] > 3 and table.loc["value", "size_df"] > 3
    assert table.loc["power", "df"] == pytest.approx(1, abs=0.05)


def test_a_curve_is_not_drawn_as_its_straight_part(model):
    ax = EffectsDisplay.from_estimator(model).ax_
    names = [label.get_text() for label in ax.get_yticklabels()]
    drawn = dict(zip(names, ax.lines[1].get_xdata(), strict=True))
    assert np.isnan(drawn["age (see its curve)"])
    assert drawn["power"] == model.summary().loc["power", "coef"]


def test_a_missing_number_is_a_level_and_far_values_are_bounded(model):
    rows = BOOK.loc[[200] * 5].assign(age=[np.nan, 79, 1e9, 18, -5])
    with pytest.warns(ReliabilityWarning, match="far beyond"):
        missing, oldest, beyond, youngest, below = model.predict_rate(rows)
    assert missing / oldest == pytest.approx(1.2 / (0.2 + 8 / 69), rel=0.2)
    assert (beyond, below) == pytest.approx((oldest, youngest))
    with pytest.raises(ValueError, match=r"missing.*set curves"):
        DecompoundingRegressor().fit(BOOK, PAID)
    with pytest.raises(ValueError, match="infinite"):
        model.predict(rows.assign(age=np.inf))


def test_a_books_forecast_holds_the_curves_error(model):
    def spread(age):
        rows = BOOK.loc[[200]].assign(age=age, area="town", value=22000, power=100)
        law = model.total_distribution(rows, 1e5, forecast=True, random_state=0)
        return np.log(law.ppf(0.975) / law.ppf(0.025))

    band = np.log(model.curve("age", [79]).eval("rate_upper / rate_lower").iloc[0])
    assert spread(79) > max(band, 1.1 * spread(45))


def test_in_searches_and_pipelines_and_on_arrays():
    X, y = BOOK[["age", "value"]].fillna(18)[:2000], PAID[:2000]
    pipeline = make_pipeline(StandardScaler(), DecompoundingRegressor())
    grid = {"decompoundingregressor__curves": [[0], "auto"]}
    with pytest.warns(match="x1"):  # as a line
        best = GridSearchCV(pipeline, grid, cv=2).fit(X, y).best_estimator_
    assert best[-1].curves == "auto"
    packed = sparse.csr_array(X.to_numpy())
    found = DecompoundingRegressor(curves="auto").fit(packed, y).predict(packed)
    assert_allclose(found, best.predict(X), rtol=1e-3)


def test_no_jump_at_all():
    model = DecompoundingRegressor(curves="auto").fit(BOOK, 0 * PAID)
    assert (model.curve("age") == 1).all(axis=None)


@pytest.mark.parametrize(
    ("curves", "cause"),
    [
        ("age", "a list of columns"),
        (True, "a list of columns"),
        (["agee"], "not a column"),
        ([9], "6 column"),
        (["area"], "is a category"),
        (["years"], "stands for exposure"),
    ],
)
def test_bad_curves(curves, cause):
    with pytest.raises(ValueError, match=cause):
        DecompoundingRegressor(curves=curves, exposure_column="years").fit(BOOK, PAID)


@pytest.mark.parametrize("feature", ["agee", "years", 9, True, ["age"]])
def test_an_unknown_feature(model, feature):
    with pytest.raises(ValueError, match="name or position"):
        model.curve(feature)


@pytest.mark.parametrize("name", FEATURES)
def test_the_display_draws_the_table_over_the_exposure(model, name):
    display, table = CurveDisplay.from_estimator(model, name), model.curve(name)
    table = table if name == "area" else table[table.index.notna()]
    assert_allclose(display.ax_.lines[1].get_ydata(), table["rate"])
    assert_allclose(display.ax_.lines[2].get_ydata(), table["size"])
    heights = [bar.get_height() for bar in display.exposure_ax_.patches]
    rows = BOOK if name == "area" else BOOK.dropna(subset=name)
    assert sum(heights) == pytest.approx(rows["years"].sum())
    if name in ("area", "garage"):
        assert_allclose(heights, rows.groupby(name, dropna=False)["years"].sum())
    elif name != "value":  # whose few far values count at the end of its range
        middle = np.average(display.exposure.index, weights=heights)
        assert middle == pytest.approx(np.average(rows[name], weights=rows["years"]))
    assert CurveDisplay(model.curve(name)).plot().exposure_ax_ is None


def test_the_rare_high_values_of_a_count_keep_their_own_prices():
    rng = np.random.default_rng(0)
    claims = rng.choice(5, 20_000, p=[0.9, 0.096, 0.002, 0.001, 0.001])
    totals = rng.poisson(0.3 * 2.0**claims)
    model = DecompoundingRegressor(curves="auto").fit(claims[:, None], totals)
    with pytest.warns(ReliabilityWarning, match="far beyond"):
        assert model.predict([[4], [999]]) == pytest.approx([4.8, 4.8], rel=0.25)


def test_a_line_far_from_zero_says_that_its_factors_are_useless():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"year": rng.integers(2015, 2025, 2000)})
    model = DecompoundingRegressor().fit(X, rng.poisson(0.9 ** (X["year"] - 2020)))
    with pytest.warns(ReliabilityWarning, match="base year"):
        model.curve("year")
