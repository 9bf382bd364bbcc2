"""The law of a book's total, against closed forms and literal simulations."""

from functools import cache, reduce

import numpy as np
import pytest
from scipy import stats
from support import book, untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.predict.fit_error import common_factor, studentised

pytestmark = untrusted
X, Y = book(stats.gamma(2))
LEVELS = [0.1, 0.5, 0.9, 0.99]


@cache
def plain():
    return DecompoundingRegressor().fit(X, Y)


@cache
def counting():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 0.5, len(X)) * np.exp(X[:, 0] / 2))
    return DecompoundingRegressor(dispersion=0.5, grid=[1]).fit(X, counts)


@cache
def panel(kind, n_entities=60, n_rows=12):
    rng = np.random.default_rng(0)
    entity, time = np.divmod(np.arange(n_entities * n_rows), n_rows)
    rates = rng.gamma(2, 0.5, n_entities)[entity]
    if "drift" in kind:
        rates *= rng.choice([0.2, 3], len(entity) // 6).repeat(6)
    sizes = rng.lognormal(0, 0.8 * ("sizes" in kind), n_entities)[entity]
    rows = np.arange(len(entity)).repeat(rng.poisson(rates))
    jumps = sizes[rows] * (rng.gamma(2, size=len(rows)) - 1.5 * ("signed" in kind))
    if "whole" in kind:
        jumps = np.ceil(jumps * (30 if "large" in kind else 1))
    model = DecompoundingRegressor().fit(
        None,
        np.bincount(rows, jumps, len(entity)),
        entity=entity if n_entities > 1 else None,
        time=time if "drift" in kind else None,
    )
    assert (model.size_dispersion_ > 0) == ("sizes" in kind)
    assert (model._fitted().states.transition is not None) == ("drift" in kind)
    return model


def simulated(model, exposure, entity, time=None, n_periods=1, n_years=20_000):
    """Draw each entity's state, walk its chain, and draw every jump."""
    rng, years = np.random.default_rng(1), np.zeros(n_years)
    rows = model._fitted().rows(
        model._read(None, exposure=exposure, entity=entity, time=time)
    )
    states = rows.states
    for label in set(entity):
        own = np.flatnonzero(np.equal(entity, label))
        spans = np.bincount(
            rows.periods[own] - rows.periods[own].min(), rows.counts[own]
        )
        first = states.at(rows.entities[own[:1]], rows.periods[own].min(keepdims=True))
        state = rng.choice(first.shares.size, n_years, p=first.shares.ravel())
        (sizes, rates), means = np.divmod(state, len(states.rates)), 0
        for span in np.convolve(spans, np.ones(n_periods)):
            means += span * states.rates[rates]
            if states.transition is not None:
                below = states.transition.cumsum(axis=1)[rates, :-1]
                rates = (below < rng.random((n_years, 1))).sum(axis=1)
        for size in np.unique(sizes):
            law, factor = rows.jumps.at(rows.log_sizes[0] + states.log_sizes[size])
            measure = law.measure()
            owners = np.arange(n_years).repeat(rng.poisson(means * (sizes == size)))
            shares = measure.masses / measure.total_mass
            jumps = factor * rng.choice(measure.atoms, len(owners), p=shares)
            years += np.bincount(owners, jumps, n_years)
    return years


def assert_follows(law, years):
    points = np.quantile(years, LEVELS, method="lower") + 1e-9
    below = (years <= points[:, None]).mean(axis=1)
    errors = np.sqrt(below * (1 - below) / len(years))
    # Four standard errors, and one for the width of a bin.
    np.testing.assert_array_less(np.abs(law.cdf(points) - below), 5 * errors)


def test_a_book_without_hidden_factors_adds_up_its_rows():
    law, rng = plain().total_distribution(X[:20]), np.random.default_rng(0)
    years = sum(plain().total_distribution([row]).rvs(40_000, rng) for row in X[:20])
    assert law.mean() == pytest.approx(plain().predict(X[:20]).sum())
    assert_follows(law, years)


def mixed_poisson(mean, x):
    """Return the law of a count whose mean is multiplied by the model's hidden rate."""
    fields = counting()._regression_fields["states"]
    return (
        stats.poisson.pmf(x[:, None], mean * fields["rates"]) @ fields["population"][0]
    )


def test_rows_of_one_entity_share_its_rate():
    rows, x = np.zeros((10, 3)), np.arange(400)
    mean = counting().predict(rows).sum()
    for n_entities, entity in (1, ["a"] * 10), (10, None):
        law = counting().total_distribution(rows, entity=entity)
        exact = reduce(np.convolve, [mixed_poisson(mean / n_entities, x)] * n_entities)
        np.testing.assert_allclose(law.cdf(x), exact[:400].cumsum(), atol=1e-4)
        # The nodes of the hidden rate stand for a gamma law.
        gamma = stats.nbinom(2 * n_entities, 2 / (2 + mean / n_entities))
        np.testing.assert_allclose(law.cdf(x), gamma.cdf(x), atol=2e-3)
        assert law.stats("mv") == pytest.approx(gamma.stats("mv"), rel=0.01)


@pytest.mark.parametrize("n_entities", [4, 300])
def test_unequal_entities_multiply_their_transforms(n_entities):
    rows, x = np.zeros((n_entities, 3)), np.arange(1000)
    spans = np.geomspace(0.01, 5, n_entities)
    exact = np.ones(1)
    for mean in counting().predict(rows, spans):
        exact = np.convolve(exact, mixed_poisson(mean, x))[: len(x)]
    law = counting().total_distribution(rows, spans)
    np.testing.assert_allclose(law.cdf(x), exact.cumsum(), atol=1e-4)


@pytest.mark.parametrize("kind", ["sizes", "whole sizes drift"])
def test_the_chance_of_no_jump_is_the_entities_product(kind):
    model, spans, entity = panel(kind), [0.1, 2, 0.5], [0, 1, -1]
    rows = model._fitted().rows(
        model._read(None, exposure=spans, entity=entity, time=None)
    )
    laws = rows.states.at(rows.entities, rows.periods)
    shares = laws.shares[laws.groups].sum(axis=1)
    each = np.sum(shares * np.exp(-np.outer(rows.counts, rows.states.rates)), axis=1)
    law = model.total_distribution(None, spans, entity)
    assert law.pmf(0) == pytest.approx(each.prod(), rel=0.001)


@pytest.mark.parametrize("kind", ["sizes", "signed", "whole sizes drift"])
def test_a_few_entities_match_a_simulation(kind):
    model = panel(kind)
    rows = [1, 3, 0.5, 2, 1], [0, 0, 1, -1, -1], [12, 20, 14, 12, 13], 3
    law = model.total_distribution(None, *rows)
    assert law.mean() == pytest.approx(model.predict(None, *rows).sum())
    assert_follows(law, simulated(model, *rows))


@pytest.mark.parametrize("kind", ["sizes", "whole sizes drift"])
def test_pooled_entities_match_a_simulation(kind):
    model, entity = panel(kind), np.arange(20, 100)
    spans = np.random.default_rng(0).lognormal(-1.5, 1, len(entity))
    law = model.total_distribution(None, spans, entity)
    assert_follows(law, simulated(model, spans, entity, n_years=5000))
    each = [model.total_distribution(None, spans[[i]], entity[[i]]) for i in (0, 70)]
    # So many copies of two entities, at exposures that differ too little to matter.
    spans = spans[[0, 70]].repeat([1, 5000]) * np.linspace(1, 1 + 1e-5, 5001)
    large = model.total_distribution(None, spans, np.append(20, -np.arange(1, 5001)))
    assert large.var() == pytest.approx(each[0].var() + 5000 * each[1].var(), rel=1e-3)


@pytest.mark.parametrize("kind", ["sizes", "whole sizes drift", "large whole sizes"])
@pytest.mark.parametrize("entity", [[3], None])
def test_one_row_has_the_quantiles_of_predict_quantile(kind, entity):
    rows = {"exposure": [2], "entity": entity, "n_periods": 4}
    law = panel(kind).total_distribution(None, **rows)
    expected = panel(kind).predict_quantile(None, LEVELS, **rows)[0]
    np.testing.assert_allclose(law.ppf(LEVELS), expected, rtol=0.02)


def test_all_rows_of_a_model_of_one_series_are_that_series():
    model = panel("drift", 1, 600)
    rows = model.total_distribution(None, time=600 + np.arange(10))
    periods = model.total_distribution(None, n_periods=10)
    np.testing.assert_allclose(rows.ppf(LEVELS), periods.ppf(LEVELS), rtol=0.005)
    assert_follows(rows, simulated(model, [1], [0], n_periods=10))


@pytest.mark.parametrize("kind", ["whole sizes drift", "large whole sizes"])
def test_whole_units_stay_whole_in_a_forecast_too(kind):
    rows = {"X": None, "exposure": [0.5, 0.2], "entity": [3, 4]}
    law = panel(kind).total_distribution(**rows)
    forecast = panel(kind).total_distribution(**rows, forecast=True, random_state=0)
    for own in law, forecast:
        assert own.pmf(np.arange(10**5)).sum() == pytest.approx(1)
    assert forecast.pmf(0) == pytest.approx(law.pmf(0), rel=0.01)
    assert forecast.mean() == pytest.approx(law.mean(), rel=0.02)


@pytest.mark.parametrize("forecast", [False, True])
def test_rows_without_exposure_add_nothing(forecast):
    for model in panel("sizes"), panel("whole sizes drift"):
        law = model.total_distribution(None, [0, 0], [1, -1], forecast=forecast)
        assert law.pmf(0) == 1 and law.mean() == 0


@pytest.mark.filterwarnings("error")
def test_a_plug_in_law_warns_of_jumps_rarer_than_the_sample():
    model = DecompoundingRegressor(dispersion=0.1).fit(*book(stats.pareto(1.5)))
    with pytest.warns(ReliabilityWarning, match="forecast=True"):
        model.total_distribution(X).ppf(0.995)


def forecast_variances(model, *rows):
    """Return the relative variances without and with the error of the fit."""
    laws = (
        model.total_distribution(*rows, forecast=forecast, random_state=0)
        for forecast in (False, True)
    )
    return [law.var() / law.mean() ** 2 for law in laws]


def test_a_forecast_adds_the_error_of_the_measure():
    law = plain().total_distribution(X, forecast=True, random_state=0)
    assert law.mean() == pytest.approx(plain().predict(X).sum(), rel=0.01)
    # A book like the sample is as uncertain again as it is random.
    assert law.var() / plain().total_distribution(X).var() == pytest.approx(2, abs=0.4)
    capped = plain().total_distribution(X, forecast=True, max_jump=3, random_state=0)
    assert capped.levy_measure.atoms.max() == 3 and capped.mean() < 0.9 * law.mean()


def test_a_forecast_adds_the_error_of_the_slopes():
    # Ten deviations out, each of the slopes' errors counts ten times.
    far = [[0, 0, 10]]
    without, with_error = forecast_variances(plain(), far, [1e4])
    errors = plain().summary().iloc[2][["std_error", "size_std_error"]]
    assert 0.2 < (with_error - without) / np.sum((10 * errors) ** 2) < 2


def test_a_forecast_of_new_entities_adds_the_error_of_the_hidden_law():
    model = panel("rates", 30, 100)
    without, with_error = forecast_variances(model, None, np.full(300, 12))
    # The variance of a mean, times Student's d / (d - 2) for about six degrees.
    assert 1.3 < (with_error - without) / (model.dispersion_ / 29) < 1.8


def test_the_doubt_about_the_variance_is_that_of_log_normal_samples():
    samples = np.random.default_rng(0).lognormal(0, 0.4, (2000, 1000))
    found = stats.variation(samples, axis=1) ** 2
    nodes = 999 * studentised(np.expm1(0.4**2), 1000)
    assert np.median(nodes) == pytest.approx(found.mean(), rel=0.01)
    # The nodes are 0.3 normal scores apart.
    assert np.median(np.diff(np.log(nodes))) / 0.3 == pytest.approx(
        np.log(found).std(), rel=0.06
    )


@pytest.mark.parametrize("law", [stats.gamma(2), stats.lognorm(1), stats.lomax(3)])
def test_thirty_skewed_factors_bound_their_true_mean(law):
    samples, levels = law.rvs((400, 30), random_state=0), []
    for sample in samples:
        factors, chances = common_factor(studentised(stats.variation(sample) ** 2, 30))
        levels.append(chances @ (factors * sample.mean() < law.mean()))
    assert 0.9 < np.mean(np.abs(np.array(levels) - 0.5) < 0.475) < 0.99
    assert np.mean(np.array(levels) > 0.995) < 0.025


def test_a_forecast_of_known_entities_counts_their_past_once():
    # Their posteriors hold the error of the rate: as much again as the jumps' own.
    rows = None, np.full(30, 100), np.arange(30)
    without, with_error = forecast_variances(panel("rates", 30, 100), *rows)
    assert 1 < with_error / without < 1.35


def test_a_limit_cuts_the_variance_of_hidden_sizes():
    model = panel("sizes")
    law = model.total_distribution(None, exposure=np.full(5, 10), max_jump=1)
    assert law.std() == pytest.approx(law.rvs(50_000, random_state=0).std(), rel=0.03)
