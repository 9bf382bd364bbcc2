"""Tabulate a compound Poisson law whole, with its far tails right to many digits.

The engine serves fits: it reads a few bins, with derivatives, to an absolute error near
1e-13. A user's distribution needs every total, and tail probabilities to a *relative*
error down to 1e-30. Both invert the generating function of `transform`; this module
only chooses other lattices and tilts for it.

1. If one lattice of the atoms' common unit holds the law, that is all.
2. Otherwise, the totals of at most K jumps are listed exactly, by convolution.
3. The rest is split by the scale of its largest jump. Let u and v be the transforms of
   the masses of that scale and of all smaller ones. The totals with no jump of a larger
   scale, one of this scale at least, and over K in all have the generating function

       exp(-rate) * (exp(u + v) - exp(v) - sum over k <= K of ((u + v)**k - v**k) / k!).

   That needs Poisson counts. Other counts go through `Mixture`.

An FFT's error is about 1e-16 of the peak. Exponential tilting moves the peak into a
tail, so each cell is taken from whichever of a few tilts makes its error least.

``atoms`` and ``masses``, the expected numbers of jumps, have the shape (n_atoms,).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skdecompound._engine.count_laws import log_poisson
from skdecompound._engine.projection import (
    Projection,
    Sizes,
    chernoff,
    coarsened,
    window,
)
from skdecompound._engine.transform import JumpTransform, correctable_share, fft_length
from skdecompound._sample.grid import multiples
from skdecompound._sample.table import Table, common_unit
from skdecompound._utils.typing import TINY, Array

# Budgets of time: cells of an exact lattice, and sums and jumps in the exact list.
_MAX_CELLS, _MAX_SUMS, _MAX_LISTED_JUMPS = 2**19, 600_000, 2000
_SCALE_RATIO = 32  # of the largest to the least jump of one scale
_CERTAIN = 40.0  # what has a probability of exp(-40) is lost in rounding beside one
_UNIT_TOLERANCE = 1e-6  # of a unit: how far an atom may lie from a multiple of it
_MAX_UNITS = 10**9  # in an atom; beyond, rounding errors near that tolerance
_BOUND_CELLS = 1e4  # in the largest atom, for a bound that comes in whole cells
_SAME_TOTAL = 1e-13  # relative: the rounding errors of a sum of many jumps
_FFT_ERROR = 1e-15  # relative to the mean modulus of the spectrum
_RINGING = 25.0  # the upper half of a corrected spectrum must stay below exp(-25)
# Smaller jumps get their own far tails if a larger jump is rarer than this.
_RARE = 1e-9


class _Accuracy(NamedTuple):
    """How well to compute one scale.

    Tails are kept down to ``exp(-kept)``. A tilt is centred on each tail probability
    ``exp(-tilts[i])``, and the lattice has so many ``cells``.
    """

    kept: float
    tilts: tuple[float, ...]
    cells: int


_TAILS = _Accuracy(110.0, (16.0, 64.0), 2**18)
_BODY = _Accuracy(36.0, (), 2**16)


def total_law(atoms: Array, masses: Array) -> tuple[Array, Array]:
    """Return the possible totals, sorted, and their probabilities."""
    present = masses > np.exp(-_TAILS.kept) * min(masses.sum(), 1.0)
    atoms, masses = atoms[present], masses[present]
    if not len(atoms):
        return np.zeros(1), np.ones(1)
    if unit := _unit(atoms, masses):
        return _on_lattice(np.rint(atoms / unit), masses, unit, _TAILS)
    totals, probabilities, n_listed = _listed(atoms, masses)
    parts = [(totals, probabilities)]
    if _has_more(n_listed, masses.sum()):
        parts += _by_scale(atoms, masses, n_listed)
    return merged(*map(np.concatenate, zip(*parts, strict=True)))


def merged(totals: Array, probabilities: Array) -> tuple[Array, Array]:
    """Sort the totals, and add up the probabilities of equal ones."""
    return Table.in_order(totals, probabilities).merged(_SAME_TOTAL)


def _has_more(count: int, rate: float) -> bool:
    """Say whether totals of more jumps than this are worth keeping."""
    return bool(special.pdtrc(count, rate) > np.exp(-_TAILS.kept))


def _width(atoms: Array, masses: Array, accuracy: _Accuracy) -> float:
    """Return the range of the totals that are kept: at least the largest atom."""
    largest = float(np.abs(atoms).max())
    low, high = window(atoms / largest * _BOUND_CELLS, masses, accuracy.kept)
    return largest * max((high - low) / _BOUND_CELLS, 1.0)


def _unit(atoms: Array, masses: Array) -> float:
    """Return the atoms' unit, if one lattice of it holds the whole law."""
    sizes, finest = np.unique(np.abs(atoms)), _width(atoms, masses, _TAILS) / _MAX_CELLS
    if sizes[0] < finest:
        return 0.0
    unit = common_unit(sizes, 2 * _MAX_CELLS, _UNIT_TOLERANCE)
    return unit if unit >= finest else 0.0


def _listed(atoms: Array, masses: Array) -> tuple[Array, Array, int]:
    """List the totals of at most K jumps; return them, their probabilities and K."""
    rate, least = masses.sum(), np.abs(atoms).min()
    sums, shares, budget, parts = np.zeros(1), np.ones(1), _MAX_SUMS, []
    for count in range(_MAX_LISTED_JUMPS if rate <= _MAX_LISTED_JUMPS / 2 else 1):
        parts.append((sums, shares * np.exp(log_poisson(np.array(count), rate))))
        budget -= len(sums) * len(atoms)
        if budget < 0 or not _has_more(count, rate):
            break
        sums = np.add.outer(atoms, sums).ravel()
        sums[np.abs(sums) < _SAME_TOTAL * (count + 1) * least] = 0.0
        sums, shares = merged(sums, np.outer(masses / rate, shares).ravel())
    totals, probabilities = map(np.concatenate, zip(*parts, strict=True))
    possible = probabilities > 0
    return totals[possible], probabilities[possible], len(parts) - 1


