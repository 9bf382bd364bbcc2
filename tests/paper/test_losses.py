"""Each fast loss against the formula as printed, and each derivative by differences."""

from itertools import combinations, product
from math import factorial

import numpy as np
import pytest
from scipy import integrate, stats
from support import CONTINUOUS, SIGNED, binned, panjer

from skdecompound._engine.transform import Directions
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._fitting.spline import SplineBasis, SplineLoss, spline_design
from skdecompound._paper.chf import ChFLoss
from skdecompound._paper.cof import CoFLoss, truncation_bound
from skdecompound.datasets import make_compound_poisson

TOTALS = np.array([0, 0, 0, 1, 1, -1, 2, 3, 5, -2, 2]) / 2
ATOMS, MASSES = np.array([-0.5, 0.5, 1.5]), np.array([0.2, 0.5, 0.3])


def bell(y):
    return np.exp(-((y - 1) ** 2) / 4)


def literal_cof(k, weight):
    y = np.arange(-15, 25, 0.5) + 0.25

    def cdf(points, sample=TOTALS):
        return (sample[:, None] <= points).mean(axis=0)

    series = cdf(y)
    for order in range(1, k + 1):
        for jumps in map(list, product(range(len(ATOMS)), repeat=order)):
            for size in range(order + 1):
                for subset in combinations(ATOMS[jumps], size):
                    term = (-1) ** (order - size) * cdf(y - sum(subset))
                    series += term * MASSES[jumps].prod() / factorial(order)
    pairs = np.array([a + b for a, b in combinations(TOTALS, 2)])
    return 0.5 * np.sum((series - cdf(y, pairs)) ** 2 * (weight(y) if weight else 1))


@pytest.mark.parametrize("weight", [None, bell])
@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
def test_cof_is_the_sum_over_subsets_and_pairs(k, weight):
    loss = CoFLoss(binned(TOTALS, atoms=ATOMS), k, weight)
    assert loss.scale * loss.value(MASSES) == pytest.approx(
        literal_cof(k, weight), rel=1e-10
    )


def test_cof_series_tends_to_the_whole():
    sample = binned(TOTALS, atoms=ATOMS)
    values = [CoFLoss(sample, k).value(MASSES) for k in (25, 10**9, None)]
    np.testing.assert_allclose(values, values[-1], rtol=1e-10)


def test_truncation_bound_of_the_horse_kicks():
    bounds = [truncation_bound(0.61, k) for k in (1, 2, 3, None)]
    np.testing.assert_allclose(bounds, [0.584, 0.211, 0.060, 0], atol=1e-3)


@pytest.mark.parametrize("weight", [None, bell])
@pytest.mark.parametrize("ends", [(0, 2 * np.pi), (0.3, 0.5), (-3, 4), (1, 20)])
def test_chf_is_the_integral(ends, weight):
    def integrand(theta):
        model = np.exp(MASSES @ np.expm1(1j * theta * ATOMS))
        error = abs(model - np.exp(1j * theta * TOTALS).mean()) ** 2
        return error * (weight(theta) if weight else 1)

    loss = ChFLoss(binned(TOTALS, atoms=ATOMS), ends, weight)
    expected = integrate.quad(integrand, *ends, limit=200)[0]
    assert loss.scale * loss.value(MASSES) == pytest.approx(expected, rel=0.01)


def test_likelihood_is_panjers_with_each_rows_span():
    rng = np.random.default_rng(0)
    totals, spans = rng.poisson(3, 60), rng.choice([0.5, 1.0, 2.5], 60)
    loss = LikelihoodLoss(binned(totals, spans, spacing=1, support=(1, 3)))
    logs = [
        np.log(panjer(MASSES * t, 30)[x]) for x, t in zip(totals, spans, strict=True)
    ]
    assert loss.value(MASSES * spans.mean()) == pytest.approx(-np.mean(logs), rel=1e-7)


def _samples():
    spans = np.random.default_rng(0).uniform(0.5, 2, 300)
    noisy = make_compound_poisson(
        300, SIGNED, sigma=0.3, exposure=spans, random_state=0
    )
    signed = make_compound_poisson(300, stats.norm(), exposure=spans, random_state=0)
    heavy = make_compound_poisson(300, stats.pareto(1.2), random_state=0)
    triplet = {"noise": 0.3, "fit_drift": True, "fit_sigma": True}
    return {
        "lattice": binned(TOTALS, atoms=ATOMS),
        "blocks": binned(heavy),
        "irregular": binned(CONTINUOUS, atoms=np.geomspace(0.1, 8, 9)),
        "cancelling": binned(signed, spacing=0.5),
        "exposure": binned(signed, spans, spacing=0.5),
        "triplet": binned(noisy, spans, **triplet),
        "sigma": binned(noisy, noise=0.3, fit_sigma=True),
    }


