"""Each calculation behind a prediction, against a slow and literal twin."""

from functools import reduce
from itertools import product, starmap
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from skdecompound._engine.mixture import Mixture
from skdecompound._law.forecast import Cover
from skdecompound._regression.hidden.entities import EntityStates
from skdecompound._regression.hidden.law import HiddenLaw
from skdecompound._regression.jumps.base import empty_law, law_on_blocks
from skdecompound._regression.jumps.rounded import RoundedJumps
from skdecompound._regression.predict import fit_error, shared_factor
from skdecompound._regression.predict.book import Book
from skdecompound._regression.predict.book_entities import _fewer
from skdecompound._regression.predict.book_sizes import Sizes
from skdecompound._regression.predict.hidden_states import HiddenStates
from skdecompound._regression.predict.row_totals import row_quantiles, row_scores
from skdecompound._regression.predict.rows import NewRows, _runs
from skdecompound._sample.kinds import OnLattice

pytestmark = pytest.mark.filterwarnings("ignore:This quantile depends")
X = np.arange(512)
RNG = np.random.default_rng(0)
LAWS = special.softmax(RNG.normal(size=(3, 2, 3)), axis=(1, 2))
CHAIN = 0.6 * np.eye(3) + 0.4 * RNG.dirichlet(np.ones(3), 3)
PATH = dict.fromkeys(["means", "dispersions"], np.ones(2))
STATES = EntityStates(
    HiddenLaw(np.log([0.3, 1, 2.5]), np.array([0, 0.5]), LAWS[2], CHAIN),
    sparse.csr_array(LAWS[:2].reshape(2, -1)),
    PATH | {"entities": np.arange(2), "periods": np.zeros(2, int)},
)
LIKE = empty_law(OnLattice(1.0, 0.0), np.array([0, 1]), 1.0, 1e12)
JUMPS = RoundedJumps(
    law_on_blocks(LIKE, 1.0, np.ones(1), np.array([[0.0], [1.0]])),
    np.array([-1, 0.5, 1.5]),
    np.array([[0, 0], [0.7, 0.3]]),
)


def with_covariance(covariance):
    return SimpleNamespace(covariance=covariance, means=np.ones_like)


def new_rows(counts, entities, periods=1, n_periods=1, log_sizes=0.0, shock=0.0):
    columns = np.broadcast_arrays(counts, log_sizes, 1.0, entities, periods, n_periods)
    factor = with_covariance(lambda t: np.full((len(t), len(t)), shock**2))
    return NewRows(JUMPS, STATES, *columns, factor if shock else None)


def literal_transform(count, entity, weights, log_size=0.0, paid=lambda sizes: sizes):
    """Sum over every path of the hidden rate, from period 1 on."""
    found = 0
    for w, path in product(range(2), product(range(3), repeat=len(weights))):
        chance = (LAWS[entity, w] @ CHAIN)[path[0]] * CHAIN[path[:-1], path[1:]].prod()
        logs = np.log(X[1:]) - log_size - STATES.log_sizes[w]
        jump = np.diff(np.interp(logs, JUMPS.edges, [0, 0.7, 1]), prepend=0)
        psi = np.fft.rfft(np.bincount(paid(X[1:]).astype(int), jump, len(X))) - 1
        mean = count * np.average(STATES.rates[list(path)], weights=weights)
        found = found + chance * np.exp(np.multiply.outer(mean, psi))
    return found


def shocked(transform, shock):
    scores = np.linspace(-5, 5, 41)
    factors = np.exp(shock * scores - shock**2 / 2)
    return np.fft.irfft(special.softmax(-(scores**2) / 2) @ transform(factors))


@pytest.mark.parametrize(("n_periods", "shock"), [(1, 0), (3, 0), (2, 0.3)])
def test_quantiles_scores_and_a_book_share_a_rows_literal_law(n_periods, shock):
    rows = new_rows([4.0], 1, 1, n_periods, 0.21, shock)
    exact = shocked(lambda s: literal_transform(4 * s, 1, [1] * n_periods, 0.21), shock)
    assert_allclose(Book(rows, None, Cover()).law().cdf(X), exact.cumsum(), atol=1e-3)
    levels = np.array([0.2, 0.5, 0.9, 0.99])
    found = row_quantiles(rows, levels, starmap)[0].astype(int)
    assert np.all(exact.cumsum()[found] > levels - 1e-3)
    assert np.all(exact.cumsum()[found - 1] < levels + 1e-3)
    scores = row_scores(rows.at(np.zeros(40, int)), X[:40] * 1.0, np.zeros(40, bool))
    assert_allclose(scores, np.log(exact[:40]), atol=0.02)


