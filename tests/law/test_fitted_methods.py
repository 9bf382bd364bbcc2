from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import CONTINUOUS, INTEGERS, SIGNED, both_kinds, panjer, untrusted

from skdecompound import CombinedDecompounder, LikelihoodDecompounder
from skdecompound._law.counts import most_probable_counts
from skdecompound._law.density import _polyline
from skdecompound._law.fitted import log_likelihood
from skdecompound.datasets import load_horse_kicks, make_compound_poisson

NOISY = make_compound_poisson(4000, rate=0.5, drift=0.2, sigma=0.25, random_state=0)
NORMAL_JUMPS = make_compound_poisson(1000, stats.norm(), random_state=0)
EXTREMES = [0, 1e-300, 0.37, -4, 1e6, 1e308, -1e308]


def test_lattice_scores_are_log_probabilities(estimator):
    model = estimator().fit(INTEGERS)
    law = panjer(model.levy_measure_.masses, 8)
    np.testing.assert_allclose(
        np.exp(model.score_samples(np.arange(8))), law, atol=1e-3
    )
    assert np.exp(model.score_samples(np.arange(-9999, 9999))).sum() == pytest.approx(
        1, abs=1e-6
    )
    assert model.score_samples([1.5])[0] < -7


@untrusted
@pytest.mark.parametrize("spacing", ["auto", 0.5, 2])
@pytest.mark.parametrize(
    "totals", [CONTINUOUS, NORMAL_JUMPS], ids=["positive", "signed"]
)
def test_continuous_scores_are_a_mass_at_zero_and_a_density(totals, spacing):
    model = CombinedDecompounder(grid_spacing=spacing).fit(totals)
    x = np.arange(-60, 60, 0.001) + 0.0005
    zero = np.exp(model.score([0]))
    assert zero == pytest.approx(np.exp(-model.rate_), abs=1e-3)
    assert zero + np.exp(model.score_samples(x)).sum() * 0.001 == pytest.approx(
        1, abs=2e-3
    )


def test_scores_and_counts_under_brownian_noise():
    model = CombinedDecompounder(grid=[1], fit_drift=True, fit_sigma=True).fit(NOISY)
    x, counts = np.linspace(-0.3, 3, 40), np.arange(12)
    normal = stats.norm(model.drift_ + counts, model.sigma_)
    joint = stats.poisson(model.rate_).pmf(counts) * normal.pdf(x[:, None])
    density = joint.sum(axis=1)
    np.testing.assert_allclose(model.score_samples(x), np.log(density), atol=0.015)
    np.testing.assert_allclose(
        model.predict_proba(x)[:, :12], joint / density[:, None], atol=0.01
    )


@both_kinds
def test_any_total_gets_an_answer(estimator, totals):
    model = estimator().fit(totals)
    assert np.isfinite(model.score_samples(EXTREMES)).all()
    posterior = model.predict_proba(EXTREMES)
    np.testing.assert_allclose(posterior.sum(axis=1), 1)
    np.testing.assert_array_equal(model.predict(EXTREMES), posterior.argmax(axis=1))
    assert posterior[0, 0] == 1
    assert not posterior[2:, 0].any()


def test_posterior_is_bayes_rule():
    model = CombinedDecompounder(support=(-1, 2)).fit(
        make_compound_poisson(2000, SIGNED, random_state=0)
    )
    one_jump = np.insert(model.levy_measure_.masses, 1, 0) / model.rate_
    x, joint, power = np.arange(-3, 9), [], np.ones(1)
    for j in range(40):
        at_x = np.pad(power, 20)[x + j + 20]
        joint.append(stats.poisson(model.rate_).pmf(j) * at_x)
        power = np.convolve(power, one_jump)
    expected = (joint / np.sum(joint, axis=0)).T
    np.testing.assert_allclose(
        model.predict_proba(x)[:, :15], expected[:, :15], atol=1e-7
    )


def test_unit_jumps_are_counted_however_many():
    model = LikelihoodDecompounder()
    np.testing.assert_array_equal(
        model.fit_predict(load_horse_kicks()), load_horse_kicks()
    )
    assert list(model.predict([17, 300])) == [17, 300]


