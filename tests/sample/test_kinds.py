"""What binning makes of awkward totals: their unit, zeros, amounts and origin."""

import numpy as np
import pytest
from support import CONTINUOUS, INTEGERS, kind_of, simulate, totals_of

from skdecompound._sample.grid import Request
from skdecompound._sample.origin import candidate_origins, with_exact_drift
from skdecompound._sample.pilot import pilot_estimate
from skdecompound._sample.repeats import recurring
from skdecompound._sample.table import common_unit, recording_unit

PRICES = [19.99, 49.99, 120]


def pilot_of(x, exposure=None):
    return pilot_estimate(totals_of(x, None, exposure), 0.0, 1.0)


def one_of(sizes):
    return lambda rng, n: rng.choice(sizes, n)


def test_a_unit_is_found_in_rounded_numbers():
    thirds = (np.arange(1, 9000) / 3).round(4)
    assert common_unit(thirds, 10_000) == pytest.approx(1 / 3, rel=1e-6)


def test_a_unit_of_too_many_multiples_is_only_a_resolution():
    totals, _ = simulate(lambda rng, n: np.ceil(rng.gamma(2, 200, n)), 1, 1000)
    kind = kind_of(totals)
    assert (kind.name, kind.unit, kind.resolution) == ("Continuous", 0, 1)


def test_prices_in_float32_are_still_prices():
    totals = np.float32(simulate(one_of(PRICES), 2, 3000)[0])
    assert recording_unit(np.unique(totals)[1:].astype(float)) in (0, 0.01)
    kind = kind_of(totals)
    assert kind.name == "FewAmounts"
    np.testing.assert_allclose(kind.amounts.values[:3], PRICES, rtol=1e-7)


@pytest.mark.parametrize(("rate", "n"), [(0.05, 400), (1, 60)])
def test_three_prices_in_a_small_sample(rate, n):
    assert kind_of(simulate(one_of(PRICES), rate, n)[0]).name == "FewAmounts"


def test_round_numbers_amid_whole_ones_are_tested_strictly():
    def heaped(rng, n):
        sizes = rng.lognormal(6, 1, n)
        return np.where(rng.random(n) < 0.5, sizes.round(-2).clip(100), np.ceil(sizes))

    totals = totals_of(simulate(heaped, 3, 5000)[0]).table()
    found = recurring(totals.where(totals.values > 0), 1.0, 0.0).values
    assert len(found) > 20
    assert not np.any(found % 100)


def test_the_top_of_a_smooth_lattice_law_is_no_heap():
    totals, _ = simulate(lambda r, n: 1 + r.negative_binomial(4, 0.4, n), 1, 50_000)
    assert not kind_of(totals).amounts.n


def test_sums_of_prices_are_seldom_taken_for_prices():
    false = 0
    for seed in range(5):
        kind = kind_of(simulate(one_of(PRICES), 3, 3000, seed)[0])
        false += len(kind.amounts.values) - len(PRICES)
    assert false <= 15


def test_a_heap_is_kept_among_more_numerous_sums():
    """At a high rate, most totals of 200 are two jumps of 100."""
    totals, _ = simulate(one_of([100.01] * 5 + [200.02, 777.77]), 3.5, 20_000)
    assert np.isclose(kind_of(totals).amounts.values, 200.02).any()


def test_weights_make_no_amounts():
    weights = np.random.default_rng(0).integers(1, 8, len(CONTINUOUS)) * 1.0
    weights[CONTINUOUS.argmax()] = 7  # which would pass for a cap
    assert not kind_of(CONTINUOUS, weights).amounts.n


def test_rounding_a_large_sample_makes_no_amounts():
    totals = totals_of(np.random.default_rng(0).normal(100, 10, 500_000))
    assert totals.rounding
    assert not recurring(totals.table(), 0.0, totals.rounding).n


def test_rounding_a_large_sample_keeps_heaps_and_tiny_values():
    x = np.random.default_rng(0).exponential(size=200_000)
    x[:500], x[500:503] = 1.2345678, [1e-40, 1e-60, 1e-80]
    table = totals_of(x).table()
    assert table.weights[table.values == 1.2345678] == 500
    assert list(table.values[:3]) == [1e-80, 1e-60, 1e-40]


