import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats
from stored.distributions.store import CALLS, answer
from support import INTEGERS, SIGNED, panjer

from skdecompound import CombinedDecompounder, IncrementDistribution, LevyMeasure
from skdecompound._engine.mixture import Mixture
from skdecompound._engine.table import total_law
from skdecompound._law.forecast import mixed_distribution
from skdecompound.datasets import make_compound_poisson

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


NOISY = IncrementDistribution(LevyMeasure([1], [2]), drift=0.1, sigma=0.3)


@pytest.mark.parametrize("law", [IncrementDistribution(SIGNED, 3), NOISY])
def test_the_answer_at_nan_is_nan(law):
    names = "ppf isf expected_shortfall stop_loss pmf pdf cdf sf"
    for name in [*names.split(), "logpmf", "logpdf", "logcdf", "logsf"]:
        method = getattr(law, name)
        np.testing.assert_allclose(method([np.nan, 0.3]), [np.nan, method(0.3)])
        assert np.isnan(method(np.nan))
    assert np.isnan(law.interval(np.nan)).all()
    np.testing.assert_array_equal(SIGNED.ppf([np.nan, 0.5]), [np.nan, 2])


def test_logarithms_and_moments_match_a_poisson_law():
    law, exact = IncrementDistribution(LevyMeasure([1], [7])), stats.poisson(7)
    x = np.array([-np.inf, -1, 0, 2.5, 3, 45])
    for name in "logpmf", "logsf":
        np.testing.assert_allclose(getattr(law, name)(x), getattr(exact, name)(x), 1e-6)
    np.testing.assert_allclose(law.logcdf(x[:-1]), exact.logcdf(x[:-1]))
    assert law.logcdf(45) == pytest.approx(-exact.sf(45), rel=1e-6, abs=0)
    assert law.logpdf(3) == np.log(law.pdf(3))
    for order in range(8):
        assert law.moment(order) == pytest.approx(
            exact.pmf(SIZES - 1) @ (SIZES - 1.0) ** order
        )
    with pytest.raises(ValueError, match="order"):
        law.moment(1.5)


def test_logarithms_under_noise_do_not_underflow():
    counts, x = np.arange(60)[:, None], np.array([-30, 0.3, 4, 20])
    logs, normal = stats.poisson.logpmf(counts, 2), stats.norm(counts + 0.1, 0.3)
    for name in "logpdf", "logcdf", "logsf":
        exact = special.logsumexp(logs + getattr(normal, name)(x), axis=0)
        np.testing.assert_allclose(getattr(NOISY, name)(x), exact, 1e-6, 1e-14)
    assert NOISY.logcdf([-np.inf, np.inf]).tolist() == [-np.inf, 0]
    for order in 3, 6:
        exact = np.sum(np.exp(logs) * normal.moment(order))
        assert NOISY.moment(order) == pytest.approx(exact)


def test_a_seed_sequence_is_a_seed():
    seed = np.random.SeedSequence(7)
    for draw in NOISY.rvs, SIGNED.rvs, make_compound_poisson:
        np.testing.assert_array_equal(
            draw(9, random_state=seed), draw(9, random_state=7)
        )


@pytest.mark.parametrize("rate", [1e6, 1e8, 1e9])
def test_very_many_jumps(rate):
    found = IncrementDistribution(LevyMeasure([1], [rate])).ppf(0.995)
    assert found == pytest.approx(stats.poisson.ppf(0.995, rate), abs=0.01 * rate**0.5)


def test_the_work_of_a_mixture_does_not_grow_with_its_jumps():
    means = 5e7 * (1 + stats.norm.ppf((np.arange(64) + 0.5) / 64) / 200)
    draws = Mixture(np.ones(1), means[:, None], np.full(64, 1 / 64))
    totals, probabilities = draws.law()
    assert np.diff(totals).min() > 5e7 / 10_000
    assert probabilities @ totals == pytest.approx(5e7, rel=1e-7)
    deviation = np.sqrt(probabilities @ (totals - 5e7) ** 2)
    assert deviation == pytest.approx(draws.cumulants()[1] ** 0.5, rel=0.1)


STORED = sorted(Path(__file__).parents[1].glob("stored/distributions/*/*.json"))


