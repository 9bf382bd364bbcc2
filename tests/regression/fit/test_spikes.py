"""Huge totals are set apart by where they fall, and never by their size alone."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.fit.panel import Panel
from skdecompound._regression.fit.spikes import Spikes

ITEMS, MONTHS = np.indices((40, 36)).reshape(2, -1)
LABELS = np.arange(40)
RATES = np.random.default_rng(0).lognormal(0, 0.6, 40)[ITEMS]


def sold(rng, rates=RATES):
    orders = rng.poisson(rates)
    return 1.0 * orders + rng.poisson(0.6 * orders)


def bulk(rng):
    return np.rint(rng.gamma(4 * rng.poisson(0.25 * np.isin(ITEMS, [3, 17])), 100))


def spikes_of(totals, exposures=1.0, counts=np.nan):
    ones = np.ones(len(totals))
    columns = totals, ones, exposures * ones, counts * ones, ones < 0
    return Spikes.of(Panel(None, *columns, ITEMS))


@pytest.mark.parametrize("unit", [1, -0.37])
def test_bulk_orders_and_fills_are_found_together(unit):
    rng = np.random.default_rng(1)
    is_fill = (MONTHS == 0) & (ITEMS % 10 == 0)
    found = spikes_of(unit * (sold(rng) + bulk(rng) + 900 * is_fill))
    assert_array_equal(found.is_fill, is_fill)
    assert_array_equal(np.unique(ITEMS[found.is_odd]), [3, 17])


@pytest.mark.parametrize("rates", [RATES, np.where(ITEMS < 3, 0.7, 50)])
@pytest.mark.parametrize("law", ["pareto", "two scales"])
def test_a_heavy_tail_that_all_share_is_left_alone(law, rates):
    n_alarms = 0
    for rng in map(np.random.default_rng, range(50)):
        rows = np.arange(len(ITEMS)).repeat(rng.poisson(rates))
        jumps = rng.pareto(1.2, len(rows))
        if law == "two scales":
            jumps = rng.gamma(2, np.where(rng.random(len(rows)) < 0.005, 1000, 1))
        n_alarms += np.any(spikes_of(np.bincount(rows, jumps, len(ITEMS))))
    assert n_alarms <= 2


def test_exposure_counts_and_a_change_of_level_explain_a_drop():
    spans = np.where((ITEMS == 3) & (MONTHS % 4 == 0), 200, 1)
    counts = np.random.default_rng(0).poisson(RATES * spans)
    assert spikes_of(1.0 * counts).is_odd.any()
    assert not np.any(spikes_of(1.0 * counts, exposures=spans))
    assert not np.any(spikes_of(1.0 * counts, counts=counts))
    ended = RATES * np.where((ITEMS == 3) & (MONTHS < 20), 200, 1)
    assert not np.any(spikes_of(sold(np.random.default_rng(0), ended)))


def test_neither_spoils_the_other_items_and_both_are_named():
    rng = np.random.default_rng(1)
    usual, is_fill = sold(rng), (MONTHS == 0) & (ITEMS % 10 == 0)
    model = DecompoundingRegressor()
    with pytest.warns(ReliabilityWarning) as caught:
        model.fit(None, usual + bulk(rng) + 900 * is_fill, entity=ITEMS, time=MONTHS)
    fills, orders = (str(warning.message) for warning in caught)
    assert "entity 0, entity 10, entity 20, entity 30" in fills
    assert "entity 3, entity 17 leap" in orders
    means = np.delete(model.predict(None, entity=LABELS), [3, 17])
    own = np.delete(np.bincount(ITEMS, usual), [3, 17]) / 36
    assert means.sum() == pytest.approx(own.sum(), rel=0.03)
    assert model.predict(None, entity=["new"]) == pytest.approx(own.mean(), rel=0.1)


def test_a_new_item_with_large_orders_is_named_by_the_updates():
    rng = np.random.default_rng(2)
    model = DecompoundingRegressor().fit(None, sold(rng), entity=ITEMS, time=MONTHS)
    large = rng.poisson(200 * rng.poisson(0.7, 12))
    months = np.vstack([sold(rng).reshape(40, 36)[:, :12], large]).T
    with pytest.warns(ReliabilityWarning, match="Entity 40 has a mean total"):
        for month, units in enumerate(months, 36):
            model.update(None, units, entity=np.arange(41), time=np.full(41, month))


@pytest.mark.parametrize("has_bulk", [False, True])
def test_one_fill_shows_among_long_histories(has_bulk):
    rng, is_fill = np.random.default_rng(1), (MONTHS == 0) & (ITEMS == 6)
    found = spikes_of(sold(rng) + has_bulk * bulk(rng) + 500 * is_fill)
    assert_array_equal(found.is_fill, is_fill)