@pytest.mark.parametrize("shock", [0, 0.2])
def test_a_row_has_the_same_answers_alone_and_in_a_batch(shock):
    rng, levels = np.random.default_rng(0), np.array([0.1, 0.5, 0.99])
    counts, log_sizes = rng.lognormal(0, 1.5, 300), rng.normal(0, 0.2, 300)
    entities, periods, lengths = rng.integers([-1, 1, 1], [2, 4, 3], (300, 3)).T
    rows = new_rows(counts, entities, periods, lengths, log_sizes, shock)
    totals = rng.poisson(2 * counts) * 1.0
    together = rows.means()[1], row_quantiles(rows, levels, starmap)
    scores = row_scores(rows, totals, totals < 0)
    for i in [0], [1], [counts.argmax()]:
        assert_allclose(rows.at(i).means()[1], together[0][i], rtol=1e-12)
        assert_allclose(row_quantiles(rows.at(i), levels, starmap), together[1][i])
        assert_allclose(
            row_scores(rows.at(i), totals[i], totals[i] < 0), scores[i], rtol=1e-6
        )


@pytest.mark.parametrize("cover", [Cover(), Cover(4), Cover(np.inf, 2, 3)])
@pytest.mark.parametrize("shock", [0, 0.4])
def test_a_book_multiplies_its_entities_literal_transforms(cover, shock):
    rows = new_rows([1.0, 3, 2], [0, 0, 1], [1, 3, 1], shock=shock)

    def transform(s):
        uneven = literal_transform(4 * s, 0, [1, 0, 3], paid=cover.paid)
        return uneven * literal_transform(2 * s, 1, [1], paid=cover.paid)

    law, exact = Book(rows, rows.entities, cover).law(), shocked(transform, shock)
    assert_allclose(law.cdf(X), exact.cumsum(), atol=1e-3)
    assert law.mean() == pytest.approx(exact @ X, rel=1e-4)
    assert law.var() == pytest.approx(exact @ X**2 - (exact @ X) ** 2, rel=2e-3)


def test_pools_follow_the_product_of_many_unequal_entities():
    counts, entities = np.geomspace(0.01, 1, 150), np.arange(150) % 2
    law = Book(new_rows(counts, entities), None, Cover()).law()
    each = (literal_transform(counts[entities == e], e, [1]) for e in range(2))
    exact = np.fft.irfft(np.vstack(list(each)).prod(axis=0))
    assert_allclose(law.cdf(X), exact.cumsum(), atol=1e-4)


def test_a_large_book_under_a_wide_shock_is_smooth():
    rows = new_rows(np.full(2000, 20.0), 0, shock=0.3)
    law, levels = Book(rows, None, Cover()).law(), np.linspace(0.005, 0.995, 100)
    shock = stats.lognorm(0.3, scale=law.mean() * np.exp(-(0.3**2) / 2))
    assert_allclose(law.ppf(levels), shock.ppf(levels), rtol=0.015)


def test_states_and_copies_match_a_literal_convolution():
    classes, shares = np.array([0, 0, 1]), np.array([0.4, 0.4, 0.2])
    factors, shared = np.array([0.1, 0.9, 2]) / 1.2, np.array([0.5, 1.5])
    states = HiddenStates(
        0 * classes, classes, factors, shares, np.array([3]), shared, np.full(2, 0.5)
    )
    draws, exact = np.array([[[2.0, 0.0], [0.0, 1.0]]]), 0
    for s in shared:
        one = sum(
            share * stats.poisson(s * factor * draws[0, c, c]).pmf(X / [1, 3][c])
            for c, factor, share in zip(classes, factors, shares, strict=True)
        )
        exact += reduce(np.convolve, [one] * 3)[: len(X)] / 2
    mixture = Mixture(np.array([1.0, 3.0]), draws, np.ones(1), states)
    totals, probabilities = mixture.law()
    found = np.bincount(totals.astype(int), probabilities, len(X))
    assert_allclose(found, exact, atol=1e-11)
    second, third, fourth = (exact @ (X - 5) ** order for order in (2, 3, 4))
    assert_allclose(mixture.cumulants(), [5, second, third, fourth - 3 * second**2])


