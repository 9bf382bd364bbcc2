"""What kind of numbers the totals are: which are zeros, and what unit they share."""

import numpy as np

from skdecompound._binning.repeats import has_few_values
from skdecompound._binning.table import Table
from skdecompound._typing import Array

# A value may miss its multiple by this share of the unit, plus float32's rounding.
ON_LATTICE = 1e-3
_FLOAT32_ERROR = 2e-7
_MAX_DIVISOR = 4096


def residue_threshold(sizes: Table) -> float:
    """Return the size up to which a total is a rounding residue, or zero for none.

    Residues lie nine orders below the largest total, with a wide gap above them.
    """
    values = sizes.values
    if len(values) < 2 or values[0] > 1e-9 * values[-1]:
        return 0.0
    rows_above = sizes.n - sizes.weights.cumsum()[:-1]
    # One freak total must not turn all the others into residues.
    ceiling = np.where(rows_above >= 2, 1e-9, 1e-14) * values[-1]
    gaps = np.flatnonzero((values[:-1] <= ceiling) & (values[1:] > 1e4 * values[:-1]))
    return 100 * float(values[gaps[-1]]) if len(gaps) else 0.0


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


def lattice_unit(sizes: Table, reach: int, fine: bool = True) -> float:
    """Return the unit of the totals, or zero if they are best taken as continuous.

    Amounts in cents share a unit, but one too fine to carry an atom at each multiple.
    With ``fine``, such a unit is kept if a few values make up most of the sample.
    """
    unit = common_unit(sizes.values, reach)
    if not unit:
        return 0.0
    bulk = sizes.quantile(0.75) / unit
    if fine and has_few_values(sizes):
        return unit if bulk <= reach / 4 else 0.0
    return unit if bulk <= 200.5 else 0.0
