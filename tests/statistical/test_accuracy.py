"""Small versions of the benchmarks, with room for their few seeds."""

import numpy as np
import pytest
from scipy import stats
from support import (
    CONTINUOUS,
    INTEGERS,
    PAPER_GRID,
    SIGNED,
    TRIPLET_ESTIMATORS,
    assert_same_measure,
    simulate,
    untrusted,
)

from skdecompound import (
    ChFEstimator,
    CoFEstimator,
    CombinedDecompounder,
    LevyMeasure,
    LikelihoodDecompounder,
)
from skdecompound.datasets import load_horse_kicks, make_compound_poisson

with_triplet = pytest.mark.parametrize("estimator", TRIPLET_ESTIMATORS)


def distances(model, truth, n, n_seeds=15):
    samples = (make_compound_poisson(n, truth, random_state=s) for s in range(n_seeds))
    return [model.fit(x).levy_measure_.total_variation(truth) for x in samples]


def test_horse_kicks(estimator):
    model = estimator().fit(load_horse_kicks())
    assert model.rate_ == pytest.approx(0.6098, abs=0.003)
    assert model.rate_ == model.levy_measure_.total_mass
    assert model.levy_measure_.cdf(1) >= 0.97
    assert model.converged_
    assert model.loss_ == model.loss_curve_[-1]


@untrusted
@pytest.mark.parametrize(
    ("model", "low", "high"),
    [
        (CoFEstimator(k=1, **PAPER_GRID), 0.33, 0.40),
        (CoFEstimator(k=3, **PAPER_GRID), 0.08, 0.156),
        (CombinedDecompounder(**PAPER_GRID), 0, 0.06),
    ],
)
def test_the_papers_signed_jumps(model, low, high):
    assert low <= np.median(distances(model, SIGNED, 1000)) <= high


def test_combined_keeps_its_first_stage():
    model = CombinedDecompounder(k=3).fit(INTEGERS)
    alone = CoFEstimator(k=3).fit(INTEGERS)
    assert_same_measure(alone, model.cof_)
    assert model.cof_.score(INTEGERS) == pytest.approx(alone.score(INTEGERS))
    assert model.cof_.truncation_bound_ == pytest.approx(alone.truncation_bound_)


def test_chf_starts_where_it_is_told():
    first = ChFEstimator(time_step=2).fit(CONTINUOUS)
    again = ChFEstimator(time_step=2, init=first.levy_measure_).fit(CONTINUOUS)
    assert again.loss_curve_[0] == pytest.approx(first.loss_)


@pytest.mark.parametrize("estimator", [CoFEstimator, ChFEstimator])
def test_only_the_shape_of_a_weight_matters(estimator):
    plain = estimator().fit(INTEGERS)
    constant = estimator(weight=lambda y: 1e6).fit(INTEGERS)
    assert_same_measure(plain, constant)
    assert constant.loss_ == pytest.approx(1e6 * plain.loss_)
    shaped = estimator(weight=lambda y: np.exp(-np.abs(y))).fit(INTEGERS)
    assert 1e-4 < shaped.levy_measure_.total_variation(plain.levy_measure_) < 0.1


def test_large_continuous_sample():
    totals = make_compound_poisson(300_000, stats.expon(), random_state=0)
    model = CombinedDecompounder().fit(totals)
    assert model.rate_ == pytest.approx(1, abs=0.01)
    assert model.levy_measure_.cdf(1.0) == pytest.approx(1 - np.exp(-1), abs=0.01)


def test_jumps_that_nearly_cancel_are_not_zeros():
    totals = make_compound_poisson(100_000, stats.norm(), rate=2, random_state=0)
    assert CombinedDecompounder(grid_spacing=0.2).fit(totals).rate_ == pytest.approx(
        2, abs=0.04
    )


@pytest.mark.parametrize("estimator", [CombinedDecompounder, LikelihoodDecompounder])
def test_heavy_tail_with_a_sharp_edge(estimator):
    jumps = stats.pareto(1.3)
    totals = make_compound_poisson(4000, jumps, rate=0.5, random_state=0)
    model, levels = estimator().fit(totals), np.linspace(0.025, 0.975, 39)
    np.testing.assert_allclose(
        model.levy_measure_.cdf(jumps.ppf(levels)), levels, atol=0.05
    )
    assert model.increment_distribution().mean() == pytest.approx(
        totals.mean(), rel=0.03
    )


