"""The engine's chances and derivatives, against closed forms and differences."""

import numpy as np
import pytest
from scipy import stats
from support import binned, panjer, simulate

from skdecompound._engine.count_laws import (
    GammaPoisson,
    KnownCount,
    Poisson,
    Stacked,
)
from skdecompound._engine.engine import Diffusion, Engine, Jumps
from skdecompound._engine.projection import Projection, Sizes, chernoff, coarsened
from skdecompound._engine.transform import Directions
from skdecompound._fitting.log_likelihood import LikelihoodLoss
from skdecompound._sample.outcomes import EXACT_SUM, REST_OF_BIN, Outcomes
from skdecompound._sample.repeats import Sums


def chances(sizes, masses, cells, level_cells):
    nothing = np.zeros(len(cells), dtype=int)
    no_sums = Sums.of(np.empty(0), np.empty(0), 0.0)
    jumps = Jumps(Sizes(sizes - 0.5, sizes + 0.5), sizes == 0, no_sums, masses)
    outcomes = Outcomes(1.0 * cells, nothing, nothing, np.array([level_cells]))
    return Engine(jumps, outcomes, np.ones(1), 30).evaluate(masses).values


def test_nested_lattices_match_panjers_recursion():
    sizes = np.arange(1.0, 6001)
    masses = 2 * stats.lognorm(1.5, scale=60).pdf(sizes)
    exact = panjer(masses, 6000)
    for width, cells in (1, [0, 1, 50, 255]), (7, [350, 1400]), (49, [2450, 4900]):
        bins = [
            exact[cell - width // 2 : cell + width // 2 + 1].sum() for cell in cells
        ]
        found = chances(sizes, masses, np.array(cells), 255)
        np.testing.assert_allclose(found, bins, rtol=1e-8 if width == 1 else 3e-3)


def test_both_signs_match_a_literal_convolution():
    sizes = np.arange(1.0, 3001)
    masses = stats.lognorm(1.2, scale=100).pdf(sizes)
    up, down = panjer(masses, 9000), panjer(masses / 2, 9000)
    exact = np.convolve(up, down[::-1])
    both = np.append(-sizes[::-1], sizes), np.append(masses[::-1] / 2, masses)
    for width, cells in (1, [-100, 0, 30]), (7, [-700, 1400]):
        bins = [exact[8999 + cell - width // 2 :][:width].sum() for cell in cells]
        np.testing.assert_allclose(
            chances(*both, np.array(cells), 255), bins, rtol=0.01
        )


@pytest.mark.parametrize("signs", [[1], [-1, 1]])
def test_derivatives_match_differences(signs):
    def draw(rng, n):
        sizes = rng.lognormal(0, 2, n) * rng.choice(signs, n)
        return np.where(rng.random(n) < 0.3, rng.choice([0.77, 9.99], n), sizes)

    rng = np.random.default_rng(0)
    spans = rng.choice([0.5, 2], 2000)
    sample = binned(simulate(draw, spans, 2000)[0], spans, reach=np.inf)
    assert np.isin([0.77, 9.99], sample.grid.atoms[sample.grid.exact]).all()
    loss, point = LikelihoodLoss(sample), sample.pilot_masses + 1e-4
    design = point[:, None] * rng.normal(size=(len(point), 4))
    design[:, 2:] *= np.equal.outer(sample.grid.atoms, [0.77, 9.99])
    moves = Directions(np.arange(len(point)), design)
    hessian = loss.information(point, moves) - loss.bend(point, moves)
    for column, step in enumerate(1e-5 * design.T):
        slope = (loss.value(point + step) - loss.value(point - step)) / 2
        assert loss.gradient(point) @ step == pytest.approx(slope, rel=1e-3, abs=1e-12)
        change = (loss.gradient(point + step) - loss.gradient(point - step)) / 2e-5
        np.testing.assert_allclose(hessian[column], change @ design, atol=1e-5)


def engine_on(sizes, masses, cells, classes, counts, amounts=(), level_cells=1025):
    """Build an engine on points; sums of the amounts are told from other totals."""
    exact = np.isin(sizes, amounts)
    sums = Sums.of(sizes[exact], np.full(exact.sum(), 30.0), 1.0)
    readings = np.where(sums.find(1.0 * cells) >= 0, EXACT_SUM, REST_OF_BIN)
    widths = np.full(classes.max() + 1, level_cells)
    outcomes = Outcomes(1.0 * cells, classes, readings * exact.any(), widths)
    return Engine(Jumps(Sizes(sizes, sizes), exact, sums, masses), outcomes, counts, 30)


def literal_powers(sizes, masses, cells, most):
    """Return P(total = cell | k jumps) for each k, by repeated convolution."""
    low = min(sizes.min(), 0)
    one = np.bincount((sizes - low).astype(int), masses / masses.sum())
    power, rows = np.ones(1), []
    for k in range(most + 1):
        totals = np.arange(len(power)) + k * low
        rows.append(np.interp(cells, totals, power, left=0, right=0))
        power = np.convolve(power, one)
    return np.array(rows)


MASSES = np.array([0.5, 0.3, 0.15, 0.25])
EVERY_COUNT = Stacked.of(
    Poisson(np.array([2.0])),
    KnownCount.of(np.array([0, 1, 5])),
    KnownCount.of(np.array([6]), nil_share=0.3),
    GammaPoisson(np.array([1.5]), np.array([4.0])),
)
K = np.arange(150)
EVERY_PMF = [
    stats.poisson.pmf(K, 2.4),
    *(k == K for k in (0, 1, 5)),
    stats.binom.pmf(K, 6, 0.7),
    stats.nbinom.pmf(K, 4, 4 / 5.8),
]
lattices = pytest.mark.parametrize(
    ("sizes", "amounts"),
    [
        ([1, 2, 5, 7], []),
        ([-3, 1, 2, 7], []),
        ([1, 2, 5, 7], [2, 7]),
        ([-3, 1, 2, 7], [-3, 1, 2, 7]),
    ],
)


def assert_derivatives(engine, point):
    found = engine.evaluate(point)
    weights = np.random.default_rng(0).normal(size=len(found.values))
    exact = np.transpose(
        [
            engine.evaluate(point + step).values - engine.evaluate(point - step).values
            for step in 1e-5 * np.eye(len(point))
        ]
    )
    exact /= 2e-5
    index, design = np.arange(len(point)), np.sin(np.outer(point, [9, 20]))
    for actual, expected in [
        (engine.gradient(found, weights), weights @ exact),
        (engine.jacobian(found, Directions(index)), exact),
        (engine.jacobian(found, Directions(index, design)), exact @ design),
        (engine.change(found, design[:, 0]), exact @ design[:, 0]),
    ]:
        np.testing.assert_allclose(actual, expected, atol=1e-5 * np.abs(expected).max())


@lattices
def test_one_sample_holds_every_law_of_the_count(sizes, amounts):
    sizes, cells = np.array(sizes, float), np.arange(-12, 30)
    classes = np.arange(6).repeat(len(cells))
    engine = engine_on(sizes, MASSES, np.tile(cells, 6), classes, EVERY_COUNT, amounts)
    exact = np.array(EVERY_PMF) @ literal_powers(sizes, MASSES, cells, K[-1])
    np.testing.assert_allclose(engine.evaluate(MASSES).values, exact.ravel(), atol=1e-9)
    assert_derivatives(engine, MASSES)


@lattices
def test_given_counts_match_repeated_convolution(sizes, amounts):
    sizes, cells = np.array(sizes, float), np.arange(-12, 30 if amounts else 1000)
    counts = np.array([0, 1, 2, 7, 3, 12] + ([] if amounts else [150, 300, 2000]))
    engine = engine_on(sizes, MASSES, cells, cells % 2, np.array([1.0, 2]), amounts)
    exact = literal_powers(sizes, MASSES, cells, counts.max())[counts].T
    np.testing.assert_allclose(engine.given_counts(MASSES, counts), exact, atol=1e-9)


def test_exact_sums_take_any_count():
    one, sums = np.ones(1), Sums(np.ones(1), np.arange(400.0), 1.0)
    outcomes = Outcomes(
        300 * one, np.array([0]), np.array([EXACT_SUM]), np.array([255])
    )
    engine = Engine(Jumps(Sizes(one, one), one > 0, sums, one), outcomes, one, 30)
    found = engine.given_counts(one, np.array([299, 300, 5000]))
    assert found.tolist() == [[0, 1, 0]]


def test_thousands_of_small_jumps_keep_their_variance():
    # On the level of these totals, a jump is a fifth of a cell.
    sizes, cells = np.array([1.0, 4, 20, 31]), 49 * np.arange(500, 850)
    shares, known = MASSES / MASSES.sum(), KnownCount.of(np.array([3000]))
    engine = engine_on(sizes, MASSES, cells, 0 * cells, known)
    law, mean = engine.evaluate(MASSES).values, shares @ sizes
    given = engine.given_counts(MASSES, np.array([3000]))
    np.testing.assert_allclose(given[:, 0], law, atol=1e-11)
    assert law @ cells == pytest.approx(3000 * mean)
    variance = 3000 * shares @ (sizes - mean) ** 2
    assert law @ (cells - 3000 * mean) ** 2 == pytest.approx(variance, rel=1e-3)
    assert_derivatives(engine, MASSES)


def test_many_small_jumps_keep_their_variance_under_a_gamma_factor():
    sizes, cells = np.array([1.0, 4, 20, 31]), 49 * np.arange(400, 1000)
    counts = GammaPoisson(np.array([2500.0]), np.array([3000.0]))
    engine = engine_on(sizes, MASSES, cells, 0 * cells, counts)
    mean = 2500 * MASSES @ sizes
    variance = 2500 * MASSES @ sizes**2 + mean**2 / 3000
    found = engine.evaluate(MASSES).values @ (cells - mean) ** 2
    assert found == pytest.approx(variance, rel=1e-3)
    assert_derivatives(engine, MASSES)


def test_known_counts_under_brownian_noise():
    cells, point = np.arange(-30.0, 60), np.array([0.6, 0.2, 0.5, 9])
    sizes, nothing = np.array([10.0, 20]), np.zeros(len(cells), dtype=int)
    noise = Diffusion(np.array([1.0, 0]), np.array([0.0, 1]), np.zeros(1))
    no_sums = Sums.of(np.empty(0), np.empty(0), 0.0)
    jumps = Jumps(Sizes(sizes, sizes), sizes == 0, no_sums, point, diffusion=noise)
    outcomes = Outcomes(cells, nothing, nothing, np.array([255]))
    engine = Engine(jumps, outcomes, KnownCount.of(np.array([2])), 30)
    exact = stats.norm.pdf(cells[:, None], [20.5, 30.5, 40.5], 3) @ [9, 6, 1] / 16
    np.testing.assert_allclose(engine.evaluate(point).values, exact, atol=1e-10)
    given = engine.given_counts(point, np.array([2]))
    np.testing.assert_allclose(given[:, 0], exact, atol=1e-10)
    assert_derivatives(engine, point)


def test_noise_narrower_than_a_coarse_cell_does_not_ring():
    cells, size = 49.0 * np.arange(40, 250), np.array([4900.0])
    zeros, no_sums = 0 * cells.astype(int), Sums.of(np.empty(0), np.empty(0), 0.0)
    noise, point = Diffusion(np.zeros(1), np.ones(1), np.zeros(1)), np.array([1.0, 100])
    jumps = Jumps(Sizes(size, size), size == 0, no_sums, point, diffusion=noise)
    engine = Engine(
        jumps, Outcomes(cells, zeros, zeros, np.array([255])), np.ones(1), 30
    )
    assert engine.evaluate(point).values.min() > -1e-12


def test_only_small_jumps_are_shared_between_cells():
    # Sharing keeps a small jump's mean. It would only blur a large one.
    projection = Projection(Sizes(np.array([0.1, 99.9]), np.array([0.3, 100.3])))
    assert projection.cells.tolist() == [0, 1, 100]
    np.testing.assert_allclose(projection.shares, [0.8, 0.2, 1])


def test_a_bound_on_many_sizes_needs_few():
    sizes, masses = np.arange(1.0, 50_000), np.full(49_999, 1e-3)
    few = coarsened(sizes, masses)
    assert len(few[0]) < 600
    assert chernoff(*few, 30)[0] == pytest.approx(chernoff(sizes, masses, 30)[0], 1e-3)
