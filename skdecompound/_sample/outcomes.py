"""Turn totals into outcomes: the events whose probabilities make up the likelihood.

An outcome is a class of rows, a place, and one of three readings:

WHOLE_BIN    the total lies in the bin around the place;
REST_OF_BIN  it lies in that bin, but is no exact sum of amounts;
EXACT_SUM    it is the exact sum at that very place.

A row of many jumps has too many sums to list, so only the first reading is used for it.

The bins lie on nested lattices, which give totals of every scale a like relative width.
Sizes are counted in cells of the finest lattice. Level l has bins of ``7**l`` cells,
centred on the multiples ``k * 7**l`` with ``|k| <= n_cells``. A total belongs to the
finest level that holds it. The growth is odd and ``n_cells = 3 (mod 7)``, so each level
ends on the edge of a bin of the next, and the bins in use tile the line.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skdecompound._sample.repeats import Sums
from skdecompound._sample.table import MAX_WHOLE
from skdecompound._utils.typing import Array

GROWTH = 7.0
LEVEL_CELLS = 255, 507, 1018, 2047  # the last whole levels below powers of two
_LAST_LEVEL = 300  # 7**300 cells is still a float
_MOST_CELLS = 2**17  # a budget of memory, for a level that is widened
_BINS_PER_DEVIATION = 4
WHOLE_BIN, REST_OF_BIN, EXACT_SUM = range(3)
_DECIMALS = 4  # of a cell: rounding errors must not decide a total halfway between two


def whole_level(cells: float | Array) -> Array:
    """Round a number of cells up, so that the level ends on an edge of the next."""
    half = GROWTH // 2
    return (GROWTH * np.ceil((np.asarray(cells) - half) / GROWTH) + half).astype(int)


def cells_for_jumps(least: int, expected: Array) -> Array:
    """Return ``n_cells`` for rows of so many jumps: ``least``, doubled as needed.

    A total of m jumps has a deviation of at least ``1 / sqrt(m)`` of its size, and a
    bin is at most ``7 / n_cells`` of it wide.
    """
    needed = _BINS_PER_DEVIATION * GROWTH * np.sqrt(expected)
    doublings = np.ceil(np.log2(np.maximum(needed / least, 1.0)))
    return whole_level(np.minimum(least * 2**doublings, max(least, _MOST_CELLS)))


def level_of(cells: Array, n_cells: int | Array) -> Array:
    """Return the least l >= 0 with ``|cells| <= (n_cells + 1/2) * 7**l``."""
    ratio = np.maximum(np.abs(cells) / (n_cells + 0.5), 1.0)
    return np.minimum(np.ceil(np.log(ratio) / np.log(GROWTH)), _LAST_LEVEL).astype(int)


def snap(cells: Array, n_cells: int | Array) -> Array:
    """Move whole cells to the centres of their bins."""
    far = (cells > n_cells) | (cells < -n_cells)
    if not far.any():
        return cells
    cells = cells.copy()
    limit = n_cells[far] if isinstance(n_cells, np.ndarray) else n_cells
    widths = GROWTH ** level_of(cells[far], limit)
    cells[far] = np.rint((cells[far] / widths).clip(-limit, limit)) * widths
    return cells


def bin_centres(low: float, high: float, n_cells: int) -> Array:
    """Return the centres of all bins from low to high, a range that holds zero."""
    levels = np.arange(1, int(level_of(np.array(max(-low, high)), n_cells)) + 1)
    beyond_finer = np.arange(n_cells // GROWTH + 1, n_cells + 1)
    outer = np.outer(GROWTH**levels, beyond_finer).ravel()
    inner = np.arange(max(int(low), -n_cells), min(int(high), n_cells) + 1)
    return np.concatenate([-outer[outer <= -low][::-1], inner, outer[outer <= high]])


class Outcomes(NamedTuple):
    """Distinct outcomes.

    Attributes
    ----------
    cells : ndarray of shape (n_outcomes,)
        The centre of the bin or the exact sum, in cells of the finest lattice.
    classes : ndarray of shape (n_outcomes,)
        The class of the rows, by their span or their known count.
    readings : ndarray of shape (n_outcomes,)
        WHOLE_BIN, REST_OF_BIN or EXACT_SUM.
    level_cells : ndarray of shape (n_classes,)
        The cells of each nested lattice, on each side of zero.
    bounds : ndarray of shape (n_outcomes, 2) or None
        Where these are not NaN, the outcome is that the total lies between them, and
        its cell is only that of a stand-in (`records`).
    """

    cells: Array
    classes: Array
    readings: Array
    level_cells: Array
    bounds: Array | None = None

    @property
    def is_interval(self) -> Array:
        if self.bounds is None:
            return np.zeros(len(self.cells), dtype=bool)
        return ~np.isnan(self.bounds[:, 0])

    def where(self, keep: Array) -> "Outcomes":
        cells, classes, readings = (field[keep] for field in self[:3])
        bounds = None if self.bounds is None else self.bounds[keep]
        return Outcomes(cells, classes, readings, self.level_cells, bounds)


def bin_edges(centres: Array, n_cells: int) -> Array:
    """Return the edges of these rising bins, which are one more than they."""
    halves = GROWTH ** level_of(centres, n_cells) / 2
    return np.append(centres[0] - halves[0], centres + halves)


def to_cells(sizes: Array, cell: float, zero_below: float | None) -> Array:
    """Round to cells, as floats. Given a threshold, only zeros reach cell zero."""
    cells = sizes / cell
    np.rint(np.round(cells, _DECIMALS, out=cells), out=cells)
    if zero_below is not None:
        small = np.flatnonzero((cells == 0) & (sizes != 0))
        cells[small] = np.sign(sizes[small]) * (np.abs(sizes[small]) > zero_below)
    return cells


def _factorised(values: Array, are_whole: bool) -> tuple[Array, Array]:
    """Return each value's position among the sorted distinct ones, and those.

    Whole numbers in a narrow range are counted, twice as fast as they are hashed.
    """
    if not (
        are_whole
        and len(values)
        and (low := values.min()) + len(values) > values.max()
        and abs(low) < MAX_WHOLE / 2
    ):
        return pd.factorize(values + 0, sort=True)
    offsets = values.astype(np.intp)
    offsets -= int(low)
    is_seen = np.bincount(offsets) > 0
    return (is_seen.cumsum() - 1).take(offsets), np.flatnonzero(is_seen) + low


def locate(
    cells: Array,
    classes: Array,
    level_cells: Array,
    sizes: Array,
    cell: float,
    sums: Sums,
    resolves_sums: Array,
) -> tuple[Outcomes, Array]:
    """Return the distinct outcomes, sorted, and which one each row had.

    ``sizes`` (n,) are the totals, and ``cells`` (n,) the same rounded by `to_cells`.
    Rows marked in ``resolves_sums`` tell the exact sums from the totals around them.
    """
    varies = level_cells.min() < level_cells.max()
    centres = snap(cells, level_cells[classes] if varies else int(level_cells[0]))
    readings: Array | int = WHOLE_BIN
    if any_resolves := bool(resolves_sums.any()):
        unrounded = sizes / cell
        position = np.where(cells == 0, sums.find(np.zeros(1)), sums.find(unrounded))
        # Beside a huge amount, every small total would pass for a sum of zero.
        is_sum = (
            resolves_sums
            & (position >= 0)
            & ((sums.values[position] != 0) | (cells == 0))
        )
        centres = np.where(is_sum, sums.values[position], centres)
        readings = resolves_sums.astype(int) + is_sum
    codes, values = _factorised(centres, are_whole=not any_resolves)
    if len(level_cells) == 1 and not any_resolves:
        nothing = np.zeros(len(values), dtype=int)
        return Outcomes(values, nothing, nothing, level_cells), codes
    # One whole number stands for the class, the place and the reading together.
    position, keys = _factorised((classes * len(values) + codes) * 3 + readings, True)
    kept_classes, codes = np.divmod(keys // 3, len(values))
    return Outcomes(values[codes], kept_classes, keys % 3, level_cells), position