def test_fewer_states_keep_three_moments_at_each_size():
    rng = np.random.default_rng(0)
    sizes, bins = rng.integers(3, size=(2, 50))
    values, shares = rng.gamma(2, size=(2, 50))
    fewer = _fewer(sizes, values, shares, bins)
    assert len(fewer[0]) <= 18
    for power in range(4):
        expected = np.bincount(sizes, shares * values**power)
        assert_allclose(np.bincount(fewer[0], fewer[2] * fewer[1] ** power), expected)


def test_scaled_jumps_are_laid_near_their_literal_sizes():
    rng = np.random.default_rng(0)
    factors, counts = rng.lognormal(size=(2, 40, 1))
    jump = Mixture(np.array([-1.0, 2, 7]), rng.dirichlet(np.ones(3), 1), np.ones(1))
    sizes = Sizes.of(0 * factors, factors, counts)[0]
    resizing = sizes.resizing(None, jump, None)
    atoms, masses = resizing.measures(jump.draws, sparse.csr_array(sizes.counts[None]))
    for power, error in (0, 1e-12), (1, 1e-12), (2, 1e-4):
        exact = np.sum(counts * jump.draws * (factors * jump.atoms) ** power)
        assert masses[0, 0] @ atoms**power == pytest.approx(exact, rel=error)
    assert_allclose(
        resizing.by_source(sizes.counts)[1],
        np.sum(counts * factors) * jump.atoms,
        rtol=0.005,
    )


def test_a_run_adds_the_variance_of_a_random_walk_under_the_plan():
    weights = np.vstack([np.ones(30), np.random.default_rng(0).gamma(1, size=(5, 30))])
    starts, lengths = _runs(weights)
    assert not starts[0].any() and np.array_equal(lengths[0], np.arange(1, 31))
    walk = np.minimum.outer(np.arange(60), np.arange(60))
    for own, start, length in zip(weights, starts[:, -1], lengths[:, -1], strict=True):
        run, shares = slice(start, start + length), own / own.sum()
        exact = shares @ walk[:30, :30] @ shares
        # A run starts at a whole period.
        assert walk[run, run].mean() == pytest.approx(exact, abs=0.5)


def test_the_shared_factor_has_the_variance_of_its_weighted_mean():
    def covariance(t):
        return 0.04 * 0.8 ** np.abs(t - t[:, None]) + 0.09 * np.eye(len(t))

    logs = np.random.default_rng(0).multivariate_normal(
        np.full(9, -0.13 / 2), covariance(np.arange(9)), 100_000
    )
    means = [np.exp(logs[:, own]).mean(axis=1) for own in ([0], [0, 1, 2], [7, 8])]
    rows = new_rows(1.0, 0, [0, 0, 7], [1, 3, 2])._replace(
        factor=with_covariance(covariance)
    )
    found = np.expm1(shared_factor.row_variances(rows))
    assert_allclose(found, np.var(means, axis=1), rtol=0.02)
    volumes = np.array([0.5, 0.2, 0.3])
    found = np.expm1(shared_factor.book_variance(rows, volumes))
    assert found == pytest.approx(np.var(volumes @ means), rel=0.02)


def test_strata_keep_the_mean_measure_and_the_variance_of_the_total():
    rng = np.random.default_rng(0)
    draws = rng.gamma(50, [0.01, 0.006, 0.004], (512, 3))
    jump = Mixture(np.array([1.0, 2, 5]), draws, np.full(512, 1 / 512))
    factor = fit_error.common_factor(np.full(31, 0.01), 0.04)
    usual = fit_error.usual(jump, np.full(3, 100), 100 * jump.atoms)
    strata = fit_error.stratified(jump, *factor, *usual)
    assert_allclose(strata.shares @ strata.draws, draws.mean(axis=0))
    totals, mean = strata.draws @ jump.atoms, np.mean(draws @ jump.atoms)
    exact = np.mean((draws @ jump.atoms) ** 2) * 1.01 * np.exp(0.04) - mean**2
    assert strata.shares @ (totals - mean) ** 2 == pytest.approx(exact, rel=0.02)
