"""Reasons for doubt that show in the rows as given, before they are counted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from skdecompound._binning.layout import Layout
from skdecompound._binning.table import Totals
from skdecompound._diagnostics.order import pattern_in_order
from skdecompound._typing import Array


class Rows(NamedTuple):
    x: Array
    weights: Array | None
    spans: Array | None


def doubts_about_rows(rows: Rows, y: Any, totals: Totals, layout: Layout) -> list[str]:
    doubts = [
        *shares_as_weights(rows.weights, totals.n),
        *_counts_as_y(rows, y, totals),
    ]
    if doubts or (ordered := in_given_order(rows)) is None:
        return doubts
    if _looks_cumulated(ordered.x):
        return [
            "The totals look like cumulated levels, each close to the one before. "
            "Pass the increments instead: np.diff(levels) or levels.diff().dropna()."
        ]
    spans = None if totals.spans is None else ordered.spans
    origin = layout.origin / (1.0 if spans is None else layout.step)
    if pattern := pattern_in_order(ordered.x, spans, origin, layout.pilot.zero_below):
        return [
            f"The rows are not alike: in their order, {pattern}. A fit that pools "
            "them takes busy periods for large jumps, and its rate is too low. Use "
            "DecompoundingRegressor, with seasons or trends as features and blocks of "
            "rows as entity; or pass each period's relative activity as exposure."
        ]
    return []


def in_given_order(rows: Rows) -> Rows | None:
    """Return the rows that have weight, or None for a table of counts."""
    x, weights, spans = rows
    if weights is None or weights.min() == weights.max():
        return rows
    kept = weights > 0
    x, weights, spans = x[kept], weights[kept], None if spans is None else spans[kept]
    head = slice(2**12)
    keys = x[head] if spans is None else x[head] + 1j * spans[head]
    is_table = weights.min() < weights.max() and len(np.unique(keys)) == len(keys)
    return None if is_table else Rows(x, weights, spans)


def shares_as_weights(weights: Array | None, n: float) -> Iterator[str]:
    if weights is not None and weights.sum() < 0.99 * n:
        yield (
            f"sample_weight sums to {weights.sum():.4g}, less than the number of "
            f"distinct rows, so the sample is taken to have {n:.0f} rows. "
            "Weights are frequencies: pass counts, not shares."
        )


def _counts_as_y(rows: Rows, y: Any, totals: Totals) -> Iterator[str]:
    if y is None or len(totals.values) < len(rows.x) or totals.spans is not None:
        return
    counts = np.asarray(y).ravel()
    if counts.dtype.kind not in "fiu" or len(counts) != len(rows.x):
        return
    if counts.min() >= 0 and counts.max() > 1 and np.all(counts == np.rint(counts)):
        yield (
            "y is ignored, so each value was read as one row. But no value repeats "
            "and y looks like their counts: you probably meant "
            "fit(values, sample_weight=counts)."
        )


def _looks_cumulated(x: Array) -> bool:
    rows = x[:: 1 + len(x) // 2000].astype(float)
    if len(rows) < 20 or np.count_nonzero(rows) < 0.85 * len(rows) or not np.ptp(rows):
        return False
    rows = (rows - rows[0]) / np.ptp(rows)
    changes = np.diff(rows)
    if changes @ changes > 0.3 * len(rows) * rows.var():
        return False
    if changes.min() < 0 < changes.max():
        return True
    # Sorted increments rise too, but only levels rise at a steady pace.
    return bool(abs(np.corrcoef(rows, np.arange(len(rows)))[0, 1]) > 0.99)
