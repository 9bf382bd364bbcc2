"""Nested lattices: each level's cells are seven times those of the level below.

Sizes are counted in cells of the finest level. A total belongs to the finest level
that holds it. With an odd growth, the bins of all levels tile the line.
"""

import numpy as np

from skdecompound._typing import Array

GROWTH = 7.0
_LAST_LEVEL = 300


def whole_level(cells: float | Array) -> Array:
    """Round a number of cells up, so that the level ends on an edge of the next."""
    return (7 * np.ceil((np.asarray(cells) - 3) / 7) + 3).astype(int)


def cells_for_jumps(least: int, expected: Array) -> Array:
    """Widen the levels for rows of many jumps, whose totals scatter little."""
    doublings = np.ceil(np.log2(np.maximum(28 * np.sqrt(expected) / least, 1.0)))
    return whole_level(np.minimum(least * 2**doublings, max(least, 2**17)))


def level_of(cells: Array, n_cells: int | Array) -> Array:
    ratio = np.maximum(np.abs(cells) / (n_cells + 0.5), 0.5)
    return np.minimum(np.ceil(np.log(ratio) / np.log(GROWTH)), _LAST_LEVEL).astype(int)


def snap(cells: Array, n_cells: int | Array) -> Array:
    """Move whole cells to the centres of their bins."""
    far = (cells > n_cells) | (cells < -n_cells)
    if not far.any():
        return cells
    cells, limit = (
        cells.copy(),
        n_cells[far] if isinstance(n_cells, np.ndarray) else n_cells,
    )
    widths = GROWTH ** level_of(cells[far], limit)
    cells[far] = np.rint((cells[far] / widths).clip(-limit, limit)) * widths
    return cells


def bin_centres(low: float, high: float, n_cells: int) -> Array:
    """Return the centres of all bins from low to high, a range that holds zero."""
    levels = np.arange(1, int(level_of(np.array(max(-low, high)), n_cells)) + 1)
    outer = np.outer(GROWTH**levels, np.arange(n_cells // 7 + 1, n_cells + 1)).ravel()
    inner = np.arange(max(int(low), -n_cells), min(int(high), n_cells) + 1)
    return np.concatenate([-outer[outer <= -low][::-1], inner, outer[outer <= high]])
