"""Reasons for doubt that show in the rows as given, before they are counted."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skdecompound._checks.order import (
    LEAST_ROWS,
    RATE,
    RATE_OR_SIZES,
    SIZES,
    Change,
    change_in_order,
    is_sorted,
)
from skdecompound._sample.layout import Layout
from skdecompound._sample.table import Totals
from skdecompound._utils.doubts import Doubt
from skdecompound._utils.groups import group_codes
from skdecompound._utils.intervals import is_histogram
from skdecompound._utils.typing import Array

_ROWS_READ = 2000  # a budget of time: enough to tell levels, or a table of counts
_ROUNDED_SUM = 0.99  # weights that sum to less of the rows' number are shares
# Von Neumann's ratio, the mean squared change over the variance, is 2 for independent
# rows, and about 6 / n for a random walk of n.
_RATIO_OF_LEVELS = 0.3
_MOST_ZEROS = 0.15  # of levels, which leave zero at the first jump
_STEADY_RISE = 0.99  # as a correlation with the row's number

_ADVICE = {
    RATE: (
        "A fit that pools them takes busy periods for large jumps, and its rate is "
        "too low. Use DecompoundingRegressor().fit(None, totals, time=...), whose rate "
        "drifts in time, with any season as features; or pass each period's relative "
        "activity as exposure."
    ),
    SIZES: (
        "A fit that pools them blends the sizes of all periods, so it describes none "
        "of them. Deflate the totals to the prices of one date, or give the time (or "
        "the season) as a feature to DecompoundingRegressor."
    ),
    RATE_OR_SIZES: (
        "The zeros do not tell which. If it is the sizes, deflate the totals or "
        "give the time as a feature to DecompoundingRegressor. If it is the rate, use "
        "DecompoundingRegressor().fit(None, totals, time=...), or pass each period's "
        "relative activity as exposure."
    ),
}


class Rows(NamedTuple):
    """The totals in the user's order, with any weights and spans; each is (n,)."""

    x: Array
    weights: Array | None
    spans: Array | None


def doubts_about_rows(
    rows: Rows, X: Any, y: Any, totals: Totals, layout: Layout
) -> list[Doubt]:
    """List what is doubtful in the rows' weights, in X or y, or in their order."""
    doubts = [
        *shares_as_weights(rows.weights, totals.n),
        *_counts_as_totals(rows, X),
        *_counts_as_y(rows, y, totals),
    ]
    if doubts or (ordered := in_given_order(rows)) is None:
        return doubts
    if totals.counts is not None:
        return list(_sizes_in_order(totals, layout))
    if _looks_cumulated(ordered.x):
        message = (
            "The totals look like cumulated levels, each close to the one before. "
            "Pass the increments instead: np.diff(levels) or levels.diff().dropna()."
        )
        return [Doubt("cumulated", message)]
    spans = None if totals.spans is None else ordered.spans
    origin = layout.origin / (1.0 if spans is None else layout.step)
    change = change_in_order(ordered.x, spans, origin, layout.pilot.zero_below)
    return [_unlike_rows(change)] if change else []


def _counts_as_totals(rows: Rows, X: Any) -> Iterator[Doubt]:
    """Spot a table of frequencies. It can't be read as one, since it may be totals."""
    column = X.iloc[:, 0] if isinstance(X, pd.DataFrame) else X
    if not isinstance(column, pd.Series) or is_histogram(X) or column.dtype.kind == "O":
        return
    x, labels = rows.x, column.index.get_level_values(0)
    is_binned = isinstance(getattr(labels[0], "left", None), Real)
    # Rows that were picked from a column "count" keep plain numbers, in any order.
    is_counted = column.name == "count" and isinstance(labels[0], Real) and x.min() > 0
    is_counted &= labels.dtype.kind != "i" or bool(labels.name) or is_sorted(x)
    if (is_binned or is_counted) and labels.is_unique and np.all(x == abs(x.round())):
        yield Doubt(
            "counts_as_totals",
            "X looks like a table of frequencies, but its values were taken for the "
            "totals. If they count rows, pass its labels as X and its values as "
            "sample_weight. If they are totals, pass X.to_numpy().",
        )


def _unlike_rows(change: Change) -> Doubt:
    return Doubt(
        "unlike_rows",
        f"The rows are not alike: in their order, {change}. {_ADVICE[change.cause]}",
        {"cause": change.cause},
    )


def _sizes_in_order(totals: Totals, layout: Layout) -> Iterator[Doubt]:
    """Test the mean jump of the counted rows. A changing rate does not bias the fit."""
    assert totals.counts is not None
    used = (totals.counts > 0) & (np.abs(totals.values) > layout.pilot.zero_below)
    x, counts = totals.values[used], totals.counts[used]
    if len(x) < LEAST_ROWS or is_sorted(x):
        return
    if change := change_in_order(x / counts, counts if np.ptp(counts) else None):
        yield _unlike_rows(change._replace(cause=SIZES))


def in_given_order(rows: Rows) -> Rows | None:
    """Return the rows that have weight, or None for a table of counts."""
    x, weights, spans = rows
    if weights is None or weights.min() == weights.max():
        return rows
    kept = weights > 0
    x, weights, spans = x[kept], weights[kept], None if spans is None else spans[kept]
    head = slice(_ROWS_READ)
    # A table lists each pair of a total and a span once.
    codes, pairs = group_codes(*(own[head] for own in (x, spans) if own is not None))
    is_table = weights.min() < weights.max() and len(pairs) == len(codes)
    return None if is_table else Rows(x, weights, spans)


def shares_as_weights(weights: Array | None, n: float) -> Iterator[Doubt]:
    """Speak up if the weights sum to less than the n rows that the fit counted."""
    if weights is not None and weights.sum() < _ROUNDED_SUM * n:
        yield Doubt(
            "shares_as_weights",
            f"sample_weight sums to {weights.sum():.4g}, less than the number of "
            f"distinct rows, so the sample is taken to have {n:.0f} rows. "
            "Weights are frequencies: pass counts, not shares.",
        )


def _counts_as_y(rows: Rows, y: Any, totals: Totals) -> Iterator[Doubt]:
    """Speak up if no total repeats, and ``y`` could be how often each occurred."""
    if y is None or len(totals.values) < len(rows.x) or totals.spans is not None:
        return
    counts = np.asarray(y).ravel()
    if counts.dtype.kind not in "fiu" or len(counts) != len(rows.x):
        return
    if counts.min() >= 0 and counts.max() > 1 and np.all(counts == np.rint(counts)):
        yield Doubt(
            "counts_as_y",
            "y is ignored, so each value was read as one row. But no value repeats "
            "and y looks like their counts: you probably meant "
            "fit(values, sample_weight=counts).",
        )


def _looks_cumulated(x: Array) -> bool:
    """Say whether each row is close to the one before, and not because of sorting."""
    rows = x[:: 1 + len(x) // _ROWS_READ].astype(float)
    if len(rows) < LEAST_ROWS or np.mean(rows == 0) > _MOST_ZEROS or not np.ptp(rows):
        return False
    rows = (rows - rows[0]) / np.ptp(rows)
    changes = np.diff(rows)
    if changes @ changes > _RATIO_OF_LEVELS * len(rows) * rows.var():
        return False
    if changes.min() < 0 < changes.max():
        return True
    # Sorted increments rise too, but only levels rise at a steady pace.
    return bool(abs(np.corrcoef(rows, np.arange(len(rows)))[0, 1]) > _STEADY_RISE)
