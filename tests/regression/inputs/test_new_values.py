"""Columns and values that a fit or a prediction must not misread."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.inputs.features import Encoding
from skdecompound.plotting import CurveDisplay, EffectsDisplay, EntityDisplay

RNG = np.random.default_rng(0)
ODD = "$500 or 2% up to $5,000"
BOOK = pd.DataFrame(
    {"cover": RNG.choice(["basic", ODD], 1500), "power": RNG.integers(1, 11, 1500)}
)
CLAIMS = RNG.poisson(np.exp(0.1 * BOOK["power"] - 1) * (1 + (BOOK["cover"] == ODD)))


@pytest.fixture(scope="module")
def model():
    return DecompoundingRegressor(curves="auto").fit(BOOK, CLAIMS)


@pytest.mark.parametrize("spelling", ["standard", "Basic", None])
def test_a_respelled_level_is_named_once_with_its_share(model, spelling):
    later = pd.DataFrame({"cover": [spelling, ODD, ODD, ODD] * 5, "power": 3})
    with pytest.warns(ReliabilityWarning, match=r"'cover'.*5 of 20.*25%") as caught:
        model.predict(later)
    assert (
        len(caught) == 1 and (spelling or "n") in str(caught[0].message).split("[")[1]
    )


def test_the_usual_new_levels_of_a_wide_category_are_quiet():
    for seed in range(10):
        codes = np.random.default_rng(seed).integers(600, size=(2, 1000))
        first, later = (pd.DataFrame({"code": pd.Categorical(own)}) for own in codes)
        found = Encoding.learn(first, {}).transform(later, is_new=True)
        assert found.sum() < 900


def test_an_unknown_level_may_be_like_any_known_one(model):
    known, new = model.curve("cover"), model.curve("cover", at=["new"]).iloc[0]
    assert new["rate"] == 1 and new["rate_lower"] < 0.7 and new["rate_upper"] > 1.3
    for part in "rate", "size":
        assert new[f"{part}_lower"] == pytest.approx(known[f"{part}_lower"].min())
        assert new[f"{part}_upper"] == pytest.approx(known[f"{part}_upper"].max())


def test_a_curve_asked_far_beyond_its_range(model):
    near = model.predict(BOOK[:1].assign(power=12))
    for far in 1000, -1000:
        with pytest.warns(ReliabilityWarning, match=f"'power'.*from 1 to 10.* {far}"):
            price = model.predict(BOOK[:1].assign(power=far))
        assert (price == near) == (far > 0)


def test_a_range_that_is_tiny_beside_the_mean_is_used():
    near, far = (BOOK[["power"]] + shift for shift in (0, 1e13))
    first, second = (DecompoundingRegressor().fit(X, CLAIMS) for X in (near, far))
    assert_allclose(second.predict(far), first.predict(near), rtol=2e-3)
    variances = [
        fit._fitted().effects.relative_variance(X.to_numpy()[[0]], np.ones(1))
        for fit, X in [(first, near), (second, far)]
    ]
    assert variances[1] == pytest.approx(variances[0], rel=0.1)


@pytest.mark.parametrize("kind", ["np.str_", "polars"])
def test_swapped_columns_are_refused(kind):
    columns = {"a": BOOK["power"].to_numpy(), "b": np.arange(1500) % 2}
    if kind == "polars":
        X = pytest.importorskip("polars").DataFrame(columns)
    else:
        X = pd.DataFrame(columns)
        X.columns = pd.Index(list(np.array(["a", "b"])), dtype=object)
    fitted = DecompoundingRegressor().fit(X, CLAIMS)
    assert fitted.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(X[["b", "a"]])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_dask_frame_is_read_as_in_pandas(model, dtype):
    dask = pytest.importorskip("dask.dataframe")
    X = dask.from_pandas(BOOK.astype({"cover": dtype}), npartitions=3)
    y = dask.from_pandas(pd.Series(CLAIMS), npartitions=3)
    fitted = DecompoundingRegressor(curves="auto").fit(X, y)
    assert_allclose(fitted.predict(X), model.predict(BOOK))


def test_the_users_text_stays_text(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    week, given = np.arange(40), {"entity": ODD}
    series = DecompoundingRegressor().fit(None, CLAIMS[:40], time=week, **given)
    displays = [
        EffectsDisplay.from_estimator(model),
        CurveDisplay(model.curve("cover").rename_axis(ODD)).plot(),
        EntityDisplay.from_estimator(series, None, CLAIMS[:40], time=week, **given),
    ]
    for display in displays:
        display.figure_.canvas.draw()
        texts = display.figure_.findobj(pyplot.Text)
        assert any(ODD in text.get_text() for text in texts)
        pyplot.close(display.figure_)
