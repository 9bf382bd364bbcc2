import numpy as np
import pytest
from scipy import stats
from support import CONTINUOUS, INTEGERS, PAPER_GRID, assert_same_measure, both_kinds

from skdecompound import CombinedDecompounder, LevyMeasure
from skdecompound._binning.table import MAX_DISTINCT, summarise
from skdecompound.datasets import make_compound_poisson


@pytest.mark.parametrize("unit", [1, 0.05, 1 / 7, 0.731, 1e-9, 1e12])
@pytest.mark.parametrize("sizes", [[1, 2], [4, 6, 9], [-3, 5], [100, 251]])
def test_the_lattice_is_found(sizes, unit):
    counts = make_compound_poisson(
        500, LevyMeasure(sizes, [0.3] * len(sizes)), random_state=0
    )
    noisy = np.diff(np.cumsum(np.append(123.4, counts) * unit))
    grid = CombinedDecompounder().fit(noisy).grid_ / unit
    np.testing.assert_allclose(grid, np.rint(grid), atol=1e-5)
    assert set(sizes) | {1} <= set(np.rint(grid))


def test_round_spacings_give_round_atoms():
    grid = CombinedDecompounder().fit((INTEGERS * 0.05).astype("float32")).grid_
    assert list(grid[:3]) == [0.05, 0.1, 0.15]


@both_kinds
@pytest.mark.parametrize("factor", [1e-9, 1e12, -3.7])
def test_units_change_nothing_else(estimator, totals, factor):
    plain, scaled = estimator().fit(totals), estimator().fit(factor * totals)
    assert_same_measure(plain, scaled, factor)
    np.testing.assert_array_equal(
        plain.predict(totals), scaled.predict(factor * totals)
    )


def test_given_grids():
    multiples = np.arange(-8, 21) / 4
    by_spacing = CombinedDecompounder(**PAPER_GRID).fit(CONTINUOUS)
    np.testing.assert_array_equal(by_spacing.grid_, multiples[multiples != 0])
    assert_same_measure(
        by_spacing, CombinedDecompounder(grid=multiples[::-1]).fit(CONTINUOUS)
    )
    assert CombinedDecompounder().fit(CONTINUOUS).grid_.min() > 0


@pytest.mark.parametrize("atoms", [[1, 2**0.5, np.pi], [-0.7, 0.25, 3.1], [1, 4, 6]])
def test_irregular_atoms(estimator, atoms):
    truth = LevyMeasure(atoms, [0.3, 0.2, 0.1])
    model = estimator(grid=atoms).fit(
        make_compound_poisson(5000, truth, random_state=0)
    )
    np.testing.assert_array_equal(model.grid_, atoms)
    assert model.levy_measure_.total_variation(truth) < 0.03
    assert list(model.predict([0, atoms[2], atoms[1] + atoms[2]])) == [0, 1, 2]


def test_an_irregular_atom_stands_for_its_nearest_sizes(estimator):
    atoms = np.geomspace(0.02, 10, 14)
    totals = make_compound_poisson(20_000, stats.expon(), rate=0.5, random_state=0)
    cdf = estimator(grid=atoms).fit(totals).levy_measure_.cdf(atoms[:-1])
    np.testing.assert_allclose(
        cdf, stats.expon.cdf((atoms[1:] + atoms[:-1]) / 2), atol=0.04
    )


@pytest.mark.parametrize("jumps", [stats.pareto(0.6), stats.cauchy(), stats.zipf(1.8)])
def test_automatic_grids_stay_small_under_heavy_tails(jumps):
    model = CombinedDecompounder().fit(
        make_compound_poisson(20_000, jumps, random_state=0)
    )
    assert len(model.grid_) < 1500
    assert model.rate_ == pytest.approx(1, abs=0.03)
    sizes = jumps.ppf([0.3, 0.6, 0.9, 0.99])
    np.testing.assert_allclose(
        model.levy_measure_.cdf(sizes), jumps.cdf(sizes), atol=0.03
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"grid_spacing": 1e-12},
        {"grid_spacing": 1e-300},
        {"grid_spacing": 1e-12, "support": (0, 5)},
        {"grid_spacing": 1, "support": (0, 1e12)},
        {"grid_spacing": 1, "support": (1e12, 1e12 + 5)},
        {"grid": [1e-9, 1]},
    ],
)
def test_limits_are_refused(estimator, settings):
    with pytest.raises(ValueError, match="the limit"):
        estimator(**settings).fit(CONTINUOUS)


def test_rounding_a_large_sample_keeps_zeros_order_and_weights():
    rng = np.random.default_rng(0)
    x = make_compound_poisson(3 * MAX_DISTINCT, stats.norm(), random_state=0)
    x[0] = 1e-20
    counts = rng.integers(1, 3, len(x))
    weighted = summarise(x, counts.astype(float), None, 1.0, exact=False).table()
    repeated = summarise(
        rng.permutation(x.repeat(counts)), None, None, 1.0, False
    ).table()
    np.testing.assert_array_equal(weighted, repeated)
    assert weighted.weights[weighted.values == 0] == counts[x == 0].sum()
    rows = weighted.values.repeat(weighted.weights.astype(int))
    np.testing.assert_allclose(rows, np.sort(x.repeat(counts)), rtol=2**-13)
