"""Hidden rates and sizes of no assumed family, their drift, and sums over periods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import untrusted

from skdecompound import DecompoundingRegressor
from skdecompound.datasets import make_compound_poisson

GAMMA, UNITS = stats.gamma(2), stats.poisson(0.7, loc=1)
ITEMS, MONTHS = np.indices((150, 30)).reshape(2, -1)
STEPS = np.random.default_rng(0).normal(0, 0.25, (150, 30))
RATES = np.exp(STEPS.cumsum(axis=1).clip(-3, 2) - 0.5).ravel()


def totals(rates, jumps=GAMMA, seed=0):
    return make_compound_poisson(len(rates), jumps, exposure=rates, random_state=seed)


SOLD = totals(RATES, UNITS)
PANEL = DecompoundingRegressor(shock=0).fit(None, SOLD, entity=ITEMS, time=MONTHS)


@pytest.mark.parametrize("jumps", [GAMMA, UNITS], ids=["continuous", "integers"])
def test_one_huge_customer_does_not_bend_the_rest(jumps):
    entity = np.arange(6000) // 6
    y = totals(np.where(entity == 0, 200, 0.5), jumps)
    model = DecompoundingRegressor().fit(None, y, entity=entity)
    rates = model.predict_rate(None, np.arange(1000))
    assert rates[0] == pytest.approx(200, rel=0.2)
    assert rates[1:].mean() == pytest.approx(0.5, rel=0.05)
    assert model.size_dispersion_ == 0


@untrusted
def test_hidden_sizes_are_not_taken_for_rates():
    entity, sizes = (
        np.arange(6000) // 12,
        np.random.default_rng(0).lognormal(0, 0.8, 500),
    )
    y = totals(np.full(6000, 0.5)) * sizes[entity]
    model = DecompoundingRegressor().fit(None, y, entity=entity)
    assert model.rate_ == pytest.approx(0.5, rel=0.05) and model.dispersion_ == 0
    assert model.size_dispersion_ == pytest.approx(stats.variation(sizes) ** 2, rel=0.3)
    means = model.predict(None, entity=np.arange(500))
    assert np.corrcoef(np.log(means), np.log(sizes))[0, 1] > 0.85
    assert model.predict(None)[0] == pytest.approx(
        model.rate_ * model.levy_measure_.mean(), rel=0.01
    )

    x = np.arange(0.01, 150, 0.02)
    density = np.exp(model.score_samples(None, np.append(0, x), entity=3))
    below = density[0] + 0.02 * density[1:].cumsum()
    assert below[-1] == pytest.approx(1, abs=0.01)
    assert np.interp(
        model.predict_quantile(None, 0.9, entity=3), x, below
    ) == pytest.approx(0.9, abs=0.005)
    off = DecompoundingRegressor(size_dispersion=0).fit(None, y, entity=entity)
    assert off.size_dispersion_ == 0


def test_a_number_is_a_gamma_law_of_the_sizes():
    entity, sizes = np.arange(3000) // 6, np.random.default_rng(0).gamma(2, 0.5, 500)
    y = totals(np.full(3000, 0.5)) * sizes[entity]
    model = DecompoundingRegressor(dispersion=0, size_dispersion=0.5).fit(
        None, y, entity=entity
    )
    assert model.size_dispersion_ == 0.5
    assert np.corrcoef(model.predict(None, entity=np.arange(500)), sizes)[0, 1] > 0.65


def test_two_kinds_of_customer_are_found():
    entity = np.arange(8000) // 20
    rates = np.where(entity % 4 == 0, 2.0, 0.2)
    model = DecompoundingRegressor().fit(None, totals(rates), entity=entity)
    errors = np.abs(np.log(model.predict_rate(None, entity) / rates))
    assert np.median(errors) < 0.12  # a gamma law gives 0.35


@pytest.mark.parametrize("n_entities", [1, 3, 30])
def test_no_spread_and_no_drift_are_invented(n_entities):
    y, rows = totals(np.full(900, 0.5), seed=2), np.arange(900)
    model = DecompoundingRegressor().fit(
        None, y, entity=rows % n_entities, time=rows // n_entities
    )
    assert model.dispersion_ == model.size_dispersion_ == 0
    plain = DecompoundingRegressor().fit(None, y).levy_measure_
    np.testing.assert_allclose(model.levy_measure_.masses, plain.masses, rtol=1e-6)


@pytest.mark.parametrize(
    "jumps", [GAMMA, UNITS, stats.norm(0.5)], ids=["continuous", "integers", "signed"]
)
def test_one_series_with_spells_a_feature_and_exposure(jumps):
    rng = np.random.default_rng(0)
    spells = np.where((rng.random(1500) < 0.02).cumsum() % 2, 0.3, 2.0)
    X, spans = rng.normal(size=(1500, 1)), rng.uniform(0.5, 1, 1500)
    rates, days = spells * np.exp(0.4 * X[:, 0]), pd.date_range("2020", periods=1500)
    y = totals(rates * spans, jumps)
    model = DecompoundingRegressor().fit(X, y, exposure=spans, time=days)
    assert model.rate_ == pytest.approx(rates.mean(), rel=0.15)
    assert model.coef_[0] == pytest.approx(0.4, abs=0.08)
    assert np.corrcoef(model.predict_rate(0 * X, time=days), spells)[0, 1] > 0.8


@untrusted
def test_the_path_is_followed_and_the_default_time_is_the_next():
    path = PANEL.predict_rate(None, ITEMS, MONTHS)
    steady = (
        DecompoundingRegressor().fit(None, SOLD, entity=ITEMS).predict_rate(None, ITEMS)
    )
    assert np.mean((path - RATES) ** 2) < 0.5 * np.mean((steady - RATES) ** 2)
    assert PANEL.predict(None, entity=ITEMS, time=MONTHS).sum() == pytest.approx(
        SOLD.sum(), rel=0.02
    )
    np.testing.assert_array_equal(
        PANEL.predict(None, entity=ITEMS[::30]),
        PANEL.predict(None, entity=ITEMS[::30], time=30),
    )


def test_order_and_kind_of_time_change_nothing():
    order = np.random.default_rng(0).permutation(len(SOLD))
    dates = pd.date_range("2021-01-31", periods=31, freq="ME")
    frame = pd.DataFrame({"item": ITEMS, "month": dates[MONTHS]}).iloc[order]
    model = DecompoundingRegressor(
        entity_column="item", time_column="month", seasons=None, shock=0
    ).fit(frame, SOLD[order])
    np.testing.assert_allclose(
        model.predict(pd.DataFrame({"item": np.arange(150), "month": dates[-1]})),
        PANEL.predict(None, entity=np.arange(150)),
        rtol=1e-5,
    )


def test_gaps_and_items_that_begin_and_end_apart():
    kept = np.random.default_rng(0).random(len(SOLD)) < 0.7
    kept &= (MONTHS >= ITEMS % 7) & (MONTHS < 30 - ITEMS % 5)
    model = DecompoundingRegressor().fit(
        None, SOLD[kept], entity=ITEMS[kept], time=MONTHS[kept]
    )
    assert (
        np.corrcoef(model.predict_rate(None, ITEMS, MONTHS)[~kept], RATES[~kept])[0, 1]
        > 0.7
    )


@pytest.mark.parametrize("start", [10, 27, 30, 33])
def test_a_sum_over_periods_has_the_sum_of_their_means(start):
    items = np.array([0, 1, 2, -1])
    each = sum(PANEL.predict(None, entity=items, time=start + t) for t in range(6))
    np.testing.assert_allclose(
        PANEL.predict(None, entity=items, time=start, n_periods=6), each, rtol=1e-6
    )


def test_quantiles_over_a_lead_time_match_a_simulation_of_the_fitted_chain():
    states, rng = (
        PANEL._fitted().states,
        np.random.default_rng(0),
    )
    below, first = states.transition.cumsum(axis=1), states.last.toarray()[7]
    z, rates = rng.choice(len(first), 40_000, p=first / first.sum(dtype=float)), 0
    for _ in range(8):
        z = (below[z] < rng.random((len(z), 1))).sum(axis=1)
        rates = rates + states.rates[z]
    sums = totals(rates, PANEL.levy_measure_)
    found = PANEL.predict_quantile(None, [0.5, 0.9, 0.99], entity=7, n_periods=8)[0]
    assert np.all(found % 1 == 0) and PANEL.size_dispersion_ == 0
    np.testing.assert_allclose(
        found, np.quantile(sums, [0.5, 0.9, 0.99]), rtol=0.04, atol=1
    )


def test_items_sold_in_packs_keep_whole_units():
    rng = np.random.default_rng(0)
    counts, sizes = rng.poisson(0.4, len(ITEMS)), rng.lognormal(0.5, 1, 150)

    def sold(counts):
        rows = np.arange(len(ITEMS)).repeat(counts)
        units = np.ceil(sizes[ITEMS[rows]] * rng.gamma(4, 0.25, len(rows)))
        return np.bincount(rows, units, len(ITEMS))

    model = DecompoundingRegressor().fit(None, sold(counts), entity=ITEMS, time=MONTHS)
    assert model.rate_ == pytest.approx(0.4, rel=0.06) and np.all(model.grid_ % 1 == 0)
    quantiles = pickle.loads(pickle.dumps(model)).predict_quantile(
        None, 0.95, entity=ITEMS
    )
    assert np.all(quantiles % 1 == 0)
    futures = np.array([sold(rng.poisson(0.4, len(ITEMS))) for _ in range(50)])
    for own in sizes[ITEMS] < 2, sizes[ITEMS] > 6:
        assert np.mean((futures > quantiles)[:, own]) < 0.06
        assert np.mean((futures >= quantiles)[:, own]) > 0.05


@pytest.mark.parametrize("n_periods", [0, 1.5, 10**6])
def test_bad_lead_times(n_periods):
    with pytest.raises(ValueError, match="n_periods must be"):
        PANEL.predict(None, n_periods=n_periods)


def test_a_progress_bar_counts_the_rounds(capsys):
    model = DecompoundingRegressor(progress=True).fit(
        None, SOLD[:600], entity=ITEMS[:600], time=MONTHS[:600]
    )
    assert f"{model.n_iter_} rounds" in capsys.readouterr().err


@untrusted
def test_an_entity_whose_sizes_change_does_not_overflow():
    items, periods = np.indices((6, 300)).reshape(2, -1)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(periods // 40 % 2, 4, 1))
    y = (
        rng.gamma(8 * counts)
        * 1.5**items
        * np.where((items == 0) & (periods > 150), 50, 1)
    )
    model = DecompoundingRegressor().fit(
        None, y, entity=items, time=periods, n_jumps=counts
    )
    assert model.rate_ == pytest.approx(counts.mean(), rel=0.05)
