"""Labels of entities, and the other columns beside the totals."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.inputs.labels import (
    as_labels,
    factorize,
    look_up,
    wrap_single_label,
)
from skdecompound._utils.columns import as_counts, as_exposure

WEEK = pd.date_range("2024-01-01", periods=7)
DAYS, LATER = WEEK[:3], WEEK[[2, 0, 6]]
BINS = pd.interval_range(0, 3)
PAIRS = [("a", 1), ("a", 2), ("b", 1)]


def positions(in_fit, later):
    _, known = factorize(as_labels(in_fit, len(in_fit)))
    assert b"pandas" not in pickle.dumps(known)
    return look_up(known, as_labels(later, len(later))).tolist()


@pytest.mark.parametrize(
    ("in_fit", "later"),
    [
        ([1, 2, 3], [3.0, 1.0, 9.0]),
        ([2**60, 2**60 + 1, 2**60 + 2], [2**60 + 2, 2**60, 2**60 + 3]),
        (pd.array([1, 2, 3], "Int8"), pd.Categorical([3, 1, 9])),
        (np.array(["a", "b", "c"]), pd.Series(["c", "a", "z"], dtype="string")),
        (["1", "2", "3"], ["3", "1", "01"]),
        ([1, "1", 2.5], [2.5, 1, "z"]),
        ([[1], [2], [3]], pd.DataFrame({"id": [3, 1, 9]})),
        (PAIRS, pd.MultiIndex.from_tuples([("b", 1), ("a", 1), ("b", 2)])),
        (DAYS, LATER.date),
        (DAYS.astype(object), np.array(LATER.to_pydatetime())),
        (pd.Series(DAYS, dtype=object), pd.Series(LATER.date)),
        (DAYS.tz_localize("UTC"), LATER.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DAYS.to_period(), LATER.to_period("D")),
        (BINS, [pd.Interval(2.0, 3.0), pd.Interval(0.0, 1.0), pd.Interval(3.0, 4.0)]),
    ],
)
def test_labels_are_found_in_any_container_and_new_ones_quietly_not(in_fit, later):
    assert positions(in_fit, later) == [2, 0, -1]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([1, 2, 3], ["1", "2", "3"]),
        ([1, 2, 3], ["1.0", "2.0", "3.0"]),
        ([1, 2, 3], ["001", "002", "003"]),
        ([True, False], ["True", "False"]),
        (["a", "b"], [b"a", b"b"]),
        (DAYS, DAYS.astype(str)),
        (DAYS.date, [str(day) for day in DAYS]),
        (BINS, BINS.astype(str)),
        (PAIRS, [(shop, str(item)) for shop, item in PAIRS]),
    ],
)
def test_labels_unknown_only_by_their_type_are_warned_of(one, other):
    for in_fit, later in [(one, other), (other, one)]:
        with pytest.warns(ReliabilityWarning, match="entity has .* only in type"):
            assert set(positions(in_fit, later)) == {-1}


def test_codes_lead_back_to_the_labels():
    labels = np.random.default_rng(0).choice(list("abcdef"), 50)
    codes, known = factorize(as_labels(labels, 50))
    assert known[codes].tolist() == labels.tolist()
    assert len(known) == 6


def test_a_scalar_labels_every_row():
    assert as_labels("a", 2).tolist() == ["a", "a"]
    assert as_labels(np.array(7), 2).tolist() == [7, 7]


@pytest.mark.parametrize(
    ("entity", "cause"),
    [
        ([1], "one label for each row"),
        ({1, 2}, "one label for each row"),
        (np.ones((2, 2)), "one label for each row"),
        (["a", None], "1 missing label"),
        (np.ma.masked_equal([1, 2], 2), "1 missing label"),
        (pd.MultiIndex.from_tuples([("a", 1), ("a", np.nan)]), "1 missing label"),
    ],
)
def test_bad_labels_are_refused(entity, cause):
    with pytest.raises(ValueError, match=cause):
        as_labels(entity, 2)


def test_zero_exposure_is_allowed_only_on_request():
    assert as_exposure([0, 2], 2, allow_zero=True).tolist() == [0, 2]
    with pytest.raises(ValueError, match="positive time span"):
        as_exposure([0, 2], 2)
    with pytest.raises(ValueError, match=r"exposure is negative .* row 1"):
        as_exposure([0, -2], 2, allow_zero=True)


TOTALS = np.array([0.0, 5.0, 0.0])


@pytest.mark.parametrize(
    "counts",
    [
        [0, None, 2],
        [0, pd.NA, 2],
        [[0], [np.nan], [2 + 1e-12]],
        pd.Series([0, None, 2], dtype="Int64"),
    ],
)
def test_unknown_counts_become_nan(counts):
    np.testing.assert_array_equal(as_counts(counts, TOTALS), [0, np.nan, 2])


@pytest.mark.parametrize("counts", [None, np.nan, pd.NA, [None] * 3])
def test_counts_that_are_all_unknown_are_none(counts):
    assert as_counts(counts, TOTALS) is None


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ([0, 1, -1], "negative .* row 2"),
        ([0, 1.5, 0], "fractional .* row 1 .* 1.5"),
        ([np.inf, 1, 0], "infinite .* row 0"),
        ([0, 0, 0], "zero but the total is not .* row 1"),
        ([0, 1], "for 3 row"),
        (["0", "1", "0"], "holds text"),
    ],
)
def test_bad_counts_are_refused(counts, cause):
    with pytest.raises(ValueError, match=cause):
        as_counts(counts, TOTALS)


def test_a_tuple_is_one_label_after_a_fit_on_such_tuples():
    pairs = [(f"store {k % 3}", f"sku {k}") for k in range(40)]
    rng = np.random.default_rng(0)
    totals = rng.poisson(np.geomspace(0.1, 3, 40).repeat(20))
    model = DecompoundingRegressor()
    model.fit(None, totals, entity=[pair for pair in pairs for _ in range(20)])
    own = model.predict(None, entity=pairs[-2:])
    assert own[1] > 2 * model.predict(None)[0]
    assert model.predict(None, entity=pairs[-1]).tolist() == [own[1]]
    assert model.predict(None, entity=tuple(pairs[-2:])).tolist() == own.tolist()
    np.testing.assert_allclose(
        model.predict(None, exposure=[1, 2], entity=pairs[-1]), [own[1], 2 * own[1]]
    )
    with pytest.warns(ReliabilityWarning, match="another number of parts"):
        model.predict(None, entity=list(pairs[-1]))


def test_a_tuple_is_several_labels_after_a_fit_on_plain_ones():
    entity = wrap_single_label(("a", "b"), np.array(["a", "b", "c"]))
    assert as_labels(entity, 2).tolist() == ["a", "b"]
