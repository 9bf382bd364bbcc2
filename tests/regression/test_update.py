"""Taking in further rows, against one update, a refit and Bayes's rule."""

import copy
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import sales, untrusted

from skdecompound import DecompoundingRegressor, ReliabilityWarning

COLUMNS = {"entity_column": "item", "time_column": "week", "exposure_column": "days"}
ITEMS, NOW, LEVELS = np.arange(150), 24, [0.5, 0.95]
CASES = pytest.mark.parametrize("case", ["drift", "steady", "continuous", "counts"])


@cache
def table(case):
    return sales(150, 32, drifts=case != "steady", whole=case != "continuous")


def arguments(rows, case="drift"):
    counts = rows["orders"] if case == "counts" else None
    X = rows[["item", "week", "days", "promo"]]
    return {"X": X, "y": rows["units"], "n_jumps": counts}


@cache
def _fitted(case):
    past = table(case).query("week < @NOW")
    return DecompoundingRegressor(**COLUMNS).fit(**arguments(past, case))


def fitted(case="drift"):
    return copy.deepcopy(_fitted(case))


def asked(items, week=32):
    return pd.DataFrame({"item": items, "week": week, "days": 1.0, "promo": 0.0})


def history(item, units, start=NOW):
    return asked(item, start + np.arange(len(units))).assign(units=units)


