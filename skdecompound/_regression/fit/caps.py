"""Find the amounts at which the training jumps were already capped.

All jumps of a row scale alike, so a fit smears a cap c to both sides of it, and keeps
the mean. A book that is limited to c must then not lose the upper side a second time.

A row of mean count m that has a jump has no other with the probability exp(-m). Under
a cap, a total beyond c has several jumps. If two, one of them is above c / 2, and rows
that show such a jump alone are exp(m) - 1 times rarer than those that do not. So

    sum over |y| > c of exp(-m)  <=  sum over c / 2 < |y| <= c of (1 - exp(-m)),

up to chance. Busy rows, which cannot tell, count for next to nothing on the left.

A round amount in a long tail can pass that. But a total beyond 2c needs many jumps: if
all are of a row's size s = min(|y|, c), then floor(2c / s) more. Where unseen rates are
exponential, each further jump has the chance m / (1 + m). That bounds those totals too.
And a total of n known jumps passes n * c only by an error in the data.

Only heaps are tested: amounts that are over twice as common as the totals next to them.
"""

import numpy as np
from scipy import stats

from skdecompound._law.measure import SAME_SIZE
from skdecompound._sample.amounts import LEAST_HEAP
from skdecompound._sample.table import Table
from skdecompound._utils.typing import Array

_MOST_HEAPS = 16  # a budget of time
_LEVEL = 0.01  # of the test
# Rates that differ unseen, as an exponential law does, double a second jump's chance.
_UNSEEN_RATES = 2
_MISCOUNTED = 0.05  # a prior: the share of known counts that may be too low


def caps_of(
    totals: Array, counts: Array, weights: Array, known: Array | float = np.nan
) -> tuple[float, ...]:
    """Return the heaps of totals that pass as caps, given mean and known counts."""
    shown = totals != 0
    sizes, weights = np.abs(totals[shown]), weights[shown]
    if not len(sizes):
        return ()
    alone, further = np.exp(-counts[shown]), (counts / (1 + counts))[shown]
    known = np.broadcast_to(known, shown.shape)[shown]
    table = Table.of(sizes, weights).merged()
    beside = np.maximum(
        np.append(np.inf, table.weights[:-1]), np.append(table.weights[1:], 0)
    )
    heaps = table.where(table.weights > np.maximum(2 * beside, LEAST_HEAP))

    def is_cap(cap: float) -> bool:
        once, twice, over = (sizes > n * cap * (1 + SAME_SIZE) for n in (1, 2, known))
        seen = [alone * once, alone * twice, over] @ weights
        expected = [
            _UNSEEN_RATES * (1 - alone) * ((sizes > cap / 2) & ~once),
            alone * further ** (2 * cap // np.minimum(sizes, cap)),
            _MISCOUNTED * (once & ~np.isnan(known)),
        ] @ weights
        return bool(np.all(seen <= stats.poisson.isf(_LEVEL, expected)))

    return tuple(filter(is_cap, heaps.heaviest(_MOST_HEAPS).values.tolist()))