def test_only_a_wide_lattice_has_heaps():
    def sizes(rng, n):
        return np.where(rng.random(n) < 0.3, 24, rng.geometric(0.06, n))

    assert 24 in kind_of(simulate(sizes, 1, 5000)[0]).amounts.values
    narrow, _ = simulate(lambda rng, n: rng.logseries(2 / 3, n), 1, 250)
    assert not kind_of(narrow).amounts.n


def with_heaps(heaps, cap=np.inf):
    def draw(rng, n):
        sizes = np.minimum(rng.lognormal(6, 1, n), cap)
        for size, share in heaps.items():
            sizes[rng.random(n) < share] = size
        return sizes

    return kind_of(simulate(draw, 0.5, 5000)[0]).amounts.values


def test_a_light_heap_stays_only_as_a_cap_or_as_a_sum_of_heavy_ones():
    assert list(with_heaps({100: 0.1, 170: 0.006})) == [100]
    assert list(with_heaps({100: 0.1, 300: 0.006})) == [100, 300]
    assert list(with_heaps({}, cap=5000)) == [5000]


def test_residues_are_zeros_even_where_jumps_are_rare():
    totals, _ = simulate(lambda rng, n: rng.exponential(1, n), 0.02, 3000)
    pilot = pilot_of(totals + np.resize([5e-17, -2e-16], len(totals)))
    assert pilot.n_zeros == np.sum(totals == 0)


def test_ordinary_totals_are_no_residues_of_a_code_for_missing_values():
    pilot = pilot_of(np.append(INTEGERS, [99999999999] * 20))
    assert pilot.n_zeros == np.sum(INTEGERS == 0)


def test_the_least_totals_under_a_pole_are_no_residues():
    for seed in range(10):
        totals, _ = simulate(lambda rng, n: rng.gamma(1 / 19, 1, n), 2, 2000, seed)
        assert pilot_of(totals).n_zeros == np.sum(totals == 0)


def test_only_a_huge_jump_stands_out_in_a_long_row():
    spans = np.append(np.ones(3000), [5000, 5000, 5000])
    totals = np.random.default_rng(0).poisson(0.3 * spans) * 1.0
    totals[-2:] += 500, 20_000  # a rate that is a third higher, and one huge jump
    jumps = pilot_of(totals, spans).largest_jumps(totals_of(totals, None, spans), 0.0)
    assert list(jumps[-3:]) == [0, 0, pytest.approx(20_000, rel=0.02)]


def origins_of(x, **request):
    return candidate_origins(totals_of(x), Request(fit_drift=True, **request))


def test_the_origin_need_be_neither_an_end_nor_the_commonest_total():
    totals, _ = simulate(one_of([-1, 2, 2, 2]), 2.5, 5000)
    assert (2.5, 0) in origins_of(totals + 2.5)


def test_rounding_errors_do_not_pass_for_noise():
    totals, _ = simulate(lambda rng, n: rng.normal(0, 1, n), 2, 1000)
    differences = np.diff(np.cumsum(np.append(100, totals - 0.7)))
    assert origins_of(differences, fit_sigma=True) == [(pytest.approx(-0.7), 0)]


def test_ticks_below_min_jump_are_noise():
    ticks = np.rint(np.random.default_rng(0).normal(0, 0.7, 3000))
    assert not any(sigma for _, sigma in origins_of(ticks, fit_sigma=True))
    _, sigma = origins_of(ticks, fit_sigma=True, min_jump=5)[0]
    assert sigma == pytest.approx(0.7, rel=0.2)


def test_ticks_within_a_deviation_of_zero_are_noise():
    ticks = np.rint(np.random.default_rng(0).normal(0, 1.3, 3000))
    assert origins_of(ticks, fit_sigma=True)[0][1] == pytest.approx(1.3, rel=0.2)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_narrow_peak_of_quiet_rows_is_found_at_a_high_rate(sign):
    totals, _ = simulate(lambda rng, n: sign * (1 + rng.exponential(2, n)), 2, 5000)
    noisy = totals + np.random.default_rng(1).normal(0.1, 0.1, 5000)
    assert pytest.approx((0.1, 0.1), abs=0.02) in origins_of(noisy, fit_sigma=True)


def test_whole_totals_on_whole_spans_are_not_moved_to_a_drift():
    spans = np.random.default_rng(0).choice([1.0, 2, 3], 2000)
    totals, _ = simulate(one_of([1, 2]), spans / 2, 2000)
    totals = totals_of(totals + 3 * spans, None, spans)
    np.testing.assert_allclose(with_exact_drift(totals).values, totals.values)
