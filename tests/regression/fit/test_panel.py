"""Samples of whole entities, and the unit that each entity counts in."""

import numpy as np
import pytest

from skdecompound._regression.fit.design import Design
from skdecompound._regression.fit.panel import Panel, common_divisors, entity_units

ENTITIES = np.arange(5000).repeat(8)


def panel_of(mean):
    rng, ones = np.random.default_rng(0), np.ones(len(ENTITIES))
    totals = rng.poisson(mean * rng.gamma(0.5, 2, 5000)[ENTITIES]).astype(float)
    design = Design(np.empty((len(ones), 0)), ones)
    return Panel(design, totals, ones, ones, np.nan * ones, ones < 0, ENTITIES)


def test_a_sample_has_the_highest_entity_and_yet_the_right_moments():
    panel = panel_of(2.0)
    sample = panel.sample(2000)
    assert len(sample.totals) == pytest.approx(2000, rel=0.05)
    assert set(np.bincount(sample.entities)) == {8}
    sums = [np.bincount(own.entities, own.totals) for own in (panel, sample)]
    assert sums[0].max() == sums[1].max()
    found = np.average(sample.totals**2, weights=sample.weights)
    assert found == pytest.approx(np.mean(panel.totals**2), rel=0.1)


def test_a_sample_of_rare_totals_is_larger():
    assert np.count_nonzero(panel_of(0.02).sample(2000).totals) > 180


def test_a_divisor_is_a_unit_only_beyond_chance():
    totals = [[12, 0, 24, 36, 12], [12, 24, 0, 0, 0], [2, 4, 2, 6, 2], [0] * 5]
    found = common_divisors(np.ravel(totals), np.arange(4).repeat(5), lattice=1.0)
    assert found.tolist() == [[12, 12, 2, 0], [4, 2, 5, 0]]
    assert entity_units(*found).tolist() == [12, 1, 1, 1]
