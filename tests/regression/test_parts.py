"""The regression's tables, derivatives and steps, against slow and literal twins."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, sparse, special, stats
from skdecompound._regression.blurred import blurred_likelihood
from skdecompound._regression.likelihood import Reach
from skdecompound._regression.marginal import MarginalLikelihood
from skdecompound._regression.rounded import RoundedJumps
from skdecompound._regression.scaled import ScaledJumps
from skdecompound._regression.spline import Axis, SplineTable
from support import INTEGERS

from skdecompound import LikelihoodDecompounder
from skdecompound._hidden.drift import autocorrelation
from skdecompound._hidden.law import NO_FACTORS, HiddenLaw
from skdecompound._hidden.occasions import Occasions
from skdecompound._regression.design import Design, block_product
from skdecompound._regression.newton import Terms, descend
from skdecompound._regression.panel import Panel
from skdecompound._regression.prior import Prior
from skdecompound._regression.random_effects import explained_information

ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
A, V = Axis(-3.0, 0.125, 49), Axis(-2.0, 0.25, 25)
STEADY = HiddenLaw(
    np.array([-0.5, 0.0, 0.75]),
    np.array([-0.25, 0.5]),
    np.array([[0.1, 0.3, 0.1], [0.2, 0.1, 0.2]]),
)
DRIFTING = replace(STEADY, transition=0.7 * np.eye(3) + 0.3 * STEADY.masses.sum(axis=0))
BLUR = 0.125


def panel_of(totals, counts=np.nan, X=None, weights=1.0):
    totals, counts, weights = np.broadcast_arrays(1.0 * totals, counts, weights)
    design = Design(np.empty((len(totals), 0)) if X is None else X, weights)
    return Panel(design, totals, weights, np.ones(len(totals)), counts)


def reach_of(a, b, n_rows):
    return Reach(
        np.array([a + np.zeros(n_rows), b + np.zeros(n_rows)]), (NO_FACTORS,), 2.0
    )


def test_a_table_is_the_interpolating_spline_with_its_derivatives():
    rng = np.random.default_rng(0)
    values, functions = rng.normal(size=(2, A.size, V.size)), rng.integers(2, size=40)
    # Splines differ in how they end, which fades fourfold with each node.
    a, v = rng.uniform(-1, 1, 40), rng.uniform(0.5, 1.5, 40)
    found = SplineTable(values, A, V).at(functions, a, v, ORDERS)
    for j in range(2):
        spline = interpolate.RectBivariateSpline(A.nodes, V.nodes, values[j])
        expected = np.array([spline.ev(a, v, *order) for order in ORDERS])
        own = functions == j
        assert_allclose(found[:, own], expected[:, own], atol=2e-3)


def test_far_beyond_its_grid_a_table_is_flat():
    values = np.random.default_rng(0).normal(size=(1, A.size, V.size))
    a, v = np.array([4.0, 1e12]), np.array([-3.0, -1e12])
    found = SplineTable(values, A, V).at(np.zeros(2, dtype=int), a, v, ORDERS)
    assert found[0, 0] == pytest.approx(found[0, 1])
    assert_allclose(found[1:], 0, atol=1e-9)


def test_shifted_readings_are_those_at_the_shifted_points():
    rng = np.random.default_rng(0)
    table = SplineTable(rng.normal(size=(2, A.size, V.size)), A, V)
    functions, (a, v) = rng.integers(2, size=60), rng.uniform(-5, 5, (2, 60))
    shifts = np.array([-1.0, 0.125, 2.5]), np.array([0.5, -0.75])
    expected = [
        table.at(functions, a + by_a, v + by_v, ORDERS)
        for by_v, by_a in product(shifts[1], shifts[0])
    ]
    found = table.shifted(functions, a, v, shifts, ORDERS)
    assert_allclose(found, np.stack(expected, axis=-1), atol=1e-9)


def gamma_sums(counts, edges):
    """Return the laws of sums of gamma(2) jumps, as `GivenCounts` asks."""
    below = special.gammainc(2 * counts.clip(1)[:, None], np.exp(edges))
    cells = np.diff(below) * (counts > 0)[:, None]
    return np.array([0 * cells, 0 * cells, cells])


def gamma_table(panel, reach, blur=BLUR, nil_ratio=0.0):
    return blurred_likelihood(
        panel, reach, gamma_sums, blur=blur, log_jump=0.5, nil_ratio=nil_ratio
    )


def log_total_density(v, chances):
    """Return that of the log total, given the chances of 1, 2, ... gamma(2) jumps."""
    shapes = 2 * np.arange(1, len(chances) + 1)
    return stats.loggamma.pdf(v[..., None], shapes) @ chances


@pytest.mark.parametrize(
    ("mean", "count"), [(0.2, np.nan), (3, np.nan), (8, np.nan), (1, 1), (1, 4)]
)
def test_the_blurred_table_is_a_double_convolution(mean, count):
    numbers, is_known = np.arange(1, 60), not np.isnan(count)
    law = stats.binom(count, 0.8) if is_known else stats.poisson(mean)
    totals = 2 * max(law.mean(), 1) * np.array([0.4, 0.7, 1, 1.5, 2])
    reach = reach_of(np.log(mean), 0.3, 5)
    rows = gamma_table(panel_of(totals * np.exp(0.3), count), reach, nil_ratio=0.25)
    found = rows.derivatives(reach.predictors, [(0, 0)])[0]

    scores, weights = special.roots_hermitenorm(12)
    weights, jitters = weights / weights.sum(), BLUR * np.add.outer(scores, scores)
    density = log_total_density(
        np.log(totals)[:, None, None] + jitters, law.pmf(numbers)
    )
    expected = np.log(density @ weights) @ weights
    if is_known:
        expected += count * np.log(mean) - 1.25 * mean
    assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize(
    ("mean", "blur"), [(0.2, 1 / 16), (0.2, 1 / 4), (3, 1 / 4), (30, 1 / 16)]
)
def test_the_blurred_score_has_mean_zero(mean, blur):
    v, step = np.linspace(-8, 6, 1401, retstep=True)
    density = log_total_density(v, stats.poisson.pmf(np.arange(1, 90), mean))
    chances = np.append(np.exp(-mean), step * density)
    reach = reach_of(np.log(mean), 0.0, len(chances))
    rows = gamma_table(panel_of(np.append(0, np.exp(v))), reach, blur)
    scores = rows.derivatives(reach.predictors, [(1, 0), (0, 1)])
    # The bias of an estimate from ten thousand rows, in its standard errors.
    assert_allclose(100 * scores @ chances / np.sqrt(scores**2 @ chances), 0, atol=0.2)


@pytest.fixture(scope="module")
def whole_jumps():
    return LikelihoodDecompounder().fit(INTEGERS)._law()


def convolved(jump, chances):
    """Return the law of a sum of 0, 1, ... jumps, on the same cells as the jump's."""
    power, total = np.eye(1, len(jump))[0], 0.0
    for chance in chances:
        total, power = total + chance * power, np.convolve(power, jump)[: len(jump)]
    return total


