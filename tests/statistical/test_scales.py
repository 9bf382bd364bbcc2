"""Jumps of many scales, exact amounts and long rows, through the public methods."""

import numpy as np
import pytest
from scipy import stats
from support import CONTINUOUS, cdf_error, simulate

from skdecompound import (
    CombinedDecompounder,
    IncrementDistribution,
    LevyMeasure,
    LikelihoodDecompounder,
    ReliabilityWarning,
)
from skdecompound.datasets import load_horse_kicks
from skdecompound.inference import bootstrap


def two_scales(rng, n):
    return rng.gamma(3, 1, n) * np.where(rng.random(n) < 0.4, 1000, 1)


def heaped(rng, n):
    sizes = rng.lognormal(6, 1, n)
    return np.where(rng.random(n) < 0.5, sizes.round(-2).clip(100), sizes.round(2))


def capped(rng, n):
    return np.minimum(rng.lognormal(7, 1, n).round(2), 5000)


WIDE = {
    "gamma(1/4)": (lambda rng, n: rng.gamma(1 / 4, 1, n), 3, 10_000, 0.03),
    "gamma(1/19)": (lambda rng, n: rng.gamma(1 / 19, 1, n), 2, 2000, 0.05),
    "two scales": (two_scales, 3, 5000, 0.05),
    "log-normal(2.5)": (lambda rng, n: rng.lognormal(0, 2.5, n), 1, 100_000, 0.01),
    "signed": (lambda r, n: two_scales(r, n) * r.choice([-1, 1], n), 2, 5000, 0.04),
    "heaped": (heaped, 1, 5000, 0.04),
    "capped": (capped, 1, 20_000, 0.025),
}


@pytest.mark.parametrize("name", WIDE)
def test_wide_laws_are_recovered_without_a_warning(name):
    draw, rate, n, bound = WIDE[name]
    totals, jumps = simulate(draw, rate, n)
    model = LikelihoodDecompounder().fit(totals)
    assert model.rate_ == pytest.approx(len(jumps) / n, rel=bound)
    assert cdf_error(model, jumps) < bound


@pytest.mark.filterwarnings("ignore:The fit")
def test_one_lattice_says_when_it_cannot_hold_the_jumps():
    totals, _ = simulate(*WIDE["gamma(1/19)"][:3])
    with pytest.warns(ReliabilityWarning, match="Use LikelihoodDecompounder"):
        CombinedDecompounder().fit(totals)


def test_more_rows_improve_a_capped_density():
    x = np.linspace(1, 4900, 1000)
    truth = stats.lognorm(1, scale=np.exp(7)).pdf(x)
    errors = []
    for n in 10**4, 10**6:
        model = LikelihoodDecompounder().fit(simulate(capped, 1, n)[0])
        errors.append(np.abs(model.smoothed_density(x) - truth).mean() * 4900)
    assert errors[1] < errors[0] / 3 < 0.015


def test_a_long_row_is_many_jumps():
    rng, spans = np.random.default_rng(0), np.append(np.ones(5000), 5000)
    totals = rng.gamma(rng.poisson(0.3 * spans))
    model = LikelihoodDecompounder().fit(totals, exposure=spans)
    assert model.increment_distribution(1000).std() == pytest.approx(24.5, rel=0.08)


def test_prices_keep_their_exact_values(estimator):
    totals, _ = simulate(lambda r, n: r.choice([19.99] * 3 + [120], n), 0.4, 5000)
    model = estimator().fit(totals)
    cdf = model.levy_measure_.cdf([19.98, 19.99, 119.99, 120])
    np.testing.assert_allclose(cdf, [0, 0.75, 0.75, 1], atol=0.02)


def test_the_law_of_a_price_list_holds_possible_totals_only():
    law = IncrementDistribution(LevyMeasure([19.99, 120], [0.3, 0.1]))
    assert law.cdf(19.99) == pytest.approx(1.3 * np.exp(-0.4))
    possible = np.add.outer(19.99 * np.arange(12), 120 * np.arange(8)).round(2)
    seen = np.append(law.ppf([0.8, 0.9, 0.999]), law.rvs(1000, random_state=0))
    assert np.isin(seen.round(8), possible).all()


def test_many_jumps_are_counted():
    totals, _ = simulate(lambda rng, n: rng.gamma(2, 1, n), 0.8, 3000)
    model = LikelihoodDecompounder().fit(totals)
    assert model.predict([584], exposure=[365]) == pytest.approx(292, rel=0.05)
    assert model.fit(load_horse_kicks()).predict([1500]) == 1500


def test_outliers_leave_the_rest_as_it_was(estimator):
    with pytest.warns(ReliabilityWarning, match="outliers"):
        model = estimator().fit(np.append(CONTINUOUS, [1e12, 1e12]))
    assert model.rate_ == pytest.approx(estimator().fit(CONTINUOUS).rate_, abs=0.003)
    plain = estimator().fit(CONTINUOUS).score(CONTINUOUS)
    assert model.score(CONTINUOUS) == pytest.approx(plain, abs=0.01)
    with pytest.warns(ReliabilityWarning, match="outliers"):
        model.fit(np.append(load_horse_kicks(), [1e6, 2e6]))
    assert np.all(model.predict([13, 15, 20]) >= [12, 13, 17])
    alone = np.exp(-model.rate_) / 202
    assert model.score_samples([1e6]) == pytest.approx(np.log(alone), abs=0.05)


def test_a_very_long_horizon():
    levels = [0.001, 0.05, 0.95]
    law = IncrementDistribution(LevyMeasure([1], [1]), 5e8)
    np.testing.assert_allclose(law.ppf(levels), stats.poisson(5e8).ppf(levels), atol=1)


def test_a_smooth_fit_is_sampled_from_its_density():
    draws = LikelihoodDecompounder().fit(CONTINUOUS).sample(2000, random_state=0)
    assert len(np.unique(draws)) == np.count_nonzero(draws) + 1


def test_cdf_bands_are_centred_on_the_true_cdf_at_each_atom():
    totals, _ = simulate(lambda rng, n: rng.exponential(1, n), 1, 50_000)
    model = CombinedDecompounder(grid_spacing=0.2)
    cdf = bootstrap(model, totals, n_resamples=39, random_state=0).cdf.iloc[2:10]
    np.testing.assert_allclose(cdf["lower"], stats.expon.cdf(cdf.index), atol=0.015)


@pytest.mark.parametrize("rate", [60, 120, 500, 20_000])
def test_many_jumps_from_a_price_list(rate):
    prices = np.array([5, 8, 9, 13, 17, 22, 30, 41, 97]) + 0.99
    law = IncrementDistribution(LevyMeasure(prices, np.full(9, rate / 9)))
    draws = np.random.default_rng(0).poisson(rate / 9, (200_000, 9)) @ prices
    levels = np.array([0.01, 0.5, 0.99])
    np.testing.assert_allclose(law.cdf(np.quantile(draws, levels)), levels, atol=0.004)
