"""What the regressor recovers, and when it says that it cannot."""

import numpy as np
import pytest
from scipy import sparse, stats
from support import RATE_COEF, SIZE_COEF, book, untrusted

from skdecompound import (
    DecompoundingRegressor,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import make_compound_poisson

X, Y = book(stats.gamma(2))


def assert_within_errors(model, size_coef=SIZE_COEF, most=0.08):
    table = model.summary()
    for prefix, truth in ("", RATE_COEF), ("size_", size_coef):
        errors = table[f"{prefix}std_error"]
        assert np.all(np.abs(table[f"{prefix}coef"] - truth) <= 3.5 * errors)
        assert errors.max() < most


@pytest.mark.parametrize(
    "jumps",
    [stats.gamma(2), stats.lognorm(1.5), stats.pareto(1.5), stats.norm(0.3)],
    ids=lambda law: law.dist.name,
)
def test_rates_are_told_from_sizes(jumps):
    model = DecompoundingRegressor().fit(*book(jumps))
    assert_within_errors(model, most=0.04)
    assert np.exp(model.intercept_) == pytest.approx(0.5, rel=0.07)
    assert model.levy_measure_.cdf(jumps.median()) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("sizes", [[-1, 1], [-19.99, 19.99, 120]])
@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_a_zero_may_hide_jumps_that_cancel(sizes, dispersion):
    entity = np.random.default_rng(1).integers(600, size=6000)
    hidden = np.random.default_rng(2).gamma(2, 0.5, 600)[entity] ** bool(dispersion)
    jumps = LevyMeasure(sizes, np.full(len(sizes), 1 / len(sizes)))
    features, totals = book(jumps, 2 * hidden, 0 * SIZE_COEF)
    model = DecompoundingRegressor().fit(
        features, totals, entity=entity if dispersion else None
    )
    assert_within_errors(model, 0 * SIZE_COEF)
    assert np.exp(model.intercept_) == pytest.approx(hidden.mean(), rel=0.1)


def test_errors_match_a_poisson_glm_when_totals_are_counts():
    features, counts = book(stats.randint(1, 2), size_coef=0 * SIZE_COEF)
    model = DecompoundingRegressor(alpha=0).fit(features, counts)
    design, means = (
        np.column_stack([np.ones(len(counts)), features]),
        model.predict(features),
    )
    covariance = np.linalg.inv(design.T @ (design * means[:, None]))
    errors = np.sqrt(covariance.diagonal())
    assert np.all(np.abs(covariance @ design.T @ (counts - means)) < 0.05 * errors)
    np.testing.assert_allclose(model.summary()["std_error"], errors[1:], rtol=0.1)


@pytest.mark.parametrize("jumps", [stats.gamma(2), stats.poisson(1, loc=1)])
def test_exposure_from_a_day_to_centuries(jumps):
    spans = np.random.default_rng(1).permutation(np.geomspace(1 / 365, 1000, 1500))
    features, totals = book(jumps, spans, size_coef=0 * SIZE_COEF)
    model = DecompoundingRegressor().fit(features, totals, exposure=spans)
    assert_within_errors(model, 0 * SIZE_COEF)
    assert model.predict(features, spans).sum() == pytest.approx(totals.sum(), rel=0.02)
    if hasattr(jumps, "pmf"):
        assert np.all(model.grid_ % 1 == 0) and model.size_alpha_ == np.inf


def test_without_features_it_is_the_pooled_fit():
    model, pooled = (
        DecompoundingRegressor().fit(None, Y),
        LikelihoodDecompounder().fit(Y),
    )
    assert model.rate_ == pytest.approx(pooled.rate_, rel=2e-3)
    np.testing.assert_allclose(
        model.score_samples(None, Y), pooled.score_samples(Y), atol=0.05
    )
    assert model.predict(None, exposure=[1, 2]) == pytest.approx(
        Y.mean() * np.array([1, 2]), rel=0.01
    )


def test_entities_get_their_own_rates():
    rng = np.random.default_rng(1)
    codes, hidden = rng.integers(1000, size=6000), rng.gamma(1, 1, 1000)
    features, totals = book(stats.gamma(2), hidden[codes])
    labels = np.char.add("policy ", codes.astype(str))
    model = DecompoundingRegressor().fit(features, totals, entity=labels)
    assert_within_errors(model)
    assert model.dispersion_ == pytest.approx(1, abs=0.2)
    factors = model.predict_rate(features, labels) / model.predict_rate(features)
    assert np.mean((factors - hidden[codes]) ** 2) < 0.45 * hidden.var()
    assert model.predict(features[:1], entity=["new"]) == model.predict(features[:1])


def test_credibility_on_counts_is_the_gamma_posterior():
    rng, codes = np.random.default_rng(0), np.arange(3000) // 6
    counts = rng.poisson(rng.gamma(2, 0.5, 500)[codes])
    model = DecompoundingRegressor(dispersion=0.5, grid=[1]).fit(
        None, counts, entity=codes
    )
    expected = model.rate_ * (2 + np.bincount(codes, counts)) / (2 + 6 * model.rate_)
    np.testing.assert_allclose(
        model.predict(None, entity=np.arange(500)), expected, rtol=0.015
    )
    law = stats.nbinom(2, 2 / (2 + model.rate_))
    scores = model.score_samples(None, range(6), entity=[-1] * 6)  # a new entity
    np.testing.assert_allclose(scores, law.logpmf(range(6)), atol=0.015)


def test_one_row_for_each_entity_tells_no_dispersion():
    with pytest.warns(ReliabilityWarning, match="Each entity has one row"):
        model = DecompoundingRegressor().fit(X, Y, entity=np.arange(len(Y)))
    assert model.dispersion_ == 0


def test_order_is_judged_given_features_and_entities():
    days = np.arange(3650)
    season = np.sin(2 * np.pi * days / 365)[:, None]
    rates = np.exp(1.2 * season[:, 0])
    totals = make_compound_poisson(3650, stats.gamma(2), exposure=rates, random_state=0)
    with pytest.warns(ReliabilityWarning, match="even given their features.*cycle"):
        DecompoundingRegressor().fit(None, totals)
    with pytest.warns(ReliabilityWarning, match="Use DecompoundingRegressor"):
        LikelihoodDecompounder().fit(totals)
    model = DecompoundingRegressor().fit(season, totals)
    assert model.rate_ == pytest.approx(rates.mean(), rel=0.04)


@untrusted
def test_prices_follow_the_mean_where_only_large_losses_grow():
    rng, group = np.random.default_rng(0), np.arange(20_000) % 2
    group = rng.permutation(group)
    fees = 100.0 * rng.poisson(0.2, 20_000)
    totals = fees + rng.gamma(2 * rng.poisson(0.1, 20_000), 200 * (1 + group))
    model = DecompoundingRegressor().fit(group[:, None], totals)
    means = [totals[group == g].mean() for g in (0, 1)]
    np.testing.assert_allclose(model.predict([[0], [1]]), means, rtol=0.03)


def test_units_storage_and_weights_change_nothing():
    expected = DecompoundingRegressor().fit(X, Y).predict(X)
    raw = (X + 10) * [5e4, 1e-3, 1]
    for features in raw, sparse.csr_matrix(raw):
        found = DecompoundingRegressor().fit(features, 100 * Y).predict(features)
        np.testing.assert_allclose(found, 100 * expected, rtol=1e-4)
    repeats = np.random.default_rng(0).integers(3, size=len(Y))
    weighted = DecompoundingRegressor().fit(X, Y, repeats)
    order = np.random.default_rng(0).permutation(np.arange(len(Y)).repeat(repeats))
    repeated = DecompoundingRegressor().fit(X[order], Y[order])
    np.testing.assert_allclose(weighted.summary(), repeated.summary(), atol=1e-4)


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_awkward_columns_give_finite_answers(alpha):
    rows = np.random.default_rng(0).permutation(len(Y))
    never, always = rows < 80, rows > len(Y) - 80
    totals = np.where(never, 0, Y + always * (Y == 0) * X[:, 2] ** 2)
    features = np.column_stack([X, np.ones(len(Y)), X[:, 0], never, always])
    with pytest.warns(ReliabilityWarning) as caught:
        model = DecompoundingRegressor(alpha=alpha, size_alpha=alpha).fit(
            features, totals
        )
    first, second = (str(warning.message) for warning in caught)
    assert "x5 has no jump" in first and "x6 has no zero" in second
    assert np.isfinite(model.summary()).all(axis=None)
    assert model.summary()["size_std_error"].iloc[5] > 1  # of the level without a jump
    assert model.coef_[3] == 0 and model.coef_[0] == pytest.approx(model.coef_[4])


def test_an_outlier_does_not_steer_the_effects():
    with pytest.warns(ReliabilityWarning, match="outliers"):
        model = DecompoundingRegressor().fit(X, np.append(Y[:-1], 1e12))
    assert_within_errors(model)


def test_penalties_shrink_and_turn_off():
    model = DecompoundingRegressor(alpha=np.inf, size_alpha=np.inf).fit(X, Y)
    assert not model.coef_.any() and not model.size_coef_.any()
    assert 0.1 < DecompoundingRegressor(alpha=1).fit(X, Y).coef_[0] < 0.3


def test_no_jump_at_all():
    model = DecompoundingRegressor().fit(X, 0 * Y)
    assert not model.predict(X).any() and not model.predict_quantile(X, 0.9).any()
    assert model.total_distribution(X).ppf(0.9) == 0


@untrusted
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"X": X * [1, np.nan, 1]}, "X has .* missing"),
        ({"X": np.full(X.shape, "a")}, "Encode categories"),
        ({"y": Y * np.nan}, "y has .* missing"),
        ({"y": Y[1:]}, "inconsistent numbers"),
        ({"exposure": Y[1:] + 1}, "exposure has"),
        ({"exposure": -Y}, "exposure is negative"),
        ({"exposure": 1.0 * (Y < 5)}, "jumps but zero exposure, such as row"),
        ({"n_jumps": 0 * Y}, "count"),
        ({"time": ["May"] * len(Y)}, "to_datetime"),
        ({"entity": [1, 2]}, "one label for each row"),
        ({"entity": ["a", None] * (len(Y) // 2)}, "missing label"),
        ({"sample_weight": -Y}, "negative"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(changes, cause):
    model = DecompoundingRegressor().fit(X[:300, :2], Y[:300])
    before = model.predict(X[:5, :2])
    with pytest.raises(ValueError, match=cause):
        model.fit(**{"X": X, "y": Y} | changes)
    np.testing.assert_array_equal(model.predict(X[:5, :2]), before)


@pytest.mark.parametrize(
    "name", ["alpha", "size_alpha", "dispersion", "size_dispersion"]
)
@pytest.mark.parametrize("value", [-1, np.nan, "best", None])
def test_bad_parameters(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        DecompoundingRegressor(**{name: value}).fit(X, Y)
