"""Choose the distance between neighbouring atoms, where the totals give no lattice.

A grid turns the jumps' cdf into a staircase. Steps lower than the cdf's sampling error
would add time and no accuracy. So, as for a histogram's bins,

    spacing = step height / the highest density of the jumps,

where that density is a quarter over the length of the shortest interval that holds a
quarter of the jumps.
"""

import numpy as np

from skdecompound._binning.kinds import Kind
from skdecompound._binning.pilot import PilotEstimate
from skdecompound._binning.request import Request
from skdecompound._binning.table import Table
from skdecompound._binning.tolerances import FLOAT32_ERROR
from skdecompound._limits import REACH
from skdecompound._typing import Array

# Lower steps cost too much time, and higher ones leave too few atoms to show a shape.
_LOWEST_STEP, _HIGHEST_STEP = 0.008, 0.04
# Budgets of time: the most spacings in the median total, and in the upper quartile if
# they must hit exact amounts. Nested lattices can afford the second in any case.
_FINE, _FINEST = 512, 2048
_DEEPEST = 1e-90  # the least spacing over the largest total; its cube is still a float
_LEAST_IN_SUPPORT = 8  # spacings within a user's support
CELLS_PER_SIGMA = 4  # a normal curve is then smooth on the cells
# Without zeros, so many cells span the width of the totals' peak, and the shortest
# interval with this share of the totals. Rounding a large size to an atom then moves
# the rate beyond it by a few per cent.
CELLS_IN_PEAK, CELLS_IN_BULK, BULK_SHARE = 8, 128, 0.9
# One lattice holds so many such intervals; a total beyond them is nearly one jump.
_BULKS_IN_REACH = 8
_CELLS_IN_TICK = 3  # at most, or the blur would leave rounded totals a row of spikes
_NEAR_ENOUGH = 0.05  # in spacings: twenty such misses must add up to change a cell


def step_height(pilot: PilotEstimate) -> float:
    """Return the share of the jumps that one atom should hold at most."""
    return float(np.clip(pilot.cdf_error, _LOWEST_STEP, _HIGHEST_STEP))


def choose_spacing(
    request: Request, kind: Kind, pilot: PilotEstimate, jumps: Table
) -> float:
    """Return the spacing; ``jumps`` is the rough measure that the atoms must follow."""
    nests = kind.nests(request)
    if request.all_sizes:
        bulk = np.ptp(jumps.shortest_interval(BULK_SHARE)) or np.inf
        spacing = min(kind.noise / CELLS_IN_PEAK, bulk / CELLS_IN_BULK)
        if not request.nested and bulk < np.inf:
            spacing = max(spacing, _BULKS_IN_REACH * bulk / REACH)
        spacing = max(spacing, kind.unit / _CELLS_IN_TICK)
    elif kind.is_noisy:
        spacing = kind.noise / 2  # sizes any closer give the same totals
    else:
        spacing = _for_a_density(jumps, step_height(pilot), nests)
    if kind.resolution:
        # An odd multiple gives each cell equally many recordable values.
        half = max(np.floor((spacing / kind.resolution - 1) / 2), 0)
        spacing = kind.resolution * (2 * half + 1)
    if request.support is not None:
        spacing = min(spacing, np.ptp(request.support) / _LEAST_IN_SUPPORT)
    if kind.amounts.n and not nests:
        finest = float(pilot.sizes.quantile(3 / 4)) / _FINEST
        spacing = _aligned(kind.amounts.magnitudes(), pilot.rate, finest, spacing)
    elif request.min_jump and request.min_jump > spacing:
        # The sizes that the first atom stands for then begin at min_jump. An atom at
        # min_jump itself would take mass from the Brownian part.
        spacing = request.min_jump / (np.ceil(request.min_jump / spacing - 0.5) + 0.5)
    return float(spacing)


def _for_a_density(jumps: Table, step: float, nests: bool) -> float:
    """Keep the share of the fullest cell near one step, and that of the first too."""
    sizes = jumps.magnitudes()
    low, high = jumps.shortest_interval(1 / 4)
    least = float(sizes.quantile(0.5)) / (_FINEST if nests else _FINE)
    fullest = max(4 * step * (high - low), least)
    if not nests:
        return fullest
    # A density may have a pole at zero. The first cell reaches from there to 3 / 2.
    first = float(sizes.quantile(3 / 2 * step)) / (3 / 2)
    return max(min(fullest, first), _DEEPEST * sizes.values[-1])


def _aligned(amounts: Table, rate: float, finest: float, coarsest: float) -> float:
    """Return the largest spacing whose multiples nearly hit the amounts, or the best.

    On one lattice, amounts are rounded to cells. A sum of amounts must then round to
    the sum of their cells, or it is taken for one larger jump. The candidates divide
    the heaviest amount; a miss is the root mean square over all jumps.
    """
    amounts = amounts.where(amounts.values >= finest)
    if not len(amounts.values):
        return coarsest
    anchor = amounts.heaviest(1).values[0]
    fewest = np.ceil(anchor / coarsest - FLOAT32_ERROR)
    most = np.clip(anchor / finest, fewest, fewest + _FINEST)
    spacings = anchor / np.arange(fewest, most + 0.5)
    multiples: Array = amounts.values / spacings[:, None]
    misses = np.sqrt((multiples - np.rint(multiples)) ** 2 @ amounts.weights / rate)
    return float(spacings[np.maximum(misses, _NEAR_ENOUGH).argmin()])