def stored(path):
    return pickle.loads(gzip.decompress(path.with_suffix(".pkl.gz").read_bytes()))


@pytest.mark.parametrize("path", STORED, ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_stored_distributions_give_their_answers_and_are_stored_anew(path):
    data = pickle.dumps(stored(path))
    assert b"skdecompound." not in data  # no module but the package itself
    for law in stored(path), pickle.loads(data):
        for name, expected in json.loads(path.read_text()).items():
            np.testing.assert_allclose(
                answer(law, name), expected, 1e-9, 1e-10, err_msg=name
            )


@pytest.mark.parametrize("name", ["plain", "noisy"])
def test_the_first_releases_distributions_have_the_later_methods(name):
    old, new = (stored(path) for path in STORED[:7] if path.stem == name)
    for method in CALLS.keys() - {"pdf"}:  # whose kernel follows the unstored atoms
        np.testing.assert_allclose(
            answer(old, method), answer(new, method), 1e-9, 1e-10
        )


def test_a_long_price_list_does_not_ring():
    sizes, rates = (
        np.array([9.99, 19.99, 49.99, 109.99]),
        np.array([900.0, 600, 300, 50]),
    )
    law = IncrementDistribution(LevyMeasure(sizes, rates))
    exact = far_quantiles(sizes, rates)
    np.testing.assert_allclose(law.isf([1e-3, 1e-12, 1e-20]), exact, rtol=1e-3)


def far_quantiles(sizes, rates):
    """Return three far quantiles by the saddlepoint formula of Lugannani and Rice."""
    tilts = np.linspace(1e-4, 1e-2, 2000)
    tilted = rates * np.exp(np.outer(tilts, sizes))
    x = tilted @ sizes
    w = np.sqrt(2 * (tilts * x - tilted.sum(axis=1) + rates.sum()))
    u = tilts * np.sqrt(tilted @ sizes**2)
    tails = stats.norm.sf(w) + stats.norm.pdf(w) * (1 / u - 1 / w)
    return np.interp(-np.log([1e-3, 1e-12, 1e-20]), -np.log(tails), x)


def test_a_jump_too_rare_for_a_difference_keeps_its_probability():
    atoms = np.append(np.sqrt(np.arange(2, 900)), 1e6)
    law = IncrementDistribution(LevyMeasure(atoms, [0.01] * 898 + [1e-20]))
    assert law.sf(5e5) == pytest.approx(1e-20, rel=1e-3, abs=0)


def test_totals_too_many_for_one_lattice_are_still_whole():
    law = IncrementDistribution(LevyMeasure([1, 1001], [1e6, 1e4]))
    assert np.all(law.ppf([0.1, 0.5, 0.9]) % 1 == 0)


def test_a_mixture_of_whole_totals_is_exact_up_to_thousands():
    totals, found = Mixture(
        np.ones(1) * [1, 50], np.array([[9.0, 60]]), np.ones(1)
    ).law()
    exact = panjer(np.bincount([0, 49], [9, 60]), 4000)
    np.testing.assert_allclose(
        found[totals < 4000], exact[totals[totals < 4000].astype(int)], atol=1e-11
    )


def test_a_mixture_needs_no_lattice_for_a_rare_huge_jump():
    draws = Mixture(np.array([1, 1e12]), np.array([[2, 1e-6]]), np.ones(1))
    totals, probabilities = draws.law()
    assert totals[-1] == 1e12 + 2 and probabilities[-1] == pytest.approx(1e-6)


def test_a_mixture_of_very_many_signed_jumps():
    draws = Mixture(np.array([-1, np.e]), np.array([[3e8, 2e8]]), np.ones(1))
    law = mixed_distribution([(draws, draws.law())])[0]
    exact = stats.norm(law.mean(), law.std())
    assert law.ppf(0.995) == pytest.approx(exact.ppf(0.995), abs=0.3 * law.std())


def test_only_the_largest_jumps_get_the_finest_table():
    # Far tails come from the large jumps, so the small ones need fewer cells.
    atoms = np.append(np.sqrt(np.arange(2, 900)), 1e6)
    totals, _ = total_law(atoms, np.append(np.full(898, 0.1), 0.5))
    assert np.count_nonzero(totals < 1e5) < 80_000
