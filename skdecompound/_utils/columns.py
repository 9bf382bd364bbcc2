"""Turn any container of numbers into an array, or say what is wrong with it."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skdecompound._utils.typing import Array

TIME_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)


def as_numbers(data: Any, name: str) -> Array:
    """Return a real array of the same shape, with NaN for whatever is missing.

    Numeric arrays are not copied, so that large samples cost no memory.
    """
    if sparse.issparse(data):
        raise TypeError(f"{name} is sparse. Pass a dense array: {name}.toarray().")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(object), np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of different lengths. Pass one number for each row."
        ) from error
    if array.dtype.kind in "fiu":
        return array
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: pass real numbers as {name}.")
    if array.ndim == 0 and not isinstance(data, bool | np.bool_):
        raise ValueError(
            f"{name} must be a list, array, Series or DataFrame of numbers, got "
            f"{type(data).__name__}. Read or collect the values first."
        )
    if array.dtype.kind != "b":
        _refuse_text_and_dates(array, name)
    if array.dtype.kind == "O":
        array = np.where(pd.isna(array), np.nan, array)
    return array.astype(float)


def _refuse_text_and_dates(array: Array, name: str) -> None:
    types = set(map(type, array.flat))
    if any(issubclass(cls, TIME_TYPES) for cls in types):
        raise ValueError(
            f"{name} holds dates or durations, not numbers. Sum events into periods "
            "with resample(...).sum() and pass the totals; turn a duration into a "
            "number by dividing it by pd.Timedelta(days=1)."
        )
    if pd.Interval in types:
        raise ValueError(
            f"{name} holds intervals, not numbers. Only LikelihoodDecompounder takes "
            "intervals, as its one column of totals, with any counts as sample_weight."
        )
    if any(issubclass(cls, str | bytes) for cls in types):
        example = example_of_text(array.flat)
        raise ValueError(
            f"{name} holds text such as {example!r}, not numbers. Convert it with "
            "pd.to_numeric, or read the file with pd.read_csv(..., decimal=',') if "
            "it has decimal commas."
        )


def example_of_text(values: Iterable[Any]) -> str:
    """Return the first text that spells no number, or else the first text."""
    texts = pd.Series([str(v) for v in values if isinstance(v, str | bytes)])
    return texts[pd.to_numeric(texts, errors="coerce").isna().idxmax()]


def as_table_of_totals(X: Any) -> Array:
    """Return X with two dimensions and at least one row and one column."""
    array = as_numbers(X, "X")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"X has shape {array.shape}. Pass one total for each period, with shape "
            "(n,) or (n, 1); wrap a single total in a list."
        )
    if not len(array):
        raise ValueError("X has no rows (0 samples). Pass one total for each period.")
    if not array.shape[1]:
        raise ValueError(
            f"X has 0 feature(s) (shape={array.shape}) while a minimum of 1 is "
            "required. Pass one column of totals."
        )
    check_finite(
        array,
        "X",
        " The usual source is diff(), whose first row is missing: use dropna(). A "
        "period without events is a total of 0: use fillna(0) for those.",
    )
    return array


def check_finite(
    array: Array, name: str, if_missing: str = " Drop or fill them."
) -> None:
    if array.dtype.kind != "f" or not array.size:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):
            return
    if missing := np.count_nonzero(np.isnan(array)):
        raise ValueError(f"{name} has {missing} missing value(s) (NaN).{if_missing}")
    if infinite := np.count_nonzero(np.isinf(array)):
        raise ValueError(
            f"{name} has {infinite} infinite value(s) (inf), often from a division by "
            "zero or the logarithm of zero. Correct or drop them."
        )


def as_vector(data: Any, name: str) -> Array:
    """Return finite floats in one dimension."""
    array = np.atleast_1d(as_numbers(data, name))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass a flat sequence of numbers."
        )
    check_finite(array, name)
    return array.astype(float, copy=False)


def _one_per_row(data: Any, name: str, n_rows: int) -> Array:
    vector = as_vector(data, name)
    if np.isscalar(data):
        return np.full(n_rows, vector[0])
    if len(vector) != n_rows:
        raise ValueError(
            f"{name} has {len(vector)} value(s) for {n_rows} row(s). Pass one for "
            "each row."
        )
    return vector


def as_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = _one_per_row(sample_weight, "sample_weight", n_rows)
    if negative := np.count_nonzero(weights < 0):
        raise ValueError(
            f"sample_weight has {negative} negative value(s). Weights are "
            "frequencies: pass how many times each row occurred."
        )
    if not weights.any():
        raise ValueError(
            "sample_weight is all zero, which leaves no data. Pass how many times "
            "each row occurred, with at least one non-zero weight."
        )
    return weights


def as_exposure(exposure: Any, n_rows: int, allow_zero: bool = False) -> Array | None:
    if exposure is None:
        return None
    spans = _one_per_row(exposure, "exposure", n_rows)
    if allow_zero:
        remedy = "Pass each row's time span, which is positive or zero."
        _refuse_rows(spans < 0, spans, "exposure is negative", remedy)
    elif empty := np.count_nonzero(spans <= 0):
        raise ValueError(
            f"exposure has {empty} zero or negative value(s). Each row needs a "
            "positive time span: drop the rows that were never observed."
        )
    return spans


def as_counts(n_jumps: Any, totals: Array) -> Array | None:
    """Return each row's number of jumps, NaN where unknown, or None if none is."""
    if n_jumps is None:
        return None
    is_scalar = np.isscalar(n_jumps) or n_jumps is pd.NA
    counts = as_numbers([n_jumps] * len(totals) if is_scalar else n_jumps, "n_jumps")
    remedy = "Pass a whole number of jumps for each row, or NaN where it is unknown."
    if counts.shape not in [(len(totals),), (len(totals), 1)]:
        raise ValueError(
            f"n_jumps has shape {counts.shape} for {len(totals)} row(s). {remedy}"
        )
    counts = counts.ravel().astype(float)
    _refuse_rows(np.isinf(counts), counts, "n_jumps is infinite", remedy)
    _refuse_rows(counts < 0, counts, "n_jumps is negative", remedy)
    whole = counts.round()
    # A frequency times an exposure is whole only up to single precision.
    is_fraction = np.abs(counts - whole) > 1e-6 * whole.clip(1)
    _refuse_rows(is_fraction, counts, "n_jumps is fractional", remedy)
    totals = np.ravel(totals)
    _refuse_rows(
        (whole == 0) & (totals != 0),
        totals,
        "n_jumps is zero but the total is not",
        "A total needs at least one jump: correct the count, or make it NaN.",
    )
    return None if np.isnan(whole).all() else whole


def _refuse_rows(is_wrong: Array, values: Array, fault: str, remedy: str) -> None:
    if len(rows := np.flatnonzero(is_wrong)):
        raise ValueError(
            f"{fault} in {len(rows)} row(s), first in row {rows[0]} (counting from 0), "
            f"which has {values[rows[0]]:.10g}. {remedy}"
        )
