"""The jump laws' likelihoods and steps, against slow and literal twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import INTEGERS

from skdecompound import LikelihoodDecompounder
from skdecompound._regression.jumps.base import PseudoRows, expected_jumps
from skdecompound._regression.jumps.censored import expected_totals
from skdecompound._regression.jumps.rounded import RoundedJumps
from skdecompound._regression.jumps.row_likelihood import Reach
from skdecompound._regression.jumps.scaled import ScaledJumps, blurred_likelihood

BLUR = 0.125


def reach_of(a, b, n_rows):
    predictors = np.array([a + np.zeros(n_rows), b + np.zeros(n_rows)])
    return Reach(predictors, np.zeros(1), np.zeros(1))


def gamma_sums(counts, edges):
    """Return the laws of sums of gamma(2) jumps, as `GivenCounts` asks."""
    below = special.gammainc(2 * counts.clip(1)[:, None], np.exp(edges))
    cells = np.diff(below) * (counts > 0)[:, None]
    return np.array([0 * cells, 0 * cells, cells])


def gamma_table(totals, count, reach, blur=BLUR, nil_ratio=0.0):
    given = totals, np.full(len(totals), 1.0 * count), totals < 0, reach, gamma_sums
    return blurred_likelihood(*given, blur=blur, log_jump=0.5, nil_ratio=nil_ratio)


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
    rows = gamma_table(totals * np.exp(0.3), count, reach, nil_ratio=0.25)
    found = rows.derivatives(reach.predictors).values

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
    rows = gamma_table(np.append(0, np.exp(v)), np.nan, reach, blur)
    scores = rows.derivatives(reach.predictors).scores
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
    jumps, reach = ScaledJumps(whole_jumps, blur=0.25), reach_of(np.log(2), 0.0, 8)
    rows, blur = (
        jumps.likelihood(1.0 * totals, np.full(8, np.nan), reach, totals < 0),
        jumps.blur,
    )

    scores, weights = special.roots_hermitenorm(12)
    v = np.log(totals)[:, None, None] + blur * scores[:, None]
    density = stats.norm.pdf(v, np.log(np.arange(1, 60)), blur) @ chances[1:]
    expected = np.log(density) @ weights / weights.sum()
    assert_allclose(rows.derivatives(reach.predictors).values, expected, atol=0.05)


EDGES = np.linspace(-2, 4, 49)
SHARES = special.softmax(-((EDGES[1:] - 0.3) ** 2))


def rounded(law, shares=SHARES, nil_ratio=0.0):
    return RoundedJumps(law, EDGES, np.array([0 * shares, shares]), nil_ratio)


def rounded_jump(log_size, n_cells):
    """Return the chances that such a jump is 0, 1, ... units."""
    logs = np.log(np.arange(1, n_cells)) - log_size
    return np.diff(np.interp(logs, EDGES, np.cumsum([0, *SHARES])), prepend=[0, 0])


@pytest.mark.parametrize("count", [np.nan, 3])
def test_the_table_of_rounded_jumps(whole_jumps, count):
    rng, jumps = np.random.default_rng(0), rounded(whole_jumps, nil_ratio=0.25)
    totals, (a, b) = np.arange(1, 13), rng.uniform(-0.5, 0.5, (2, 12))
    reach = reach_of(a, b, 12)
    rows = jumps.likelihood(1.0 * totals, np.full(12, 1.0 * count), reach, totals < 0)

    expected, means = [], []
    for total, mean, log_size in zip(totals, np.exp(a), b, strict=True):
        jump = rounded_jump(log_size, 100)
        law = stats.poisson(mean) if np.isnan(count) else stats.binom(count, 0.8)
        of_count = 0 if np.isnan(count) else count * np.log(mean) - 1.25 * mean
        chances = convolved(jump, law.pmf(np.arange(20)))
        expected.append(np.log(chances[total]) + of_count)
        means.append(jump @ np.arange(100))
    assert_allclose(rows.derivatives(reach.predictors).values, expected, atol=0.02)
    assert_allclose(jumps.mean(b), means, rtol=1e-5)


@pytest.mark.parametrize("mean", [15, 40, 200])
def test_a_busy_row_has_nearly_its_exact_probability(whole_jumps, mean):
    jump = rounded_jump(0.0, 800)
    chances = convolved(jump, stats.poisson.pmf(np.arange(300), mean))
    totals = chances.cumsum().searchsorted([0.05, 0.25, 0.5, 0.75, 0.95])
    reach = reach_of(np.log(mean), 0.0, 5)
    rows = rounded(whole_jumps).likelihood(
        1.0 * totals, np.full(5, np.nan), reach, totals < 0
    )
    found = rows.derivatives(reach.predictors).values
    assert_allclose(found, np.log(chances[totals]), atol=0.15)


@pytest.mark.parametrize("mean", [0.5, 4, 18, 60])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_a_censored_row_has_the_sum_of_the_rest(whole_jumps, is_rounded, mean):
    measure = whole_jumps.measure()
    jump = (
        np.bincount(measure.atoms.astype(int), measure.masses, 400) / whole_jumps.rate
    )
    jump = rounded_jump(0.0, 400) if is_rounded else jump
    chances = convolved(jump, stats.poisson.pmf(np.arange(150), mean))
    bounds = 1 + chances.cumsum().searchsorted([0.05, 0.3, 0.6, 0.9])
    jumps = rounded(whole_jumps) if is_rounded else ScaledJumps(whole_jumps)
    reach, unknown = reach_of(np.log(mean), 0.0, 4), np.full(4, np.nan)
    table = jumps.likelihood(1.0 * bounds, unknown, reach, bounds > 0)
    beyond = np.array([chances[bound:].sum() for bound in bounds])
    found = table.derivatives(reach.predictors).values
    assert_allclose(found, np.log(beyond), atol=0.08)

    rows = PseudoRows(1.0 * bounds, unknown, reach.predictors, np.ones(4), bounds > 0)
    sums = np.array([chances[bound:] @ np.arange(bound, 400) for bound in bounds])
    assert_allclose(expected_totals(jumps, rows), sums / beyond, rtol=0.02)


def test_expected_jumps_are_those_of_every_way_to_make_the_totals(whole_jumps):
    law, totals, mean = whole_jumps, np.array([1, 2, 3, 5, 9]), 2.0
    sizes, shares = law.atoms.round().astype(int), law.masses / law.rate
    chances = convolved(
        np.bincount(sizes, shares, 40), stats.poisson.pmf(np.arange(40), mean)
    )
    # Mecke's formula: one jump has size j, and the others make up the rest.
    rests = totals[:, None] - sizes
    each = mean * shares * chances[rests] * (rests >= 0) / chances[totals, None]
    predictors = reach_of(np.log(mean), 0.0, 5).predictors
    rows = PseudoRows(
        1.0 * totals, np.full(5, np.nan), predictors, np.ones(5), totals < 0
    )
    found = expected_jumps(law, shares[None], np.zeros(5, dtype=int), rows, 0.0)
    assert_allclose(found[0], each.sum(axis=0), atol=1e-6)


def test_steps_of_em_find_the_law_of_rounded_jumps(whole_jumps):
    rng = np.random.default_rng(0)
    log_sizes = rng.choice([0.0, 0.5, 1.0], 5000)
    owners = np.arange(5000).repeat(rng.poisson(1.5, 5000))
    logs = rng.choice(EDGES[1:], len(owners), p=SHARES) - rng.random(len(owners)) / 8
    totals = np.bincount(owners, np.ceil(np.exp(logs + log_sizes[owners])), 5000)
    predictors = reach_of(np.log(1.5), log_sizes, 5000).predictors
    rows = PseudoRows(
        totals, np.full(5000, np.nan), predictors, np.ones(5000), totals < 0
    )
    jumps = rounded(whole_jumps, np.full(48, 1 / 48))
    for _ in range(30):
        jumps = jumps.refitted(rows)
    measure = jumps.at(0.5)[0].measure()
    found = np.bincount(measure.atoms.round().astype(int), measure.masses)[:9]
    assert_allclose(found / measure.total_mass, rounded_jump(0.5, 9), atol=0.03)
