"""The checks from outside the model, on predictions made right or wrong."""

import numpy as np
import pytest
from scipy import stats

from skdecompound._regression.checks.totals import (
    FAR_OFF,
    Compared,
    Residuals,
    Sums,
    doubts_about_prices,
    doubts_about_sum,
)
from skdecompound.datasets import make_compound_poisson

ITEM = np.arange(100).repeat(40)


def rows_of(rates, jumps=stats.lognorm(1), seed=0):  # noqa: B008
    """Return totals with their true means."""
    y = make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)
    ones = np.ones(len(y))
    return Compared(y, ones, rates * jumps.mean(), rates, ones)


def spoiled(rows, odd_total):
    return rows._replace(totals=np.append(rows.totals[:-1], odd_total))


@pytest.mark.parametrize(
    "jumps", [stats.randint(1, 3), stats.lognorm(2), stats.norm(), stats.norm(-1)]
)
def test_true_means_raise_no_doubt(jumps):
    for seed in range(10):
        logs = np.random.default_rng(seed).normal(-1, 1, 100)[ITEM]
        rows = rows_of(np.exp(logs), jumps, seed)
        assert not len(Sums.of(rows, ITEM).misses(FAR_OFF))
        assert not list(doubts_about_sum(rows, 1.1, ""))
        assert not list(doubts_about_prices(Residuals.of(rows, ITEM), logs, False))


@pytest.mark.parametrize("odd_total", [0, -1, -1e9, 1e9])
@pytest.mark.parametrize("factor", [0.1, 5])
def test_no_odd_row_hides_an_entity_that_is_missed(odd_total, factor):
    rows = spoiled(rows_of(np.full(4000, 2.0)), odd_total)
    factors = np.where(ITEM == 7, factor, 1)
    rows = rows._replace(means=rows.means * factors, counts=rows.counts * factors)
    assert set(Sums.of(rows, ITEM).misses(FAR_OFF)) - {ITEM[-1]} == {7}


def test_a_jump_law_that_is_too_heavy_excuses_nothing():
    rows = rows_of(np.full(4000, 0.5))
    rows = rows._replace(means=5 * rows.means)
    assert len(Sums.of(rows, ITEM).misses(FAR_OFF)) > 80
    assert [doubt.kind for doubt in doubts_about_sum(rows, 1.1, "")] == ["sum_missed"]


@pytest.mark.parametrize("odd_total", [0, -1e9, 1e9])
def test_no_odd_row_hides_prices_that_are_too_flat(odd_total):
    logs = np.random.default_rng(0).normal(0, 0.5, 4000)
    rows = spoiled(rows_of(np.exp(logs)), odd_total)
    rows = rows._replace(means=rows.means * np.exp(-logs / 2))
    residuals = Residuals.of(rows, np.arange(4000))
    assert len(list(doubts_about_prices(residuals, logs / 2, False))) == 1


def test_bands_hold_the_ratios_of_their_sums():
    level = np.arange(4000) % 4
    rows = rows_of(1.0 + level)
    bands = Residuals.of(rows, np.arange(4000)).in_bands(level)
    ratios = np.bincount(level, rows.totals) / np.bincount(level, rows.means)
    np.testing.assert_allclose(1 + bands.effects, ratios)
    np.testing.assert_allclose(bands.middles, range(4))
