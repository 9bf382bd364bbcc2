"""The automatic grid for amounts of every scale, to be read on nested lattices."""

import numpy as np

from skdecompound._binning.grid import TAIL_RESOLUTION, Grid, lattice_grid
from skdecompound._binning.kinds import Kind
from skdecompound._binning.ladder import snap, whole_level
from skdecompound._binning.pilot import PilotEstimate
from skdecompound._binning.request import EmptyGridError, Request
from skdecompound._binning.sums import SAME_AMOUNT, find
from skdecompound._binning.table import Table
from skdecompound._typing import Array

_MAX_GRADED_ATOMS = 400
_LEVEL_CELLS = 255, 507, 1018, 2047
_DEEPEST = 1e-90  # the finest cell, over the largest total


def gets_nested_grid(request: Request, kind: Kind) -> bool:
    return request.nested and request.is_automatic and not (kind.unit or kind.is_noisy)


def nested_grid(
    request: Request, kind: Kind, pilot: PilotEstimate, table: Table
) -> tuple[Grid, int]:
    """Return the grid, and how many cells each level needs."""
    low, high = request.support or (-np.inf, np.inf)
    least = request.min_jump or 0.0
    amounts = kind.amounts.values
    allowed = (amounts >= low) & (amounts <= high) & (np.abs(amounts) >= least)
    if kind.has_only_amounts and allowed.all():
        cell = float(np.abs(amounts).min()) / 16
        spacing = float(np.diff(np.sort(np.append(amounts, 0.0))).min())
        cells = amounts / cell
        return Grid(amounts, cells, cells, cell, spacing, allowed), _LEVEL_CELLS[0]

    spread = _without_amounts(pilot.measure, amounts)
    # A step of the jump cdf is about as high as its sampling error.
    step = float(np.clip(0.9 * pilot.cdf_error, 0.008, 0.04)) * pilot.rate
    step = min(step, spread.n / 12)
    sizes = spread.magnitudes()
    cell = _finest_cell(spread, sizes, step, kind.resolution)
    cell = min(cell, (high - low) / 8)
    if least > cell:  # the first atom's sizes then begin at min_jump
        cell = least / (np.ceil(least / cell - 0.5) + 0.5)
    # A spline has too few knots to gain from bins of less than a twentieth.
    fullest = max(2.5 * step, pilot.rate / 20)
    for level_cells in _LEVEL_CELLS:
        bins = snap(np.rint(sizes.values / cell), int(whole_level(level_cells)))
        if Table.of(bins, sizes.weights).weights.max() <= fullest:
            break

    sides = {}
    for sign in -1, 1:
        near, far = sorted([sign * low / cell, sign * high / cell])
        seen = max(sign * table.values[0], sign * table.values[-1]) / cell
        first = max(1.0, np.ceil(max(near, least / cell) - 1e-6))
        if seen <= 0 and request.support is None:
            continue
        last = min(max(np.ceil(seen - 1e-3), first), np.floor(far + 1e-6))
        if first <= last:
            side = spread.where(sign * spread.values > 0).magnitudes()
            marks = np.append(
                sign * amounts[kind.amounts.weights > step], sizes.values[0]
            )
            sides[sign] = _edges(first, last, side, marks, cell, step)
    if not sides:
        raise EmptyGridError(
            f"no size lies within support={request.support or 'auto'} and beyond "
            f"min_jump={least:.4g}"
        )
    return lattice_grid(sides, cell, 1).with_amounts(amounts[allowed]), level_cells


def _without_amounts(measure: Table, amounts: Array) -> Table:
    """Leave out the amounts and their sums in twos and threes: they need no cells."""
    sums = np.append(0.0, amounts)
    for _ in range(2):
        sums = np.unique(np.add.outer(sums, np.append(0.0, amounts)))
    others = find(sums, measure.values, SAME_AMOUNT * np.abs(measure.values)) < 0
    return measure.where(others) if others.any() else measure


def _finest_cell(spread: Table, sizes: Table, step: float, resolution: float) -> float:
    """Keep the mass of the first cell, and of the fullest, near one step."""
    low, high = spread.shortest_interval(0.25)
    typical = float(sizes.quantile(0.5))
    fullest = np.clip(
        (high - low) * step / spread.n / 0.25, typical / 1500, typical / 6
    )
    first = float(sizes.quantile(min(1.5 * step / sizes.n, 0.5))) / 1.5
    cell = max(min(fullest, first), _DEEPEST * sizes.values[-1])
    if cell < 30 * resolution:
        # An odd multiple gives each cell equally many recordable values.
        cell = resolution * max(2 * np.floor((cell / resolution - 1) / 2) + 1, 1)
    return float(cell)


def _edges(
    first: float, last: float, side: Table, marks: Array, cell: float, step: float
) -> Array:
    """Return where each block of cells starts: they grow, but not where mass crowds."""
    octaves = np.log((last + 1) / first)
    n_blocks = int(min(np.ceil(TAIL_RESOLUTION * octaves), _MAX_GRADED_ATOMS))
    edges = [np.geomspace(first, last + 1, n_blocks + 1)]
    if len(side.values):
        # A density may begin or end at a mark, so its cell stands alone.
        edges += [marks / cell, marks / cell + 1]
        graded = np.rint(edges[0])
        fullest = np.bincount(graded.searchsorted(side.values / cell), side.weights)
        crowd = side.quantile(np.arange(step, side.n, step) / side.n) / cell
        edges.append(crowd[fullest[graded.searchsorted(crowd)] > 1.5 * step])
    return np.unique(np.rint(np.concatenate(edges)).clip(first, last + 1))
