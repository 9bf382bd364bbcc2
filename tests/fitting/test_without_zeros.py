"""The steps of fitting a density of all sizes, against their literal forms."""

import numpy as np
import pytest
from scipy import special, stats
from support import CONTINUOUS, INTEGERS, assert_same_measure, untrusted

from skdecompound import ChFEstimator, CombinedDecompounder, LikelihoodDecompounder
from skdecompound._engine.transform import Directions
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.smooth import possible_ranges
from skdecompound._fitting.spline import TEMPERED, SplineLoss, spline_basis
from skdecompound._fitting.without_zeros import _freedom
from skdecompound._paper.chf import ChFLoss
from skdecompound._sample.grid import Request
from skdecompound._sample.layout import layout_of_all_sizes
from skdecompound._sample.noise import Active
from skdecompound._sample.sample import bin_totals
from skdecompound._sample.table import summarise

TOTALS = np.random.default_rng(0).laplace(size=400)
TRIPLET = {"fit_drift": True, "fit_sigma": True}
TABLE = summarise(TOTALS, None, None, 1.0, exact=True)
LAYOUT = layout_of_all_sizes(TABLE, Request(**TRIPLET), 0.0, Active.of(TABLE, 0.8))
SAMPLE = bin_totals(TABLE, LAYOUT)
POINT = np.append(SAMPLE.pilot_masses, SAMPLE.layout.first_scalars + 0.1)
DESIGN = np.random.default_rng(1).random((len(POINT), 3)) * POINT[:, None]
DIRECTIONS = Directions(np.arange(len(POINT)), DESIGN)
chf_estimators = pytest.mark.parametrize(
    "estimator", [ChFEstimator, CombinedDecompounder]
)


def differences(function, point, steps):
    steps = 1e-6 * steps
    return np.array([function(point + s) - function(point - s) for s in steps]) / 2e-6


def tempered_basis():
    ranges, no_heaps = possible_ranges(SAMPLE), np.empty(0, dtype=int)
    return spline_basis(SAMPLE, ranges, no_heaps, SAMPLE.pilot_masses, TEMPERED)


def test_the_blur_is_a_normal_kernel_around_each_total():
    cells, kernel = np.rint(TOTALS / SAMPLE.grid.cell), stats.norm(0, 1.5)
    expected = kernel.pdf(SAMPLE.cells[:, None] - cells).sum(axis=1)
    np.testing.assert_allclose(SAMPLE.weights, expected, atol=1e-3)


def test_chf_is_the_cramer_distance():
    """By Parseval's identity, it is pi times the integral of the squared difference."""
    loss = ChFLoss(SAMPLE)
    errors = np.fft.irfft(loss.state(POINT).residual)
    gaps = np.cumsum(np.fft.fftshift(errors))
    gaps -= gaps.mean()  # the lattice is periodic
    highest = np.pi / SAMPLE.grid.spacing
    assert loss.scale * loss.value(POINT) / highest**2 == pytest.approx(
        np.pi * SAMPLE.grid.cell * gaps @ gaps, rel=0.01
    )


def test_chf_curvatures():
    loss = ChFLoss(SAMPLE)
    slopes = differences(lambda at: loss.state(at).residual, POINT, DESIGN.T)
    information = 2 * ((slopes * loss.weights) @ slopes.conj().T).real
    hessian = differences(loss.gradient, POINT, DESIGN.T) @ DESIGN
    actual = loss.information(POINT, DIRECTIONS)
    np.testing.assert_allclose(actual, information, rtol=1e-5)
    np.testing.assert_allclose(
        actual - loss.bend(POINT, DIRECTIONS), hessian, rtol=1e-5
    )


def test_chf_scatter_is_the_covariance_of_single_rows_gradients():
    loss, gradients = ChFLoss(SAMPLE), []
    actual = loss.scatter(POINT, DIRECTIONS)
    for cell in SAMPLE.cells:
        one_row = ChFLoss(SAMPLE)
        one_row.empirical = np.fft.rfft(np.arange(loss.size) == cell % loss.size)
        gradients.append(one_row.gradient(POINT) @ DESIGN)
    expected = np.cov(gradients, rowvar=False, aweights=SAMPLE.weights, ddof=0)
    np.testing.assert_allclose(actual, expected, rtol=1e-8)