@CASES
def test_several_updates_give_what_one_gives(case):
    newcomers = table(case).query("item < 5").assign(item=lambda t: t["item"] + 500)
    rows = pd.concat([table(case).query("week >= @NOW"), newcomers])
    rows = rows.sample(frac=0.8, random_state=0)  # with gaps, and in no order
    at_once, in_parts = fitted(case).update(**arguments(rows, case)), fitted(case)
    for _, part in rows.groupby(rows["week"].clip(NOW - 1) // 3):
        assert in_parts.update(**arguments(part, case)) is in_parts
    X = asked([*ITEMS, 500, 504])
    assert_allclose(in_parts.predict(X), at_once.predict(X), rtol=2e-3)
    assert_allclose(at_once.coef_, fitted(case).coef_)
    assert np.std(np.log(at_once.predict(X) / fitted(case).predict(X))) > 0.1


@CASES
def test_an_entity_fed_in_afresh_ends_where_the_fit_left_it(case):
    past = table(case).query("week < @NOW")
    model = fitted(case).update(**arguments(past.assign(item=past["item"] + 500), case))
    twins = model.predict(asked(ITEMS + 500, NOW))
    assert_allclose(twins, model.predict(asked(ITEMS, NOW)), rtol=0.01)


@pytest.mark.parametrize("case", ["drift", "steady"])
def test_an_update_forecasts_as_a_refit_does(case):
    model = fitted(case).update(**arguments(table(case).query("week >= @NOW")))
    # An update keeps the parts that the fit kept, and that had no period factor.
    refit = DecompoundingRegressor(**COLUMNS, shock=0).fit(**arguments(table(case)))
    gaps = np.log(model.predict(asked(ITEMS)) / refit.predict(asked(ITEMS)))
    assert np.median(np.abs(gaps)) < 0.06


@untrusted
def test_known_counts_move_a_state_by_bayess_rule():
    rng, (item, week) = np.random.default_rng(0), np.indices((80, 24)).reshape(2, -1)
    counts = rng.poisson(rng.choice([0.3, 4], 240).repeat(8))
    model = DecompoundingRegressor(size_dispersion=0)
    model.fit(None, counts, entity=item, time=week, n_jumps=counts)
    states = model._fitted().states
    law, means = states.last.toarray()[7], np.exp(model.intercept_) * states.rates
    for gap, span, count in (1, 0.5, 1), (3, 2.0, 6), (1, 1.0, 0):
        law = law @ np.linalg.matrix_power(states.transition, gap)
        law *= stats.poisson.pmf(count, span * means)
    counts = [1, 6, 0]
    model.update(None, counts, None, [0.5, 2, 1], 7, counts, [24, 27, 28])
    expected = law @ states.transition @ means / law.sum()
    assert model.predict_rate(None, [7]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("item", "level"), [(3, 30), (3, 3000), (999, 3000)])
@pytest.mark.parametrize("case", ["drift", "continuous"])
def test_an_entity_that_outgrows_the_range_is_followed(case, item, level):
    units = np.random.default_rng(0).poisson(level, 8) * 1.0
    model = fitted(case).update(**arguments(history(item, units)))
    assert model.predict(asked([item])) == pytest.approx(level, rel=0.25)
    low, high = model.predict_quantile(asked([item]), [0.05, 0.95])[0]
    assert level / 10 < low < level < high < 4 * level
    others = asked([4, 5, -1])
    assert_allclose(model.predict(others), fitted(case).predict(others), rtol=1e-3)


@pytest.mark.parametrize(
    ("case", "weekly"), [("drift", False), ("steady", True), ("continuous", True)]
)
def test_a_new_entity_with_huge_rare_jumps_keeps_its_zeros(case, weekly):
    rng, model = np.random.default_rng(0), fitted(case)
    units = np.rint(rng.poisson(0.4, 24) * rng.gamma(8, 250, 24))
    rows = history(999, units, start=8)
    for _, part in rows.groupby(rows["week"] * weekly):
        model.update(**arguments(part))
    assert 0.4 < model.predict(asked([999]))[0] / units.mean() < 2.5
    low, high = model.predict_quantile(asked([999]), [0.25, 0.97])[0]
    assert low == 0 and high > 1000


def test_a_new_entity_is_counted_in_its_own_boxes():
    units = 12 * np.array([1, 0, 2, 1, 0, 3, 1, 1])
    model = fitted().update(**arguments(history("boxed", units)))
    found = model.predict_quantile(asked(["boxed"]), [0.7, 0.9, 0.99])
    assert np.all(found > 0) and not np.any(found % 12)
    with pytest.warns(
        ReliabilityWarning, match="5 for entity 'boxed'.*multiples of 12"
    ):
        model.update(**arguments(history("boxed", [5], start=40)))


@pytest.mark.parametrize(
    ("total", "rule"), [(-3, "of one sign"), (0.5, "multiples of 1")]
)
def test_a_total_that_the_model_rules_out_is_named(total, rule):
    with pytest.warns(ReliabilityWarning, match=f"{total} for entity 3.*{rule}"):
        fitted().update(**arguments(history(3, [total])))


@pytest.mark.parametrize("case", ["steady", "continuous"])
@pytest.mark.parametrize(("weeks", "factor"), [(1, 10), (8, 10), (1, 0.1)])
def test_totals_in_another_unit_call_for_a_refit(case, weeks, factor):
    rows = table(case).query("@NOW <= week < @NOW + @weeks")
    with pytest.warns(ReliabilityWarning) as caught:
        fitted(case).update(**arguments(rows.assign(units=factor * rows["units"])))
    assert any("A refit is due" in str(warning.message) for warning in caught)


def test_one_series_is_updated_and_checked():
    rng = np.random.default_rng(0)
    units = rng.poisson(rng.choice([0.3, 3], 16).repeat(40))
    days = pd.date_range("2020-01-01", periods=len(units) + 100)
    model = DecompoundingRegressor().fit(None, units, time=days[:-100])
    for level in 0.3, 3:
        later = copy.copy(model).update(None, rng.poisson(level, 100), time=days[-100:])
        assert later.predict(None) == pytest.approx(level, rel=0.4)
    with pytest.raises(ValueError, match="takes no entity"):
        model.update(None, [1], entity=["a"], time=days[-1:])
    with pytest.warns(ReliabilityWarning) as caught:
        model.update(None, 40 * rng.poisson(0.5, 100), time=days[-100:])
    assert any("A refit is due" in str(warning.message) for warning in caught)


def test_an_entity_that_cannot_be_followed_is_named():
    item, rng = np.arange(400).repeat(3), np.random.default_rng(0)
    model = DecompoundingRegressor().fit(None, rng.poisson(1, 1200), entity=item)
    units = rng.poisson(np.where(item == 7, 40, 1))
    with pytest.warns(ReliabilityWarning, match="Entity 7 has a mean total"):
        model.update(None, units, entity=item)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"week": [24, 23]}, "entity 2 at 23; the model has it up to 23"),
        ({"units": [1, np.nan]}, "NaN|missing"),
        ({"days": [1, 0]}, "zero exposure"),
        ({"item": [1, None]}, "missing label"),
        ({"week": pd.to_datetime(["2020", "2021"])}, "same type"),
    ],
)
def test_an_error_leaves_the_model_as_it_was(change, message):
    model = fitted()
    stored, rows = pickle.dumps(model), asked([777, 2], NOW).assign(units=1)
    with pytest.raises(ValueError, match=message):
        model.update(**arguments(rows.assign(**change)))
    assert pickle.dumps(model) == stored


