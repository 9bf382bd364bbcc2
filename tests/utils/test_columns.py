import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError
from support import CONTINUOUS, ESTIMATORS, INTEGERS, assert_same_measure, both_kinds

from skdecompound import CombinedDecompounder
from skdecompound._sample.table import summarise


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "column": lambda x: x[:, None],
    "float32": lambda x: x.astype("float32"),
    "read-only": read_only,
    "series": lambda x: pd.Series(x, pd.date_range("2020", periods=len(x))[::-1]),
    "frame": lambda x: pd.DataFrame({"total": x}),
    "polars": lambda x: pl.DataFrame({"total": x}),
    "polars series": pl.Series,
    "nullable": lambda x: pd.Series(x, dtype="Float64"),
    "arrow": lambda x: pd.DataFrame({"total": x}, dtype="float64[pyarrow]"),
    "decimal": lambda x: [Decimal(str(value)) for value in x],
    "shuffled": lambda x: np.random.default_rng(0).permutation(x),
    "sorted": np.sort,
    "differences": lambda x: np.diff(np.cumsum(np.append(1000.1, x))),
    "residues": lambda x: x + np.resize([0, 5e-17, -2e-16], len(x)),
}


@both_kinds
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_same_fit(container, totals):
    X = CONTAINERS[container](totals)
    plain, model = CombinedDecompounder().fit(totals), CombinedDecompounder().fit(X)
    assert_same_measure(plain, model)
    assert model.score(X) == pytest.approx(plain.score(totals))


@pytest.mark.parametrize(
    "dtype", ["int8", "uint64", "Int64", "int32[pyarrow]", "category", "float16"]
)
def test_integer_types(dtype):
    X = pd.Series(INTEGERS).astype(dtype)
    plain, model = CombinedDecompounder().fit(INTEGERS), CombinedDecompounder().fit(X)
    assert_same_measure(plain, model)
    np.testing.assert_array_equal(model.predict(X), plain.predict(INTEGERS))


def test_memory_map(tmp_path):
    np.save(tmp_path / "x.npy", CONTINUOUS)
    mapped = CombinedDecompounder().fit(np.load(tmp_path / "x.npy", mmap_mode="r"))
    assert_same_measure(CombinedDecompounder().fit(CONTINUOUS), mapped)


@both_kinds
def test_a_table_of_counts(estimator, totals):
    values, counts = np.unique(totals, return_counts=True)
    values, counts = np.append(values, 1e9 + 0.3), np.append(counts, 0)
    rows, table = estimator().fit(totals), estimator().fit(values, sample_weight=counts)
    assert_same_measure(rows, table, tolerance=1e-12)
    assert table.score(values, sample_weight=counts) == pytest.approx(
        rows.score(totals)
    )


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.Series([1.0, 2, 4]).diff(), r"1 missing.*diff\(\).*dropna"),
        (pd.Series([1, None, None], dtype="Int64"), "2 missing"),
        (pd.DataFrame({"a": [1, None]}, dtype="int64[pyarrow]"), "1 missing"),
        (pl.DataFrame({"a": [1, None]}), "1 missing"),
        ([1, None, Decimal("NaN")], "2 missing"),
        (np.ma.array([1, 2], mask=[0, 1]), "1 missing"),
        ([1, np.inf, -np.inf], "2 infinite"),
        ([], "no rows"),
        (pd.DataFrame({"a": []}), "no rows"),
        (pd.DataFrame({"a": [1], "b": [2]}), "2 columns.*one column"),
        (["2", "1,5"], "text such as '1,5'.*decimal"),
        (pd.Series(["2", "1,5"]), "text such as '1,5'"),
        (pd.date_range("2020", periods=3), "dates"),
        (pd.Series(pd.date_range("2020", periods=3, tz="UTC")), "dates"),
        (pd.to_timedelta([1, 2], "D"), "durations"),
        ([[1], [2, 3]], "different lengths"),
        (3.0, "wrap a single total"),
        ("claims.csv", "Read or collect"),
        ([1j], "Complex"),
    ],
)
def test_bad_totals_leave_the_model_as_it_was(X, message):
    model = CombinedDecompounder().fit(INTEGERS)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.fit(X)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1], "negative"),
        ([0, 0], "all zero"),
        ([1], "each row"),
        ([1, np.nan], "missing"),
    ],
)
def test_bad_weights(weights, message):
    model = CombinedDecompounder().fit(INTEGERS)
    for method in model.fit, model.score:
        with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
            method([0, 1], sample_weight=weights)


BAD_VALUES = {
    "time_step": [0, -1, np.nan, np.inf, "1", True],
    "grid_spacing": [0, np.nan, "fine", None],
    "support": [(2, 1), (0, np.inf), 3, "all", (0, 1, 2), (0.1, 0.2, "a")],
    "grid": [[], [0], [1, np.nan], "auto", [[1, 2], [3, 4]]],
    "solver": ["lbfgs", None],
    "tol": [-1, np.nan],
    "max_iter": [0, 2.5],
    "verbose": [-1, "yes"],
    "k": [0, 1.5, "3", True],
    "weight": [3, lambda y: -y * y, lambda y: 0 * y, lambda y: y[:2]],
    "cof_weight": [3],
    "chf_weight": [lambda y: np.nan * y],
    "frequency_range": [(1, 1), 2, (0, 1e15)],
    "init": ["random", [1, 2]],
    "fit_drift": ["no"],
    "fit_sigma": [1],
    "min_jump": [-1, np.nan, None],
    "structure": ["dense"],
    "drift": [np.nan, "0"],
    "sigma": [-1, np.inf, "auto"],
    "family": ["gamma", np.mean],
    "truncation": [np.nan, "0"],
}


@pytest.mark.parametrize(
    ("estimator", "name"),
    [(cls, name) for cls in ESTIMATORS for name in cls().get_params()],
)
def test_each_invalid_parameter_is_named(estimator, name):
    for value in BAD_VALUES[name]:
        model = estimator(**{name: value})
        with pytest.raises(ValueError, match=name):
            model.fit(INTEGERS)
        assert not hasattr(model, "n_features_in_")


def test_a_support_without_atoms(estimator):
    with pytest.raises(ValueError, match=r"no atoms.*Widen the support"):
        estimator(grid_spacing=1, support=(0.2, 0.8)).fit(INTEGERS)


@pytest.mark.parametrize(
    "method",
    [
        "score",
        "score_samples",
        "predict",
        "predict_proba",
        "smoothed_density",
        "sample",
        "increment_distribution",
    ],
)
def test_unfitted(estimator, method):
    with pytest.raises(NotFittedError):
        getattr(estimator(), method)([1])


@pytest.mark.parametrize("dtype", [np.int8, np.int64, np.float32, float])
def test_long_integer_samples_are_counted_as_sorting_would(dtype):
    x = np.random.default_rng(0).integers(-100, 100, 200_000).astype(dtype)
    x[-1] = 0.5  # where the type can hold it
    totals = summarise(x, None, None, 1.0, exact=False)
    np.testing.assert_array_equal(totals[:2], np.unique(x, return_counts=True))