@pytest.mark.parametrize("inner", [ChFLoss, LikelihoodLoss])
def test_the_compensated_splines_gradients(inner):
    loss = SplineLoss(inner(SAMPLE), tempered_basis())
    loss.factor, loss.penalty[loss.penalised] = 3.0, 0.1
    coefficients = np.linspace(-1, 0, loss.n_coefficients)
    parameters = loss.parameters_of(coefficients, POINT)
    steps = np.eye(len(parameters))

    def data_term(at):
        return 3 * loss.inner.value(loss.expand(at))

    for gradient, value in (loss.gradient, loss.value), (loss.data_gradient, data_term):
        expected = differences(value, parameters, steps)
        np.testing.assert_allclose(gradient(parameters), expected, 1e-3, atol=1e-5)


def test_tempered_stable_laws_have_no_roughness():
    basis = tempered_basis()
    x = possible_ranges(SAMPLE).mean(axis=0)[basis.atoms]
    logs = np.where(x > 0, 1 - 1.5 * np.log(abs(x)) - x, -np.log(abs(x)) + 2 * x)
    free = basis.design[:, : basis.n_unpenalised]
    np.testing.assert_allclose(free @ np.linalg.lstsq(free, logs, rcond=None)[0], logs)


@pytest.mark.parametrize("estimator", [CombinedDecompounder, LikelihoodDecompounder])
def test_the_cut_keeps_the_mean_and_the_variance(estimator):
    model = estimator(**TRIPLET)
    record = model._fit(TOTALS, None, None)
    layout, result = record.sample.layout, record.estimate.result
    sizes, (shift, ratio), noise = (
        layout.grid.centres,
        result.scalars,
        layout.kind.noise,
    )
    kept = np.abs(sizes) > model.min_jump_
    assert 0 < model.rate_ == pytest.approx(result.masses[kept].sum())
    assert model.rate_ < result.masses.sum()
    mean = model.drift_ + result.masses[kept] @ sizes[kept]
    variance = model.sigma_**2 + result.masses[kept] @ sizes[kept] ** 2
    assert mean == pytest.approx(layout.origin + shift * noise + result.masses @ sizes)
    assert variance == pytest.approx(ratio * noise**2 + result.masses @ sizes**2)


@untrusted
@chf_estimators
@pytest.mark.parametrize(
    ("totals", "settings"),
    [
        (CONTINUOUS, {}),
        (INTEGERS + 1, {}),
        (TOTALS, {"grid_spacing": 0.25}),
        (TOTALS, {"support": (-5, 5), **TRIPLET}),
        (TOTALS, {"grid": [-2, -1, 1, 2]}),
    ],
    ids=["zeros", "lattice", "spacing", "support", "grid"],
)
def test_auto_is_the_papers_where_the_paper_applies(estimator, totals, settings):
    auto, free = (
        estimator(structure=name, **settings).fit(totals) for name in ("auto", "free")
    )
    assert auto.structure_ == "free"
    assert_same_measure(auto, free, tolerance=0)


@chf_estimators
def test_smooth_with_zeros_is_nearer_to_a_smooth_truth(estimator):
    x = np.linspace(0.05, 5, 100)
    free, smooth = (
        estimator(structure=name).fit(CONTINUOUS).smoothed_density(x)
        for name in ("free", "smooth")
    )
    assert np.abs(smooth - np.exp(-x)).sum() < np.abs(free - np.exp(-x)).sum() / 2


@chf_estimators
def test_an_unknown_structure_is_refused(estimator):
    with pytest.raises(ValueError, match="structure"):
        estimator(structure="sparse").fit(CONTINUOUS)


@untrusted
def test_the_prior_on_the_rate_is_no_evidence_of_roughness():
    """A gamma process is free of the penalty, so it needs its three parameters only."""
    totals = np.random.default_rng(0).gamma(5, 1, 5000)
    record = CombinedDecompounder()._fit(totals, None, None)
    assert record.estimate.degrees_of_freedom < 5
    grid, masses = record.sample.grid, record.estimate.result.masses
    assert masses[grid.atoms > 2].sum() == pytest.approx(5 * special.exp1(2), rel=0.3)


@untrusted
def test_a_smooth_fit_pays_for_its_isolated_atoms_and_its_drift():
    record = LikelihoodDecompounder(fit_sigma=True)._fit(
        np.append(TOTALS, [200, -300]), None, None
    )
    extra = (
        _freedom(record.sample, record.estimate) - record.estimate.degrees_of_freedom
    )
    assert extra == pytest.approx(2 * 2 + 2)  # two places and masses, drift and sigma
