"""The regressor among scikit-learn's tools, and its pictures."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib import pyplot as plt
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.inspection import PartialDependenceDisplay, permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from support import book

from skdecompound import DecompoundingRegressor
from skdecompound.plotting import (
    DecileDisplay,
    EffectsDisplay,
    FitDisplay,
    LevyMeasureDisplay,
)

X, Y = book(stats.gamma(2), np.ones(2000))
FRAME = pd.DataFrame(X, columns=["age", "power", "value"])
MODEL = DecompoundingRegressor().fit(FRAME, Y)


def test_after_splines_and_sparse_categories():
    frame = FRAME.assign(band=pd.cut(FRAME["power"], 6).astype(str))
    encode = make_column_transformer(
        (SplineTransformer(), ["age", "value"]),
        (OneHotEncoder(), ["band"]),
        sparse_threshold=1,
    )
    pipeline = make_pipeline(encode, DecompoundingRegressor()).fit(frame, Y)
    assert np.corrcoef(pipeline.predict(frame), MODEL.predict(FRAME))[0, 1] > 0.9


@pytest.mark.skipif(
    tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8),
    reason="an older search routes nothing to a pipeline's score",
)
def test_exposure_and_entity_are_routed():
    rng = np.random.default_rng(1)
    spans, entity = rng.uniform(0.5, 2, 2000), rng.integers(200, size=2000)
    features, totals = book(stats.gamma(2), spans * rng.gamma(2, 0.5, 200)[entity])
    given = {"exposure": spans, "entity": entity}
    pipeline = make_pipeline(StandardScaler(), DecompoundingRegressor())
    search = GridSearchCV(
        pipeline, {"decompoundingregressor__alpha": [100, "auto"]}, cv=2
    )
    with sklearn.config_context(enable_metadata_routing=True):
        best = search.fit(features, totals, **given).best_estimator_
        predicted = best.predict(features, **given)
    assert best[-1].alpha == "auto" and best[-1].dispersion_ > 0.3
    np.testing.assert_allclose(
        predicted, best[-1].predict(best[0].transform(features), **given)
    )
    with pytest.raises(ValueError, match="fitted with exposure"):
        best.score(features, totals)


def test_inspection_and_names():
    importance = permutation_importance(MODEL, FRAME, Y, n_repeats=2, random_state=0)
    assert importance.importances_mean.argmax() == 0
    display = PartialDependenceDisplay.from_estimator(MODEL, FRAME, ["age"])
    assert np.all(np.diff(display.pd_results[0]["average"][0]) > 0)
    assert list(MODEL.summary().index) == list(FRAME)
    plt.close("all")


def test_pickles_hold_no_rows_and_no_private_classes():
    stored = pickle.dumps(MODEL)
    assert b"skdecompound._" not in stored and len(stored) < X.nbytes
    np.testing.assert_array_equal(
        pickle.loads(stored).predict(FRAME), MODEL.predict(FRAME)
    )


def test_displays():
    ax = EffectsDisplay.from_estimator(MODEL).ax_
    assert [label.get_text() for label in ax.get_yticklabels()] == list(FRAME)
    np.testing.assert_allclose(ax.lines[1].get_xdata(), MODEL.coef_)
    table = DecileDisplay.from_estimator(MODEL, FRAME, Y).table
    top = np.argsort(MODEL.predict(FRAME))[-200:]
    assert table.loc[10, "observed"] == pytest.approx(Y[top].mean())
    assert LevyMeasureDisplay.from_estimator(MODEL).measure == MODEL.levy_measure_
    with pytest.raises(TypeError, match="four estimators"):
        FitDisplay.from_estimator(MODEL, Y)
    plt.close("all")
