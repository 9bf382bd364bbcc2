"""Place totals where the law is read: in a bin of some level, or on an exact sum."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skdecompound._binning.ladder import snap
from skdecompound._binning.sums import Sums
from skdecompound._typing import Array

# Any total in the bin; one that is no exact sum; the exact sum at this very size.
WHOLE_BIN, REST_OF_BIN, EXACT_SUM = range(3)


class Outcomes(NamedTuple):
    """Distinct outcomes: a size in cells, a class of spans, and how each is read."""

    cells: Array
    classes: Array
    readings: Array
    level_cells: Array  # one for each class

    def where(self, keep: Array) -> "Outcomes":
        return Outcomes(
            self.cells[keep], self.classes[keep], self.readings[keep], self.level_cells
        )


def to_cells(sizes: Array, cell: float, zero_below: float | None) -> Array:
    """Round to cells, as floats. Given a threshold, only zeros reach cell zero."""
    # The inner rounding keeps noise from deciding totals halfway between two cells.
    cells = np.rint(np.round(sizes / cell, 4))
    if zero_below is None:
        return cells
    return np.where(cells == 0, np.sign(sizes) * (np.abs(sizes) > zero_below), cells)


def locate(
    cells: Array,
    classes: Array,
    level_cells: Array,
    unrounded: Array,
    sums: Sums,
    tells_sums: Array,
) -> tuple[Outcomes, Array]:
    """Return the distinct outcomes, sorted, and which one each row had.

    Rows marked in ``tells_sums`` tell the exact sums from the totals around them.
    """
    varies = level_cells.min() < level_cells.max()
    centres = snap(cells, level_cells[classes] if varies else int(level_cells[0]))
    readings = tells_sums.astype(int)
    if tells_sums.any():
        position = np.where(cells == 0, sums.find(np.zeros(1)), sums.find(unrounded))
        # Beside a huge amount, every small total would pass for a sum of zero.
        is_sum = (
            tells_sums & (position >= 0) & ((sums.values[position] != 0) | (cells == 0))
        )
        centres = np.where(is_sum, sums.values[position], centres)
        readings += is_sum
    codes, values = pd.factorize(centres + 0.0, sort=True)
    if len(level_cells) == 1 and not tells_sums.any():
        nothing = np.zeros(len(values), dtype=int)
        return Outcomes(values, nothing, nothing, level_cells), codes
    position, keys = pd.factorize(
        (classes * len(values) + codes) * 3 + readings, sort=True
    )
    kept_classes, codes = np.divmod(keys // 3, len(values))
    return Outcomes(values[codes], kept_classes, keys % 3, level_cells), position