def test_samples_follow_the_law():
    model = CombinedDecompounder(time_step=3, fit_drift=True, fit_sigma=True).fit(NOISY)
    draws = model.sample(3000, random_state=0)
    assert draws.shape == (3000, 1)
    assert stats.kstest(draws[:, 0], model.increment_distribution().cdf).pvalue > 0.01
    first, second = (model.sample(3, np.random.RandomState(1)) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@untrusted
@pytest.mark.parametrize("bandwidth", ["auto", 0.4])
@pytest.mark.parametrize(
    "totals",
    [
        INTEGERS,
        CONTINUOUS,
        -CONTINUOUS,
        NORMAL_JUMPS,
        np.append(CONTINUOUS, [300, 1e7]),
    ],
    ids=["integers", "positive", "negative", "signed", "outliers"],
)
def test_densities_integrate_to_one_on_the_right_side(estimator, totals, bandwidth):
    model = estimator().fit(totals)
    density = model.smoothed_density(bandwidth=bandwidth)
    assert isinstance(density, pd.Series)
    assert density.min() >= 0
    area = (
        np.diff(density.index) @ (density.to_numpy()[1:] + density.to_numpy()[:-1]) / 2
    )
    assert area == pytest.approx(1, abs=0.01)
    levy = model.smoothed_density(density.index, bandwidth=bandwidth, normalize=False)
    np.testing.assert_allclose(levy, model.rate_ * density)
    left, right = model.smoothed_density([-0.01, 0.01], bandwidth=bandwidth)
    assert (left > 0) == (totals.min() < 0)
    assert totals.max() > 0 or right == 0


def test_positive_totals_on_a_signed_grid_have_no_density_below_zero(estimator):
    totals = make_compound_poisson(50_000, stats.expon(), rate=0.5, random_state=0)
    model = estimator(grid_spacing=0.1, support=(-2, 8)).fit(totals)
    x = np.array([-0.01, 0.01, 0.1, 0.2, 1])
    np.testing.assert_allclose(model.smoothed_density(x), stats.expon.pdf(x), rtol=0.1)


def test_a_given_bandwidth_is_a_normal_kernel():
    model = CombinedDecompounder().fit(NORMAL_JUMPS)
    measure, x = model.levy_measure_, np.linspace(-3, 3, 7)
    expected = stats.norm(measure.atoms, 0.3).pdf(x[:, None]) @ measure.masses
    np.testing.assert_allclose(
        model.smoothed_density(x, bandwidth=0.3, normalize=False), expected
    )
    with pytest.raises(ValueError, match="bandwidth"):
        model.smoothed_density(bandwidth=0)


def with_masses(model, sizes, masses):
    """Return the fitted law with only these masses, on whole cells."""
    cells, nothing = np.array(sizes), np.empty(0)
    points = dict.fromkeys(["point_atoms", "point_sizes", "point_masses"], nothing)
    return replace(
        model._law(),
        atoms=1.0 * cells,
        first=cells,
        last=cells,
        masses=np.array(masses),
        point_is_exact=nothing > 0,
        **points,
    )


def test_an_unlikely_total_is_counted_without_the_jumps_beyond_it():
    law = with_masses(LikelihoodDecompounder().fit(INTEGERS), [1, 900], [0.5, 0.1])
    assert most_probable_counts(law, np.array([40.0, 901]), 1.0).tolist() == [40, 2]


def test_sums_of_small_sizes_and_a_far_amount_are_told_apart():
    law = with_masses(LikelihoodDecompounder().fit(INTEGERS), [1], [0.5])
    far = np.array([1e6])
    law = replace(law, point_sizes=far, point_masses=far / 1e7, point_is_exact=far > 0)
    found = np.exp(log_likelihood(law, far + np.arange(3), 1.0))
    exact = stats.poisson.pmf(1, 0.1) * stats.poisson.pmf(range(3), 0.5)
    np.testing.assert_allclose(found, exact, rtol=0.01)


def test_a_density_is_zero_in_a_hole_and_bounded_at_an_edge():
    ranges = np.array([[0.0, 1, 5, 6], [1, 2, 6, 7]])
    corners, heights = _polyline(ranges, np.array([1, 1e-8, 1, 1]))
    assert np.interp(3.5, corners, heights) == 0
    assert heights[0] == pytest.approx(2 * heights[1])