def _by_scale(atoms: Array, masses: Array, n_listed: int) -> list[tuple[Array, Array]]:
    """Take totals with a large jump on a coarse lattice, and the rest on finer ones."""
    parts, larger_rate = [], 0.0
    while len(atoms) and larger_rate < _CERTAIN:
        large = np.abs(atoms) > np.abs(atoms).max() / _SCALE_RATIO
        accuracy = _TAILS if larger_rate < _RARE else _BODY
        cell = _width(atoms, masses, accuracy) / accuracy.cells
        # A multiple of the atoms' unit keeps the totals possible ones.
        sizes = np.unique(np.abs(atoms))
        if sizes[-1] < _MAX_UNITS * sizes[0]:
            unit = common_unit(sizes, _MAX_UNITS, _UNIT_TOLERANCE)
            cell = unit * np.ceil(cell / unit) if unit else cell
        totals, law = _on_lattice(atoms / cell, masses, cell, accuracy, large, n_listed)
        parts.append((totals, np.exp(-larger_rate) * law))
        larger_rate += masses[large].sum()
        atoms, masses = atoms[~large], masses[~large]
    return parts


def _on_lattice(
    cells: Array,
    masses: Array,
    cell: float,
    accuracy: _Accuracy,
    large: Array | None = None,
    n_listed: int = 0,
) -> tuple[Array, Array]:
    """Return the law, or its part with a large jump and over ``n_listed`` in all."""
    totals, transforms = _tilted_transforms(cells, masses, accuracy)
    law, least_error = np.zeros(len(totals)), np.full(len(totals), np.inf)
    for jumps, whole in zip(transforms, _spectra(transforms, masses), strict=True):
        # Spectra are scaled by exp(-peak), to be one at frequency zero.
        peak = whole[0].real
        spectrum = np.exp(whole - peak)
        modulus = np.abs(spectrum).mean()
        if large is not None:
            u = whole if large.all() else jumps.spectrum(masses * large)
            spectrum, modulus = _unlisted(whole, u, n_listed), min(modulus, u[0].real)
        values = fft.irfft(spectrum)[totals % jumps.size]
        noise = max(_FFT_ERROR * (1 + peak) * modulus, TINY)
        log_factors = peak - masses.sum() - jumps.tilt * totals
        better = np.log(noise) + log_factors < least_error
        least_error[better] = np.log(noise) + log_factors[better]
        values = np.where(values > noise, values, 0)
        law[better] = values[better] * np.exp(log_factors[better])
    return multiples(totals[law > 0], cell), law[law > 0]


def _tilted_transforms(
    cells: Array, masses: Array, accuracy: _Accuracy
) -> tuple[Array, list[JumpTransform]]:
    """Return the cells that are kept, and a transform for each tilt."""
    projection = Projection(Sizes(cells, cells))
    rates = projection.rates(masses)
    used = (rates > 0) & (projection.cells != 0)
    sizes, rates = coarsened(projection.cells[used], rates[used])
    low, high = window(sizes, rates, accuracy.kept)
    tilts = [0.0] + [
        side * chernoff(side * sizes, rates, exponent)[1]
        for side in (-1, 1)
        for exponent in accuracy.tilts
        # On a side without jumps, nothing is rarer than a total of zero.
        if np.any(side * sizes > 0) or exponent < rates.sum()
    ]
    transforms = []
    for tilt in tilts:
        lowest, highest = window(sizes, rates * np.exp(tilt * sizes), _CERTAIN)
        size = fft_length(max(high, highest) - min(low, lowest) + 1)
        transforms.append(JumpTransform(projection, size, tilt))
    return np.arange(low, high + 1), transforms


def _spectra(transforms: list[JumpTransform], masses: Array) -> list[Array]:
    """Return u + v under each tilt, corrected for sharing unless that would ring.

    It rings where a few sizes make the law spiky, as on a price list.
    """
    plain = [jumps.spectrum(masses) for jumps in transforms]
    if not (share := correctable_share(transforms[0].projection, masses)):
        return plain
    corrected = [
        spectrum + share * jumps.correction(masses)
        for spectrum, jumps in zip(plain, transforms, strict=True)
    ]
    rings = any(s[len(s) // 2 :].real.max() > s[0].real - _RINGING for s in corrected)
    return plain if rings else corrected


def _unlisted(whole: Array, u: Array, n_listed: int) -> Array:
    """Return step 3's bracket for ``whole = u + v``, times ``exp(-whole[0])``."""
    peak, v = whole[0].real, whole - u
    rest = np.exp(whole - peak) - np.exp(v - peak)
    close = np.abs(u) < 1  # where that difference loses its digits
    rest[close] = np.exp(v[close] - peak) * np.expm1(u[close])
    if special.pdtr(n_listed, peak) < np.exp(-_CERTAIN):
        return rest
    # (u + v)**k / k!, and that less v**k / k!, by a recursion that never subtracts.
    power, difference = np.full_like(whole, np.exp(-peak)), np.zeros_like(whole)
    for count in range(1, n_listed + 1):
        difference = (difference * v + power * u) / count
        power *= whole / count
        rest -= difference
    return rest