def test_the_blurred_table_of_a_fitted_law(whole_jumps):
    measure, totals = whole_jumps.measure(), np.arange(1, 9)
    jump = np.bincount(measure.atoms.astype(int), measure.masses, 60) / whole_jumps.rate
    chances = convolved(jump, stats.poisson.pmf(np.arange(40), 2))
    jumps, reach = ScaledJumps(whole_jumps), reach_of(np.log(2), 0.0, 8)
    panel = panel_of(totals)
    blur = jumps.blur(panel, reach.predictors, for_sizes=True)
    rows = jumps.likelihood(panel, reach, for_sizes=True)

    scores, weights = special.roots_hermitenorm(12)
    v = np.log(totals)[:, None, None] + blur * scores[:, None]
    density = stats.norm.pdf(v, np.log(np.arange(1, 60)), blur) @ chances[1:]
    expected = np.log(density) @ weights / weights.sum()
    assert_allclose(
        rows.derivatives(reach.predictors, [(0, 0)])[0], expected, atol=0.05
    )


@pytest.mark.parametrize("count", [np.nan, 3])
def test_the_table_of_rounded_jumps(whole_jumps, count):
    rng, edges = np.random.default_rng(0), np.linspace(-2, 4, 49)
    shares = special.softmax(-((edges[1:] - 0.3) ** 2))
    jumps = RoundedJumps(whole_jumps, edges, np.array([0 * shares, shares]), 0.25)
    totals, (a, b) = np.arange(1, 13), rng.uniform(-0.5, 0.5, (2, 12))
    reach = reach_of(a, b, 12)
    rows = jumps.likelihood(panel_of(totals, count), reach)

    expected, means = [], []
    for total, mean, log_size in zip(totals, np.exp(a), b, strict=True):
        logs = np.log(np.arange(1, 100)) - log_size
        jump = np.diff(np.interp(logs, edges, np.cumsum([0, *shares])), prepend=[0, 0])
        law = stats.poisson(mean) if np.isnan(count) else stats.binom(count, 0.8)
        of_count = 0 if np.isnan(count) else count * np.log(mean) - 1.25 * mean
        chances = convolved(jump, law.pmf(np.arange(20)))
        expected.append(np.log(chances[total]) + of_count)
        means.append(jump @ np.arange(100))
    assert_allclose(
        rows.derivatives(reach.predictors, [(0, 0)])[0], expected, atol=0.02
    )
    assert_allclose(jumps.mean(b), means, rtol=1e-5)


