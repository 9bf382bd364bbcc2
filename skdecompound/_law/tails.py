"""The whole law of a total, with its far tails right to many digits."""

import numpy as np
from scipy import fft

from skdecompound._binning.grid import multiples
from skdecompound._binning.lattice import common_unit
from skdecompound._law.compound import chernoff, spectrum, window
from skdecompound._losses._base import circle_size
from skdecompound._typing import Array

_MAX_CELLS = 2**19
# As exponents of tail probabilities: what is kept, and where tilted laws are centred.
_KEPT, _TILTS = 110.0, (16.0, 64.0)


def total_law(atoms: Array, masses: Array) -> tuple[Array, Array]:
    """Return the possible totals, sorted, and their probabilities."""
    present = masses > 1e-60 * masses.sum()
    atoms, masses = atoms[present], masses[present]
    if not len(atoms):
        return np.zeros(1), np.ones(1)
    sizes = np.unique(np.abs(atoms))
    low, high = window(atoms / sizes[0], masses, _KEPT)
    finest = max((high - low) * sizes[0], sizes[-1]) / _MAX_CELLS
    unit = common_unit(sizes, 2 * _MAX_CELLS, tolerance=1e-6)
    if unit >= finest:
        return _on_lattice(np.rint(atoms / unit).astype(int), masses, unit, None)

    # No one lattice holds it all. Share each jump between two cells, keeping its
    # mean, and treat the times without a large jump on a finer lattice.
    cell = unit * np.ceil(finest / unit) if unit else finest
    below = np.floor(atoms / cell)
    share = atoms / cell - below
    cells = np.append(below, below + 1).astype(int)
    shared = np.append(masses * (1 - share), masses * share)
    large = np.abs(atoms) > sizes[-1] / 64
    if large.all() or masses[large].sum() > 40:
        return _on_lattice(cells, shared, cell, None)
    coarse, coarse_law = _on_lattice(cells, shared, cell, np.tile(large, 2))
    fine, fine_law = total_law(atoms[~large], masses[~large])
    points, position = np.unique(np.append(coarse, fine), return_inverse=True)
    law = np.append(coarse_law, np.exp(-masses[large].sum()) * fine_law)
    return points, np.bincount(position, law)


def _on_lattice(
    cells: Array, masses: Array, cell: float, required: Array | None
) -> tuple[Array, Array]:
    """Compute the law, or its part with at least one of the ``required`` jumps.

    A transform's error is 1e-16 of the peak. Exponential tilting moves the peak into
    a tail, so each cell is taken from the tilt that makes its error least.
    """
    moves = (cells != 0) & (masses > 0)
    cells, masses = cells[moves], masses[moves]
    low, high = window(cells, masses, _KEPT)
    totals = np.arange(low, high + 1)
    tilts = [0.0] + [
        side * chernoff(side * cells, masses, exponent)[1]
        for side in (-1, 1)
        for exponent in _TILTS
        if np.any(side * cells > 0) or exponent < masses.sum()
    ]
    law, least_error = np.zeros(len(totals)), np.full(len(totals), np.inf)
    for tilt in tilts:
        tilted = masses * np.exp(tilt * cells)
        lowest, highest = window(cells, tilted, 40.0)
        size = circle_size(max(high, highest) - min(low, lowest) + 1)
        jumps = spectrum(cells, tilted, size)
        transform = np.exp(jumps - jumps[0])
        if required is not None:
            if tilted @ required[moves] < 1e-100:
                continue
            transform *= -np.expm1(-spectrum(cells, tilted * required[moves], size))
        circle = fft.irfft(transform)[totals % size]
        noise = 1e-15 * (1 + tilted.sum()) * np.abs(transform).mean()
        log_factor = masses @ np.expm1(tilt * cells) - tilt * totals
        better = np.log(noise) + log_factor < least_error
        least_error[better] = np.log(noise) + log_factor[better]
        law[better] = np.where(circle > noise, circle, 0)[better] * np.exp(
            log_factor[better]
        )
    return multiples(totals[law > 0], cell), law[law > 0]
