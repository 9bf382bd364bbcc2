"""The sum over the first periods of a plan, as one row.

A plan gives period t its own mean count c_t and log size factor b_t. Its sum is taken
for a row of one size factor, whose count is even over a run of periods:

- the size factor is the mean of exp(b_t), weighted by the periods' mean totals, which
  keeps the variance of the jumps' sum;
- the run is centred where those weights are, and adds as much variance under a random
  walk as they do;
- the count makes the mean total exact.

That is exact if c_t and b_t do not change. Otherwise it costs no more: entities whose
runs are equally long share one recursion. Arrays are (n_entities, n_periods).
"""

import numpy as np

from skdecompound._prediction.rows import NewRows
from skdecompound._typing import TINY, Array

_DIGITS = 4  # of a correction to a count; rows that need none then stay alike
_LEAST_WEIGHT = 1e-12  # of a period without exposure, so that no sum is zero


def running_sums(rows: NewRows, means: Array) -> NewRows:
    """Return a row for each running sum. The given rows are by entity, then period."""
    counts = rows.counts.reshape(means.shape)
    log_sizes = rows.log_sizes.reshape(means.shape)
    factors = np.exp(log_sizes - log_sizes[:, :1])
    weights = counts * factors + TINY
    weights = weights / weights.max(axis=1, keepdims=True) + _LEAST_WEIGHT
    factors = (weights * factors).cumsum(axis=1) / weights.cumsum(axis=1)
    starts, lengths = _runs(weights)
    sums = rows._replace(
        counts=counts.cumsum(axis=1).ravel(),
        log_sizes=(log_sizes[:, :1] + np.log(factors)).ravel(),
        periods=(rows.periods.reshape(means.shape)[:, :1] + starts).ravel(),
        n_periods=lengths.ravel(),
    )
    wanted, found = means.cumsum(axis=1).ravel(), sums.means()[1]
    ratios = np.divide(wanted, found, out=np.ones(len(found)), where=found != 0)
    return sums._replace(counts=sums.counts * ratios.round(_DIGITS))


def _runs(weights: Array) -> tuple[Array, Array]:
    """Return the first period and the length of the run for each running sum.

    The weighted mean of a random walk has the variance V, the sum over its steps of the
    squared share of the weight that comes later. A run of n periods from s has

        V = s + (n - 1) * (2 * n - 1) / (6 * n) = centre - (n**2 - 1) / (6 * n).

    The second form gives n, and so s. Once s is whole, the first gives n again.
    """
    steps, sums = np.arange(weights.shape[1]), weights.cumsum(axis=1)
    centres, before = (weights * steps).cumsum(axis=1) / sums, sums - weights
    variances = steps - (2 * before.cumsum(1) - (before**2).cumsum(1) / sums) / sums
    gaps = 3 * (centres - variances)
    starts = np.rint(centres - (gaps + np.hypot(gaps, 1) - 1) / 2).clip(0)
    b = 3 + 6 * (variances - starts).clip(0)
    lengths = np.rint((b + np.sqrt(b**2 - 8)) / 4).clip(1, steps + 1)
    return starts.astype(int), lengths.astype(int)
