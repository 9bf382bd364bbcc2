"""The table of coming periods, against single predictions and literal simulations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import sales, untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning

COLUMNS = {"entity_column": "item", "time_column": "week", "exposure_column": "days"}
LEVELS = [0.5, 0.9, 0.99]
ITEMS = [3, 11, 40, -1]  # the last is unknown
PLANS = {
    "even": ([1] * 6, [0] * 6),
    "late promotion": ([1] * 6, [0, 0, 0, 0, 1, 1]),
    "shut between": ([2, 0, 0, 0, 0.5, 1], [1, 0, 0, 0, 0, 0]),
    "shut at first": ([0, 0, 1, 1, 1, 1], [0, 0, 1, 0, 0, 0]),
}


@cache
def fitted(whole=True):
    rows = sales(120, 24, whole=whole, size_effect=0.7)
    X = rows[["item", "week", "days", "promo"]]
    model = DecompoundingRegressor(**COLUMNS).fit(X, rows["units"])
    assert model.size_coef_[0] > 0.3 and model._fitted().states.transition is not None
    return model


def planned(name="even"):
    plan = pd.MultiIndex.from_product([ITEMS, range(24, 30)], names=["item", "week"])
    days, promo = np.tile(PLANS[name], len(ITEMS))
    return plan.to_frame(index=False).assign(days=days, promo=promo)


def simulated(model, plan, n_paths=60_000):
    """Draw one item's state, walk its chain, and draw every jump of every period."""
    rng, rows = (
        np.random.default_rng(0),
        model._fitted().rows(model._read(plan)),
    )
    states, paths = rows.states, np.zeros((len(plan), n_paths))
    first = states.at(rows.entities[:1], rows.periods[:1]).shares.ravel()
    sizes, rates = np.divmod(
        rng.choice(len(first), n_paths, p=first), len(states.rates)
    )
    for path, count, log_size in zip(paths, rows.counts, rows.log_sizes, strict=True):
        counts = rng.poisson(count * states.rates[rates])
        for size in np.unique(sizes):
            law, factor = rows.jumps.at(log_size + states.log_sizes[size])
            measure, owners = (
                law.measure(),
                np.arange(n_paths).repeat(counts * (sizes == size)),
            )
            jumps = rng.choice(
                measure.atoms, len(owners), p=measure.masses / measure.total_mass
            )
            path += factor * np.bincount(owners, jumps, n_paths)
        below = states.transition.cumsum(axis=1)[rates, :-1]
        rates = (below < rng.random((n_paths, 1))).sum(axis=1)
    return paths


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("name", PLANS)
def test_running_sums_match_a_simulation(name, whole):
    model, plan = fitted(whole), planned(name)
    found = model.predict_ahead(6, plan, quantiles=LEVELS, cumulative=True)
    means = model.predict(plan).reshape(-1, 6).cumsum(axis=1)
    assert_allclose(found["mean"], means.ravel())
    sums = simulated(model, plan[plan["item"] == 3]).cumsum(axis=0)
    points = found.loc[3, LEVELS].to_numpy()[..., None]
    # A quantile may err by 2%, and the simulation by four standard errors.
    slack = 4 * np.sqrt(np.multiply(LEVELS, np.subtract(1, LEVELS)) / sums.shape[1])
    assert np.all(np.mean(sums[:, None] <= 1.02 * points + whole, 2) > LEVELS - slack)
    assert np.all(np.mean(sums[:, None] < points / 1.02 - whole, 2) < LEVELS + slack)


def test_single_periods_are_those_of_predict_quantile():
    plan = planned("shut between")
    found = fitted().predict_ahead(
        6, plan.sample(frac=1, random_state=0), quantiles=LEVELS
    )
    assert found.index.names == ["item", "week"] and list(found) == ["mean", *LEVELS]
    found = found.loc[pd.MultiIndex.from_frame(plan[["item", "week"]])]
    assert_allclose(found["mean"], fitted().predict(plan))
    assert_array_equal(found[LEVELS], fitted().predict_quantile(plan, LEVELS))


def test_an_even_plan_sums_as_n_periods_does():
    plan = planned()
    found = fitted().predict_ahead(6, plan, quantiles=LEVELS, cumulative=True)
    found, first = found.xs(29, level="week"), plan[plan["week"] == 24]
    assert_allclose(found["mean"], fitted().predict(first, n_periods=6))
    expected = fitted().predict_quantile(first, LEVELS, n_periods=6)
    assert_allclose(found[LEVELS], expected, rtol=0.01, atol=1)


def test_entity_and_n_periods_choose_from_the_plan():
    everything = fitted().predict_ahead(6, planned())
    some = fitted().predict_ahead(2, planned(), entity=[40, 3])
    assert some.index.tolist() == [(40, 24), (40, 25), (3, 24), (3, 25)]
    assert_allclose(some, everything.loc[some.index])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": planned().drop(8)}, "no rows for entity 11 at 26"),
        ({"X": planned().iloc[[*range(24), 13]]}, "2 rows for entity 40 at 25"),
        ({"X": planned().replace({"week": {25: 23}})}, "entity 3 at 23, but the first"),
        ({"entity": [3, 4]}, "no rows for entity 4 at 24"),
        ({"entity": []}, "entity is empty"),
        ({"n_periods": 7}, "no rows for entity 3 at 30"),
        ({"n_periods": 0}, "n_periods"),
        ({"quantiles": [95]}, "quantiles"),
        ({"cumulative": "yes"}, "cumulative"),
        ({"X": None}, "X"),
    ],
)
def test_a_faulty_request_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted().predict_ahead(**{"n_periods": 6, "X": planned()} | arguments)


@untrusted
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2023-01-31", periods=8, freq="ME"),
        pd.date_range("2024-03-04", periods=8, freq="W-MON", tz="Europe/Oslo"),
        pd.period_range("2023Q1", periods=8, freq="Q"),
        pd.Index([202306, 202307, 202308, 202309, 202310, 202311, 202312, 202401]),
    ],
    ids=["month ends", "zone", "periods", "codes"],
)
def test_the_index_has_the_labels_and_the_times_as_given(times):
    labels = pd.Series([("a", 1), ("b", 2), "c", 4, pd.Interval(0, 1)])
    item, period = np.indices((5, 5)).reshape(2, -1)
    model = DecompoundingRegressor(dispersion=0, size_dispersion=0)
    model.fit(None, item % 3, entity=labels[item], time=times[period])
    model.update(None, [1], entity=["new"], time=times[5:6])
    found = model.predict_ahead(2).index
    assert set(found) == {(label, t) for label in [*labels, "new"] for t in times[6:]}


@untrusted
def test_models_without_times_or_without_entities():
    units = np.random.default_rng(0).poisson(1, 200)
    steady = DecompoundingRegressor().fit(None, units, entity=np.arange(200) % 2)
    found = steady.predict_ahead(2, cumulative=True)["mean"]
    assert found.index.tolist() == [(0, 1), (0, 2), (1, 1), (1, 2)]
    assert_allclose(
        found, np.outer(steady.predict(None, entity=[0, 1]), [1, 2]).ravel()
    )
    series = DecompoundingRegressor().fit(None, units, time=np.arange(200))
    assert series.predict_ahead(2).index.tolist() == [(0, 200), (0, 201)]


def test_a_plan_without_the_fits_exposure_is_warned_of():
    spans = np.random.default_rng(0).uniform(0.5, 2, 400)
    units = np.random.default_rng(1).poisson(spans)
    model = DecompoundingRegressor().fit(None, units, exposure=spans)
    with pytest.warns(ReliabilityWarning, match="exposure_column"):
        model.predict_ahead(1)
