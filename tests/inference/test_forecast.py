"""Forecasts: their tails, their caps, and when the plug-in law points to them."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import stats
from support import daily, panjer, simulate, untrusted, year

from skdecompound import LikelihoodDecompounder, ReliabilityWarning
from skdecompound._engine.mixture import Mixture
from skdecompound.datasets import load_horse_kicks
from skdecompound.plotting import ReturnPeriodDisplay

HEAVY, LIGHT = daily(stats.pareto(1.5)), daily(stats.gamma(2))


def test_a_mixture_matches_panjers_recursion():
    atoms, draws = np.arange(1.0, 4), np.array([[2, 1, 0.5], [3, 0.1, 1]])
    totals, chances = Mixture(atoms, draws, np.array([0.3, 0.7])).law()
    exact = 0.3 * panjer(draws[0], 200) + 0.7 * panjer(draws[1], 200)
    np.testing.assert_allclose(chances, exact[totals.astype(int)], atol=1e-11)
    cumulants = Mixture(atoms, draws, np.array([0.3, 0.7])).cumulants()
    mean, variance, skew, kurtosis = stats.rv_discrete(
        values=(range(200), exact)
    ).stats(moments="mvsk")
    expected = mean, variance, skew * variance**1.5, kurtosis * variance**2
    np.testing.assert_allclose(cumulants, expected)


def test_counts_get_the_negative_binomial_of_their_posterior():
    kicks = load_horse_kicks()
    law, exact = year(kicks, horizon=200), stats.nbinom(kicks.sum(), 0.5)
    levels = [0.005, 0.5, 0.995]
    np.testing.assert_allclose(law.ppf(levels), exact.ppf(levels), atol=3)
    assert law.levy_measure.atoms.tolist() == [1] and law.tail_index == np.inf


def test_small_integers_grow_no_heavy_tail():
    law = year(daily(stats.geom(0.6)))
    assert law.tail_index_interval == (np.inf, np.inf)
    assert np.all(law.ppf([0.3, 0.995]) % 1 == 0)


@pytest.mark.parametrize("fit_drift", [False, True])
def test_the_noise_seen_is_in_the_error_of_the_mean(fit_drift):
    totals = daily(stats.uniform(0.5, 0.1), 1000, sigma=1)
    model = LikelihoodDecompounder(fit_drift=fit_drift, fit_sigma=True)
    low, high = year(totals, model, horizon=1000).ppf(stats.norm.cdf([-1, 1]))
    assert (high - low) / 2 == pytest.approx(totals.std() * 2000**0.5, rel=0.1)


@untrusted
@pytest.mark.parametrize("rate", [0.3, 8])
def test_the_mean_has_the_error_of_the_totals_mean(rate):
    totals, _ = simulate(
        lambda r, n: np.minimum(r.lognormal(0, 1.5, n), 30), rate, 2000
    )
    law = year(totals, horizon=20_000, max_jump=30)
    assert law.std() == pytest.approx(totals.std() * (20_000 * 11) ** 0.5, rel=0.15)


def test_far_quantiles_hardly_depend_on_the_seed():
    kicks, exact = load_horse_kicks(), stats.nbinom(122, 1 / 21)
    levels = [year(kicks, horizon=4000, random_state=s).ppf(0.995) for s in range(5)]
    np.testing.assert_allclose(levels, exact.ppf(0.995), atol=exact.std() / 8)


def test_caps_given_and_shown():
    assert year(HEAVY, max_jump=50).levy_measure.atoms.max() == 50
    totals, _ = simulate(lambda r, n: np.minimum(1 + r.pareto(1.5, n), 15), 0.5, 1825)
    law = year(totals)
    assert law.levy_measure.atoms.max() == pytest.approx(15)
    assert law.tails["threshold"].iloc[1] == np.inf


def test_an_infinite_mean_is_said():
    totals = daily(stats.pareto(0.9))
    law = year(totals)
    for method in (
        law.mean,
        law.var,
        lambda: law.expected_shortfall(0.99),
        lambda: law.stop_loss(1),
    ):
        with pytest.warns(ReliabilityWarning, match="may be infinite"):
            assert method() == np.inf
    assert np.isfinite(law.ppf(0.995))
    assert np.isfinite(year(totals, max_jump=1e3).expected_shortfall(0.99))


@pytest.mark.parametrize("name", ["horizon", "max_jump"])
@pytest.mark.parametrize("value", [0, -1, np.nan, "auto"])
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        year(LIGHT, **{name: value})


def test_the_plug_in_law_warns_only_where_unseen_jumps_matter():
    heavy, light = (LikelihoodDecompounder().fit(x) for x in (HEAVY, LIGHT))
    for ask in (
        lambda: heavy.increment_distribution(365).ppf(0.995),
        lambda: heavy.increment_distribution(365).expected_shortfall(0.99),
        lambda: light.increment_distribution().isf(1e-7),
        lambda: (
            LikelihoodDecompounder().fit(-HEAVY).increment_distribution(365).ppf(0.005)
        ),
    ):
        with pytest.warns(ReliabilityWarning, match="inference.forecast"):
            ask()
    assert heavy.increment_distribution().ppf(0.95) < 10
    assert light.increment_distribution(365).expected_shortfall(0.995) < 500


def test_ten_steps_of_the_horse_kicks_need_no_forecast(estimator):
    law = estimator().fit(load_horse_kicks()).increment_distribution(10)
    assert law.ppf(0.995) < law.expected_shortfall(0.995) < 16


def test_the_return_period_display():
    model = LikelihoodDecompounder()
    display = ReturnPeriodDisplay.from_estimator(
        model, HEAVY, horizon=365, random_state=0
    )
    np.testing.assert_allclose(display.observed, HEAVY.reshape(5, 365).sum(axis=1))
    predicted, plug_in, _ = (line.get_ydata() for line in display.ax_.lines)
    assert predicted[-1] == display.forecast.isf(1e-3) > 1.5 * plug_in[-1]
    plt.close("all")
