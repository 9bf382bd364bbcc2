"""Totals that are never zero still tell how often large jumps come."""

import numpy as np
import pytest
from scipy import special, stats
from support import TRIPLET_ESTIMATORS, untrusted

from skdecompound import (
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap, forecast, goodness_of_fit

TRIPLET = {"fit_drift": True, "fit_sigma": True}
both_losses = pytest.mark.parametrize(
    "estimator", [LikelihoodDecompounder, CombinedDecompounder]
)
any_settings = pytest.mark.parametrize(
    "settings",
    [{}, {"fit_drift": True}, {"fit_sigma": True}, TRIPLET],
    ids=["neither", "drift", "sigma", "both"],
)


def gamma_process(shape, n=5000):
    """Return increments, some large sizes, and the true rates beyond them."""
    sizes = np.array([1.0, 2.0]) if shape < 1 else np.array([2.5, 3.5])
    totals = np.random.default_rng(0).gamma(shape, 1, n)
    return totals, sizes, shape * special.exp1(sizes)


def variance_gamma(n=5000):
    sizes = np.array([-3.0, -2.0, 2.0, 3.0])
    return np.random.default_rng(0).laplace(size=n), sizes, special.exp1(abs(sizes))


def cauchy(n=3000):
    sizes = np.array([-10.0, -3.0, 3.0, 10.0])
    return np.random.default_rng(0).standard_cauchy(n), sizes, 1 / np.pi / abs(sizes)


def daily_returns():
    """Return six years with a volatility of 0.2, and five jumps a year."""
    jumps = stats.norm(-0.03, 0.05)
    return make_compound_poisson(
        1500, jumps, rate=5, sigma=0.2, time_step=1 / 252, random_state=0
    )


def assert_rates(model, sizes, rates):
    np.testing.assert_allclose(model.levy_measure_.rate_beyond(sizes), rates, rtol=0.3)


@untrusted
@both_losses
@any_settings
@pytest.mark.parametrize(
    "process",
    [gamma_process(0.3), gamma_process(5, 20_000), variance_gamma(), cauchy()],
    ids=["pole", "busy", "variance gamma", "Cauchy"],
)
def test_rates_of_large_jumps(estimator, settings, process):
    totals, sizes, rates = process
    model = estimator(**settings).fit(totals)
    assert model.structure_ == "smooth"
    assert_rates(model, sizes, rates)


@pytest.mark.parametrize("estimator", TRIPLET_ESTIMATORS)
def test_the_warning_says_what_is_known(estimator):
    known = r"rate of small jumps is unknown.*rate_beyond\(x\).*beyond about 1.4\."
    with pytest.warns(ReliabilityWarning, match=known):
        model = estimator().fit(variance_gamma()[0])
    assert model.min_jump_ == model.drift_ == model.sigma_ == 0


@both_losses
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(estimator, unit):
    totals, sizes, _ = gamma_process(0.3)
    first, second = (estimator(**TRIPLET).fit(u * totals) for u in (1, unit))
    assert second.min_jump_ == pytest.approx(unit * first.min_jump_)
    np.testing.assert_allclose(
        second.levy_measure_.rate_beyond(unit * sizes),
        first.levy_measure_.rate_beyond(sizes),
        rtol=1e-3,
    )


@both_losses
def test_a_given_min_jump_is_obeyed(estimator):
    model = estimator(min_jump=0.3, **TRIPLET).fit(gamma_process(0.3)[0])
    assert model.min_jump_ == 0.3 <= np.abs(model.grid_).min()
    # The density is 0.3 * exp(-x) / x, and these are its integrals.
    assert model.rate_ == pytest.approx(0.3 * special.exp1(0.3), rel=0.1)
    assert model.drift_ == pytest.approx(0.3 * special.gammainc(1, 0.3), rel=0.1)
    assert model.sigma_**2 == pytest.approx(0.3 * special.gammainc(2, 0.3), rel=0.1)


@both_losses
def test_a_few_sizes_under_noise_are_still_found(estimator):
    jumps = LevyMeasure([1, 2.5], [0.3, 0.2])
    totals = make_compound_poisson(5000, jumps, sigma=0.2, random_state=0)
    model = estimator(**TRIPLET).fit(totals)
    assert model.structure_ in ("sparse", "free")
    rates = model.levy_measure_.rate_beyond([0.8, 1.2, 2.3, 2.7])
    np.testing.assert_allclose(rates, [0.5, 0.2, 0.2, 0], atol=0.03)


@both_losses
def test_the_cut_follows_jumps_into_the_noise_only_if_they_show(estimator):
    deep, rare = (
        make_compound_poisson(10_000, law, rate=rate, sigma=1, random_state=0)
        for law, rate in [(stats.expon(0, 4), 0.6), (stats.norm(0, 8), 0.02)]
    )
    assert 0.8 < estimator(**TRIPLET).fit(deep).min_jump_ < 1.2
    assert 2.2 < estimator(**TRIPLET).fit(rare).min_jump_ < 2.7


@both_losses
def test_isolated_totals_leave_the_other_sizes_alone(estimator):
    totals = np.random.default_rng(0).standard_t(4, 3000)
    clean, spoilt = (
        estimator(**TRIPLET).fit(x) for x in (totals, np.append(totals, [100, -999]))
    )
    assert spoilt.sigma_ == pytest.approx(clean.sigma_, rel=0.01)
    np.testing.assert_allclose(
        spoilt.levy_measure_.rate_beyond([-3, 3, 50]),
        clean.levy_measure_.rate_beyond([-3, 3, 50]) + 1 / 3000,
        rtol=0.05,
    )


@both_losses
def test_totals_far_from_zero_get_a_drift_with_their_noise(estimator):
    totals = np.append(np.random.default_rng(0).gamma(200, 1, 3000), 100)
    model = estimator(fit_sigma=True).fit(totals)
    assert model.drift_ == pytest.approx(200, rel=0.03)
    assert model.sigma_ == pytest.approx(200**0.5, rel=0.1)


@both_losses
def test_daily_returns(estimator):
    model = estimator(time_step=1 / 252, fit_sigma=True).fit(daily_returns())
    assert model.sigma_ == pytest.approx(0.2, rel=0.06)
    assert 1 < model.rate_ < 8
    assert model.drift_ == 0


@both_losses
@pytest.mark.parametrize("closed", [0.036, 0.31], ids=["holidays", "weekends"])
def test_closed_days_are_named(estimator, closed):
    returns = daily_returns() * (np.random.default_rng(0).random(1500) > closed)
    with pytest.warns(ReliabilityWarning, match="closed or stale days.*drop them"):
        estimator(time_step=1 / 252, fit_sigma=True).fit(returns)


@both_losses
def test_prices_in_ticks_have_no_closed_days(estimator):
    returns = daily_returns().round(3)
    assert np.mean(returns == 0) > 0.015
    model = estimator(time_step=1 / 252, fit_sigma=True).fit(returns)
    assert model.sigma_ == pytest.approx(0.2, rel=0.06)


@both_losses
def test_the_law_of_a_total(estimator):
    totals = variance_gamma()[0]
    model, levels = estimator(**TRIPLET).fit(totals), np.array([0.01, 0.25, 0.99])
    fresh = np.random.default_rng(1).laplace(size=(20_000, 10))
    score = stats.laplace.logpdf(fresh[:, 0]).mean()
    assert model.score(fresh[:, 0]) == pytest.approx(score, abs=0.01)
    expected = np.quantile(fresh.sum(axis=1), levels)
    future = forecast(model, totals, horizon=10, random_state=0)
    for law in model.increment_distribution(10), future:
        np.testing.assert_allclose(law.ppf(levels), expected, rtol=0.1)


@both_losses
def test_the_test_of_fit(estimator):
    def excess(totals):
        test = goodness_of_fit(
            estimator(**TRIPLET), totals, n_resamples=3, random_state=0
        )
        return test.statistic / test.null_distribution.mean()

    assert excess(variance_gamma(1000)[0]) < 3
    with pytest.warns(ReliabilityWarning, match="poor"):  # no Levy process is bounded
        assert excess(np.random.default_rng(0).beta(0.5, 0.5, 1000)) > 6


def test_intervals_of_the_rates():
    totals, sizes, rates = gamma_process(0.3)
    model = CombinedDecompounder(**TRIPLET)
    result = bootstrap(model, totals, n_resamples=39, random_state=0)
    table = result.rate_beyond(sizes)
    assert np.all(np.abs(table["estimate"] - rates) < 3 * table["std_error"])
    assert np.all(table["upper"] - table["lower"] > 3 * table["std_error"])
    assert np.all(table["upper"] < 3 * table["lower"])
    assert len({measure.atoms.tobytes() for measure in result.measures}) == 1
