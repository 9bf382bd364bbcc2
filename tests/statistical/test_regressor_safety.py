"""On books with ordinary flaws, the regressor is as safe as a GLM, and says why."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance
from sklearn.preprocessing import scale
from support import SIZE_COEF, book, untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound.datasets import make_compound_poisson

GAMMA = stats.gamma(2)


def totals(rates, seed=0, jumps=GAMMA):
    return make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)


def raw_sum_insured(rng):
    insured = rng.lognormal(12, 1.2, 10_000)
    return insured, np.full(10_000, 0.2), (insured / 1e5) ** 0.6


def absurd_sum_insured(rng):
    insured, rates, sizes = raw_sum_insured(rng)
    insured[0], rates[0] = 1e9, 1e-9
    return insured, rates, sizes


def code_on_the_size(rng):
    age = rng.uniform(18, 80, 10_000)
    rates, sizes = np.full(10_000, 0.2), np.exp(0.02 * (age - 50))
    age[0], rates[0] = 999, 1e-9
    return age, rates, sizes


def common_code(rng):
    age, rates, sizes = code_on_the_size(rng)
    age[::10] = 999
    return age, rates, sizes


def code_on_the_rate(rng):
    age, rates, sizes = code_on_the_size(rng)
    return age, rates * sizes, np.ones(10_000)


@pytest.mark.parametrize(
    "flaw",
    [
        raw_sum_insured,
        absurd_sum_insured,
        code_on_the_size,
        code_on_the_rate,
        common_code,
    ],
)
def test_a_wild_feature_is_named_and_does_no_more_harm_than_in_a_glm(flaw):
    rng = np.random.default_rng(0)
    values, rates, sizes = flaw(rng)
    X = pd.DataFrame({"idle": rng.normal(size=10_000), "wild": values})
    y = totals(rates) * sizes
    with pytest.warns(ReliabilityWarning, match=r"of wild lie far out.*logarithm"):
        ours = DecompoundingRegressor().fit(X, y).predict(X)
    glm = TweedieRegressor(power=1.5, alpha=1e-3, solver="newton-cholesky")
    theirs = glm.fit(scale(X), y).predict(scale(X))
    deviances = [mean_tweedie_deviance(y, p, power=1.5) for p in (ours, theirs)]
    assert deviances[0] < 1.01 * deviances[1]
    assert ours.sum() == pytest.approx(y.sum(), rel=0.03)


@pytest.mark.parametrize("unit", [10, 100, 500])
def test_size_effects_show_through_rounding(unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 2))
    rows = np.arange(6000).repeat(rng.poisson(0.3, 6000))
    claims = rng.gamma(8, 125, len(rows)) * np.exp(0.3 * X[rows, 1])
    y = np.bincount(rows, np.ceil(claims / unit) * unit, 6000)
    model = DecompoundingRegressor().fit(X, y)
    np.testing.assert_allclose(model.size_coef_, [0, 0.3], atol=0.03)
    assert np.all(model.predict_quantile(X[:50], 0.95) % unit == 0)
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.01)
    if unit == 500:  # jumps of a few units stay whole
        assert np.all(model.grid_ % unit == 0)
        rows = np.repeat(X[:1], 40, axis=0)
        scores = model.score_samples(rows, unit * np.arange(40))
        assert np.exp(scores).sum() == pytest.approx(1, abs=0.002)


def test_one_effect_among_idle_ones_is_kept_and_covered():
    covered, found = [], []
    for seed in range(12):
        X = np.random.default_rng(seed).normal(size=(3000, 31))
        y = totals(0.3 * np.exp(0.2 * X[:, 0]), seed) * np.exp(0.2 * X[:, 1])
        table = DecompoundingRegressor().fit(X, y).summary()
        rate = table.iloc[0][["coef", "lower", "upper"]].to_numpy()
        size = table.iloc[1][["size_coef", "size_lower", "size_upper"]].to_numpy()
        covered += [low < 0.2 < high for _, low, high in (rate, size)]
        found.append([rate[0], size[0], table["coef"][1:].abs().mean()])
    assert np.mean(covered) > 0.85
    np.testing.assert_allclose(np.mean(found, axis=0), [0.19, 0.19, 0], atol=0.025)


def test_an_idle_category_does_not_shrink_real_effects():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["a", "b"])
    X["idle"] = pd.Categorical(rng.integers(150, size=6000))
    y = totals(0.3 * np.exp(0.5 * X["a"])) * np.exp(0.3 * X["b"])
    model = DecompoundingRegressor().fit(X, y)
    assert model.coef_[0] == pytest.approx(0.5, abs=0.05)
    assert model.size_coef_[1] == pytest.approx(0.3, abs=0.04)
    assert np.abs(model.coef_[2:]).mean() < 0.06  # of 0.25 without a penalty


@untrusted
def test_errors_allow_for_rows_that_scatter_more():
    marked, slopes, errors = np.arange(3000) % 10 == 0, [], []
    for seed in range(20):
        noise = np.random.default_rng(seed).lognormal(0, 0.6, 3000) ** marked
        y = totals(np.full(3000, 0.3), seed, stats.gamma(12)) * noise
        model = DecompoundingRegressor(alpha=0, size_alpha=0).fit(marked[:, None], y)
        slopes.append(model.size_coef_[0])
        errors.append(model.summary()["size_std_error"].iloc[0])
    assert np.median(errors) == pytest.approx(np.std(slopes), rel=0.35)


@untrusted
def test_errors_allow_for_rows_whose_counts_scatter_more():
    marked, slopes, errors = np.arange(1500) % 10 == 0, [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(rng.gamma(0.3, 1 / 0.3, 1500) ** marked)
        model = DecompoundingRegressor(alpha=0, grid=[1]).fit(marked[:, None], counts)
        slopes.append(model.coef_[0])
        errors.append(model.summary()["std_error"].iloc[0])
    assert np.median(errors) == pytest.approx(np.std(slopes), rel=0.25)


@untrusted
def test_errors_allow_for_entities_that_scatter_more():
    entity, slopes, errors = np.arange(1500) // 10, [], []
    marked = entity % 5 == 0
    for seed in range(20):
        hidden = np.random.default_rng(seed).gamma(1, 1, 150)[entity] ** marked
        model = DecompoundingRegressor(alpha=0, dispersion=0.1, grid=[1])
        counts = np.random.default_rng(seed).poisson(hidden)
        model.fit(marked[:, None], counts, entity=entity)
        slopes.append(model.coef_[0])
        errors.append(model.summary()["std_error"].iloc[0])
    assert np.median(errors) == pytest.approx(np.std(slopes), rel=0.35)


@pytest.mark.parametrize("n_levels", [1, 80])
def test_a_sparse_date_code_gives_what_a_dense_one_does(n_levels):
    rng = np.random.default_rng(0)
    day = rng.integers(30, size=3000)
    levels = rng.integers(n_levels, size=(3000, 1)) == np.arange(n_levels)
    X, y = np.column_stack([20240100.0 + day, levels]), totals(np.exp(0.03 * day - 1))
    dense, packed = (
        DecompoundingRegressor().fit(features, y).summary()
        for features in (X, sparse.csr_array(X))
    )
    assert dense["coef"].iloc[0] == pytest.approx(0.03, abs=0.008)
    np.testing.assert_allclose(packed, dense, atol=1e-6)


@untrusted
@pytest.mark.parametrize("rows_each", [1, 3])
def test_a_repeated_row_is_no_second_look_at_its_entity(rows_each):
    y, rng = totals(np.full(3000, 0.5)), np.random.default_rng(0)
    for weights in np.full(3000, 2), rng.integers(1, 4, 3000):
        entity = np.arange(3000) // rows_each
        model = DecompoundingRegressor().fit(None, y, weights, entity=entity)
        assert model.rate_ == pytest.approx(0.5, rel=0.08)
        assert model.dispersion_ < 0.1


def test_totals_out_of_proportion_to_exposure_are_named():
    spans = np.random.default_rng(0).uniform(0.02, 1, 8000)
    y = totals(0.4 * spans**0.3)
    with pytest.warns(ReliabilityWarning, match=r"proportion to exposure.*too little"):
        DecompoundingRegressor().fit(None, y, exposure=spans)
    model = DecompoundingRegressor().fit(np.log(spans)[:, None], y, exposure=spans)
    assert model.coef_[0] == pytest.approx(-0.7, abs=0.08)


@pytest.mark.parametrize("with_time", [False, True])
def test_a_trend_in_sizes_is_not_blamed_on_the_rate(with_time):
    y, rows = totals(np.full(4000, 0.5)) * np.geomspace(1, 5, 4000), np.arange(4000)
    with pytest.warns(ReliabilityWarning, match=r"the sizes show.*Deflate") as caught:
        DecompoundingRegressor().fit(
            None, y, entity=rows % 100, time=rows // 100 if with_time else None
        )
    assert "too low" not in str(caught[0].message)


def test_a_doubt_does_not_hide_that_the_fit_fell_short():
    X, y = book(GAMMA)
    with pytest.warns() as caught:
        model = DecompoundingRegressor(max_iter=1, dispersion=1).fit(
            X, np.append(y[:-1], 1e12)
        )
    assert {warning.category for warning in caught} == {
        ConvergenceWarning,
        ReliabilityWarning,
    }
    assert not model.converged_


def test_an_interval_stands_where_size_effects_are_left_out():
    table = DecompoundingRegressor().fit(*book(GAMMA, None, 0 * SIZE_COEF)).summary()
    assert not table["size_coef"].any()
    assert table["size_std_error"].between(0.005, 0.03).all()


def test_a_heavy_tail_alone_does_not_bring_in_the_glm():
    X, y = book(stats.gamma(2), np.ones(3000), 0 * SIZE_COEF)
    X[0], y[0] = [0, 0, 4], 60
    assert not DecompoundingRegressor().fit(X, y).size_coef_.any()


def test_a_code_in_a_prediction_is_named():
    model = DecompoundingRegressor().fit(*book(GAMMA))
    model.predict([[5, 0, 0]])
    with pytest.warns(ReliabilityWarning, match="x0 is 99"):
        model.predict([[0, 0, 0], [99, 0, 0]])


def test_one_total_that_moves_every_mean_is_named():
    y = np.append(totals(np.full(2000, 0.5)), 999)
    with pytest.warns(ReliabilityWarning, match="One total, 999, is 3"):
        DecompoundingRegressor().fit(None, y)


@untrusted  # the fit is then poor too
def test_a_dispersion_that_cannot_be_is_named():
    with pytest.warns(ReliabilityWarning, match="does not suit the data"):
        DecompoundingRegressor(dispersion=100).fit(None, totals(np.ones(400)))


@untrusted
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("y", [[5.0], [5.0, 5.0], [0, 0, 0, 5.0]])
def test_a_few_rows_predict_about_their_mean(y):
    X = np.arange(len(y))[:, None]
    found = DecompoundingRegressor().fit(X, y).predict(X).mean()
    assert found == pytest.approx(np.mean(y), rel=0.5)


@untrusted
def test_a_size_effect_shows_where_most_claims_round_to_one_unit():
    rng, marked = np.random.default_rng(1), np.arange(5000) % 3 == 0
    rows = np.arange(5000).repeat(rng.poisson(0.2, 5000))
    claims = rng.lognormal(0.5 * marked[rows], 1)
    y = np.rint(np.bincount(rows, claims, 5000))
    means = DecompoundingRegressor().fit(marked[:, None], y).predict([[0], [1]])
    assert means[1] / means[0] == pytest.approx(np.exp(0.5), rel=0.2)


def test_a_given_size_penalty_keeps_whole_units_and_their_score():
    X, y = book(stats.randint(1, 4), np.ones(1000), 0 * SIZE_COEF)
    model = DecompoundingRegressor(size_alpha=1e-3).fit(X, y)
    assert np.all(model.grid_ % 1 == 0) and model.size_coef_.any()
    expected = DecompoundingRegressor().fit(X, y).score(X, y)
    assert model.score(X, y) == pytest.approx(expected, abs=0.02)


@untrusted
@pytest.mark.parametrize("seed", range(4))
def test_one_wild_mean_never_takes_over_the_sum(seed):
    rng = np.random.default_rng(seed)
    insured = rng.lognormal(12, 0.9, 6000)
    y = totals(np.ones(6000), seed, stats.lognorm(1.5)) * (insured / 1e5) ** 0.6
    found = DecompoundingRegressor().fit(insured[:, None], y).predict(insured[:, None])
    assert found.sum() == pytest.approx(y.sum(), rel=0.01)
    assert found.max() < 0.3 * y.sum()


def test_the_glm_changes_only_the_effect_that_the_likelihood_misses():
    """Most claims are a fixed fee, and one level of many has larger losses."""
    rng, n = np.random.default_rng(0), 20_000
    X = pd.DataFrame(rng.normal(size=(n, 30))).add_prefix("idle")
    X["large"] = rng.random(n) < 0.3
    losses = totals(np.full(n, 0.05)) * 300 * (1 + 0.7 * X["large"])
    y = losses + totals(np.full(n, 0.2), 1, stats.gamma(400, scale=0.25))
    with pytest.warns(ReliabilityWarning, match="GLM's were taken.*most in large"):
        model = DecompoundingRegressor().fit(X, y)
    effects = model.coef_ + model.size_coef_
    seen = y[X["large"]].mean() / y[~X["large"]].mean()
    assert effects[-1] == pytest.approx(np.log(seen), abs=0.045)  # a standard error
    assert np.abs(effects[:-1]).mean() < 0.006  # a GLM's own errors are 0.025
