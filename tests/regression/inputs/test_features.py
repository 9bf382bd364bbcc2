"""Tables become matrices of features."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import check_is_fitted, validate_data

from skdecompound import DecompoundingRegressor, ReliabilityWarning
from skdecompound._regression.inputs.features import Encoding
from skdecompound._regression.inputs.tables import as_series, role_columns

BOOK = pd.DataFrame(
    {
        "age": [30, 40, 50, 60],
        "area": ["B", None, "A", "B"],
        "years": [1.0, 0.5, 0.25, 1.0],
        "band": pd.Categorical([3, 1, 3, 1], categories=[3, 2, 1]),
        "urban": pd.array([True, False, True, True], "boolean"),
        "power": pd.cut([5, 15, 150, 15], [0, 9, 20, 200]),
        "sum": [Decimal("1.5"), 2, True, 0.0],
    }
)
NUMBERS = np.arange(12.0).reshape(4, 3)


def learn(X, kept=None, **roles):
    stored = pickle.dumps(Encoding.learn(X, roles, kept).as_fields())
    assert b"pandas" not in stored
    assert b"skdecompound" not in stored
    return Encoding(**pickle.loads(stored))


def one(values):
    return pd.DataFrame({"c": values})


def test_a_raw_frame_is_read_in_the_order_of_its_columns():
    before, encoding = BOOK.copy(), learn(BOOK, exposure="years", time=None)
    expected = {
        "age": [30, 40, 50, 60],
        "area[A]": [0, 0, 1, 0],
        "area[B]": [1, 0, 0, 1],
        "area[nan]": [0, 1, 0, 0],
        "band[3]": [1, 0, 1, 0],
        "band[1]": [0, 1, 0, 1],
        "urban": [1, 0, 1, 1],
        "power[(0, 9]]": [1, 0, 0, 0],
        "power[(9, 20]]": [0, 1, 0, 1],
        "power[(20, 200]]": [0, 0, 1, 0],
        "sum": [1.5, 2, 1, 0],
    }
    assert encoding.names == list(expected)
    assert [c.tolist() for c in encoding.categories] == [[1, 2, 3], [4, 5], [7, 8, 9]]
    for X in (BOOK, BOOK.to_numpy(), BOOK.to_numpy().tolist()):
        assert encoding.transform(X).T.tolist() == list(expected.values())
    pd.testing.assert_frame_equal(BOOK, before)


def test_levels_only_in_rows_that_do_not_count_are_unseen():
    X = BOOK[["area", "band"]]
    encoding = learn(X, kept=np.array([True, False, False, False]))
    assert encoding.names == ["area[B]", "band[3]"]
    assert encoding.transform(X).tolist() == [[1, 1], [0, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    "later",
    [
        [2, 1, None, 7],
        pd.array([2, 1, None, 7], "Int64"),
        pd.Categorical([2.0, 1.0, None, 7.0], categories=[7.0, 2.0, 1.0]),
        np.array([2, 1.0, pd.NA, "new"], object),
    ],
)
def test_a_level_is_known_in_any_container(later):
    found = learn(one(pd.Categorical([1, 2, None]))).transform(one(later))
    assert found.tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, pd.NaT])
def test_a_category_may_be_all_missing_later(missing):
    assert learn(one(["a", None])).transform(one([missing])).tolist() == [[0, 1]]
    assert learn(one(["a", "b"])).transform(one([missing])).tolist() == [[0, 0]]


def test_levels_of_another_type_or_other_edges_are_warned_of():
    with pytest.warns(ReliabilityWarning, match="'c' of X .* only in type"):
        assert not learn(one(["1", "2"])).transform(one([1, 2])).any()
    encoding = learn(one(pd.cut([1, 5], [0, 3, 6, 9])))
    assert not encoding.transform(one(pd.cut([8], [0, 3, 6, 9]))).any()
    with pytest.warns(ReliabilityWarning, match="'c' of X is cut at other edges"):
        encoding.transform(one(pd.cut([1, 4], 2)))


def test_a_large_wide_category_is_sparse_and_equals_the_dummies():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=4000), "c": rng.integers(300, size=4000)})
    X["c"] = X["c"].astype("category")
    found = learn(X).transform(X)
    assert isinstance(found, sparse.csr_array)
    np.testing.assert_array_equal(found.toarray(), pd.get_dummies(X).to_numpy(float))


@pytest.mark.parametrize("library", ["polars", "pyarrow", "pandas on pyarrow"])
def test_tables_of_other_libraries(library):
    pa = pytest.importorskip("pyarrow")
    frame = BOOK[["age", "area", "years", "urban"]].assign(
        kind=pd.Categorical([*"xyxy"])
    )
    X = pa.Table.from_pandas(frame).append_column("sum", pa.array([Decimal("1.5")] * 4))
    frame = frame.assign(sum=1.5)
    if library == "polars":
        X = pytest.importorskip("polars").from_arrow(X)
    elif library != "pyarrow":
        X = X.to_pandas(types_mapper=pd.ArrowDtype)
    encoding, twin = learn(X, exposure="years"), learn(frame, exposure="years")
    assert encoding.names == twin.names
    np.testing.assert_array_equal(encoding.transform(frame), twin.transform(X))
    np.testing.assert_array_equal(encoding.transform(X), twin.transform(frame))
    assert role_columns(X, {"exposure": "years"})["exposure"].tolist()[1] == 0.5


@pytest.mark.parametrize(
    "container",
    [np.array, np.ndarray.tolist, pd.DataFrame, sparse.coo_matrix, sparse.csc_array],
)
def test_roles_by_position(container):
    X, roles = container(NUMBERS), {"exposure": 0, "entity": -1, "time": None}
    found = {role: list(column) for role, column in role_columns(X, roles).items()}
    assert found == {"exposure": [0, 3, 6, 9], "entity": [2, 5, 8, 11]}
    encoding = learn(X, **roles)
    matrix = encoding.transform(X)
    assert encoding.names == ["x1"]
    assert isinstance(matrix, sparse.csr_array) == sparse.issparse(X)
    assert (matrix @ np.ones(1)).tolist() == [1, 4, 7, 10]
    assert learn(X, exposure=0, entity=1, time=2).transform(X).shape == (4, 0)


def test_text_may_be_a_role_in_a_list():
    X = [["a", 1], ["b", 2]]
    assert role_columns(X, {"entity": 0})["entity"].tolist() == ["a", "b"]
    assert learn(X, entity=0).transform(X).tolist() == [[1], [2]]


def test_no_features():
    assert learn(None).transform(None, 3).shape == (3, 0)
    with pytest.raises(ValueError, match="X is None"):
        learn(NUMBERS).transform(None)


def test_floats_are_not_copied():
    for X in (NUMBERS, pd.DataFrame(NUMBERS, copy=False)):
        assert np.shares_memory(learn(X).transform(X), NUMBERS)


def test_stored_models_read_every_column_as_a_number():
    X = pd.DataFrame({"a": pd.Categorical([3, 1]), "b": ["1.5", "2"]})
    assert Encoding.numeric(["a", "b"]).transform(X).tolist() == [[3, 1.5], [1, 2]]


@pytest.mark.parametrize(
    ("X", "roles", "cause"),
    [
        (None, {"time": 0}, "time_column=0 is set, but X is None"),
        (BOOK, {"time": "day"}, "not a column"),
        (BOOK, {"time": -8}, "7 column"),
        (BOOK, {"time": True}, "name or position"),
        (BOOK, {"time": "sum", "entity": -1}, "the same column"),
        (BOOK[["age", "age"]], {"time": "age"}, "ambiguous"),
        (NUMBERS, {"time": "age"}, "no column names"),
        (one([1, np.nan]), {}, "'c' of X has 1 missing.*SimpleImputer"),
        (one([True, None]), {}, "'c' of X has 1 missing"),
        (one(pd.array([1, None], "Int64")), {}, "'c' of X has 1 missing"),
        (sparse.csr_array([[1, np.inf]]), {}, "'x1' of X has 1 infinite"),
        (np.ma.masked_equal(NUMBERS, 4), {}, "'x1' of X has 1 missing"),
        (one([1j]), {}, "Complex data"),
        (one(pd.date_range("2024", periods=2)), {}, "'c' of X holds dates.*time_col"),
        (one(pd.date_range("2024", periods=2).date), {}, "holds dates"),
        (one(pd.period_range("2024", periods=2, freq="M")), {}, "holds dates"),
        (one(pd.to_timedelta([1], "D")), {}, "holds dates"),
        (np.full((2, 2), "a"), {}, "Encode categories.*DataFrame"),
        (one(np.arange(3001).astype(str)), {}, "'c', with 3,001 levels.*TargetEncoder"),
        (sparse.csr_array((2, 10**8)), {}, "limit is 3,000"),
        (np.ones((1, 3001)), {}, "limit is 3,000"),
    ],
)
def test_bad_tables_are_refused(X, roles, cause):
    with pytest.raises(ValueError, match=cause):
        learn(X, **roles).transform(X)


@pytest.mark.parametrize("later", [["1"], ["a"], pd.Categorical(["a"])])
def test_text_where_fit_had_numbers_is_refused(later):
    with pytest.raises(ValueError, match="'c' of X holds text, but held numbers"):
        learn(one([1, 2])).transform(one(later))


def test_lists_in_cells_are_refused():
    with pytest.raises(TypeError, match="'c' of X"):
        learn(X := one([[1], [2]])).transform(X)


class RowSums(BaseEstimator):
    """The least estimator that reads X as the regressor does."""

    def fit(self, X, y=None):
        role_columns(X, {})
        validate_data(self, X, skip_check_array=True)
        self.encoding_ = Encoding.learn(X, {})
        self.encoding_.transform(X)
        return self

    def predict(self, X):
        check_is_fitted(self)
        role_columns(X, {})
        validate_data(self, X, reset=False, skip_check_array=True)
        return self.encoding_.transform(X) @ np.ones(self.n_features_in_)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def test_scikit_learn_accepts_the_reading():
    results = check_estimator(RowSums(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


@pytest.mark.parametrize("layout", ["views", "dictionary of views", "runs"])
def test_text_in_any_layout_of_arrow(layout):
    pa, texts = pytest.importorskip("pyarrow"), ["b", None, "a", "b"]
    array = pa.array(texts, pa.string_view())
    if layout == "runs":
        array = pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], texts)
    elif layout != "views":
        levels = pa.array(["a", "b"], pa.string_view())
        array = pa.DictionaryArray.from_arrays(pa.array([1, None, 0, 1]), levels)
    table = pa.table({"c": array})
    for X in table, one(pd.arrays.ArrowExtensionArray(array)):
        assert learn(X).names == ["c[a]", "c[b]", "c[nan]"]
        assert learn(X).transform(X).argmax(axis=1).tolist() == [1, 2, 0, 1]
        for labels in X["c"], role_columns(X, {"entity": "c"})["entity"]:
            assert as_series(labels, "entity", "label", 4).dropna().tolist() == [*"bab"]


def test_the_regressor_fits_views_of_text():
    pa, rng = pytest.importorskip("pyarrow"), np.random.default_rng(0)
    frame = pd.DataFrame(rng.choice([*"abc"], (500, 2)), columns=["area", "id"])
    table = pa.table({c: pa.array(list(frame[c]), pa.string_view()) for c in frame})
    views = pd.DataFrame({c: pd.arrays.ArrowExtensionArray(table[c]) for c in frame})
    totals = rng.poisson(np.where(frame["area"] == "a", 2, 0.5))
    model = DecompoundingRegressor(entity_column="id")
    expected = model.fit(frame, totals).predict(frame)
    for X in table, views:
        np.testing.assert_array_equal(model.fit(X, totals).predict(X), expected)
        np.testing.assert_array_equal(model.predict(X, entity=X["id"]), expected)
