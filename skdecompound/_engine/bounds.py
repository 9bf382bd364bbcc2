"""Chernoff bounds on a compound Poisson total: how far a lattice has to reach.

For jumps of sizes x_j with expected numbers nu_j, normal noise of variance v, and any
tilt t > 0,

    log P(total > b) <= sum_j nu_j * (exp(t * x_j) - 1) + v * t**2 / 2 - t * b.

Every t gives a valid bound, so a coarse search over t costs only a little length.
Sizes are in cells; ``sizes`` and ``masses`` have the shape (n_sizes,).
"""

import numpy as np

from skdecompound._typing import LARGEST_EXPONENT, Array

# The search runs, evenly in log t, from a tilt that changes the largest jump's mass by
# a tenth to one that leaves nothing of the least, or of a tenth of a cell.
_SEARCH = np.linspace(0, 1, 96)
_WEAKEST_TILT, _STRONGEST_TILT, _LEAST_SIZE = 0.1, 100.0, 0.1
# More sizes than this are merged, on rungs 2% apart that are even within a quarter of
# a cell of zero. That is for speed alone.
_MAX_SIZES, _RUNGS_PER_LOG, _EVEN_WITHIN = 256, 50, 0.25


def chernoff(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[float, float]:
    """Return a total exceeded with probability below exp(-exponent), and its tilt."""
    scales = np.append(np.abs(sizes), np.sqrt(masses @ sizes**2.0 + variance))
    if not scales.max():
        return 0.0, 0.0
    least = _WEAKEST_TILT / scales.max()
    most = _STRONGEST_TILT / max(scales.min(), _LEAST_SIZE)
    tilts = least * (most / least) ** _SEARCH
    tilts = tilts[tilts * sizes.max(initial=0) <= LARGEST_EXPONENT]
    with np.errstate(over="ignore"):  # an infinite bound is never the least
        growth = np.expm1(np.outer(tilts, sizes)) @ masses
        bounds = (growth + variance * tilts**2 / 2 + exponent) / tilts
    return float(bounds.min()), float(tilts[bounds.argmin()])


def window(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[int, int]:
    """Return the cells beyond which each tail has less than exp(-exponent)."""
    sizes, masses = coarsened(sizes, masses)
    ends = []
    for side in (-1, 1):
        bound = int(np.ceil(chernoff(side * sizes, masses, exponent, variance)[0]))
        ends_at_zero = not variance and not np.any(side * sizes > 0)
        ends.append(side * (min(bound, 0) if ends_at_zero else bound))
    return ends[0], ends[1]


def coarsened(sizes: Array, masses: Array) -> tuple[Array, Array]:
    """Merge close sizes at their mean, if there are very many.

    That takes a little variance away, so a bound from the result is not quite strict.
    """
    if len(sizes) <= _MAX_SIZES:
        return sizes, masses
    rungs = np.rint(_RUNGS_PER_LOG * np.arcsinh(sizes / _EVEN_WITHIN)).astype(int)
    totals = np.bincount(rungs - rungs.min(), masses)
    sums = np.bincount(rungs - rungs.min(), masses * sizes)
    return sums[totals > 0] / totals[totals > 0], totals[totals > 0]
