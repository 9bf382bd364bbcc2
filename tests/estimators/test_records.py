"""Censored, grouped and truncated totals, and families, against literal likelihoods."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from matplotlib import pyplot as plt
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap, forecast, goodness_of_fit
from skdecompound.plotting import FitDisplay, ReturnPeriodDisplay

Model = LikelihoodDecompounder
WHOLE = make_compound_poisson(3000, stats.geom(0.3), rate=1.2, random_state=0)
GAMMA = make_compound_poisson(3000, stats.gamma(3, scale=2), rate=1.2, random_state=0)
EDGES = [-1, 0, 1, 2, 4, 8, 16, np.inf]
COUNTS = np.arange(1, 80)[:, None]


def gamma_cdf(x, rate, shape, scale):
    terms = stats.poisson.pmf(COUNTS, rate) * stats.gamma.cdf(
        x, COUNTS * shape, 0, scale
    )
    return np.exp(-rate) * (np.asarray(x) >= 0) + terms.sum(axis=0)


def best(loss, start):
    found = optimize.minimize(lambda p: loss(*np.exp(p)), np.log(start), method="BFGS")
    return np.exp(found.x)


def fitted(model):
    law = model.jump_distribution_
    return [model.rate_, *law.args, *law.kwds.values()]


def test_luria_delbruck_matches_the_recursion_of_its_probabilities():
    x = np.array([33, 18, 839, 47, 13, 126, 48, 80, 9, 71, 196, 66, 28, 17, 27])

    def loss(m):
        p = [np.exp(-m)]
        for n in range(1, 840):
            p.append(m / n * np.dot(p, 1 / np.arange(n + 1, 1, -1)))
        return -np.log(np.array(p)[x]).sum()

    exact = optimize.minimize_scalar(loss, bounds=(5, 20)).x
    assert Model(family=stats.yulesimon(1)).fit(x).rate_ == pytest.approx(exact, 1e-4)


def test_truncated_and_censored_logser_is_the_negative_binomial_with_exposure():
    spans = np.resize([0.5, 1, 3], 3000)
    x = stats.nbinom(2 * spans, 0.4).rvs(random_state=0)
    x, spans = x[x > 1].clip(max=12), spans[x > 1]

    def logs(size, p):
        law = stats.nbinom(size * spans, p)
        return np.where(x == 12, law.logsf(11), law.logpmf(x)) - law.logsf(1)

    size, odds = best(lambda r, odds: -logs(r, odds / (1 + odds)).mean(), [2, 0.7])
    model, p = Model(family=stats.logser, truncation=1), odds / (1 + odds)
    model.fit(x, exposure=spans, censored=x == 12)
    assert fitted(model) == pytest.approx([-size * np.log(p), 1 - p], rel=1e-3)
    scores = model.score_samples(x, spans, x == 12)
    np.testing.assert_allclose(scores, logs(size, p), atol=0.01)


def test_a_histogram_of_gamma_jumps_matches_the_series():
    edges = np.array([-1, 0, 2, 3, 6, 10, 17, 30, np.inf])
    counts = pd.Series(pd.cut(GAMMA, edges)).value_counts(sort=False)
    exact = best(lambda *p: -counts @ np.log(np.diff(gamma_cdf(edges, *p))), [1, 3, 2])
    model = Model(family=stats.gamma).fit(counts)
    assert fitted(model) == pytest.approx(exact, rel=2e-3)
    chances = np.diff(gamma_cdf(edges, *exact))
    np.testing.assert_allclose(np.exp(model.score_samples(counts)), chances, atol=3e-4)


def test_a_spectrum_in_channels_matches_the_series():
    x = make_compound_poisson(
        5000, stats.norm(10, 2), rate=1.5, drift=40, sigma=1.5, random_state=0
    )
    edges, k = np.r_[-np.inf, 36:80, np.inf] + 0.25, np.arange(30)[:, None]
    counts = np.histogram(x, edges)[0]

    def loss(rate, loc, scale, drift, sigma):
        cdf = stats.norm.cdf(edges, drift + k * loc, np.sqrt(sigma**2 + k * scale**2))
        return -counts @ np.log(np.diff(stats.poisson.pmf(k[:, 0], rate) @ cdf) + 1e-99)

    model = Model(family=stats.norm, fit_drift=True, fit_sigma=True)
    model.fit(pd.IntervalIndex.from_breaks(edges), sample_weight=counts)
    exact = best(loss, [1.5, 10, 2, 40, 1.5])
    assert [*fitted(model), model.drift_, model.sigma_] == pytest.approx(exact, 0.01)


def test_every_way_to_write_the_same_records_gives_the_same_fit():
    top, capped = WHOLE >= 8, WHOLE.clip(max=8)
    rate = Model().fit(capped, censored=top).rate_
    assert rate == pytest.approx(-np.log(np.mean(WHOLE == 0)), rel=0.03)
    for interval in pd.Interval(8, np.inf, "left"), pd.Interval(7, np.inf):
        rows = [interval if is_top else x for x, is_top in zip(WHOLE, top, strict=True)]
        frame = pd.DataFrame({"n": rows})
        assert Model().fit(frame).rate_ == pytest.approx(rate, rel=5e-3)
    classes = pd.Series(pd.cut(WHOLE, EDGES))
    counts, rate = classes.value_counts(), Model().fit(classes).rate_
    assert Model().fit(counts).rate_ == pytest.approx(rate)
    assert Model().fit(counts.index, sample_weight=counts).rate_ == pytest.approx(rate)
    halves = pd.cut(WHOLE, np.array(EDGES) + 0.5)
    assert Model().fit(halves).rate_ == pytest.approx(rate, rel=5e-3)


@pytest.mark.parametrize("family", [None, stats.geom])
def test_counts_behind_an_interval_average_those_behind_its_totals(family):
    model, x = Model(family=family).fit(WHOLE), np.arange(3, 9)
    chances = model.increment_distribution().pmf(x)
    expected = chances @ model.predict_proba(x) / chances.sum()
    found = model.predict_proba([pd.Interval(2, 8), 0])
    np.testing.assert_allclose(found[0], expected, atol=1e-6)
    assert found[1, 0] == pytest.approx(1)
    assert model.predict([0, 1, 900], censored=[False, True, True]).tolist()[:2] == [
        0,
        1,
    ]


def test_signed_totals_censored_on_both_sides():
    x = make_compound_poisson(4000, stats.norm(0.5, 1), rate=0.8, random_state=0)
    low, high = pd.Interval(-np.inf, -1), pd.Interval(2, np.inf)
    rows = [low if v <= -1 else high if v > 2 else v for v in x]
    assert fitted(Model(family=stats.norm).fit(rows)) == pytest.approx(
        [0.8, 0.5, 1], 0.1
    )
    beyond = Model().fit(rows).levy_measure_.rate_beyond([-0.5, 1])
    assert beyond == pytest.approx(0.8 * stats.norm.sf([1, 0.5]), abs=0.03)


def test_what_rests_on_censored_sizes_warns():
    x, top = GAMMA.clip(max=8), GAMMA >= 8
    model = Model().fit(x, censored=top)
    law = model.increment_distribution()
    assert law.cdf(7) == pytest.approx(np.mean(GAMMA <= 7), abs=0.02)
    assert law.ppf(0.5) == pytest.approx(np.median(GAMMA), rel=0.1)
    beyond = model.levy_measure_.rate_beyond(8)
    assert beyond == pytest.approx(1.2 * stats.gamma.sf(4, 3), rel=0.15)
    for ask in (
        law.mean,
        model.levy_measure_.mean,
        lambda: pickle.loads(pickle.dumps(model)).levy_measure_.rate_beyond(9),
        lambda: model.levy_measure_.layer(5, 5),
        lambda: law.ppf(0.99),
        lambda: law.sf(12),
        lambda: law.stop_loss(1),
        model.sample,
        lambda: forecast(model, x, censored=top, random_state=0),
    ):
        with pytest.warns(ReliabilityWarning, match="not how large"):
            ask()
    forecast(model, x, censored=top, max_jump=8, random_state=0)
    model = Model(family=stats.gamma).fit(x, censored=top)
    assert model.increment_distribution().mean() == pytest.approx(7.2, rel=0.06)


def test_hidden_zeros_warn_only_without_a_family():
    rows = [pd.Interval(-np.inf, 3) if x <= 3 else x for x in GAMMA]
    with pytest.warns(ReliabilityWarning, match="not counted apart"):
        assert Model().fit(rows).grid_.min() > 0
    assert Model(family=stats.gamma).fit(rows).rate_ == pytest.approx(1.2, rel=0.1)


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_a_rate_that_runs_to_zero_warns():
    x = stats.logser(0.9).rvs(500, random_state=1)
    with pytest.warns(ReliabilityWarning, match="run to zero"):
        Model(family=stats.geom, truncation=0).fit(x)


def test_a_wrong_family_and_a_wild_total_warn():
    with pytest.warns(ReliabilityWarning, match="not be of this family"):
        Model(family=stats.poisson).fit(pd.cut(WHOLE, EDGES))
    with pytest.warns(ReliabilityWarning, match="1 total.s. are all but impossible"):
        model = Model(family=stats.geom).fit(np.append(WHOLE, 9999))
    assert fitted(model) == pytest.approx([1.2, 0.3], rel=0.06)


@pytest.mark.parametrize(
    ("jump", "rate"), [(stats.poisson(40), 2.5), (stats.logser(0.9), 60)]
)
def test_a_row_of_peaks_and_a_high_rate_find_the_right_maximum(jump, rate):
    x = make_compound_poisson(1000, jump, rate=rate, random_state=0)
    assert fitted(Model(family=jump.dist).fit(x)) == pytest.approx(
        [rate, *jump.args], 0.1
    )


def test_a_family_whose_end_is_fitted_is_not_stopped_by_its_kinks():
    x = make_compound_poisson(2000, stats.uniform(0, 3), random_state=1)
    assert fitted(Model(family=stats.uniform).fit(x)) == pytest.approx([1, 3], 0.03)


def test_a_discrete_family_is_never_asked_for_its_slow_sf(monkeypatch):
    x = make_compound_poisson(1000, stats.zipf(1.7), random_state=0)
    for name in "sf", "cdf", "ppf", "isf":
        monkeypatch.setattr(stats.zipf, name, None)
    assert fitted(Model(family=stats.zipf).fit(x)) == pytest.approx([1, 1.7], rel=0.1)


@pytest.mark.parametrize("unit", [0, 0.5])
def test_a_search_compares_like_scores(unit):
    x = np.rint(GAMMA / unit) * unit if unit else GAMMA
    families = {"family": [None, stats.gamma, stats.expon(scale=6)]}
    with pytest.warns(ReliabilityWarning, match="not be of this family"):
        search = GridSearchCV(Model(), families, cv=2).fit(x)
    free, right, wrong = search.cv_results_["mean_test_score"]
    assert wrong < free - 0.05 and right == pytest.approx(free, abs=0.01)


def test_censored_is_routed_and_is_missed_aloud():
    x, top, model = WHOLE.clip(max=6), WHOLE >= 6, Model(family=stats.geom)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = cross_val_score(model, x, params={"censored": top}, cv=2)
    rows = pd.cut(WHOLE, [*range(-1, 6), np.inf])
    np.testing.assert_allclose(routed, cross_val_score(model, rows, cv=2), atol=1e-4)
    with pytest.warns(ReliabilityWarning, match="enable_metadata_routing"):
        cross_val_score(model, x, params={"censored": top}, cv=2)


def test_inference_on_a_histogram():
    rows, model = pd.cut(WHOLE, EDGES), Model(family=stats.geom)
    table = bootstrap(model, rows, n_resamples=39, random_state=0).parameters
    assert table.lower["p"] < 0.3 < table.upper["p"] < table.lower["p"] + 0.05
    settings = {"n_resamples": 19, "random_state": 0}
    assert goodness_of_fit(model, rows, **settings).pvalue > 0.1
    assert goodness_of_fit(Model(), rows, **settings).pvalue > 0.1
    with pytest.warns(ReliabilityWarning):
        assert (
            goodness_of_fit(Model(family=stats.logser), rows, **settings).pvalue == 0.05
        )


def test_a_forecast_has_the_tail_and_the_doubt_of_the_family():
    x = make_compound_poisson(2000, stats.lomax(2.5), random_state=0)
    x, model = x[x > 0], Model(family=stats.lomax(2.5), truncation=0)
    law = forecast(model, x, horizon=100, random_state=0)
    assert law.tail_index == pytest.approx(2.5, rel=0.02)
    plug_in = model.fit(x).increment_distribution(100)
    assert law.mean() == pytest.approx(plug_in.mean(), rel=0.02)
    assert law.std() > 1.02 * plug_in.std()


def test_displays_show_the_records_own_classes():
    counts = pd.Series(pd.cut(WHOLE, EDGES)).value_counts(sort=False)
    model = Model(family=stats.geom).fit(counts)
    display = FitDisplay.from_estimator(model, counts)
    np.testing.assert_allclose([*display.observed, display.above[0]], counts / 3000)
    np.testing.assert_allclose(display.fitted, display.observed, atol=0.015)
    assert ReturnPeriodDisplay.from_estimator(model, counts).observed is None
    x = GAMMA[GAMMA > 2]
    stock = np.random.default_rng(0).uniform(3, 30, len(x))
    x, out = np.minimum(x, stock), x > stock
    model = Model(family=stats.gamma(3, scale=2), truncation=2).fit(x, censored=out)
    display = FitDisplay.from_estimator(model, x, censored=out)
    assert display.fitted.sum() + display.above[1] == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(display.fitted, display.observed, atol=0.015)
    plt.close("all")


@pytest.mark.parametrize(
    "family", [stats.geom, stats.geom(0.3)], ids=["free", "frozen"]
)
def test_a_family_is_stored_by_its_name(family):
    model = Model(family=family).fit(WHOLE)
    assert model.family is family
    stored = pickle.dumps(model)
    assert b"scipy" not in stored
    for copy in pickle.loads(stored), clone(model).fit(WHOLE):
        assert fitted(copy) == fitted(model)
        assert copy.score(WHOLE) == model.score(WHOLE)
    assert model.set_params(family=None).fit(WHOLE).jump_distribution_ is None


X = [0, 1, 2, 0, 5]


@pytest.mark.parametrize(
    ("settings", "x", "given", "message"),
    [
        ({}, [0, pd.Interval(2, 2)], {}, "empty interval"),
        ({}, [0, 1, pd.Interval(2, 3, "neither")], {}, "is empty"),
        ({}, ["5+", pd.Interval(2, 3)], {}, "among its intervals"),
        ({}, pd.cut(X, [0, 2, 9]), {}, "outside its bins"),
        ({}, X, {"censored": [True]}, "shape"),
        ({}, X, {"censored": [0, 0, 0, 0, 1]}, "not boolean"),
        ({}, X, {"censored": [True] * 5}, "Every row is censored"),
        ({}, [0, pd.Interval(2, 3)], {"censored": [False, True]}, "interval already"),
        ({}, X, {"censored": np.array(X) > 4, "n_jumps": X}, "n_jumps can't"),
        ({"truncation": -1}, X, {}, "needs a family"),
        ({"truncation": np.nan}, X, {}, "truncation"),
        ({"truncation": 0, "family": stats.geom}, X, {}, "at or below truncation"),
        ({"truncation": -1, "family": stats.norm, "fit_sigma": True}, X, {}, "drops"),
        ({"family": stats.geom}, [0, 1, 1.5], {}, "only whole numbers"),
        ({"family": stats.gamma}, [0, 1, -1.5], {}, "can't add up to"),
        ({"family": stats.geom, "support": (1, 5)}, X, {}, "Leave them unset"),
        ({"family": "gamma"}, X, {}, "distribution of scipy.stats"),
        ({"family": stats.gamma(-1)}, X, {}, "does not allow"),
        ({"family": stats.binom}, X, {}, "Freeze it"),
    ],
)
def test_bad_records_name_the_cause(settings, x, given, message):
    with pytest.raises(ValueError, match=message):
        Model(**settings).fit(x, **given)


@pytest.mark.parametrize("cls", [CoFEstimator, ChFEstimator, CombinedDecompounder])
def test_the_papers_estimators_refuse_intervals(cls):
    rows = pd.Series(pd.cut(WHOLE, EDGES))
    for x in rows, rows.value_counts():
        with pytest.raises(ValueError, match="LikelihoodDecompounder"):
            cls().fit(x)


CLASSES = pd.Series(pd.cut(WHOLE, EDGES))


@pytest.mark.parametrize(
    "table",
    [
        CLASSES.groupby(CLASSES, observed=False).size(),
        CLASSES.to_frame().value_counts(),
        CLASSES.value_counts().to_frame(),
        pd.Series(WHOLE).value_counts().sort_index(),
        pd.Series(WHOLE.astype(int)).value_counts(),
        pd.Series(WHOLE.astype(int), name="mutants").value_counts().sort_index(),
    ],
)
def test_frequencies_that_are_taken_for_totals_warn(table):
    with pytest.warns(ReliabilityWarning) as caught:
        ChFEstimator().fit(table)
    assert "table of frequencies" in str(caught[0].message)


def test_totals_in_a_column_named_count_do_not_warn():
    x = pd.Series(WHOLE, name="count")
    assert not Model().fit(x.rename_axis("culture")).doubts_
    assert not Model(family=stats.geom, truncation=0).fit(x[x > 0]).doubts_


def test_a_wide_last_class_hides_sizes_and_a_narrow_one_does_not():
    wide = Model().fit(pd.cut(WHOLE, [-1, 0, 1, 2, 4, 8, 100]))
    with pytest.warns(ReliabilityWarning, match="beyond 8.*one wide class"):
        wide.levy_measure_.mean()
    narrow = Model().fit(pd.cut(WHOLE, [-1, 0, 1, 2, 4, 8, 16, 32, 64]))
    assert narrow.levy_measure_.mean() == pytest.approx(1 / 0.3, rel=0.05)


def test_zeros_alone_tell_the_rate_but_not_the_family():
    x = WHOLE.clip(max=1)
    with pytest.warns(ReliabilityWarning, match="do not tell the family's p:"):
        model = Model(family=stats.geom).fit(x, censored=x > 0)
    assert model.rate_ == pytest.approx(-np.log(np.mean(x == 0)), rel=1e-3)
    assert not model.fit(stats.poisson(1).rvs(500, random_state=1)).doubts_


def test_a_jackpot_that_the_family_rules_out_rejects_it():
    x, model = np.append(WHOLE, 500), Model(family=stats.geom)
    with pytest.warns(ReliabilityWarning, match="all but impossible"):
        result = goodness_of_fit(model, x, n_resamples=19, random_state=0)
    assert result.pvalue == 1 / 20


@pytest.mark.parametrize("family", [stats.geom, stats.geom(0.5)])
def test_only_a_free_family_is_told_to_be_frozen(family):
    with pytest.warns(ReliabilityWarning, match="do not tell the rate"):
        model = LikelihoodDecompounder(family=family).fit(np.zeros(50))
    assert ("Freeze" in model.doubts_[0]) == (family is stats.geom)


def test_numpy_false_says_that_no_row_is_censored():
    totals = make_compound_poisson(100, stats.geom(0.5), random_state=0)
    model = LikelihoodDecompounder(family=stats.geom(0.5)).fit(totals)
    assert model.score(totals, censored=np.False_) == model.score(totals)
