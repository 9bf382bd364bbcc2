"""Read totals that are known only to lie in an interval.

Each row gets a value and ``bounds``, of shape (n, 2). An exact row has its total, and
bounds of NaN. Any other has the total nearest to zero that it allows, whose sign is
therefore proved. A closed end is moved a hair outwards, and an open one inwards, so
that no total lies on a bound and later steps need not know which it was.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdecompound._utils.typing import TINY, Array

_HAIR = 1e-9  # relative: above float64's errors, and below a unit of any usual record


class Records(NamedTuple):
    """The rows as given. Each field has one entry for each, or is None."""

    x: Array
    bounds: Array | None
    weights: Array | None
    spans: Array | None
    counts: Array | None


def is_histogram(X: Any) -> bool:
    """Say whether X is the ``value_counts()`` of intervals of numbers."""
    if not (isinstance(X, pd.Series) and X.name in ("count", "proportion")):
        return False
    return any(isinstance(getattr(label, "left", None), Real) for label in X.index[:99])


def frequencies(X: Any, sample_weight: Any) -> Any:
    """Return the weights of X's rows: a histogram brings its own."""
    if not is_histogram(X):
        return sample_weight
    if sample_weight is not None:
        raise ValueError(
            "X is a histogram, whose counts are its weights. Leave sample_weight out, "
            "or pass X.index as the totals."
        )
    return X


def read_intervals(X: Any) -> tuple[Any, Array | None]:
    """Return the values and the bounds; or X itself and None, if it has no interval."""
    column = X.iloc[:, 0] if isinstance(X, pd.DataFrame) and X.shape[1] == 1 else X
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        labels = dtype.categories
    elif isinstance(dtype, pd.IntervalDtype):
        labels = column
    elif isinstance(X, list | tuple) or getattr(dtype, "kind", "") == "O":
        column = np.asarray(X, dtype=object)
        column = column[:, 0] if column.shape[1:] == (1,) else column
        labels = column if column.ndim == 1 else ()
    else:
        return X, None
    if pd.Interval not in map(type, labels):
        return X, None
    codes, labels = pd.factorize(column)
    if missing := np.count_nonzero(codes < 0):
        raise ValueError(
            f"X has {missing} missing value(s) (NaN). pd.cut gives those for totals "
            "outside its bins, such as zeros: let the bins run from -np.inf to np.inf."
        )
    rows = np.array([_read_label(label) for label in labels])[codes]
    return rows[:, 0], rows[:, 1:]


def _read_label(label: Any) -> tuple[float, float, float]:
    """Return the value, and the lower and the upper bound."""
    if isinstance(label, Real):
        return float(label), np.nan, np.nan
    if not (isinstance(label, pd.Interval) and isinstance(label.left, Real)):
        raise ValueError(
            f"X holds {label!r} among its intervals. Pass numbers, or pd.Interval of "
            "numbers, such as pd.Interval(5, np.inf, closed='left') for '5 or more'."
        )
    if label.is_empty:
        raise ValueError(
            f"X holds the empty interval {label}. Give an exact total as a number."
        )
    if label.left == label.right:
        return float(label.left), np.nan, np.nan
    low = float(moved(label.left, -1 if label.closed_left else 1))
    high = float(moved(label.right, 1 if label.closed_right else -1))
    return min(max(0.0, low), high), low, high


def moved(ends: Any, direction: int) -> Array:
    """Move ends a hair up or down."""
    return ends * (1 + direction * _HAIR * np.sign(ends)) + direction * TINY


def as_censored(censored: Any, n_rows: int) -> Array | None:
    """Return a boolean for each row, or None if no row is censored."""
    if censored is None or censored is False or censored is np.False_:
        return None
    flags = np.asarray(censored)
    remedy = "Pass True for each row whose total is at least its value, else False."
    if flags.shape not in [(n_rows,), (n_rows, 1)]:
        raise ValueError(
            f"censored has shape {flags.shape} for {n_rows} row(s). {remedy}"
        )
    if pd.api.types.infer_dtype(flags.ravel(), skipna=False) != "boolean":
        raise ValueError(f"censored is not boolean, or has missing values. {remedy}")
    return flags.ravel().astype(bool) if flags.any() else None


def with_censored(x: Array, bounds: Array | None, flags: Array) -> tuple[Array, Array]:
    """Return the values and the bounds, with each flagged total as a lower bound."""
    bounds = np.full((len(x), 2), np.nan) if bounds is None else bounds.copy()
    if not np.isnan(bounds[flags]).all():
        raise ValueError(
            "censored is True for a row that is an interval already. Make it False "
            "there; an interval that ends at np.inf is censored by itself."
        )
    bounds[flags, 0], bounds[flags, 1] = moved(x[flags].astype(float), -1), np.inf
    return np.where(flags, x.clip(0), x), bounds


def above_truncation(
    x: Array, bounds: Array | None, truncation: float
) -> tuple[Array, Array | None]:
    """Refuse rows at or below the truncation, and let no interval begin below it."""
    least = moved(truncation, 1)
    highest = x if bounds is None else np.fmax(x, bounds[:, 1])
    if len(rows := np.flatnonzero(highest <= least)):
        raise ValueError(
            f"{len(rows)} total(s) are at or below truncation={truncation:g}, first in "
            f"row {rows[0]} (counting from 0). Only totals above it can have been "
            "recorded: lower truncation, or drop these rows."
        )
    return (x, None) if bounds is None else (x.clip(least), bounds.clip(least))
