"""Choose the range of the hidden states from crude estimates of each entity's.

A crude count is a total over its size factor and a median jump, or the known count. A
group's crude rate is n * expm1(mean(log1p(count))) over its mean count, for n rows: the
logarithm keeps one huge total from setting the range. The nodes of Z reach `_HEADROOM`
times beyond those rates, and at least over a gamma law: the given one, or half the
range of an exponential law.
"""

import numpy as np

from skdecompound._binning.table import Table
from skdecompound._engine.count_laws import gamma_range
from skdecompound._hidden.law import (
    rate_nodes,
    size_nodes,
)
from skdecompound._hidden.occasions import Occasions
from skdecompound._regression.fit import Regression
from skdecompound._regression.likelihood import bounded_exp
from skdecompound._regression.start import jumps_given_any
from skdecompound._typing import TINY, Array

_LEAST_JUMPS = 16.0  # rates are resolved at least as for an entity with so many
_LEAST_COUNT = 0.02  # of a usual entity at the lowest rate: it is as good as none
_LONGEST_MEMORY = 64  # periods, from which a drifting rate is told at best
_HEADROOM = 3.0  # of the highest rate over the highest crude estimate
_LOG_SIZES = 1.5, 8.0  # the least and the most that the nodes reach on either side
_NODES_PER_DEVIATION = 2
_TAIL = 1e-5  # of a gamma law of Z, beyond the nodes
_SIZE_TAIL = 3e-3  # of one of W, whose even steps could not follow it further


def covering_rates(fit: Regression, occasions: Occasions, most: int) -> Array:
    """Cover crude estimates of the rates: the totals over a median jump."""
    panel, (a, b) = fit.panel, fit.predictors
    measure, weights = fit.jump_fit.law.measure(), occasions.row_weights
    jump = Table.of(np.abs(measure.atoms), measure.masses).quantile(0.5)
    counts = np.abs(panel.totals) * bounded_exp(-b) / jump
    counts = np.where(np.isnan(panel.counts), counts, panel.counts)

    def crude(codes: Array) -> tuple[Array, Array]:
        """Return each group's rate and mean count."""
        n_rows, logs, means = (
            np.bincount(codes, weights * values)[np.unique(codes)]
            for values in (1, np.log1p(counts), bounded_exp(a))
        )
        # A little more exposure keeps one jump in a short span from setting the range.
        return n_rows * np.expm1(logs / n_rows) / (
            means + min(np.median(means), 1)
        ), means

    rates, means = crude(occasions.entities[occasions.of_rows])
    given = fit.settings.variances[0]
    if occasions.gaps.any():
        means = np.minimum(
            means, _LONGEST_MEMORY * np.median(crude(occasions.of_rows)[1])
        )
    # A narrow gamma law is resolved as finely as its own deviation asks.
    n_jumps = max(
        float(np.median(means)), _LEAST_JUMPS, _NODES_PER_DEVIATION**2 / (given or 1)
    )
    low, high = gamma_range(np.ones(1), np.array([1 / (given or 1)]), _TAIL)
    if not given:
        low, high = np.array([1 / _HEADROOM]), high / 2
    if panel.entities is not None or not given:
        low, high = (
            np.append(low, rates / _HEADROOM**2),
            np.append(high, rates * _HEADROOM),
        )
    if occasions.gaps.any():
        # Two occasions running must show a rate: one alone may be a large jump.
        each = crude(occasions.of_rows)[0]
        low = np.append(low, np.maximum(each[1:], each[:-1]) / _HEADROOM)
        high = np.append(high, np.minimum(each[1:], each[:-1]) * _HEADROOM)
    least, highest = np.log([max(low.min(), _LEAST_COUNT / n_jumps), high.max()])
    return rate_nodes(least, highest, n_jumps, most)


def covering_sizes(fit: Regression, most: int) -> Array:
    """Cover each entity's mean log total, over what its features lead one to expect."""
    panel, shown = fit.panel, fit.panel.totals != 0
    a, b = fit.predictors[:, shown]
    logs = np.log(np.abs(panel.totals[shown]) / jumps_given_any(bounded_exp(a))) - b
    codes = fit.occasions.entities[fit.occasions.of_rows][shown]
    weights = fit.occasions.row_weights[shown]
    # One more row at the median keeps a single total from setting the range.
    means = np.bincount(codes, weights * (logs - np.median(logs))) / (
        np.bincount(codes, weights) + 1
    )
    ends = np.array([-means.min(), means.max()])
    if given := fit.settings.variances[1]:
        low, high = gamma_range(np.ones(1), np.array([1 / given]), _SIZE_TAIL)
        ends = np.append(-np.log(low + TINY), np.log(high))
    low, high = ends.clip(*_LOG_SIZES)
    return size_nodes(-low, high, most)
