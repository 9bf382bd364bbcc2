"""Each test here fails without one particular step of a fit."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.interpolate import CubicSpline
from support import CONTINUOUS, binned, simulate, untrusted

from skdecompound import CombinedDecompounder, LevyMeasure, LikelihoodDecompounder
from skdecompound._fitting import smooth, sparse
from skdecompound._fitting.estimate import point_of
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.misfit import ExpectedFrequencies
from skdecompound._fitting.smooth import possible_ranges
from skdecompound._fitting.spline import (
    EXPONENTIAL,
    LOGARITHMIC,
    NORMAL,
    THROUGH_ZERO,
    SplineLoss,
    candidate_shapes,
    spline_basis,
    spline_design,
)
from skdecompound.datasets import make_compound_poisson
from skdecompound.descent._minimize import Descent


def spline_loss(totals, shape):
    sample = binned(totals, reach=np.inf)
    masses, no_heaps = sample.pilot_masses, np.empty(0, dtype=int)
    basis = spline_basis(sample, possible_ranges(sample), no_heaps, masses, shape)
    return SplineLoss(LikelihoodLoss(sample), basis), masses


def fitted_frequencies(model, totals):
    record = model._fit(totals, None, None)
    return ExpectedFrequencies.of(record.sample, point_of(record.estimate.result))


@pytest.mark.parametrize("order", [2, 3])
def test_the_penalty_is_the_integral_of_the_squared_derivative(order):
    u, knots = np.linspace(0, 1, 51), np.array([0, 0.1, 0.4, 0.5, 1])
    design = spline_design(u, knots, order)
    b = np.random.default_rng(0).normal(size=design.shape[1])
    derivative = CubicSpline(u, design @ b).derivative(order)
    roughness = integrate.quad(lambda x: derivative(x) ** 2, 0, 1, points=knots)[0]
    assert roughness == pytest.approx(b[order:] @ b[order:])


def test_the_splines_hessian_is_exact_at_its_minimum():
    loss, masses = spline_loss(CONTINUOUS, NORMAL)
    b = smooth.fit_spline(loss, loss.inner, masses, np.inf).parameters
    steps = 1e-5 * np.eye(len(b))
    slopes = [(loss.gradient(b + h) - loss.gradient(b - h)) / 2e-5 for h in steps]
    hessian = loss.hessian(b, np.arange(len(b)))
    np.testing.assert_allclose(hessian, slopes, atol=1e-5 * hessian.max())


def test_em_saves_newton_steps():
    totals = make_compound_poisson(5000, stats.geom(0.1), random_state=0)
    record = LikelihoodDecompounder(structure="free")._fit(totals, None, None)
    fitted = record.estimate.result
    plain = Descent()(LikelihoodLoss(record.sample), record.sample.pilot_masses)
    assert fitted.loss == pytest.approx(plain.loss, rel=1e-9)
    assert fitted.n_iter < 0.75 * plain.n_iter


def test_only_one_spline_is_fitted_across_a_cap(monkeypatch):
    totals, _ = simulate(lambda rng, n: rng.gamma(3, 1, n).clip(max=4), 0.5, 3000)
    ends = []

    def recording(sample, ranges, *others):
        ends.append(ranges.max())
        return spline_basis(sample, ranges, *others)

    monkeypatch.setattr(smooth, "spline_basis", recording)
    LikelihoodDecompounder().fit(totals)
    assert ends[0] > 4
    assert ends[1:] == pytest.approx([4, 4, 4])


@pytest.mark.parametrize("seed", [215, 297, 422])
def test_a_spline_pays_for_its_valleys(seed):
    truth = LevyMeasure([1, 4, 6], np.full(3, 2 / 3))
    model = LikelihoodDecompounder().fit(
        make_compound_poisson(250, truth, random_state=seed)
    )
    assert model.structure_ == "sparse"
    assert truth.total_variation(model.levy_measure_) < 0.2


@pytest.mark.parametrize("seed", [105, 138])
def test_a_tail_that_turns_up_has_no_valley(seed):
    sizes = np.arange(1, 80)
    truth = LevyMeasure(sizes, (2 / 3) ** sizes / sizes)
    totals = make_compound_poisson(250, truth, random_state=seed)
    assert LikelihoodDecompounder().fit(totals).structure_ == "smooth"


def test_a_spline_that_cannot_win_is_not_tuned():
    def freedom(to_beat):
        loss, masses = spline_loss(CONTINUOUS, EXPONENTIAL)
        fit = smooth.fit_spline(loss, loss.inner, masses, to_beat)
        return fit.degrees_of_freedom

    assert freedom(np.inf) < 5 < freedom(0.0)


@pytest.mark.parametrize(
    ("jumps", "shapes"),
    [
        (stats.expon(), [EXPONENTIAL, NORMAL, LOGARITHMIC]),
        (stats.lognorm(3), [LOGARITHMIC]),
        (stats.cauchy(), [THROUGH_ZERO, LOGARITHMIC]),
    ],
)
def test_linear_axes_are_tried_on_narrow_laws_only(jumps, shapes):
    sample = binned(make_compound_poisson(1000, jumps, random_state=0), reach=np.inf)
    assert candidate_shapes(sample, possible_ranges(sample)) == shapes


def test_no_logarithmic_axis_is_tried_under_noise():
    totals = make_compound_poisson(1000, stats.expon(), sigma=0.2, random_state=0)
    sample = binned(totals, noise=0.2, fit_sigma=True)
    assert LOGARITHMIC not in candidate_shapes(sample, possible_ranges(sample))


def test_a_smooth_fit_has_the_totals_mean():
    totals = make_compound_poisson(1000, stats.pareto(1.3), random_state=0)
    law = LikelihoodDecompounder().fit(totals).increment_distribution()
    assert law.mean() == pytest.approx(totals.mean(), rel=0.005)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_uniform_density_ends_at_its_edge(sign):
    totals = sign * make_compound_poisson(
        3000, stats.uniform(), rate=0.5, random_state=0
    )
    model = LikelihoodDecompounder().fit(totals)
    inside, outside = model.smoothed_density(sign * np.array([0.9, 1.1]))
    assert (inside, outside) == (pytest.approx(1, abs=0.1), 0)


def test_a_density_ends_at_a_cap():
    totals, _ = simulate(lambda r, n: r.lognormal(7, 1, n).clip(0, 2500), 1, 3000)
    assert LikelihoodDecompounder().fit(totals).levy_measure_.cdf(2550) == 1


def test_long_rows_are_not_ignored():
    spans = np.append(np.ones(300), [30_000] * 2)
    for seed in 0, 4:
        rng = np.random.default_rng(seed)
        counts = rng.poisson(spans / 2)
        totals = counts + rng.poisson(counts)
        model = LikelihoodDecompounder().fit(totals, exposure=spans)
        mean = model.increment_distribution().mean()
        assert mean == pytest.approx(totals.sum() / spans.sum(), rel=0.01)


@untrusted
def test_many_weak_atoms_are_removed_in_few_refits(monkeypatch):
    totals, _ = simulate(lambda r, n: np.ceil(r.lognormal(3, 0.7, n)), 1, 3000)
    refit, calls = sparse._refit, []
    monkeypatch.setattr(sparse, "_refit", lambda *a: calls.append(0) or refit(*a))
    free, few = (
        np.count_nonzero(
            LikelihoodDecompounder(structure=s).fit(totals).levy_measure_.masses
        )
        for s in ("free", "sparse")
    )
    assert len(calls) < (free - few) / 2


def test_the_only_explanation_of_a_row_is_not_taken_for_a_weak_atom():
    totals = np.append(2 * np.random.default_rng(0).poisson(1, 1000), 1)
    likelihood = LikelihoodLoss(binned(totals, atoms=np.array([1.0, 2.0])))
    masses = Descent()(likelihood, np.array([0.001, 1])).masses
    losses = sparse._predicted_removals(likelihood, masses, 2)[1]
    assert len(totals) * losses[0] > 5  # Wald's statistic gives one half


def test_false_atoms_are_rare_in_a_large_sample():
    def n_atoms(seed):
        totals, _ = simulate(lambda r, n: r.choice([3, 7, 19], n), 2, 20_000, seed)
        model = LikelihoodDecompounder(structure="sparse").fit(totals)
        return np.count_nonzero(model.levy_measure_.masses)

    assert {n_atoms(seed) for seed in range(12)} == {3}


def test_a_density_under_noise_is_not_taken_for_a_few_atoms():
    jumps = stats.norm(1.5, 0.3)
    for seed in range(2):
        totals = make_compound_poisson(
            3000, jumps, rate=1.5, sigma=0.3, random_state=seed
        )
        model = LikelihoodDecompounder(fit_drift=True, fit_sigma=True)
        assert model.fit(totals).structure_ == "smooth"


def test_sizes_between_cells_are_no_misfit():
    totals, _ = simulate(lambda r, n: r.choice([1, np.e], n), 1, 3000)
    fit = fitted_frequencies(CombinedDecompounder(grid=[1, np.e]), totals)
    assert fit.kolmogorov_distance() < 0.02


def test_probabilities_sum_to_one_beside_exact_amounts():
    def heaped(rng, n):
        sizes = rng.lognormal(6, 1, n)
        return np.where(rng.random(n) < 0.6, sizes.round(-2).clip(100), np.ceil(sizes))

    fit = fitted_frequencies(LikelihoodDecompounder(), simulate(heaped, 2, 3000)[0])
    assert fit.probabilities.sum() == pytest.approx(1, abs=1e-4)


def test_the_simplest_origin_is_kept_among_those_that_fit():
    for seed in range(4):
        totals = np.random.default_rng(seed).poisson(2.5, 500) + 2.5
        assert CombinedDecompounder(fit_drift=True).fit(totals).drift_ == 2.5
