import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler
from support import CONTINUOUS, INTEGERS, untrusted

from skdecompound import CombinedDecompounder, LikelihoodDecompounder

FRAME = pd.DataFrame({"total": INTEGERS, "other": 1.0})


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "first",
    [
        ColumnTransformer([("total", "passthrough", ["total"])]),
        FunctionTransformer(lambda frame: frame[["total"]] / 100),
        make_pipeline(ColumnTransformer([("total", MaxAbsScaler(), ["total"])])),
    ],
)
def test_pipelines(estimator, first, routing):
    alone = estimator().fit(INTEGERS)
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(clone(first), estimator())
        np.testing.assert_array_equal(
            pipeline.fit_predict(FRAME), alone.predict(INTEGERS)
        )
        assert pipeline.score(FRAME) == pytest.approx(alone.score(INTEGERS))
        assert pipeline.score_samples(FRAME).shape == (1000,)


def test_weights_are_routed():
    weights = np.random.default_rng(0).integers(1, 4, 1000)
    with sklearn.config_context(enable_metadata_routing=True):
        model = CombinedDecompounder().set_fit_request(sample_weight=True)
        model.set_score_request(sample_weight=True)
        folds = [(np.arange(700), np.arange(700, 1000))]
        routed = cross_val_score(
            model, INTEGERS, cv=folds, params={"sample_weight": weights}
        )
    model.fit(INTEGERS[:700], sample_weight=weights[:700])
    assert routed[0] == model.score(INTEGERS[700:], sample_weight=weights[700:])


@pytest.mark.filterwarnings("error")
def test_feature_names(estimator):
    model = estimator().fit(FRAME[["total"]])
    assert (list(model.feature_names_in_), model.n_features_in_) == (["total"], 1)
    assert model.score(FRAME["total"]) == model.score(FRAME[["total"]])
    with pytest.raises(ValueError, match="feature names should match"):
        model.score(FRAME[["other"]])
    assert not hasattr(model.fit(INTEGERS), "feature_names_in_")


@untrusted
def test_pickles_hold_no_rows_and_no_private_classes(estimator):
    model = estimator().fit(np.sort(np.tile(CONTINUOUS, 100)))
    stored = pickle.dumps(model)
    assert len(stored) < 80_000
    assert b"skdecompound." not in stored
    assert pickle.loads(stored).score(CONTINUOUS) == model.score(CONTINUOUS)


def test_folds_agree_on_the_columns_of_predict_proba():
    x = np.random.default_rng(0).poisson(0.75, (500, 1))
    chances = cross_val_predict(LikelihoodDecompounder(), x, method="predict_proba")
    np.testing.assert_array_equal(chances.argmax(axis=1), x[:, 0])


def test_information_criteria_count_the_atoms():
    model = LikelihoodDecompounder().fit(INTEGERS)
    deviance = -2 * model.score_samples(INTEGERS).sum()
    assert model.aic(INTEGERS) == pytest.approx(deviance + 2 * 2)
    assert model.bic(INTEGERS) == pytest.approx(deviance + 2 * np.log(1000))
    values, counts = np.unique(INTEGERS, return_counts=True)
    assert model.bic(values, counts) == pytest.approx(model.bic(INTEGERS))