def small_book(law):
    """Return 40 weighted rows of 8 entities; some have known counts, some are alike."""
    rng = np.random.default_rng(0)
    X, counts = rng.integers(3, size=(40, 2)) * 1.0, rng.poisson(1.2, 40)
    totals = np.ceil(rng.gamma(2 * counts))
    known = np.where(rng.random(40) < 0.3, counts, np.nan)
    panel = panel_of(totals, known, X, rng.uniform(1, 2, 40))
    periods = None if law.transition is None else rng.integers(12, size=40)
    occasions = Occasions(np.arange(40) % 8, periods, panel.weights)
    point = rng.normal(0, 0.2, (2, 3))
    rows = gamma_table(panel, Reach(panel.predictors(point), (law,), 2.0), BLUR, 0.25)
    return MarginalLikelihood(panel, rows, occasions, law), point


@pytest.mark.parametrize("law", [NO_FACTORS, STEADY, DRIFTING])
def test_scores_are_the_gradient_of_the_marginal_likelihood(law):
    marginal, point = small_book(law)
    panel = marginal.panel

    def gradient(point):
        return (marginal.terms(point).scores * panel.weights) @ panel.design.matrix

    def differences(function):
        steps = 1e-5 * np.eye(6).reshape(6, 2, 3)
        return (
            np.array([function(point + s) - function(point - s) for s in steps]) / 2e-5
        )

    expected = differences(lambda point: marginal.terms(point).log_likelihood)
    assert_allclose(gradient(point).ravel(), expected, atol=1e-5)
    if law is NO_FACTORS:  # otherwise the curvature is Laplace's approximation
        weighted = marginal.terms(point).curvatures * panel.weights
        information = block_product(panel.design.matrix, weighted)
        assert_allclose(information, -differences(gradient).reshape(6, 6), atol=1e-4)


def test_the_marginal_likelihood_sums_over_each_entitys_states():
    marginal, point = small_book(STEADY)
    predictors, weights = marginal.panel.predictors(point), marginal.panel.weights
    logs = [
        marginal.rows.derivatives(predictors + np.array([[z], [w]]), [(0, 0)])[0]
        for w, z in product(STEADY.log_sizes, STEADY.log_rates)
    ]
    expected = 0.0
    for entity in range(8):
        own = weights * (np.arange(40) % 8 == entity)
        chances = np.exp(np.array(logs) @ own / own.max())
        expected += own.max() * np.log(chances @ STEADY.masses.ravel())
    assert marginal.terms(point).log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("law", [STEADY, DRIFTING])
