"""Where a smooth density begins and ends.

A spline cannot drop to zero at once, so an edge is put in by cutting its domain. The
domain is given by ``ranges``, of shape (2, m): the least and the largest size that each
atom stands for. An atom whose range is empty is outside it.
"""

import numpy as np
from scipy import special

from skdecompound._binning.caps import SPLINE_SPILL, is_cap
from skdecompound._binning.sample import BinnedSample
from skdecompound._typing import Array

_BODY, _END = 0.1, 0.001  # a tail runs between the sizes with these shares beyond them
# A tail is abrupt if, beside the body, it is under half as long as a normal law's.
_ABRUPT = (special.ndtri(_END) / special.ndtri(_BODY) - 1) / 2 / 2
_BEYOND_EDGE = 0.025  # the share of its mass that an uncut spline puts past an edge


def possible_ranges(sample: BinnedSample) -> Array:
    """Return the widest domain: jumps of one sign begin at the least total."""
    low, high = sample.extent
    side = 0 if low < 0 < high else -1 if low else 1
    least_total = side * sample.layout.pilot.least_jump
    return sample.layout.kind.possible_ranges(sample.grid, least_total)


def cut_at_cap(sample: BinnedSample, ranges: Array, masses: Array) -> Array | None:
    """End the domain at the heaviest exact amount, if that is a cap.

    ``masses`` (m,) are those of a spline fitted without the cut.
    """
    sizes, amount_masses = sample.layout.kind.amounts
    if not len(sizes):
        return None
    heaviest = amount_masses.argmax(axis=0, keepdims=True)
    heap, counts = sample.n * amount_masses[heaviest], sample.n * masses
    if not is_cap(sizes[heaviest], heap, sample.grid.atoms, counts, SPLINE_SPILL)[0]:
        return None
    cap = sizes[heaviest[0]]
    return np.minimum(ranges, cap) if cap > 0 else np.maximum(ranges, cap)


def cut_at_abrupt_ends(sizes: Array, ranges: Array, masses: Array) -> Array | None:
    """Shorten the domain if a density ends abruptly, as a uniform one does.

    ``masses`` (m,) are those of a spline fitted without a cut, at ``sizes`` (m,).
    Only an end that faces away from zero is cut; `possible_ranges` has set the other.
    """
    atoms = np.flatnonzero(ranges[1] > ranges[0])
    cdf, sizes = masses[atoms].cumsum() / masses[atoms].sum(), sizes[atoms]
    levels = [_END, _BODY, 1 - _BODY, 1 - _END]
    lower_tail, body, upper_tail = np.diff(sizes[cdf.searchsorted(levels)])
    start, stop = 0, len(atoms)
    if sizes[0] < 0 and lower_tail < _ABRUPT * body:
        start = cdf.searchsorted(_BEYOND_EDGE)
    if sizes[-1] > 0 and upper_tail < _ABRUPT * body:
        stop = cdf.searchsorted(1 - _BEYOND_EDGE) + 1
    if stop - start == len(atoms):
        return None
    return ranges * np.isin(np.arange(len(masses)), atoms[start:stop])
