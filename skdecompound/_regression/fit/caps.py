"""Find the amounts at which the training jumps were already capped.

All jumps of a row scale alike, so a fit smears a cap c to both sides of it, and keeps
the mean. A book that is limited to c must then not lose the upper side a second time.

A row of mean count m that has a jump has no other with the probability exp(-m). Under
a cap, a total beyond c has several jumps. If two, one of them is above c / 2, and rows
that show such a jump alone are exp(m) - 1 times rarer than those that do not. So

    sum over |y| > c of exp(-m)  <=  sum over c / 2 < |y| <= c of (1 - exp(-m)),

up to chance. Busy rows, which cannot tell, count for next to nothing on the left. Only
heaps are tested: amounts that are over twice as common as the totals next to them.
"""

import numpy as np
from scipy import stats

from skdecompound._sample.amounts import LEAST_HEAP
from skdecompound._sample.table import Table
from skdecompound._utils.typing import Array

_MOST_HEAPS = 16  # a budget of time
_LEVEL = 0.01  # of the test
# Rates that differ unseen, as an exponential law does, double a second jump's chance.
_UNSEEN_RATES = 2


def caps_of(totals: Array, counts: Array, weights: Array) -> tuple[float, ...]:
    """Return the heaps of totals that pass as caps, for rows of these mean counts."""
    shown = totals != 0
    sizes, weights = np.abs(totals[shown]), weights[shown]
    if not len(sizes):
        return ()
    alone = np.exp(-counts[shown])
    table = Table.of(sizes, weights).merged()
    beside = np.maximum(
        np.append(np.inf, table.weights[:-1]), np.append(table.weights[1:], 0)
    )
    heaps = table.where(table.weights > np.maximum(2 * beside, LEAST_HEAP))

    def is_cap(cap: float) -> bool:
        is_beyond = (sizes > cap) & ~np.isclose(sizes, cap, atol=0)
        expected = weights @ ((1 - alone) * ((sizes > cap / 2) & ~is_beyond))
        most = stats.poisson.isf(_LEVEL, _UNSEEN_RATES * expected)
        return bool(weights @ (alone * is_beyond) <= most)

    return tuple(filter(is_cap, heaps.heaviest(_MOST_HEAPS).values.tolist()))
