"""Place a user's own atoms, regular or not, on a working lattice."""

import numpy as np

from skdecompound._binning.grid import Grid
from skdecompound._binning.lattice import common_unit
from skdecompound._limits import check_atoms, check_transform
from skdecompound._typing import Array

_FINE_CELLS = 2**15


def explicit_grid(atoms: Array, discrete: bool, coarsest_cell: float) -> Grid:
    """Build the grid; ``coarsest_cell`` is finite when there is Brownian noise."""
    check_atoms(len(atoms))
    with_zero = np.sort(np.append(atoms, 0.0))
    gaps, largest = np.diff(with_zero), np.abs(atoms).max()
    least_gap = float(gaps.min())
    check_transform(16 * largest / least_gap, "Merge the closest atoms of grid")
    unit = common_unit(np.unique(np.abs(atoms)), 2**24, tolerance=1e-6)
    if unit and largest / unit > max(_FINE_CELLS, 2 * largest / least_gap):
        unit = 0.0
    noisy = coarsest_cell < np.inf
    if unit:
        counts = np.rint(atoms / unit)
        is_regular = np.all((np.diff(counts) == 1) | (counts[:-1] * counts[1:] < 0))
        if discrete or noisy or is_regular:
            cell = unit / max(1, np.ceil(unit / coarsest_cell))
            check_transform(4 * largest / cell, "Use atoms nearer to the totals' size")
            cells = np.rint(atoms / cell).astype(int)
            return Grid(atoms, cells, cells, cell, unit if discrete else least_gap)

    refinement = np.clip(_FINE_CELLS * least_gap / largest, 4, 64 if discrete else 8)
    cell = min(least_gap / int(refinement), coarsest_cell / 2)
    check_transform(4 * largest / cell, "Use atoms nearer to the totals' size")
    cells = np.rint(atoms / cell).astype(int)
    if noisy:
        return Grid(atoms, cells, cells, cell, least_gap)
    if discrete:
        # A sum of rounded sizes can miss the rounded sum by a cell for each jump.
        return Grid(atoms, cells - 1, cells + 1, cell, least_gap)
    return Grid(atoms, *_nearest_cells(atoms, cell), cell, least_gap)


def _nearest_cells(atoms: Array, cell: float) -> tuple[Array, Array]:
    """Give each atom the sizes nearest to it, short of zero and of wide holes."""
    gaps = np.diff(atoms) if len(atoms) > 1 else np.abs(atoms)
    below, above = np.append(gaps[0], gaps)[: len(atoms)], np.append(gaps, gaps[-1])
    above = above[-len(atoms) :]
    narrower = np.minimum(below, above)
    low, high = (
        atoms - np.minimum(below / 2, narrower),
        atoms + np.minimum(above / 2, narrower),
    )
    low[(atoms > 0) & (low < narrower * 0.51)] = 0.0
    high[(atoms < 0) & (high > -narrower * 0.51)] = 0.0
    first = np.floor(low / cell + 1e-6).astype(int) + 1
    last = np.floor(high / cell + 1e-6).astype(int)
    return first, np.where(atoms < 0, np.minimum(last, -1), last)
