"""The sum over the first periods of a plan, as one row.

A plan gives period t its own mean count c_t and log size factor b_t. Its sum is taken
for a row of one size factor, whose count is even over a run of periods:

- the size factor is the mean of exp(b_t), weighted by the periods' mean totals, which
  keeps the variance of the jumps' sum;
- the run has the centre and the spread in time of those weights, which keeps most of
  the variance that drift adds;
- the count makes the mean total exact.

That is exact if c_t and b_t do not change. Otherwise it costs no more: entities whose
runs are equally long share one recursion. Arrays are (n_entities, n_periods).
"""

import numpy as np

from skdecompound._prediction.rows import NewRows
from skdecompound._typing import TINY, Array

_DIGITS = 4  # of a correction to a count; rows that need none then stay alike


def running_sums(rows: NewRows, means: Array) -> NewRows:
    """Return a row for each running sum. The given rows are by entity, then period."""
    shape, steps = means.shape, np.arange(means.shape[1])
    counts, log_sizes = rows.counts.reshape(shape), rows.log_sizes.reshape(shape)
    factors = np.exp(log_sizes - log_sizes[:, :1])
    weights = counts * factors + TINY

    def running_mean(values: Array) -> Array:
        return (weights * values).cumsum(axis=1) / weights.cumsum(axis=1)

    centres = running_mean(steps)
    # A run of n periods has the variance (n**2 - 1) / 12.
    lengths = np.sqrt(12 * (running_mean(steps**2) - centres**2).clip(0) + 1)
    lengths = np.minimum(np.rint(lengths), steps + 1)
    starts = np.rint(centres - (lengths - 1) / 2).clip(0, steps + 1 - lengths)
    sums = rows._replace(
        counts=counts.cumsum(axis=1).ravel(),
        log_sizes=(log_sizes[:, :1] + np.log(running_mean(factors))).ravel(),
        periods=(rows.periods.reshape(shape)[:, :1] + starts).astype(int).ravel(),
        n_periods=lengths.astype(int).ravel(),
    )
    wanted, found = means.cumsum(axis=1).ravel(), sums.means()[1]
    ratios = np.divide(wanted, found, out=np.ones(len(found)), where=found != 0)
    return sums._replace(counts=sums.counts * ratios.round(_DIGITS))
