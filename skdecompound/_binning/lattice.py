"""What kind of numbers the totals are: which are zeros, and what unit they share."""

import numpy as np

from skdecompound._binning.table import Table
from skdecompound._limits import REACH
from skdecompound._typing import Array

# A value may miss its multiple by this share of the unit, plus float32's rounding.
ON_LATTICE = 1e-3
_FLOAT32_ERROR = 2e-7
_MAX_DIVISOR = 4096


def residue_threshold(sizes: Table) -> float:
    """Return the size up to which a total is a rounding residue, or zero for none.

    Residues lie nine orders below the bulk of the totals, under a gap far wider than
    any among the next sizes. A few huge totals are no bulk.
    """
    values = sizes.values
    if len(values) < 2 or values[0] > 1e-9 * values[-1]:
        return 0.0
    logs, rows_below = np.log(values), sizes.weights.cumsum()
    gaps = np.diff(logs)
    for i in np.flatnonzero(gaps > np.log(1e4))[::-1]:
        above = sizes.where(np.arange(i + 1, len(values)))
        is_bulk = above.n > rows_below[i] / 5 or values[i] < 1e-9 < 1e-3 * values[i + 1]
        usual_gap = np.median(gaps[i + 1 : i + 9]) if i + 2 < len(values) else 0.0
        if (
            is_bulk
            and values[i] <= 1e-9 * above.quantile(0.5)
            and gaps[i] > 12 * usual_gap
        ):
            return 100 * float(values[i])
    return 0.0


def off_lattice(multiples: Array, tolerance: float | Array = ON_LATTICE) -> Array:
    slack = tolerance + _FLOAT32_ERROR * np.abs(multiples)
    return np.abs(multiples - np.rint(multiples)) > slack


def common_unit(sizes: Array, reach: int, tolerance: float = ON_LATTICE) -> float:
    """Return the largest unit that divides the sorted positive sizes, or zero.

    Sizes beyond ``reach`` units have no say.
    """
    smallest = sizes[0]
    divisors = np.arange(1.0, _MAX_DIVISOR + 1)
    while len(divisors):
        unit = smallest / divisors[0]
        # Any sizes nearly share a small enough unit, so it must fit more closely.
        slack = tolerance / divisors[0]
        for limit in (32 * smallest, reach * unit):
            near = sizes[: sizes.searchsorted(limit, side="right")] / unit
            if (missed := off_lattice(near[:64], 32 * slack)).any():
                break
            counts = np.rint(near)
            correction = (counts @ near) / (counts @ counts)
            unit, near = unit * correction, near / correction
            if (missed := off_lattice(near, slack)).any():
                break
        else:
            noise = float(np.abs(near / counts - 1).max())
            by_chance = divisors[0] > 100 and noise > 1e-10
            return 0.0 if by_chance else _tidy(float(unit), noise)
        ratio = sizes[missed.argmax()] / smallest
        divisors = divisors[1:]
        divisors = divisors[~off_lattice(ratio * divisors, tolerance / divisors)]
    return 0.0


def _tidy(unit: float, noise: float) -> float:
    """Prefer 0.05 to 0.05000000001 when the data cannot tell them apart."""
    short = float(f"{unit:.3g}")
    return short if abs(short / unit - 1) <= 4 * noise + 1e-12 else unit


def lattice_unit(sizes: Table, slack: float = 0.0) -> float:
    """Return the totals' unit, or zero if none can carry an atom at each multiple.

    Each size may be off by ``slack``.
    """
    if not len(sizes.values):
        return 0.0
    tolerance = max(ON_LATTICE, min(2.5 * slack / sizes.values[0], 0.05))
    unit = common_unit(sizes.values, REACH, tolerance)
    return unit if unit and sizes.quantile(0.75) <= 200.5 * unit else 0.0


def recording_unit(sizes: Array) -> float:
    """Return the unit, such as a cent, that sorted sizes are recorded in, or zero."""
    gaps = np.sort(np.diff(sizes[:2048], prepend=0.0))
    return common_unit(gaps, 10_000, tolerance=0.02)
