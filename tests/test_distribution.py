import numpy as np
import pytest
from scipy import integrate, stats
from support import INTEGERS, SIGNED, panjer

from skdecompound import CombinedDecompounder, IncrementDistribution, LevyMeasure

SIZES = np.arange(1, 200)
LEVELS = np.array([1e-12, 1e-6, 0.01, 0.5, 0.995, 1 - 1e-9])


def closed_form(name, t):
    if name == "poisson":
        return LevyMeasure([1], [0.7]), stats.poisson(0.7 * t)
    if name == "skellam":
        return LevyMeasure([-1, 1], [0.4, 0.9]), stats.skellam(0.9 * t, 0.4 * t)
    return LevyMeasure(SIZES, 2 * 0.6**SIZES / SIZES), stats.nbinom(2 * t, 0.4)


@pytest.mark.parametrize("horizon", [1e-3, 1, 365, 1e5])
@pytest.mark.parametrize("name", ["poisson", "skellam", "negative binomial"])
def test_closed_forms(name, horizon):
    measure, exact = closed_form(name, horizon)
    law = IncrementDistribution(measure, horizon)
    assert (law.mean(), law.var()) == pytest.approx((exact.mean(), exact.var()))
    support = np.rint(exact.mean() + np.linspace(-14, 14, 20_001) * (exact.std() + 10))
    support = np.unique(support)
    below, above = exact.cdf(support), exact.sf(support)
    if name == "skellam":  # whose tails scipy takes by subtraction
        gains, losses = (stats.poisson(mean) for mean in exact.args)
        counts = np.arange(
            losses.mean() - 15 * losses.std() - 40,
            losses.mean() + 15 * losses.std() + 40,
        )
        counts, support = np.floor(counts)[:, None], support[:: 1 + len(support) // 200]
        below = (losses.pmf(counts) * gains.cdf(support + counts)).sum(axis=0)
        above = (losses.pmf(counts) * gains.sf(support + counts)).sum(axis=0)
    np.testing.assert_allclose(
        law.cdf(support)[below > 1e-30], below[below > 1e-30], rtol=1e-4
    )
    np.testing.assert_allclose(
        law.sf(support)[above > 1e-30], above[above > 1e-30], rtol=1e-4
    )
    levels = LEVELS[1:]
    assert np.all(exact.cdf(law.ppf(levels) - 1) < levels)
    assert np.all(exact.cdf(law.ppf(levels)) >= levels)


def test_panjer_with_a_rare_large_jump():
    masses = np.zeros(500)
    masses[[0, 2, 499]] = 0.5, 0.2, 1e-4
    exact = panjer(365 * masses, 15_000)
    law = IncrementDistribution(LevyMeasure(np.arange(1, 501) * 0.05, masses), 365)
    above, x = exact[::-1].cumsum()[::-1][1:7000], np.arange(6999) * 0.05
    np.testing.assert_allclose(law.sf(x), above, rtol=1e-4)
    quantile = np.searchsorted(exact.cumsum(), 0.995)
    excess = exact @ (np.arange(15_000) - quantile).clip(0)
    assert law.ppf(0.995) == pytest.approx(0.05 * quantile)
    assert law.isf(0.005) == law.ppf(0.995)
    assert law.expected_shortfall(0.995) == pytest.approx(
        0.05 * (quantile + excess / 0.005)
    )


def test_poisson_gamma():
    atoms = np.arange(1, 4000) * 0.01
    law = IncrementDistribution(
        LevyMeasure(atoms, stats.gamma(3).pdf(atoms) * 0.01), 50
    )
    counts, x = np.arange(1, 300)[:, None], np.array([100, 150, 250, 400]) + 0.005
    exact = (stats.poisson(50).pmf(counts) * stats.gamma(3 * counts).sf(x)).sum(axis=0)
    np.testing.assert_allclose(law.sf(x), exact, rtol=1e-3)


def test_poisson_mixture_of_normals():
    law = IncrementDistribution(LevyMeasure([1.5], [0.5]), 4, drift=-0.1, sigma=0.3)
    counts, x = np.arange(80)[:, None], np.array([-5, -1, 0.3, 4, 30])
    shares, normal = stats.poisson(2).pmf(counts), stats.norm(1.5 * counts - 0.4, 0.6)
    np.testing.assert_allclose(
        law.cdf(x), (shares * normal.cdf(x)).sum(axis=0), rtol=1e-6
    )
    np.testing.assert_allclose(
        law.sf(x), (shares * normal.sf(x)).sum(axis=0), rtol=1e-6
    )
    np.testing.assert_allclose(law.cdf(law.ppf(LEVELS)), LEVELS, rtol=1e-8)
    tail = integrate.quad(
        lambda y: y * np.sum(shares * normal.pdf(y)), law.ppf(0.99), 40
    )[0]
    assert law.expected_shortfall(0.99) == pytest.approx(tail / 0.01)


def test_sizes_of_very_different_scales():
    law = IncrementDistribution(LevyMeasure([1, 1e9 + 0.37], [2, 0.01]))
    x = np.arange(10)
    np.testing.assert_allclose(law.cdf(x), np.exp(-0.01) * stats.poisson(2).cdf(x))
    assert law.sf(1.5e9) == pytest.approx(stats.poisson(0.01).sf(1))
    assert law.ppf(0.999) == pytest.approx(1e9, rel=1e-4)


def test_sizes_without_a_common_lattice():
    law = IncrementDistribution(LevyMeasure([1, np.pi], [1, 0.5]))
    counts, x = np.arange(30)[:, None], np.array([0.5, 2.5, 3.5, 6.5])
    exact = stats.poisson(0.5).pmf(counts) * stats.poisson(1).cdf(x - np.pi * counts)
    np.testing.assert_allclose(law.cdf(x), exact.sum(axis=0), rtol=1e-8)


def test_ends_shapes_and_draws():
    law = IncrementDistribution(SIGNED, 3)
    assert list(law.ppf([0, 1])) == [-np.inf, np.inf]
    assert law.expected_shortfall(0) == pytest.approx(law.mean())
    assert law.cdf(np.zeros((2, 3))).shape == (2, 3)
    assert np.ndim(law.rvs(random_state=0)) == 0
    x = np.arange(-4.0, 15)
    np.testing.assert_array_equal(law.ppf(law.cdf(x)), x)
    draws = law.rvs(50_000, random_state=0)
    np.testing.assert_allclose(
        (draws[:, None] <= x).mean(axis=0), law.cdf(x), atol=0.01
    )
    with pytest.raises(ValueError, match=r"0\.995 for 99\.5%"):
        law.ppf(99.5)


def test_a_models_horizon_is_in_units_of_time():
    model = CombinedDecompounder(time_step=7).fit(INTEGERS)
    assert model.increment_distribution().mean() == pytest.approx(
        INTEGERS.mean(), rel=0.01
    )
    assert model.increment_distribution(70).mean() == pytest.approx(
        10 * INTEGERS.mean(), rel=0.01
    )
    with pytest.raises(ValueError, match="horizon"):
        model.increment_distribution(0)


def test_scipys_methods_match_a_poisson_law():
    law, exact = IncrementDistribution(LevyMeasure([1], [0.7]), 10), stats.poisson(7)
    x = np.array([-1, 0, 2.5, 3, 30])
    np.testing.assert_allclose(law.pmf(x), exact.pmf(x), rtol=1e-8)
    np.testing.assert_allclose(law.stats("mvsk"), exact.stats("mvsk"))
    assert (law.median(), law.support()) == (exact.median(), exact.support())
    assert law.interval(0.9) == exact.interval(0.9)


def test_stop_loss_matches_panjers_recursion():
    masses, d = np.array([1, 0.5, 0, 0.2]), np.array([-2, 0, 3.5, 12, 500, np.inf])
    exact = (np.arange(200) - d[:, None]).clip(0) @ panjer(masses, 200)
    law = IncrementDistribution(LevyMeasure([1, 2, 3, 4], masses))
    np.testing.assert_allclose(law.stop_loss(d), exact, rtol=1e-8, atol=1e-15)


def test_densities_match_their_series():
    counts, x = np.arange(40)[:, None], np.array([0.3, 1.234, 4, 9])
    chances = stats.poisson.pmf(counts, 2)
    noisy = IncrementDistribution(LevyMeasure([1], [2]), drift=0.1, sigma=0.3)
    exact = (chances * stats.norm.pdf(x, counts + 0.1, 0.3)).sum(axis=0)
    np.testing.assert_allclose(noisy.pdf(x), exact)
    assert noisy.pmf(1.1) == 0
    sizes = np.arange(1, 3000) / 100
    law = IncrementDistribution(LevyMeasure(sizes, stats.gamma.pdf(sizes, 2) / 50))
    exact = (chances[1:] * stats.gamma.pdf(x, 2 * counts[1:])).sum(axis=0)
    np.testing.assert_allclose(law.pdf(x), exact, rtol=1e-3)
    assert law.pdf(-1) == 0 and law.pdf(4) == law.pdf(x)[2]