@with_triplet
@pytest.mark.parametrize("shift", [-17.3, 0, 2.5, 7])
@pytest.mark.parametrize("fit_sigma", [False, True])
def test_shifted_poisson_trap(estimator, shift, fit_sigma):
    totals = np.random.default_rng(0).poisson(1, 3000) + shift
    model = estimator(fit_drift=True, fit_sigma=fit_sigma).fit(totals)
    assert (model.drift_, model.sigma_) == pytest.approx((shift, 0))
    assert model.levy_measure_.total_variation(LevyMeasure([1], [1])) < 0.04


@with_triplet
@pytest.mark.parametrize(
    ("rate", "min_jump"), [(0.5, 0.6), (0.5, "auto"), (1.5, "auto")]
)
def test_triplet(estimator, rate, min_jump):
    totals = make_compound_poisson(
        5000, stats.norm(1.5, 0.3), rate=rate, drift=0.1, sigma=0.3, random_state=1
    )
    model = estimator(fit_drift=True, fit_sigma=True, min_jump=min_jump).fit(totals)
    assert (model.drift_, model.sigma_) == pytest.approx((0.1, 0.3), abs=0.025)
    assert model.rate_ == pytest.approx(rate, rel=0.07)
    assert np.abs(model.grid_).min() >= 0.6


@with_triplet
def test_time_step_only_rescales(estimator):
    totals = make_compound_poisson(2000, SIGNED, drift=1, sigma=0.1, random_state=0)
    one, four = (
        estimator(time_step=h, fit_drift=True, fit_sigma=True).fit(totals)
        for h in (1, 4)
    )
    assert (one.rate_, one.drift_, one.sigma_, one.score(totals)) == pytest.approx(
        (4 * four.rate_, 4 * four.drift_, 2 * four.sigma_, four.score(totals))
    )


@pytest.mark.parametrize(("rate", "n", "bound"), [(2, 250, 0.13), (5, 10_000, 0.15)])
def test_few_sizes_are_found(rate, n, bound):
    model, truth = LikelihoodDecompounder(), LevyMeasure([1, 4, 6], [rate / 3] * 3)
    assert np.mean(distances(model, truth, n, n_seeds=8)) < bound
    assert model.structure_ == "sparse"


def test_a_spline_with_valleys_does_not_pass_for_few_sizes():
    truth = LevyMeasure([1, 4, 6], [2 / 3] * 3)
    samples = (
        make_compound_poisson(250, truth, random_state=s) for s in range(1000, 1040)
    )
    assert {LikelihoodDecompounder().fit(x).structure_ for x in samples} == {"sparse"}


def test_dense_integer_sizes_are_smoothed():
    sizes = np.arange(1, 60)
    truth = LevyMeasure(sizes, stats.nbinom(3, 0.25).pmf(sizes - 1))
    auto, free = LikelihoodDecompounder(), LikelihoodDecompounder(structure="free")
    assert np.mean(distances(auto, truth, 1000, 5)) < 0.6 * np.mean(
        distances(free, truth, 1000, 5)
    )
    assert (auto.structure_, free.structure_) == ("smooth", "free")


def test_free_fit_is_the_maximum_likelihood():
    free = LikelihoodDecompounder(structure="free").fit(CONTINUOUS)
    assert free.gradient_.min() >= -1e-7
    assert free.score(CONTINUOUS) > CombinedDecompounder().fit(CONTINUOUS).score(
        CONTINUOUS
    )


@pytest.mark.parametrize(
    ("jumps", "bound"),
    [(stats.expon(), 0.08), (stats.norm(0.5, 0.5), 0.1), (stats.uniform(1, 1), 0.2)],
)
def test_smooth_densities(jumps, bound):
    x, errors = np.arange(-4, 12, 0.01) + 0.005, []
    for seed in range(5):
        totals = make_compound_poisson(1000, jumps, random_state=seed)
        density = LikelihoodDecompounder().fit(totals).smoothed_density(x)
        errors.append(np.abs(density - jumps.pdf(x)).sum() * 0.01)
    assert np.median(errors) < bound


def test_a_loss_far_beyond_a_common_cap_is_kept():
    totals, _ = simulate(
        lambda rng, n: rng.lognormal(7, 1.5, n).clip(max=5000), 0.6, 730
    )
    totals[0] = 80_000
    measure = LikelihoodDecompounder().fit(totals).levy_measure_
    assert measure.atoms[measure.masses > 0].max() > 50_000
    assert 730 * measure.masses @ measure.atoms == pytest.approx(totals.sum(), rel=0.02)
