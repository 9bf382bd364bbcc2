"""Nested lattices, on which totals of every scale are binned to a like relative width.

Sizes are counted in cells of the finest lattice. Level l has bins of ``7**l`` cells,
centred on the multiples ``k * 7**l`` with ``|k| <= n_cells``. A total belongs to the
finest level that holds it. The growth is odd and ``n_cells = 3 (mod 7)``, so each level
ends on the edge of a bin of the next, and the bins in use tile the line.
"""

import numpy as np

from skdecompound._typing import Array

GROWTH = 7.0
LEVEL_CELLS = 255, 507, 1018, 2047  # the last whole levels below powers of two
_LAST_LEVEL = 300  # 7**300 cells is still a float
_MOST_CELLS = 2**17  # a budget of memory, for a level that is widened
_BINS_PER_DEVIATION = 4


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
