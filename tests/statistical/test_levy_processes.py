"""Totals that are never zero still tell how often large jumps come."""

import numpy as np
import pytest
from scipy import special, stats
from support import TRIPLET_ESTIMATORS, totals_of, untrusted

from skdecompound import (
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound._sample.grid import Request
from skdecompound._sample.origin import candidate_peaks
from skdecompound.datasets import make_compound_poisson
from skdecompound.inference import bootstrap, forecast, goodness_of_fit

TRIPLET = {"fit_drift": True, "fit_sigma": True}
DAILY = {"time_step": 1 / 252, "fit_sigma": True}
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


def merton(seed, n=1500, rate=5, mean=0.0, deviation=0.05):
    rng = np.random.default_rng(seed)
    jumps = rng.poisson(rate / 252, n)
    noise = 0.2 / 252**0.5 * rng.normal(size=n)
    return noise + mean * jumps + deviation * jumps**0.5 * rng.normal(size=n)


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


def test_a_pole_is_one_peak():
    totals = totals_of(gamma_process(0.3)[0])
    assert len(candidate_peaks(totals, Request(**TRIPLET))) == 1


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
    assert abs(model.drift_) < 3 * 0.2 / 6**0.5  # standard errors, over six years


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


def test_no_jump_seen_is_no_proof_of_none():
    totals = gamma_process(0.3, 500)[0]
    model = LikelihoodDecompounder(time_step=0.5, **TRIPLET)
    table = bootstrap(model, totals, n_resamples=39, random_state=0).rate_beyond(60)
    assert table["lower"].item() == 0
    assert stats.poisson.pmf(0, 250 * table["upper"].item()) == pytest.approx(0.025)


@both_losses
@pytest.mark.parametrize("shift", [0.0, 0.03])
def test_noise_alone_brings_the_drift_of_the_small_jumps(estimator, shift):
    totals = variance_gamma(2000)[0] + shift
    alone, both = (estimator(**s).fit(totals) for s in ({"fit_sigma": True}, TRIPLET))
    assert alone.drift_ == both.drift_ != 0
    assert alone.increment_distribution().mean() == pytest.approx(
        totals.mean(), abs=0.02
    )


def test_the_cut_keeps_the_jumps_that_short_rows_show():
    rng = np.random.default_rng(0)
    spans = rng.choice([1.0, 30.0], 4000)
    totals = rng.gamma(1.5 * spans) - rng.gamma(1.5 * spans)
    model = LikelihoodDecompounder(**TRIPLET).fit(totals, exposure=spans)
    assert_rates(model, [-2, 2], 1.5 * special.exp1(2))


@both_losses
def test_at_a_pole_the_rate_is_that_beyond_the_cut(estimator):
    model = estimator(**TRIPLET).fit(gamma_process(0.3, 2000)[0])
    assert model.sigma_ > 0
    assert model.rate_ == pytest.approx(0.3 * special.exp1(model.min_jump_), rel=0.1)


def test_a_fit_that_can_cut_nothing_warns():
    with pytest.warns(ReliabilityWarning, match="unknown.*positive min_jump"):
        model = LikelihoodDecompounder(**TRIPLET).fit(gamma_process(0.3, 300_000)[0])
    assert model.min_jump_ == 0


@both_losses
def test_closed_days_are_named_after_centring(estimator):
    returns = variance_gamma(2000)[0] * (np.random.default_rng(1).random(2000) > 0.15)
    with pytest.warns(ReliabilityWarning, match="closed or stale days"):
        estimator(**TRIPLET).fit(returns - returns.mean())


@both_losses
def test_coarse_ticks_are_rounded_noise(estimator):
    totals, sizes = np.round(2 * variance_gamma()[0]) / 2, np.array([-2.25, 2.25])
    assert_rates(estimator(**TRIPLET).fit(totals), sizes, special.exp1(2.25))
    returns = np.round(daily_returns() / 0.005) * 0.005
    model = estimator(time_step=1 / 252, fit_sigma=True).fit(returns)
    assert model.sigma_ == pytest.approx(0.2, rel=0.06)
    mean = model.increment_distribution(1 / 252).mean()
    assert mean == pytest.approx(returns.mean(), abs=0.005 / 50)


def test_rounded_noise_off_zero_gets_a_remedy_that_works():
    totals = np.round(np.random.default_rng(0).gamma(6, 1, (2, 2000)).T @ [1, -1]) + 50
    with pytest.warns(ReliabilityWarning, match="min_jump above .* 1.5") as caught:
        LikelihoodDecompounder(**TRIPLET).fit(totals)
    assert not any("fit_sigma=True" in str(warning.message) for warning in caught)
    model = LikelihoodDecompounder(min_jump=1.5, **TRIPLET).fit(totals)
    assert model.sigma_ > 1


def test_nearly_normal_totals_are_promised_no_rates():
    with pytest.warns(ReliabilityWarning, match="close to normal") as caught:
        LikelihoodDecompounder().fit(gamma_process(20, 2000)[0])
    assert "are known" not in str(caught[0].message)
    with pytest.warns(ReliabilityWarning, match="close to normal"):
        LikelihoodDecompounder(**TRIPLET).fit(gamma_process(20, 2000)[0])


def test_a_support_off_zero_cuts_after_the_fit():
    model = LikelihoodDecompounder(support=(1, 20), **TRIPLET).fit(gamma_process(2)[0])
    assert model.grid_.min() >= model.min_jump_ >= 1
    rate = model.levy_measure_.rate_beyond(2)
    assert rate == pytest.approx(2 * special.exp1(2), rel=0.15)


def test_a_true_support_off_zero_is_used():
    totals = make_compound_poisson(
        5000, stats.expon(2), rate=0.5, sigma=0.7, random_state=0
    )
    model = LikelihoodDecompounder(support=(2, 20), **TRIPLET).fit(totals)
    assert model.rate_ == pytest.approx(0.5, rel=0.06)


@pytest.mark.parametrize("seed", [0, 2])
def test_one_wild_row_is_named_and_leaves_the_other_jumps(seed):
    clean = CombinedDecompounder(**DAILY).fit(merton(seed))
    with pytest.warns(ReliabilityWarning, match="up to 5.*outliers"):
        spoilt = CombinedDecompounder(**DAILY).fit(np.append(merton(seed), 5))
    rates = clean.levy_measure_.rate_beyond([-0.05, 0.05]) + np.array([0, 252 / 1501])
    assert_rates(spoilt, [-0.05, 0.05], rates)


@pytest.mark.parametrize("n", [40, 60])
def test_short_brownian_samples_stay_noise(n):
    for seed in range(10):
        model = LikelihoodDecompounder(**DAILY).fit(merton(seed, n, rate=0))
        assert model.sigma_ == pytest.approx(0.2, rel=0.35)


@pytest.mark.parametrize("seed", [1, 10, 27])
def test_long_brownian_samples_get_next_to_no_jumps(seed):
    assert CombinedDecompounder(**DAILY).fit(merton(seed, rate=0)).rate_ < 1


@both_losses
def test_one_hump_of_crashes_is_no_spike(estimator):
    samples = (merton(seed, mean=-0.05, deviation=0.02) for seed in range(5))
    models = [estimator(**DAILY).fit(sample) for sample in samples]
    assert {model.structure_ for model in models} == {"smooth"}
    rates = [model.levy_measure_.rate_beyond(-0.07) for model in models]
    assert np.median(rates) == pytest.approx(0.79, rel=0.5)


def test_returns_of_prices_in_cents_have_no_closed_days():
    returns = np.diff(np.log(np.round(5 * np.exp(merton(0).cumsum()), 2)))
    assert np.mean(returns == 0) > 0.05
    model = LikelihoodDecompounder(**DAILY).fit(returns)
    assert model.sigma_ == pytest.approx(0.2, rel=0.06)
