"""Find the totals that recur more often than a density allows, as fixed prices do.

Under a density, the count of one recordable value is about Poisson. Its mean m is
estimated from the nearest other totals: their count over the number of recordable
values that they span. A value seen c times then has the p-value

    P(Poisson(m) >= c) / P(Poisson(m) >= 1),

given that it was seen at all. The tests share one level by Bonferroni's correction. But
if sums of totals recur too and chance ties are rare, as under a price list, each test
only screens: Panjer's identity will sort the candidates, and needs all its equations.
"""

import numpy as np
from scipy import special

from skdecompound._binning.sums import find, slack_of
from skdecompound._binning.table import Table
from skdecompound._binning.tolerances import FLOAT32_ERROR
from skdecompound._typing import Array

_LEVEL = 1e-3  # the chance that a density shows any value that seems to recur
_SCREENING_LEVEL, _RARE_TIES = 0.05, 0.2  # at this m, a tenth of the values seen tie
_NEIGHBOURS = 8  # on each side; they give m to within about a quarter
_LEAST_RATIO = 1.5  # of c to m; the top of a smooth law exceeds its neighbours by less
FEW = 12  # values: too few to be each other's neighbours, or to cost any time
_ORDINARY_SHARE = 0.9  # of the distinct values, from the rarest: these are no heaps
# Sums are compared with control values so many recordable values further out, or
# without a recording unit by this share. The first is prime, to miss round numbers.
_CONTROL_UNITS, _CONTROL_SHARE = 37, 1e-3
_MORE_THAN_CONTROLS = 0.15  # 2 standard errors of a difference in shares of 78 sums


def count_at(totals: Table, sizes: Array, resolution: float) -> Array:
    """Return how many totals equal each size, in an array of any shape."""
    position = find(totals.values, sizes, slack_of(sizes, totals.values, resolution))
    return totals.weights[position] * (position >= 0)


def recurring(totals: Table, resolution: float, rounding: float) -> Table:
    """Return the non-zero totals that recur too often for a density.

    Recordable values are ``resolution`` apart, or ``rounding`` times their size.
    """
    values, counts = totals
    tied = np.flatnonzero(counts >= 2)
    if not len(tied) or (len(values) <= FEW and counts.mean() >= 3):
        return totals.where(tied)
    low = (tied - _NEIGHBOURS).clip(0)
    high = (tied + _NEIGHBOURS).clip(0, len(values) - 1)
    cumulative = np.append(0.0, counts.cumsum())
    others = cumulative[high + 1] - cumulative[low] - counts[tied]
    apart = np.maximum(resolution, max(rounding, FLOAT32_ERROR) * np.abs(values[tied]))
    mean = others / np.maximum((values[high] - values[low]) / apart, 1.0)
    level = _LEVEL / len(values)
    if not _sums_recur(totals, resolution):
        # Weights and resampling repeat rows, and so raise the counts of all values.
        ordinary = np.sort(counts)[: 1 + int(_ORDINARY_SHARE * len(counts))]
        mean = np.maximum(mean, ordinary.mean() - 1)
    elif np.median(mean) < _RARE_TIES:
        level = _SCREENING_LEVEL
    p_values = special.pdtrc(counts[tied] - 1, mean)
    is_significant = p_values <= -np.expm1(-mean) * level
    return totals.where(tied[is_significant & (counts[tied] > _LEAST_RATIO * mean)])


def _sums_recur(totals: Table, resolution: float) -> bool:
    """Say whether sums of two common totals are seen more than values near them are.

    That holds if jumps repeat, and not if whole rows do.
    """
    common = totals.heaviest(FEW).values
    sums = np.add.outer(common, common).ravel()
    offset = _CONTROL_UNITS * resolution or _CONTROL_SHARE * np.abs(sums)
    seen, by_chance = (
        np.mean(count_at(totals, sizes, resolution) > 0)
        for sizes in (sums, sums + np.sign(sums) * offset)
    )
    return bool(seen > by_chance + _MORE_THAN_CONTROLS)


def misrounded_sums(totals: Table, cell: float) -> Table:
    """Return the totals a + b, of repeated a and b, that rounding to cells breaks.

    If ``round(a + b) != round(a) + round(b)``, a fit takes the sum for one larger jump,
    and its rate comes out too low.
    """
    totals = totals.merged()
    common = totals.where(totals.weights >= 2).heaviest(FEW).values
    sums, cells = (np.add.outer(v, v).ravel() for v in (common, np.rint(common / cell)))
    broken = sums[np.rint(sums / cell) != cells]
    position = find(totals.values, broken, slack_of(broken, common, 0.0))
    return totals.where(np.unique(position[position >= 0]))
