"""No entity spoils another: fast movers, boxes, and the check that names a misfit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.fit import selection

ITEMS, MONTHS = np.indices((60, 24)).reshape(2, -1)
LABELS = np.arange(60)
RATES = np.random.default_rng(0).lognormal(-0.3, 0.6, 60)


def sold(rates, seed=1):
    """Return each row's units; an order is for 1.6 of them on average."""
    rng = np.random.default_rng(seed)
    orders = rng.poisson(rates[ITEMS])
    return orders + rng.poisson(0.6 * orders)


def own_means(units):
    return np.bincount(ITEMS, units) / 24


def fitted(units, X=None, **settings):
    return DecompoundingRegressor(**settings).fit(X, units, entity=ITEMS, time=MONTHS)


@pytest.mark.parametrize("orders", [300, 5000])
def test_a_fast_mover_is_resolved_and_spoils_no_other(orders):
    units = sold(np.where(LABELS == 0, orders, RATES))
    model = fitted(units)
    means, own = model.predict(None, entity=LABELS), own_means(units)
    assert means[0] == pytest.approx(own[0], rel=0.02)
    assert means[1:].sum() == pytest.approx(own[1:].sum(), rel=0.05)
    low, high = model.predict_quantile(None, [0.05, 0.95], entity=0)[0]
    width = 2 * 1.645 * np.sqrt(orders * (1.6**2 + 0.6))
    assert 0.7 * width < high - low < 1.6 * width


@pytest.mark.parametrize("has_feature", [False, True])
@pytest.mark.parametrize("box", [12, 1000])
def test_an_item_sold_by_the_box_gets_quantiles_in_boxes(box, has_feature):
    boxes = np.where(LABELS < 2, box, 1)
    X = np.log(boxes)[:, None] if has_feature else None
    units = sold(np.where(LABELS < 2, 1.0, RATES)) * boxes[ITEMS]
    model = fitted(units, X[ITEMS] if has_feature else None)
    means, own = model.predict(X, entity=LABELS), own_means(units)
    assert_allclose(means[:2], own[:2], rtol=0.25)
    assert means[2:].sum() == pytest.approx(own[2:].sum(), rel=0.03)
    quantiles = model.predict_quantile(X, [0.8, 0.99], entity=LABELS, n_periods=2)
    assert np.all(quantiles[:2] % box == 0) and np.all(quantiles[:2] > 0)


def test_sizes_thousands_of_times_the_usual():
    rng = np.random.default_rng(0)
    paid = rng.gamma(2 * rng.poisson(RATES[ITEMS])) * np.where(ITEMS == 0, 5000, 1)
    model = DecompoundingRegressor().fit(None, paid, entity=ITEMS)
    means, own = model.predict(None, entity=LABELS), own_means(paid)
    assert means[0] == pytest.approx(own[0], rel=0.3)
    assert means[1:].sum() == pytest.approx(own[1:].sum(), rel=0.05)


def test_entities_outside_the_sample_are_served_as_well(monkeypatch):
    units = sold(np.where(LABELS == 7, 300, RATES))
    expected = fitted(units).predict(None, entity=LABELS)
    monkeypatch.setattr(selection, "SAMPLE_ROWS", 480)
    found = fitted(units).predict(None, entity=LABELS)
    assert not np.array_equal(found, expected)
    assert found[7] == pytest.approx(expected[7], rel=0.02)
    assert np.median(np.abs(np.log(found / expected))) < 0.08


def test_the_last_check_names_an_entity_that_the_model_cannot_reach():
    units = sold(np.where(LABELS == 7, 40, 1.0))
    model = DecompoundingRegressor(dispersion=0, size_dispersion=0)
    with pytest.warns(ReliabilityWarning) as caught:
        model.fit(None, units, entity=np.char.add("sku ", ITEMS.astype(str)))
    assert any("Entity 'sku 7' has a mean total" in str(w.message) for w in caught)


def test_one_huge_total_is_no_misfit_of_its_entity():
    paid = np.random.default_rng(0).poisson(0.5, len(ITEMS)) * stats.pareto(1.2).rvs(
        len(ITEMS), random_state=0
    )
    model = DecompoundingRegressor().fit(None, paid, entity=ITEMS)
    assert model.size_dispersion_ == 0


@pytest.mark.parametrize("structure", ["auto", "smooth", "sparse"])
def test_a_structure_is_obeyed_by_small_jumps_of_hidden_sizes(structure):
    rng = np.random.default_rng(0)
    rows = np.arange(len(ITEMS)).repeat(rng.poisson(RATES[ITEMS]))
    draws = rng.lognormal(0.5, 1, 60)[ITEMS[rows]] * rng.gamma(4, 0.25, len(rows))
    units = np.bincount(rows, np.ceil(draws), len(ITEMS))
    model = DecompoundingRegressor(structure=structure).fit(None, units, entity=ITEMS)
    assert model.size_dispersion_ > 0
    assert model.structure_ == structure.replace("auto", "free")
    assert model.predict(None, entity=ITEMS).sum() == pytest.approx(units.sum(), 0.1)


