"""What curves recover, and when a straight fit asks for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound.datasets import make_compound_poisson

GAMMA = stats.gamma(2)


def totals(rates, seed=0, jumps=GAMMA):
    return make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)


def valley(x):
    return 0.4 * (x**2 - 1) / 2


def error(predicted, true):
    return np.log(predicted / true).std()


@pytest.mark.parametrize("strength", [1, 0.1])  # the second is shrunk to nothing
def test_bands_cover_a_known_curve(strength):
    covered = []
    for seed in range(8):
        x = np.random.default_rng(seed).uniform(-2, 2, (4000, 2))
        effects = np.array([valley(x[:, 0]), 0.3 * np.sin(2 * x[:, 1])])
        effects = strength * (effects - effects.mean(axis=1, keepdims=True))
        y = totals(0.4 * np.exp(effects[0]), seed) * np.exp(effects[1])
        model = DecompoundingRegressor(curves="auto").fit(x, y)
        for j, part in enumerate(["rate", "size"]):
            logs = np.log(model.curve(j, x[:, j]))
            low, high = logs[f"{part}_lower"], logs[f"{part}_upper"]
            covered.append(np.mean((low < effects[j]) & (effects[j] < high)))
            assert np.mean(high - low) < 0.35
    assert np.mean(covered) > 0.9


def test_a_curve_shrinks_to_a_line_and_an_idle_one_to_nothing():
    X = np.random.default_rng(0).normal(size=(10_000, 6))
    rates = 0.5 * np.exp(0.4 * X[:, 0])
    curved, straight = (
        DecompoundingRegressor(curves=curves).fit(X, totals(rates))
        for curves in ("auto", None)
    )
    freedoms = curved.summary()["df"]
    assert 0.95 < freedoms["x0"] < 1.5 and freedoms[1:].mean() < 0.7
    assert error(curved.predict(X), rates) < 1.2 * error(straight.predict(X), rates)


def test_bends_seldom_take_the_place_of_a_line():
    freedoms = []
    for seed in range(6, 14):
        rng, n = np.random.default_rng([seed, 1]), 10_000
        X = np.column_stack(
            [rng.uniform(18, 80, n), rng.lognormal(0, 1, n), rng.normal(size=n)]
        )
        y = totals(0.5 * np.exp(0.01 * (49 - X[:, 0])), seed, stats.lognorm(1))
        model = DecompoundingRegressor(curves="auto").fit(X, y * np.sqrt(X[:, 1]))
        freedoms.append(model.summary()["df"].iloc[0])
    assert np.mean(freedoms) < 1.8


@pytest.mark.parametrize("n_codes", [3, 1000])
def test_a_skewed_sum_and_a_code_need_no_preparation(n_codes):
    rng, n = np.random.default_rng(0), 10_000
    X = pd.DataFrame({"age": rng.uniform(18, 80, n), "sum": rng.lognormal(12, 1.2, n)})
    rates, sizes = 0.3 * np.exp(0.02 * (X["age"] - 50)), (X["sum"] / 1e5) ** 0.6
    X.loc[: n_codes - 1, "age"] = 999
    y = totals(rates) * sizes
    found = DecompoundingRegressor(curves="auto").fit(X, y).predict(X)
    assert error(found[n_codes:], (rates * sizes)[n_codes:]) < 0.09
    assert found.sum() == pytest.approx(y.sum(), rel=0.01)


@pytest.mark.parametrize("given", ["entity", "time", "n_jumps"])
def test_curves_beside_hidden_factors_and_counts(given):
    rng, rows = np.random.default_rng(0), np.arange(3000)
    x, hidden = rng.uniform(-2, 2, 3000), rng.gamma(2, 0.5, 300)[rows // 10]
    counts = rng.poisson(np.exp(valley(x)) * hidden)
    arguments = {"entity": rows // 10, "time": rows % 10, "n_jumps": counts}
    model = DecompoundingRegressor(curves="auto", size_dispersion=0)
    model.fit(
        x[:, None],
        rng.gamma(2 * counts),
        **{k: arguments[k] for k in ("entity", given)},
    )
    assert error(model.curve(0, x)["rate"], np.exp(valley(x))) < 0.1  # a line's is 0.24
    assert model.dispersion_ == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("on_sizes", [False, True])
def test_a_straight_fit_names_the_feature_that_bends(on_sizes):
    X = pd.DataFrame(
        np.random.default_rng(0).uniform(-2, 2, (6000, 2)), columns=["a", "b"]
    )
    bend, rates = np.exp(valley(X["b"])), 0.4 * np.exp(0.3 * X["a"])
    y = (
        totals(rates) * bend
        if on_sizes
        else totals(rates * bend, jumps=stats.lognorm(2))
    )
    with pytest.warns(
        ReliabilityWarning, match="effect of b is not a straight.*curves"
    ):
        DecompoundingRegressor().fit(X, y)
    found = DecompoundingRegressor(curves=["b"]).fit(X, y).predict(X)
    assert error(found, rates * bend) < 0.08


def test_the_glms_warning_names_a_curve_by_its_feature():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"idle": rng.random(6000) < 0.5, "b": rng.uniform(-2, 2, 6000)})
    y = totals(np.full(6000, 0.4)) * np.exp(2 * valley(X["b"]))
    with pytest.warns(ReliabilityWarning, match=r"differ most in b\. "):
        DecompoundingRegressor(curves="auto", size_alpha=np.inf).fit(X, y)


def test_a_bend_that_no_price_would_show_is_not_named():
    x = np.random.default_rng(0).uniform(-2, 2, 50_000)
    counts = np.random.default_rng(1).poisson(3 * np.exp(valley(x) / 8))
    DecompoundingRegressor(grid=[1]).fit(x[:, None], counts)
    curved = DecompoundingRegressor(grid=[1], curves="auto").fit(x[:, None], counts)
    assert curved.summary()["df"].iloc[0] > 3


def test_postcodes_get_their_credibility():
    rng = np.random.default_rng(0)
    codes, effects = rng.integers(1000, size=20_000), rng.normal(0, 0.4, 1000)
    X = pd.DataFrame({"postcode": pd.Categorical(codes), "x": rng.normal(size=20_000)})
    y = totals(0.3 * np.exp(effects[codes] + 0.3 * X["x"]))
    table = np.log(DecompoundingRegressor().fit(X, y).curve("postcode").iloc[:, :3])
    assert np.std(table["rate"] - effects) < 0.31  # at best 0.29; unshrunk, 0.45
    effects -= effects[codes].mean()
    assert (
        np.mean((table["rate_lower"] < effects) & (effects < table["rate_upper"])) > 0.9
    )