SAMPLES = _samples()
LOSSES = {
    "cof1": lambda sample: CoFLoss(sample, 1),
    "cof3": lambda sample: CoFLoss(sample, 3, bell),
    "cof": lambda sample: CoFLoss(sample, None),
    "chf": lambda sample: ChFLoss(sample, weight=bell),
    "likelihood": LikelihoodLoss,
}


def _point(sample, loss):
    masses = sample.empirical_masses() + 0.2 / len(sample.grid)
    scalars = [] if isinstance(loss, CoFLoss) else sample.layout.first_scalars + 0.1
    return np.append(masses, scalars)


def _differences(function, point, index):
    steps = 1e-7 * np.eye(len(point))[index]
    return np.array([function(point + s) - function(point - s) for s in steps]) / 2e-7


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("kind", SAMPLES)
def test_gradients(kind, name):
    loss = LOSSES[name](SAMPLES[kind])
    point = _point(SAMPLES[kind], loss)
    index = np.arange(len(point))[:: -(1 + len(point) // 40)]
    expected = _differences(loss.value, point, index)
    np.testing.assert_allclose(
        loss.gradient(point)[index], expected, rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize("kind", ["irregular", "exposure", "triplet"])
def test_spline_gradient(kind):
    likelihood = LikelihoodLoss(SAMPLES[kind])
    axis = np.linspace(0, 1, len(likelihood.grid))
    design = spline_design(axis, np.linspace(0, 1, 5), 2)
    basis = SplineBasis(np.arange(len(axis)), axis - 4, design, 2, np.array([3]))
    loss = SplineLoss(likelihood, basis)
    loss.penalty[loss.penalised] = 0.1
    point = np.append(
        np.linspace(0.1, 1, loss.n_coefficients + 1), likelihood.first_scalars
    )
    expected = _differences(loss.value, point, np.arange(len(point)))
    np.testing.assert_allclose(loss.gradient(point), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["cof1", "cof3", "chf", "likelihood"])
@pytest.mark.parametrize("kind", ["lattice", "blocks", "cancelling", "triplet"])
def test_hessians_are_gauss_newton(kind, name):
    loss = LOSSES[name](SAMPLES[kind])
    point = _point(SAMPLES[kind], loss)
    index = np.arange(len(point))[
        (len(point) - 1) % (step := 1 + len(point) // 30) :: step
    ]

    def residuals(at):
        state = loss.state(at)
        if name == "likelihood":
            return np.log(state.probabilities) * np.sqrt(loss.shares / 2)
        if name == "chf":
            return state.residual * np.sqrt(loss.weights)
        return state.residual * np.sqrt(
            loss.factor * (1 if name == "cof1" else loss.omega)
        )

    jacobian = _differences(residuals, point, index)
    expected = 2 * (jacobian @ jacobian.conj().T).real
    if name == "likelihood":
        actual = loss.information(point, Directions(index))
    else:
        actual = loss.hessian(point, index)
    np.testing.assert_allclose(actual, expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize("kind", ["lattice", "irregular", "cancelling", "exposure"])
def test_the_likelihoods_exact_hessian(kind):
    loss = LikelihoodLoss(SAMPLES[kind])
    point = _point(SAMPLES[kind], loss)
    index = np.arange(len(point))
    actual = loss.information(point, Directions(index))
    actual -= loss.bend(point, Directions(index))
    expected = _differences(loss.gradient, point, index)
    np.testing.assert_allclose(actual, expected, atol=1e-5 * expected.max())


def test_operator_multiplies_as_its_matrix():
    totals = make_compound_poisson(5000, stats.zipf(2.2), random_state=0)
    sample = binned(np.append(totals, [1500, -3]))
    masses = sample.empirical_masses()
    operator = ChFLoss(sample).hessian(masses, np.arange(len(masses)))
    assert sample.grid.has_blocks
    np.testing.assert_allclose(
        operator @ masses, operator.written_out() @ masses, atol=1e-8
    )
