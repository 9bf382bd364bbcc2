"""Take columns from any table: pandas, polars, pyarrow, Dask, dense or sparse."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

Roles = Mapping[str, str | int | None]  # the column that stands for each argument

NAMES_SHOWN = 20  # of columns, in a message


def as_table(X: Any) -> Any:
    """Return a DataFrame, a 2-d array or a CSR array, with its values' types kept.

    Names that are text become plain ``str``, the only kind that scikit-learn compares.
    """
    if hasattr(type(X), "__dask_graph__"):
        X = X.compute()
    if hasattr(type(X), "column_names"):  # pyarrow
        columns = pd.concat(map(_from_arrow, X.columns), axis=1) if X.columns else []
        X = pd.DataFrame(columns).set_axis(X.column_names, axis=1)
    elif hasattr(type(X), "get_columns"):  # polars
        X = pd.DataFrame({part.name: _from_polars(part) for part in X.get_columns()})
    if isinstance(X, pd.DataFrame):
        if not X.empty:
            return _with_plain_names(X)
        X = np.empty(X.shape)  # for scikit-learn to refuse in its own words
    elif np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(object), np.nan)
    elif isinstance(X, list | tuple):
        X = np.array(X, dtype=object)  # or numbers beside text would become text
    table = check_array(X, accept_sparse="csr", dtype=None, ensure_all_finite=False)
    return sparse.csr_array(table) if sparse.issparse(table) else table


def _with_plain_names(frame: pd.DataFrame) -> pd.DataFrame:
    types = set(map(type, frame.columns))
    if types != {str} and all(issubclass(cls, str) for cls in types):
        frame = frame.copy(deep=False)
        frame.columns = pd.Index(map(str, frame.columns))
    return frame


def column_names(table: Any) -> list[str]:
    """Return the names as scikit-learn has them: x0, x1, ... unless all are text."""
    names = list(getattr(table, "columns", [None]))
    if all(isinstance(name, str) for name in names):
        return [str(name) for name in names]
    return [f"x{j}" for j in range(table.shape[1])]


def column_at(table: Any, position: int) -> pd.Series:
    if isinstance(table, pd.DataFrame):
        return _computable(table.iloc[:, position])
    if sparse.issparse(table):
        return pd.Series(table[:, [position]].toarray().ravel())
    return pd.Series(table[:, position])


def role_columns(X: Any, roles: Roles) -> dict[str, pd.Series]:
    """Return the column of X that stands for each argument, such as exposure.

    It also refuses an X that is no table, so call it before counting X's features.
    """
    table = None if X is None else as_table(X)
    return {
        role: column_at(table, j) for role, j in role_positions(table, roles).items()
    }


def role_positions(table: Any, roles: Roles) -> dict[str, int]:
    found: dict[str, int] = {}
    for role, key in roles.items():
        if key is None:
            continue
        if table is None:
            raise ValueError(
                f"{role}_column={key!r} is set, but X is None. Pass an X with that "
                f"column, or leave {role}_column at None and pass {role}= instead."
            )
        position = position_of(table, f"{role}_column={key!r}", key)
        for other in found:
            if found[other] == position:
                raise ValueError(
                    f"{other}_column and {role}_column are the same column of X. Give "
                    "each its own, copying the column if need be."
                )
        found[role] = position
    return found


def position_of(table: Any, setting: str, key: Any) -> int:
    if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
        raise ValueError(f"{setting} must be one column's name or position, or None.")
    if not isinstance(key, str):
        if not -(width := table.shape[1]) <= key < width:
            raise ValueError(
                f"{setting}, but X has {width} column(s). Positions count from 0."
            )
        return int(key) % width
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"{setting} is a name, but X has no column names. Pass a DataFrame (in a "
            "Pipeline, use set_output(transform='pandas')), or give a position."
        )
    matches = [j for j, name in enumerate(table.columns) if name == key]
    if not matches:
        raise ValueError(
            f"{setting} is not a column of X, whose columns start with "
            f"{list(table.columns[:NAMES_SHOWN])}. Pass an X with that column."
        )
    if len(matches) > 1:
        raise ValueError(
            f"{setting} is ambiguous: {len(matches)} columns of X have that name. "
            "Rename them, or give a position."
        )
    return matches[0]


def as_series(data: Any, name: str, noun: str, n_rows: int) -> pd.Series:
    """Return one value of any type for each row; a scalar stands for all rows."""
    if hasattr(type(data), "__dask_graph__"):
        data = data.compute()
    if hasattr(type(data), "get_columns") or hasattr(type(data), "column_names"):
        data = as_table(data)
    if isinstance(data, pd.DataFrame) and data.shape[1] == 1:
        data = data.iloc[:, 0]
    elif hasattr(type(data), "null_count"):  # a column of polars or pyarrow
        data = _from_polars(data) if hasattr(data, "dtype") else _from_arrow(data)
    elif isinstance(data, pd.MultiIndex):
        data = data.to_flat_index()
    elif np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.array(None), data.astype(object))
    elif isinstance(data, list) and data and isinstance(data[0], list | np.ndarray):
        data = np.array(data, dtype=object)
    elif pd.api.types.is_scalar(data):
        data = pd.Series([data]).repeat(n_rows)

    flat = list | tuple | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
    if isinstance(data, flat):
        shape: tuple[int, ...] = (len(data),)
    else:
        array = np.asarray(data)
        if not array.ndim and _is_one_value(array[()]):
            array = np.repeat(array, n_rows)
        data, shape = array.ravel(), array.shape
    if shape not in [(n_rows,), (n_rows, 1)]:
        raise ValueError(
            f"{name} has shape {shape} for {n_rows} row(s). Pass one {noun} for each "
            "row."
        )
    # pandas 2 warns where it finds dates in an array that was declared as objects.
    is_objects = str(getattr(data, "dtype", None)) == "object"
    return _computable(pd.Series(data, dtype=object if is_objects else None))


def _is_one_value(value: Any) -> bool:
    return isinstance(value, tuple) or not pd.api.types.is_list_like(value)


def _computable(column: pd.Series) -> pd.Series:
    """Convert a column that pandas can hold in Arrow's form but not work on."""
    if isinstance(column.dtype, pd.ArrowDtype):
        values = column.array.__arrow_array__()
        if _is_packed(values.type):
            return _from_arrow(values).set_axis(column.index)
    return column


def _is_packed(arrow_type: Any) -> bool:
    """Tell whether values are stored as views, as polars' text is, or as runs."""
    return any(layout in str(arrow_type) for layout in ("_view", "run_end_encoded"))


def _from_arrow(column: Any) -> pd.Series:
    if not _is_packed(column.type):
        return column.to_pandas()
    series = pd.Series(column.to_pylist())
    return series.astype("category") if hasattr(column.type, "index_type") else series


def _from_polars(column: Any) -> pd.Series:
    """Convert a column by way of numpy, since its to_pandas needs pyarrow."""
    series = pd.Series(column.to_numpy())
    if type(column.dtype).__name__ == "Enum":
        return series.astype(pd.CategoricalDtype(list(column.dtype.categories), True))
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def value_types(values: Any) -> set[type]:
    """Return the types in a Series or an Index, other than of its missing values."""
    if values.dtype.type in (np.object_, object):
        return set(map(type, values.dropna().to_numpy()))
    return {values.dtype.type}
