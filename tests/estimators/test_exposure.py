import re

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from support import INTEGERS, assert_same_measure, panjer

from skdecompound import LevyMeasure, LikelihoodDecompounder
from skdecompound.datasets import make_compound_poisson

SPANS = np.random.default_rng(0).lognormal(0, 0.8, 4000)
TRUTH = LevyMeasure([1, 3], [0.4, 0.2])
TOTALS = make_compound_poisson(4000, TRUTH, exposure=SPANS, random_state=1)


@pytest.mark.parametrize("rate", [0.05, 1, 8])
def test_poisson_rate_is_events_over_time(rate):
    counts = make_compound_poisson(4000, rate=rate, exposure=SPANS, random_state=0)
    model = LikelihoodDecompounder().fit(counts, exposure=SPANS)
    assert model.rate_ == pytest.approx(counts.sum() / SPANS.sum(), rel=1e-5)


def test_equal_exposure_is_a_time_step():
    by_step = LikelihoodDecompounder(time_step=2).fit(INTEGERS)
    assert_same_measure(
        by_step, LikelihoodDecompounder().fit(INTEGERS, exposure=np.full(1000, 2))
    )


def test_weights_are_repeats():
    counts = np.random.default_rng(0).integers(3, size=4000)
    weighted = LikelihoodDecompounder().fit(
        TOTALS, sample_weight=counts, exposure=SPANS
    )
    rows = np.random.default_rng(0).permutation(np.arange(4000).repeat(counts))
    repeated = LikelihoodDecompounder().fit(TOTALS[rows], exposure=SPANS[rows])
    assert_same_measure(weighted, repeated)


@pytest.mark.parametrize("n_rows", [20, 300])
def test_each_row_is_scored_with_its_own_span(n_rows):
    model = LikelihoodDecompounder().fit(TOTALS, exposure=SPANS)
    assert model.levy_measure_.total_variation(TRUTH) < 0.02
    x, spans = TOTALS[:n_rows].astype(int), SPANS[:n_rows]
    masses = model.levy_measure_.masses
    exact = [panjer(masses * t, k + 1)[k] for k, t in zip(x, spans, strict=True)]
    np.testing.assert_allclose(
        np.exp(model.score_samples(x, spans)), exact, rtol=5e-4, atol=1e-4
    )
    # A total of 3 is one jump of 3, or three of 1.
    odds = (masses[0] * spans) ** 3 / 6 / (masses[2] * spans)
    posterior = model.predict_proba(np.full(n_rows, 3), exposure=spans)
    np.testing.assert_allclose(posterior[:, 3], odds / (1 + odds))


@pytest.mark.parametrize(
    "method", ["score", "score_samples", "predict", "predict_proba"]
)
def test_exposure_cannot_be_forgotten(method):
    model = LikelihoodDecompounder().fit(TOTALS, exposure=SPANS)
    with pytest.raises(ValueError, match="fitted with exposure"):
        getattr(model, method)(TOTALS)
    assert np.isfinite(getattr(model.fit(INTEGERS), method)(INTEGERS)).all()


@pytest.mark.parametrize("exposure", [[1, 0], [1, -1], [1], [1, np.nan], ["1", "2"]])
def test_bad_exposure(exposure):
    with pytest.raises(ValueError, match="exposure"):
        LikelihoodDecompounder().fit([0, 1], exposure=exposure)


@pytest.mark.skipif(
    sklearn.__version__.startswith(("1.6.", "1.7.")),
    reason="These versions route nothing from a search to a pipeline's score.",
)
def test_exposure_is_routed():
    pipeline = make_pipeline(MaxAbsScaler(), LikelihoodDecompounder())
    candidates = {"likelihooddecompounder__structure": ["free", "sparse"]}
    X = TOTALS[:, None]
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, candidates, cv=2, error_score="raise")
        search.fit(X, exposure=SPANS)
        counts = search.best_estimator_.predict(X, exposure=SPANS)
    direct = LikelihoodDecompounder(structure=search.best_estimator_[-1].structure)
    assert np.mean(counts == direct.fit_predict(X, exposure=SPANS)) == 1
    assert search.best_score_ == pytest.approx(
        direct.score(X, exposure=SPANS), abs=0.01
    )


def test_the_advice_on_missing_exposure_works():
    X, spans = TOTALS[:600, None], SPANS[:600]
    search = GridSearchCV(LikelihoodDecompounder(), {"structure": ["free"]}, cv=2)
    pipeline = make_pipeline(MaxAbsScaler(), LikelihoodDecompounder())
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X, exposure=spans)
        pipeline.fit(X, exposure=spans)
        for method in search.predict, pipeline.score_samples:
            with pytest.raises(ValueError, match="call the model itself") as error:
                method(X)
    advice = re.findall(r"\S+\((?:pipeline\S+|X,) exposure=\.\.\.\)", str(error.value))
    names = {"search": search, "pipeline": pipeline, "X": X, "spans": spans}
    counts, scores = (eval(line.replace("...", "spans"), names) for line in advice)
    direct = LikelihoodDecompounder().fit(X, exposure=spans)
    assert np.mean(counts == direct.predict(X, spans)) > 0.95
    np.testing.assert_allclose(scores, direct.score_samples(X, spans))

    by_folds = np.empty(len(X))
    for train, test in KFold().split(X):
        model = LikelihoodDecompounder().fit(X[train], exposure=spans[train])
        by_folds[test] = model.predict(X[test], exposure=spans[test])
    assert np.mean(by_folds == counts) > 0.95


def test_samples_take_exposure(estimator):
    model, spans = estimator().fit(INTEGERS), np.tile([0.5, 8], 5000)
    means = model.sample(exposure=spans, random_state=0).reshape(-1, 2).mean(axis=0)
    np.testing.assert_allclose(
        means, model.increment_distribution().mean() * spans[:2], rtol=0.05
    )
