"""Put the rows into classes, each with one law of the count, and so one law of totals.

Rows of unknown count are classed by their span, and come first. The others are classed
by their count. If the distinct counts are too many, large ones are pooled: a total of k
jumps, times K / k, stands for one of the class's K. That keeps its mean, and the errors
in its variance cancel over the class.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skdecompound._binning.counts import span_groups
from skdecompound._binning.layout import Layout
from skdecompound._binning.table import Table, Totals
from skdecompound._typing import Array

# Budgets of time: each class costs its own transforms, and a known count twice as many.
_MAX_CLASSES, _MAX_COUNTS = 160, 48
# The width of a class: in deviations of the number of jumps, and in the log of the
# Brownian variance. What is left of either error is of second order.
_CLASS_DEVIATIONS, _CLASS_LOG_VARIANCE = 0.25, 0.15
_LEAST_EXACT = 16  # counts up to here are never pooled; a class is at most 1 / 16 wide


class KnownCounts(NamedTuple):
    """The rows whose count is known.

    Attributes
    ----------
    of_classes : ndarray of shape (n_known_classes,)
        The count in each of the sample's last classes.
    spans, means, weights : ndarray of shape (n_groups,)
        For groups of like spans: their mean span, mean count and number of rows.
    """

    of_classes: Array
    spans: Array
    means: Array
    weights: Array


class Classes(NamedTuple):
    """The classes of n rows.

    Attributes
    ----------
    of_rows : ndarray of shape (n,)
    spans : ndarray of shape (n_classes,)
        The mean span of each class.
    known : KnownCounts or None
    factors : float or ndarray of shape (n,)
        K / k, by which each total is to be multiplied.
    """

    of_rows: Array
    spans: Array
    known: KnownCounts | None = None
    factors: Array | float = 1.0


def classes_of(rows: Totals, layout: Layout) -> Classes:
    """Class rows that all have weight."""
    spans, weights, counts = rows.spans, rows.weights, rows.counts
    if spans is None:
        return Classes(np.zeros(len(weights), dtype=int), np.ones(1))
    if counts is None:
        classes = _by_span(spans, layout)
        return Classes(classes, Table.pooled(classes, spans, weights).values)

    known, classes = ~np.isnan(counts), np.full(len(counts), -1)
    if not known.all():
        classes[~known] = _by_span(spans[~known], layout)
    counts, own_weights = counts[known], weights[known]
    own = _by_count(counts)
    classes[known] = classes.max() + 1 + own
    pooled = np.rint(Table.pooled(own, counts, own_weights).values)
    factors = np.ones(len(classes))
    factors[known] = pooled[own].clip(1) / counts.clip(1)
    groups = span_groups(spans)[known]
    summary = KnownCounts(
        pooled,
        Table.pooled(groups, spans[known], own_weights).values,
        *Table.pooled(groups, counts, own_weights),
    )
    mean_spans = Table.pooled(classes, spans, weights).values
    return Classes(classes, mean_spans, summary, factors)


def _by_span(spans: Array, layout: Layout) -> Array:
    """Return each row's class.

    At the mean span, the first-order errors of a class cancel. Classes are equally wide
    in ``2 * sqrt(expected jumps)``, on which scale a Poisson count has deviation one.
    """
    position = 2 * np.sqrt(layout.pilot.rate * spans) / _CLASS_DEVIATIONS
    if layout.kind.is_noisy:
        position += np.log(spans) / _CLASS_LOG_VARIANCE
    position = np.rint(position - position.min())
    while len(pd.unique(position)) > _MAX_CLASSES:
        position //= 2
    return pd.factorize(position, sort=True)[0]


def _by_count(counts: Array) -> Array:
    """Return each row's class: one for each count up to a turn, then geometric ones."""
    distinct, position = np.unique(counts, return_inverse=True)
    places, turn = distinct, distinct.max(initial=0)
    while len(np.unique(places)) > _MAX_COUNTS and turn > _LEAST_EXACT:
        turn = max(turn // 2, _LEAST_EXACT)
        beyond = np.ceil(turn * np.log(distinct.clip(turn) / turn))
        places = np.minimum(distinct, turn) + beyond
    return np.unique(places, return_inverse=True)[1][position]
