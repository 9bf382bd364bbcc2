"""Rows that are censored or lose their weight mislead no other step of a fit."""

import numpy as np
import pytest
from scipy import stats

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.checks.features import doubts_about_largest_total
from skdecompound._regression.fit.panel import Panel
from skdecompound.datasets import make_compound_poisson


def losses(exposure):
    jumps = stats.lognorm(0.7)
    return make_compound_poisson(
        len(exposure), jumps, exposure=exposure, random_state=0
    )


@pytest.mark.filterwarnings("ignore:Censored rows above")
def test_a_limit_at_which_totals_were_censored_still_cuts_the_jumps():
    y = losses(exposure := np.full(3000, 0.2))
    model = DecompoundingRegressor().fit(
        None, y.clip(max=2), exposure=exposure, censored=y > 2
    )
    limited = model.total_distribution(None, exposure=[10], max_jump=2)
    just_above = model.total_distribution(None, exposure=[10], max_jump=2.001)
    assert limited.mean() == pytest.approx(just_above.mean(), rel=0.005)


def test_a_total_without_weight_hides_no_code():
    totals, ones = np.append(np.ones(100), [999, 5000]), np.ones(102)
    panel = Panel(None, totals, 1.0 * (totals < 5000), ones, ones, ones < 0)
    (doubt,) = doubts_about_largest_total(panel)
    assert doubt.message.startswith("One total, 999,")


def test_a_fleet_is_named_by_its_row_among_all_that_were_given():
    exposure = np.append(np.full(2000, 0.3), 1000)
    exposure[:10] = 0
    y = np.append(np.zeros(10), losses(exposure[10:] * (1 + (exposure[10:] > 1))))
    with pytest.warns(ReliabilityWarning) as caught:
        DecompoundingRegressor().fit(None, y, exposure=exposure)
    assert any("such as row 2000 " in str(own.message) for own in caught)


def test_one_refund_does_not_turn_off_the_check_of_order():
    exposure = np.random.default_rng(0).uniform(0.2, 1, 2000)
    y = losses(exposure * np.repeat([0.5, 1.5], 1000))
    y[5] = -1
    with pytest.warns(ReliabilityWarning, match="The rows are not alike"):
        DecompoundingRegressor().fit(None, y, exposure=exposure)


@pytest.mark.filterwarnings("ignore:Too few totals are zero")
def test_one_refund_among_busy_items_widens_no_interval():
    rng, (item, week) = np.random.default_rng(0), np.indices((20, 30)).reshape(2, -1)
    y = rng.gamma(2 * rng.poisson(40 * rng.lognormal(0, 0.5, 20)[item]))
    y[3] = -1
    model = DecompoundingRegressor().fit(None, y, entity=item, time=week)
    low, high = model.predict_quantile(None, [0.05, 0.95], entity=item).T
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.9, abs=0.04)
