"""Totals that recur exactly, as fixed prices do, and a spacing that suits them.

Rounded to the wrong spacing, a sum of such sizes misses the sum of the rounded sizes.
It is then taken for one larger jump, and the rate comes out too low.
"""

import numpy as np

from skdecompound._binning.table import Table
from skdecompound._typing import Array

_FEW = 32
_SAME = 1e-8  # the relative noise of floating-point sums and differences
_NEAR_ENOUGH = 0.05  # in spacings, as a root mean square over the rows


def _most_repeated(table: Table) -> Table:
    order = np.argsort(-table.weights, kind="stable")[:_FEW]
    return table.where(order[table.weights[order] >= max(2, table.n / 1000)])


def aligned_spacing(sizes: Table, coarsest: float, most_cells: int) -> float:
    """Return the largest spacing whose multiples nearly hit the repeated sizes.

    Three quarters of the sizes stay within ``most_cells`` multiples of it.
    """
    bulk = float(sizes.quantile(0.75))
    finest = bulk / most_cells
    common = _most_repeated(
        sizes.where((sizes.values >= finest) & (sizes.values <= 16 * bulk))
    )
    if not len(common.values):
        return coarsest
    anchor = common.values[0]
    least = np.ceil(anchor / coarsest - 1e-6)
    spacings = anchor / np.arange(least, max(least, anchor / finest) + 0.5)
    multiples = common.values / spacings[:, None]
    misses = (multiples - np.rint(multiples)) ** 2 @ common.weights / sizes.n
    return float(spacings[np.maximum(misses, _NEAR_ENOUGH**2).argmin()])


def misrounded_sums(totals: Table, cell: float) -> Table:
    """Return the sums of two repeated totals that round to another cell than those."""
    totals = totals.without_float_noise()
    common = _most_repeated(totals).values
    sums, cells = (np.add.outer(v, v).ravel() for v in (common, np.rint(common / cell)))
    return totals.where(_matches(totals.values, sums[np.rint(sums / cell) != cells]))


def _matches(values: Array, wanted: Array) -> Array:
    """Return the positions of the sorted values that are among those wanted."""
    slack = _SAME * np.abs(wanted)
    low, high = values.searchsorted([wanted - slack, wanted + slack])
    return np.unique(low[low < high])
