import numpy as np
import pytest
from scipy import stats
from support import (
    CONTINUOUS,
    INTEGERS,
    PAPER_GRID,
    assert_same_measure,
    binned,
    both_kinds,
    simulate,
)

from skdecompound import CombinedDecompounder, LevyMeasure, LikelihoodDecompounder
from skdecompound._sample.grid import nearest
from skdecompound._sample.outcomes import cells_for_jumps
from skdecompound._sample.table import MAX_DISTINCT, summarise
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


def share_in_fullest_atom(sample, jumps):
    grid = sample.grid
    edges = np.append((grid.first - 0.5) * grid.cell, np.inf)
    edges[0] = 0
    return np.histogram(jumps, edges)[0].max() / len(jumps)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.gamma(1 / 4, 1, n),
        lambda rng, n: rng.normal(1000, 10, n),
        lambda r, n: np.where(
            r.random(n) < 0.2, r.normal(60, 0.3, n), r.gamma(2, 1, n)
        ),
    ],
    ids=["pole", "narrow", "far hump"],
)
def test_no_atom_holds_many_of_the_jumps(draw):
    totals, jumps = simulate(draw, 0.5, 5000)
    assert share_in_fullest_atom(binned(totals, reach=np.inf), jumps) < 0.06


def test_one_lattice_follows_the_jumps_and_not_their_sums():
    totals, jumps = simulate(lambda rng, n: rng.lognormal(0, 1.5, n), 3, 20_000)
    assert share_in_fullest_atom(binned(totals), jumps) < 0.08


def test_under_noise_a_far_size_is_still_resolved():
    totals, _ = simulate(lambda rng, n: np.full(n, 200.0), 0.3, 3000)
    noisy = totals + np.random.default_rng(1).normal(size=3000)
    grid = binned(noisy, noise=1.0).grid
    assert np.count_nonzero(np.abs(grid.atoms - 200) < 2) >= 4


def test_levels_widen_for_a_narrow_law_and_for_many_jumps():
    narrow, _ = simulate(lambda rng, n: rng.normal(1000, 2, n), 1, 3000)
    layouts = (binned(x, reach=np.inf).layout for x in (CONTINUOUS, narrow))
    assert [layout.level_cells for layout in layouts] == [255, 2047]
    for m in 100, 10**4, 10**6:
        relative_bin = 7 / cells_for_jumps(255, np.array(m))
        assert relative_bin < 0.25 / np.sqrt(m)


def test_each_cell_holds_equally_many_recordable_values():
    totals, _ = simulate(lambda rng, n: np.ceil(rng.gamma(2, 150, n)), 1, 20_000)
    cell = binned(totals, reach=np.inf).grid.cell
    assert (
        len(set(np.bincount(np.rint(np.arange(1, 999) / cell).astype(int))[1:-1])) == 1
    )


def test_exact_amounts_leave_the_cells_as_the_density_needs_them():
    def with_fee(rng, n):
        return np.where(rng.random(n) < 0.6, 333.33, rng.lognormal(5, 1, n))

    assert binned(simulate(with_fee, 1, 3000)[0], reach=np.inf).grid.cell > 2


def test_one_lattice_gives_a_common_far_size_a_cell_of_its_own():
    totals, _ = simulate(lambda r, n: r.choice([1.99] * 98 + [120, 250], n), 0.5, 5000)
    grid = binned(totals).grid
    assert list(grid.n_cells[nearest(grid.atoms, np.array([120, 250]))]) == [1, 1]


def test_atoms_stay_few_over_a_hundred_orders():
    totals, _ = simulate(lambda rng, n: rng.gamma(1 / 50, 1, n), 1, 2000)
    assert len(binned(totals, reach=np.inf).grid) < 500


def test_many_totals_beyond_one_lattice_share_their_atoms():
    def two_scales(rng, n):
        return rng.gamma(3, 1, n) * np.where(rng.random(n) < 0.2, 1e5, 1)

    sample = binned(simulate(two_scales, 1, 10_000)[0])
    assert len(sample.far_masses) < 200 < 1000 < sample.n_far


def test_a_lattice_has_an_atom_at_each_multiple_of_ordinary_size():
    totals = np.append(INTEGERS, 900)
    np.testing.assert_array_equal(binned(totals).grid.atoms, np.arange(1, 901))


def test_jumps_stay_on_the_totals_lattice_under_a_finer_grid():
    totals, jumps = simulate(lambda rng, n: rng.geometric(0.2, n), 1, 1000)
    model = LikelihoodDecompounder(grid_spacing=0.5, structure="smooth").fit(totals)
    assert model.rate_ == pytest.approx(len(jumps) / 1000, rel=0.08)


def test_jumps_begin_just_below_the_least_total():
    totals, _ = simulate(lambda rng, n: 1 + rng.pareto(1.5, n), 1, 1000)
    sample, least = binned(totals, reach=np.inf), totals[totals > 0].min()
    ranges = sample.layout.kind.possible_ranges(sample.grid, least)
    assert least - sample.grid.cell < ranges.min() < least


def test_irregular_atoms_reach_to_zero_but_not_across_a_hole():
    atoms = np.array([0.2, 0.4, 0.7, 1.0, 1.5, 40]) * [1, 1, 1, 1, 1, 2**0.5]
    grid = binned(CONTINUOUS, atoms=atoms).grid
    assert grid.first[0] == 1
    assert grid.last[-2] * grid.cell == pytest.approx(2, abs=0.03)


def test_short_rows_get_finer_cells_under_noise_up_to_a_limit():
    noise = np.random.default_rng(0).normal(size=1000)
    cells = [
        binned(noise, np.append(np.ones(999), shortest), noise=1.0).grid.cell
        for shortest in (1, 0.2, 1e-2, 1e-6)
    ]
    assert cells[0] > cells[1] > cells[2] == cells[3]


@pytest.mark.parametrize("noise", [0, 1])
def test_spans_are_pooled_only_with_their_like(noise):
    spans = np.geomspace(0.01, 4, 2000)
    spans /= spans.mean()
    rng = np.random.default_rng(0)
    totals = rng.poisson(spans) * 10 + noise * rng.normal(0, np.sqrt(spans))
    sample = binned(totals, spans, noise=noise)
    own = sample.spans[nearest(sample.spans, spans)]
    assert np.max(np.abs(own - spans) / np.sqrt(spans)) < 0.25
    assert not noise or np.max(np.abs(np.log(own / spans))) < 0.15


def test_spread_and_gather_are_a_matrix_and_its_transpose():
    grid = binned(np.random.default_rng(0).standard_cauchy(200)).grid
    size = 2 * max(map(abs, grid.extent)) + 1
    matrix = np.zeros((size, len(grid)))
    for i, (first, last) in enumerate(zip(grid.first, grid.last, strict=True)):
        matrix[np.arange(first, last + 1), i] = 1 / (last - first + 1)
    masses, values = (np.random.default_rng(1).random(k) for k in (len(grid), size))
    np.testing.assert_allclose(grid.spread(masses, size), matrix @ masses)
    np.testing.assert_allclose(grid.gather(values), matrix.T @ values)
