"""Prices that can be filed: monotone where asked, and rebuilt from their tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skdecompound import DecompoundingRegressor
from skdecompound._regression.fit.monotone import Bounds
from skdecompound._regression.fit.prior import Quadratic
from skdecompound.datasets import make_compound_poisson

RNG, N = np.random.default_rng(0), 3000
GRADES = pd.CategoricalDtype(["none", "low", "rare", "mid", "high", "top"], True)
BOOK = pd.DataFrame(
    {
        "x": RNG.choice([0, 1, 2, 4, 7, 10.0], N),
        "grade": pd.Series(RNG.choice(["low", "mid", "high"], N)).astype(GRADES),
        "area": RNG.choice(["city", "town"], N),
        "years": RNG.uniform(0.5, 2, N),
    }
)
HUMP = np.exp(0.7 * np.sin(BOOK["x"].to_numpy() / 2.5) + 0.4 * (BOOK["grade"] == "mid"))
ALONG = BOOK.iloc[[0] * 400].assign(x=np.linspace(-5, 15, 400))
BY_GRADE = BOOK.iloc[[0] * 6].assign(grade=pd.Categorical(GRADES.categories))


def totals(rates, sizes=1.0):
    spans = np.asarray(rates * BOOK["years"])
    found = make_compound_poisson(N, stats.lognorm(0.8), exposure=spans, random_state=0)
    return found * np.asarray(sizes)


def fit(y, monotonic_cst, entity=None, **settings):
    settings = {"curves": "auto", "exposure_column": "years"} | settings
    model = DecompoundingRegressor(monotonic_cst=monotonic_cst, **settings)
    return model.fit(BOOK, y, entity=entity)


def test_the_bounded_step_is_that_of_a_general_solver():
    rng = np.random.default_rng(1)
    root, score = rng.normal(size=(12, 8)), rng.normal(size=(2, 4)) * 5
    quadratic = Quadratic(np.zeros((2, 4)), score, root.T @ root, np.empty(0, int))
    rises = rng.normal(size=(10, 8)) * (np.arange(8) % 4 > 0)
    bounds = Bounds(rises, -rng.random(10) / 10)
    peak, covariance = quadratic.posterior(np.ones((2, 4)))
    found = bounds.best_point(peak, covariance)
    slow = optimize.minimize(
        lambda c: ((root @ c) @ (root @ c) + c @ c) / 2 - score.ravel() @ c,
        np.zeros(8),
        constraints=optimize.LinearConstraint(rises, bounds.floors),
        tol=1e-12,
    )
    assert bounds.hold_at(found) and not bounds.hold_at(peak)
    assert_allclose(found.ravel(), slow.x, atol=1e-4)


CASES = {
    "rates": lambda: totals(0.5 * HUMP),
    "sizes": lambda: totals(0.5, HUMP),
    "negative": lambda: -totals(0.5 * HUMP),
    "whole units": lambda: np.ceil(totals(0.5 / HUMP, HUMP**2)),
    # Rare large claims, which only the GLM follows.
    "corrected": lambda: totals(0.5) + 30 * totals(0.02 * HUMP**3),
}


@pytest.mark.parametrize(
    ("case", "direction"), list(zip(CASES, [1, -1, 1, -1, -1], strict=True))
)
def test_prices_are_monotone_against_the_data_and_add_up(case, direction, recwarn):
    y = CASES[case]()
    model = fit(y, {"x": direction, "grade": direction})
    for rows in ALONG, BY_GRADE:
        assert np.all(direction * np.diff(model.predict(rows)) >= 0)
    assert model.predict(BOOK).sum() == pytest.approx(y.sum(), rel=1e-3)
    assert case != "corrected" or any("GLM" in str(own.message) for own in recwarn)


@pytest.mark.filterwarnings("ignore::skdecompound.ReliabilityWarning")
def test_a_line_is_bound_with_hidden_factors_too():
    policy = np.arange(N) % 300
    habits = np.random.default_rng(2).gamma(2, 0.5, 300)[policy]
    y = totals(0.5 * habits * np.exp(0.1 * BOOK["x"]))
    model = fit(y, [-1, 0, 0, 0], policy, curves=None)
    assert model.dispersion_ > 0.2
    assert -1e-4 < model.coef_[0] + model.size_coef_[0] <= 0


@pytest.fixture(scope="module")
def deductible():
    """Fewer claims pass a higher one, and those are larger; the price falls."""
    y = totals(np.exp(-0.15 * BOOK["x"]), 500 * np.exp(0.08 * BOOK["x"]))
    return fit(y, {"x": -1}), fit(y, None)


def test_the_price_is_bound_and_not_its_parts(deductible):
    bound, free = deductible
    assert bound.curve("x", at=[0, 10])["size"].pct_change().iloc[1] > 0.7
    assert_allclose(bound.predict(BOOK), free.predict(BOOK), rtol=0.02)


def test_a_price_is_rebuilt_from_the_bases_and_the_tables(deductible):
    hidden = fit(totals(0.5, 1 + np.arange(N) % 3), None, np.arange(N) % 300)
    assert hidden.size_dispersion_ > 0
    for model in *deductible, hidden:
        tables = [model.curve(name, at=BOOK[name]) for name in ("x", "grade", "area")]
        factors = np.prod([table["rate"] * table["size"] for table in tables], axis=0)
        price = np.exp(model.intercept_) * model.base_size_ * factors
        assert_allclose(price * BOOK["years"], model.predict(BOOK), rtol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"y": 1}, "'y' in monotonic_cst is not a column"),
        ({"area": 1}, "'area'.*unordered"),
        ({"years": -1}, "'years'.*no feature"),
        ({"x": 2}, "'x' must be 1, -1 or 0; got 2"),
        ({"x": "up"}, "'x' must be 1, -1 or 0; got 'up'"),
        ({"x": 1, 0: -1}, "'x' is given twice"),
        ([1, 0], "each of X's 4 column"),
        ("x", "must be a dict"),
    ],
)
def test_bad_constraints_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        fit(np.ones(N), given)
