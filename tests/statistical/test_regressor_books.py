"""Refunds, fleets and known counts leave a book's prices as they should be."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning

N = 3000
X = np.random.default_rng(0).normal(size=(N, 2))
RATES = 0.4 * np.exp(0.4 * X[:, 0])


def claims(rates, sizes=1.0):
    """Return the totals and the counts."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(rates)
    return rng.gamma(2 * counts) * sizes, counts


def test_a_few_refunds_change_no_price_and_are_netted():
    y = claims(RATES)[0]
    refunded = y.copy()
    refunded[np.flatnonzero(y == 0)[:5]] = -3
    clean, model = (DecompoundingRegressor().fit(X, own) for own in (y, refunded))
    assert_allclose(model.predict(X), clean.predict(X), rtol=0.02)
    assert model.predict(X).sum() == pytest.approx(refunded.sum())
    assert model.predict_quantile(X[:20], 0.001).min() == 0


@untrusted
def test_totals_of_both_signs_are_held_against_the_glm_too():
    """Rare large losses go with a feature that the many small claims ignore."""
    rng = np.random.default_rng(0)
    small = rng.normal(1, 1, N) * (rng.random(N) < 0.4)
    y = small + claims(0.05 * np.exp(X[:, 1]), 10.0)[0]
    model = DecompoundingRegressor().fit(X, y)
    assert (model.coef_ + model.size_coef_)[1] == pytest.approx(0.8, abs=0.15)
    assert model.predict(X).sum() == pytest.approx(y.sum())


@untrusted
def test_a_few_fleets_do_not_decide_the_effects():
    exposure, luck = np.ones(N), np.ones(N)
    exposure[:6], luck[:6] = N / 6, np.exp(0.5 * np.sign(X[:6, 1]))
    y = claims(RATES * exposure * luck)[0]
    model = DecompoundingRegressor().fit(X, y, exposure=exposure)
    assert_allclose(model.coef_ + model.size_coef_, [0.4, 0], atol=0.08)


def test_premiums_and_rates_add_up_when_counts_show_unequal_rates():
    y, counts = claims(RATES * np.random.default_rng(2).lognormal(-0.5, 1, N))
    model = DecompoundingRegressor().fit(X, y, n_jumps=counts)
    assert model.dispersion_ > 0.5
    assert model.predict(X).sum() == pytest.approx(y.sum())
    assert model.predict_rate(X).sum() == pytest.approx(counts.sum())


@untrusted
def test_policies_that_report_every_scratch_do_not_spoil_the_prices():
    busy = np.where((X[:, 1] > 1) & (np.arange(N) % 10 == 0), 30, 1)
    y, counts = claims(RATES * busy, 1 / busy)
    with pytest.warns(ReliabilityWarning, match="depend on their number"):
        model = DecompoundingRegressor().fit(X, y, n_jumps=counts)
    alone = DecompoundingRegressor().fit(X, y)
    assert_allclose(model.predict(X), alone.predict(X), rtol=1e-3)
    assert model.predict_rate(X).sum() == pytest.approx(counts.sum(), rel=0.02)


def test_features_that_interact_are_noticed():
    flags = X > 0
    y = claims(np.where(flags.all(axis=1), 3.0, 1.0))[0]
    with pytest.warns(ReliabilityWarning, match="do not follow the totals"):
        DecompoundingRegressor().fit(flags, y)


@untrusted
def test_doubts_are_stored_and_updates_add_theirs():
    item, month = np.indices((60, 24)).reshape(2, -1)
    rng = np.random.default_rng(0)
    shop = pd.DataFrame({"shop": np.where(item % 2, "north", "North")})
    model = DecompoundingRegressor().fit(
        shop, rng.poisson(0.5 + item / 60), entity=item, time=month
    )
    assert len(model.doubts_) == 1 and "North" in model.doubts_[0]
    for month in range(24, 36):
        sold = rng.poisson(200 * rng.poisson(0.7), 1)
        model.update(shop[:1], sold, entity=[99], time=[month])
    doubts = pickle.loads(pickle.dumps(model)).doubts_
    assert "North" in doubts[0] and "ntity 99" in doubts[-1]
    assert model.fit(None, rng.poisson(1, 500)).doubts_ == []
