"""Find the unit that numbers share: an approximate greatest common divisor.

The unit must divide the least number, so the candidates are ``least / d`` for
d = 1, 2, ... The first one that leaves every number near a whole multiple k is taken,
and refined by least squares: ``unit = sum(k * size) / sum(k**2)``.
"""

import numpy as np

from skdecompound._sample.table import (
    FLOAT32_ERROR,
    FLOAT64_ERROR,
    LEVEL_ERROR,
    ON_LATTICE,
    Table,
)
from skdecompound._utils.limits import REACH
from skdecompound._utils.typing import Array

_MAX_DIVISOR = 4096  # so cents are found where the least number is up to 40.96
_MANY_CANDIDATES = 100  # after so many, one fits by chance, unless it fits exactly
# A unit is first refined on numbers up to this many times the least. Its error, so
# multiplied, still cannot change which multiple they are nearest to.
_FIRST_RANGE = 32
_GLANCE = 64  # numbers that a candidate must pass before it is tried on all
# A fit's time grows with its atoms. Totals of more units are treated as continuous.
_MOST_UNITS_IN_UPPER_QUARTILE = 200
# Gaps are differences, whose errors are large beside a small unit.
_GAP_TOLERANCE = 0.02
_MOST_GAPS, _WIDEST_GAP = 2048, 10_000  # enough to tell; the second is in units


def off_lattice(multiples: Array, tolerance: float | Array = ON_LATTICE) -> Array:
    """Say which numbers are not whole, within a tolerance and float32's rounding."""
    slack = tolerance + FLOAT32_ERROR * np.abs(multiples)
    return np.abs(multiples - np.rint(multiples)) > slack


def common_unit(sizes: Array, reach: int, tolerance: float = ON_LATTICE) -> float:
    """Return the largest unit that divides the sorted positive sizes, or zero.

    Sizes of more than ``reach`` units are ignored.
    """
    least = sizes[0]
    divisors = np.arange(1.0, _MAX_DIVISOR + 1)
    while len(divisors):
        unit = least / divisors[0]
        # Any sizes nearly share a small enough unit, so it must fit more closely.
        slack = tolerance / divisors[0]
        for limit in (_FIRST_RANGE * least, reach * unit):
            multiples = sizes[: sizes.searchsorted(limit, side="right")] / unit
            if (missed := off_lattice(multiples[:_GLANCE], _FIRST_RANGE * slack)).any():
                break
            whole = np.rint(multiples)
            correction = (whole @ multiples) / (whole @ whole)
            unit, multiples = unit * correction, multiples / correction
            if (missed := off_lattice(multiples, slack)).any():
                break
        else:
            error = float(np.abs(multiples / whole - 1).max())
            by_chance = divisors[0] > _MANY_CANDIDATES and error > FLOAT64_ERROR
            return 0.0 if by_chance else _as_typed(float(unit), error)
        # The size that this candidate missed rules out most of the others too.
        ratio, divisors = sizes[missed.argmax()] / least, divisors[1:]
        divisors = divisors[~off_lattice(ratio * divisors, tolerance / divisors)]
    return 0.0


def _as_typed(unit: float, error: float) -> float:
    """Prefer 0.05 to 0.05000000001, if data of this relative error cannot tell."""
    short = float(f"{unit:.3g}")
    return short if abs(short / unit - 1) <= 4 * error + LEVEL_ERROR else unit


def lattice_unit(sizes: Table, jumps: Table | None = None) -> float:
    """Return the unit of positive totals, or zero if its multiples are too many.

    If the totals are sums of many, rough sizes of single ``jumps`` judge that. The
    least total may then be too many units for `common_unit`, but the gaps are not.
    """
    unit = common_unit(sizes.values, REACH) if len(sizes.values) else 0.0
    if jumps is None:
        jumps = sizes
    elif not unit or off_lattice(sizes.values / unit).any():
        unit = recording_unit(sizes.values) or unit
    if unit and np.rint(jumps.quantile(3 / 4) / unit) <= _MOST_UNITS_IN_UPPER_QUARTILE:
        return unit
    return 0.0


def recording_unit(sizes: Array) -> float:
    """Return the unit, such as a cent, that sorted sizes are recorded in, or zero.

    It is sought among the gaps between sizes, which are far fewer units wide.
    """
    gaps = np.sort(np.diff(sizes[:_MOST_GAPS], prepend=0.0))
    unit = common_unit(gaps, _WIDEST_GAP, _GAP_TOLERANCE)
    # Numbers stored as float32 are multiples of its last bit, but their sums are not.
    return unit if unit > FLOAT32_ERROR * np.median(sizes) else 0.0