def test_explained_information_is_a_schur_complement(law, container):
    marginal = small_book(law)[0]
    occasions, X = marginal.occasions, marginal.panel.design.matrix
    roots = np.random.default_rng(0).normal(size=(2, 2, 40))
    curvatures = np.einsum("ikn,jkn->ijn", roots, roots)

    def variance(logs, masses):
        factors = np.exp(logs) / (masses @ np.exp(logs))
        return min(np.cov(x, aweights=masses, ddof=0) for x in (logs, factors))

    entities, rates = occasions.entities, law.masses.sum(axis=0)
    covariance = (entities == entities[:, None]) / occasions.entity_weights[entities]
    if law.transition is not None:
        assert autocorrelation(law.log_rates, rates, law.transition) == pytest.approx(
            0.7
        )
        covariance *= 0.7 ** np.abs(occasions.periods - occasions.periods[:, None])
    sizes = variance(law.log_sizes, law.masses.sum(axis=1)) / occasions.entity_weights
    prior = linalg.block_diag(
        variance(law.log_rates, rates) * covariance, np.diag(sizes)
    )
    indicators = linalg.block_diag(
        np.eye(len(occasions))[occasions.of_rows], np.eye(8)[np.arange(40) % 8]
    )
    h = np.block([[np.diag(entry) for entry in row] for row in curvatures])
    cross = indicators.T @ h @ linalg.block_diag(X, X)
    joint = np.linalg.inv(prior) + indicators.T @ h @ indicators
    found = explained_information(
        container(X), occasions, law, law.masses, curvatures, 2
    )
    assert_allclose(found, cross.T @ np.linalg.solve(joint, cross), rtol=1e-3)


@pytest.mark.parametrize("n_levels", [3, 40])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_design_is_standard_and_leads_back_to_raw_units(container, n_levels):
    rng = np.random.default_rng(0)
    levels, weights = (
        np.eye(n_levels)[np.arange(200) % n_levels],
        rng.uniform(1, 3, 200),
    )
    days, rare = 20240100.0 + rng.integers(30, size=200), rng.poisson(0.3, 200)
    X = np.column_stack([days, np.full(200, 7), rare, levels])
    design = Design(container(X), weights)
    assert sparse.issparse(design.matrix) == (n_levels == 40)
    assert list(design.is_indicator) == [False, False, *[True] * n_levels]

    matrix, used = design.matrix @ np.eye(design.width), np.delete(X, 1, axis=1)
    centred = used - np.average(used, axis=0, weights=weights)
    standard = centred / np.sqrt(np.average(centred**2, axis=0, weights=weights))
    assert_allclose((matrix - design.shares @ matrix)[:, 1:], standard, atol=1e-8)

    point = rng.normal(size=design.width)
    raw = design.to_raw_units([3 + np.arange(n_levels)]) @ point
    assert_allclose(raw[0] + X @ raw[1:], matrix @ point, atol=1e-7)
    assert raw[2] == 0
    assert weights @ levels @ raw[4:] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("law", [NO_FACTORS, DRIFTING])
def test_descent_ends_lower_and_where_the_gradient_vanishes(law):
    marginal, start = small_book(law)
    panel, prior = marginal.panel, Prior(marginal.panel.design, (3.0, 5.0))
    solution = descend(marginal.terms, panel, start, prior, 1e-3)
    before, after = (
        np.sum(prior.precisions * point**2) / 2 - marginal.terms(point).log_likelihood
        for point in (start, solution.coefficients)
    )
    scores = marginal.terms(solution.coefficients).scores * panel.weights
    pull = prior.precisions * solution.coefficients
    assert solution.converged and after < before
    assert_allclose(scores @ panel.design.matrix, pull, atol=0.02)


def test_the_line_search_rescues_steps_that_overshoot():
    """Newton's full steps on a sum of log cosh go back and forth for ever."""
    totals = np.random.default_rng(0).normal(0, 0.01, 20)
    panel, centres = panel_of(totals), []

    def terms_of(point):
        gaps = 10 * (totals - point[0, 0])
        slopes, curvatures = 10 * np.tanh(gaps), 100 / np.cosh(gaps) ** 2
        return Terms(-np.log(np.cosh(gaps)).sum(), slopes[None], curvatures[None, None])

    class Watched(Prior):
        def update(self, quadratic):
            centres.append(quadratic.point)
            return super().update(quadratic)

    prior = Watched(panel.design, (1.0,))
    solution = descend(terms_of, panel, np.array([[0.4]]), prior, 1e-4)
    assert solution.converged and len(centres) > 2
    assert np.all(np.diff([terms_of(point).log_likelihood for point in centres]) > 0)
    assert solution.coefficients[0, 0] == pytest.approx(totals.mean(), abs=1e-3)