def test_so_does_a_warning_that_is_an_error():
    model, rows = fitted(), table("drift").query("week == @NOW")
    stored = pickle.dumps(model)
    with pytest.raises(ReliabilityWarning):
        model.update(**arguments(rows.assign(units=10**4 + rows["item"])))
    assert pickle.dumps(model) == stored


@pytest.mark.parametrize("case", ["drift", "steady"])
def test_a_week_fed_twice_is_refused_after_storing_too(case):
    week = arguments(table(case).query("week == @NOW"))
    model = pickle.loads(pickle.dumps(fitted(case).update(**week)))
    with pytest.raises(ValueError, match=r"150 row\(s\) are not after.*entity 0 at 24"):
        model.update(**week)


def test_a_shallow_copy_is_updated_alone():
    model = fitted()
    stored = pickle.dumps(model)
    copy.copy(model).update(**arguments(history(3, [5, 900, 1000])))
    assert pickle.dumps(model) == stored


@untrusted
@pytest.mark.parametrize("missing", ["exposure", "entity", "time"])
def test_what_the_fit_had_is_required(missing):
    given = {"exposure": np.ones(8), "entity": [0, 1] * 4, "time": np.arange(8) // 2}
    model = DecompoundingRegressor().fit(None, [0, 1, 0, 2, 0, 0, 1, 0], **given)
    given = {"exposure": [1], "entity": [0], "time": [9], missing: None}
    with pytest.raises(ValueError, match=missing):
        model.update(None, [1], **given)


@untrusted
def test_a_model_without_jumps_says_to_refit():
    model = DecompoundingRegressor().fit(None, np.zeros(20), entity=np.arange(20) % 2)
    with pytest.raises(ValueError, match="without any jump"):
        model.update(None, [1], entity=[0])


def test_a_model_of_an_earlier_release_says_to_refit_but_still_plans():
    path = Path(__file__).parents[1] / "stored" / "0.3.0" / "drift.pkl"
    model = pickle.loads(path.read_bytes())
    months = pd.date_range("2022-01-01", periods=2, freq="MS")
    X = pd.DataFrame({"area": "A", "zone": 1, "years": 1, "item": "3", "month": months})
    with pytest.raises(ValueError, match="Refit it once"):
        model.update(X, [1, 0])
    assert_allclose(model.predict_ahead(2, X)["mean"], model.predict(X))


def in_boxes(is_boxed):
    """Fit items of one order a week, of which some sell in twelves."""
    item, week = np.indices((60, 20)).reshape(2, -1)
    sold = np.random.default_rng(0).poisson(1.0, len(item))
    X = is_boxed[item, None]
    sold = sold * np.where(is_boxed[item], 12, 1)
    return DecompoundingRegressor().fit(X, sold, entity=item, time=week)


def test_a_new_item_keeps_the_box_that_its_features_predict():
    at_once, weekly = (in_boxes(np.arange(60) % 2 > 0) for _ in range(2))
    sold = [0, 12, 24, 12, 0, 36, 12, 24]
    at_once.update([[True]] * 8, sold, entity=99, time=20 + np.arange(8))
    for week, units in enumerate(sold, 20):
        weekly.update([[True]], [units], entity=99, time=[week])
    found = [m.predict_quantile([[True]], LEVELS, entity=99) for m in (at_once, weekly)]
    assert found[0].tolist() == found[1].tolist() == [[12, 36]]


def test_a_box_that_shows_only_later_asks_for_a_refit():
    model = in_boxes(np.zeros(60, bool))
    for week in 20, 21:
        model.update([[False]], [12], entity=99, time=[week])
    with pytest.warns(ReliabilityWarning, match="Entity 99 has a mean total of 12"):
        model.update([[False]], [12], entity=99, time=[22])
    with pytest.warns(ReliabilityWarning) as caught:
        model.update([[False]], [24], entity=99, time=[23])
    assert "entity 99 have turned out to be multiples" in str(caught[0].message)


def test_a_stray_time_gets_a_warning():
    rows = table("drift").query("week == @NOW")
    rows = rows.assign(week=np.where(rows["item"] == 3, 10 * NOW, NOW))
    with pytest.warns(ReliabilityWarning, match=r"1 row\(s\) are from 240 on"):
        fitted().update(**arguments(rows))