def test_a_pair_is_one_entity():
    labels = [("store 2", f"sku {item}") for item in ITEMS]
    model = DecompoundingRegressor().fit(None, sold(RATES), entity=labels)
    each = model.predict(None, entity=labels[::24])
    assert model.predict(None, entity=("store 2", "sku 19")) == pytest.approx(
        [each[19]]
    )


@untrusted
def test_what_the_fit_had_is_missed_in_a_prediction():
    units = sold(RATES)
    spans = np.full(len(units), 0.25)
    model = DecompoundingRegressor().fit(None, units, exposure=spans, entity=ITEMS)
    with pytest.warns(ReliabilityWarning, match="exposure_column"):
        model.predict(None, entity=LABELS)
    with pytest.warns(ReliabilityWarning, match="entity_column"):
        model.score(None, units, exposure=spans)


def test_an_explicit_exposure_of_one_is_quiet():
    spans = np.full(len(ITEMS), 0.25)
    model = DecompoundingRegressor().fit(
        None, sold(RATES), exposure=spans, entity=ITEMS
    )
    year, quarter = (model.predict(None, exposure=e, entity=LABELS) for e in (1, 0.25))
    assert_allclose(year, 4 * quarter)


def test_features_tell_the_unit_of_a_new_entity():
    is_boxed = LABELS % 2
    units = sold(np.ones(60)) * np.where(is_boxed, 12, 1)[ITEMS]
    model, new = fitted(units, is_boxed[ITEMS, None]), {"entity": [-1, -2]}
    assert_allclose(model.predict([[0], [1]], **new), [1.6, 19.2], rtol=0.12)
    assert model.predict_quantile([[0], [1]], 0.9, **new)[1] % 12 == 0


def test_idle_features_leave_a_new_entity_the_mean_of_all():
    units = sold(np.ones(60)) * np.where(LABELS % 2, 12, 1)[ITEMS]
    X = np.random.default_rng(0).normal(size=(60, 5))
    means = fitted(units, X[ITEMS]).predict(X, entity=-1 - LABELS)
    assert_allclose(means, units.mean(), rtol=0.15)


def test_fast_movers_are_reached_if_the_median_jump_is_above_the_mean():
    rng = np.random.default_rng(4)
    extra = rng.uniform(0, 2)
    rates = np.where(LABELS < 3, 3000, rng.lognormal(-0.5, 0.8, 60))
    orders = rng.poisson(rates, (24, 60))
    units = (orders + rng.poisson(extra * orders)).T.ravel()
    means = fitted(units).predict(None, entity=LABELS[:3])
    assert_allclose(means, own_means(units)[:3], rtol=0.015)


@untrusted
def test_rows_sorted_by_their_totals_fit_as_any_others():
    rng = np.random.default_rng(0)
    rates, sizes = 10 * rng.gamma(4, 0.25, 60), rng.gamma(2, 0.5, 60)
    paid = rng.gamma(2 * rng.poisson(rates[ITEMS])) * sizes[ITEMS]
    paid = paid[np.lexsort((paid, ITEMS))]
    model = DecompoundingRegressor().fit(None, paid, entity=ITEMS)
    covered = paid <= model.predict_quantile(None, 0.95, entity=ITEMS)
    assert covered.mean() == pytest.approx(0.95, abs=0.02)


def test_a_known_count_shows_a_rate_in_one_period():
    rng = np.random.default_rng(0)
    spikes = (rng.random(len(ITEMS)) < 0.04) & (MONTHS % 2 == 0)
    counts = rng.poisson(np.where(spikes, 100, 2))
    paid, rows = rng.gamma(2 * counts), {"entity": ITEMS, "time": MONTHS}
    model = DecompoundingRegressor().fit(None, paid, n_jumps=counts, **rows)
    assert model.predict(None, **rows).sum() == pytest.approx(paid.sum(), rel=0.05)


def test_merged_rows_of_an_entity_get_a_warning():
    rows = np.column_stack([ITEMS, sold(RATES / 2)])
    merged, weights = np.unique(rows, axis=0, return_counts=True)
    with pytest.warns(ReliabilityWarning) as caught:
        DecompoundingRegressor().fit(None, merged[:, 1], weights, entity=merged[:, 0])
    assert any("zeros have more weight" in str(w.message) for w in caught)


def test_a_given_size_dispersion_stays_for_one_series():
    paid = np.random.default_rng(0).gamma(2 * sold(np.ones(60))[:300])
    model = DecompoundingRegressor(size_dispersion=0.5)
    model.fit(None, paid, time=np.arange(300))
    assert len(model._fitted().states.log_sizes) > 1


@pytest.mark.parametrize("cost", [1, 3])
def test_fleets_that_the_other_rows_disagree_with_are_named(cost, recwarn):
    rng = np.random.default_rng(0)
    X, years = rng.normal(size=(5000, 1)), np.append(np.full(3, 1000.0), np.ones(4997))
    rates = 0.3 * np.exp(0.3 * X[:, 0]) * np.where(years > 1, cost, 1)
    paid = rng.gamma(2 * rng.poisson(rates * years))
    model = DecompoundingRegressor().fit(X, paid, exposure=years)
    assert model.predict([[0]], exposure=1) == pytest.approx(0.6, rel=0.08)
    assert any("3 huge rows" in str(w.message) for w in recwarn) == (cost == 3)
