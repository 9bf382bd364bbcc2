"""The whole law of a total, with its far tails right to many digits.

Sums of the first few jumps are listed exactly, and the rest comes from lattices.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from skdecompound._binning.grid import multiples
from skdecompound._binning.lattice import common_unit
from skdecompound._engine.bounds import chernoff, coarsened, window
from skdecompound._engine.count_laws import Poisson, log_poisson
from skdecompound._engine.projection import Projection, Sizes
from skdecompound._engine.transform import JumpTransform, correctable_shares, fft_length
from skdecompound._typing import Array

_MAX_CELLS = 2**19
_MAX_SUMS = 600_000
_SCALE_RATIO = 32


class _Accuracy(NamedTuple):
    """As exponents of tail chances: what is kept, and where tilted laws are centred."""

    kept: float
    tilts: tuple[float, ...]
    cells: int


_TAILS = _Accuracy(110.0, (16.0, 64.0), 2**18)
_BODY = _Accuracy(36.0, (), 2**16)


def total_law(atoms: Array, masses: Array) -> tuple[Array, Array]:
    """Return the possible totals, sorted, and their probabilities."""
    present = masses > 1e-60 * masses.sum()
    atoms, masses = atoms[present], masses[present]
    if not len(atoms):
        return np.zeros(1), np.ones(1)
    if unit := _unit(atoms, masses):
        cells = np.rint(atoms / unit)
        return _on_lattice(cells, masses, unit, cells != 0, -1, _TAILS)
    totals, chances, n_listed = _listed(atoms, masses)
    parts = [(totals, chances)]
    if special.pdtrc(n_listed, masses.sum()) > np.exp(-_TAILS.kept):
        parts += _by_scale(atoms, masses, n_listed)
    return merged(*map(np.concatenate, zip(*parts, strict=True)))


def _width(atoms: Array, masses: Array, accuracy: _Accuracy) -> float:
    largest = float(np.abs(atoms).max())
    low, high = window(atoms / largest * 1e4, masses, accuracy.kept)
    return largest * max((high - low) / 1e4, 1.0)


def _unit(atoms: Array, masses: Array) -> float:
    """Return the atoms' unit, if one lattice of it holds the whole law."""
    sizes, finest = np.unique(np.abs(atoms)), _width(atoms, masses, _TAILS) / _MAX_CELLS
    unit = common_unit(sizes, 2 * _MAX_CELLS, 1e-6) if sizes[0] >= finest else 0.0
    return unit if unit >= finest else 0.0


def merged(totals: Array, chances: Array) -> tuple[Array, Array]:
    order = np.argsort(totals, kind="stable")
    totals = totals[order]
    starts = np.flatnonzero(
        np.append(True, np.diff(totals) > 1e-13 * np.abs(totals[1:]))
    )
    return totals[starts], np.add.reduceat(chances[order], starts)


def _listed(atoms: Array, masses: Array) -> tuple[Array, Array, int]:
    """List the totals of at most as many jumps as time allows, and say how many."""
    rate, least = masses.sum(), np.abs(atoms).min()
    sums, shares, budget, parts = np.zeros(1), np.ones(1), _MAX_SUMS, []
    for count in range(2000):
        parts.append((sums, shares * np.exp(log_poisson(np.array(count), rate))))
        budget -= len(sums) * len(atoms)
        if (
            budget < 0
            or rate > 1000
            or special.pdtrc(count, rate) < np.exp(-_TAILS.kept)
        ):
            break
        sums = np.add.outer(atoms, sums).ravel()
        sums[np.abs(sums) < 1e-12 * least] = 0.0
        sums, shares = merged(sums, np.outer(masses / rate, shares).ravel())
    totals, chances = map(np.concatenate, zip(*parts, strict=True))
    return totals[chances > 0], chances[chances > 0], len(parts) - 1


def _by_scale(atoms: Array, masses: Array, n_listed: int) -> list[tuple[Array, Array]]:
    """Take sums with a large jump on a coarse lattice, and the rest on finer ones."""
    parts, accuracy, none_larger = [], _TAILS, 1.0
    while len(atoms) and none_larger > 1e-18:
        large = np.abs(atoms) > np.abs(atoms).max() / _SCALE_RATIO
        if masses[large].sum() > 40 or masses[~large].sum() < 1e-12 * masses.sum():
            large[:] = True
        cell = _width(atoms, masses, accuracy) / accuracy.cells
        # A multiple of the atoms' unit keeps the totals possible ones.
        sizes = np.unique(np.abs(atoms))
        if sizes[-1] < 1e9 * sizes[0] and (unit := common_unit(sizes, 10**9, 1e-6)):
            cell = unit * np.ceil(cell / unit)
        totals, law = _on_lattice(atoms / cell, masses, cell, large, n_listed, accuracy)
        parts.append((totals, none_larger * law))
        none_larger *= np.exp(-masses[large].sum())
        if none_larger < 1 - 1e-9:  # the far tails then belong to the larger jumps
            accuracy = _BODY
        atoms, masses = atoms[~large], masses[~large]
    return parts


def _on_lattice(
    cells: Array,
    masses: Array,
    cell: float,
    required: Array,
    n_listed: int,
    accuracy: _Accuracy,
) -> tuple[Array, Array]:
    """Compute the law's part with a required jump and more than ``n_listed`` in all.

    A transform's error is 1e-16 of the peak. Exponential tilting moves the peak into
    a tail, so each cell is taken from the tilt that makes its error least.
    """
    projection = Projection(Sizes(cells, cells))
    sizes, rates = projection.cells, projection.shares * masses[projection.atoms]
    sizes, rates = coarsened(
        sizes[(rates > 0) & (sizes != 0)], rates[(rates > 0) & (sizes != 0)]
    )
    low, high = window(sizes, rates, accuracy.kept)
    totals = np.arange(low, high + 1)
    tilts = [0.0] + [
        side * chernoff(side * sizes, rates, exponent)[1]
        for side in (-1, 1)
        for exponent in accuracy.tilts
        if np.any(side * sizes > 0) or exponent < rates.sum()
    ]
    law, least_error = np.zeros(len(totals)), np.full(len(totals), np.inf)
    circles = []
    for tilt in tilts:
        lowest, highest = window(sizes, rates * np.exp(tilt * sizes), 40.0)
        size = fft_length(max(high, highest) - min(low, lowest) + 1)
        circles.append(JumpTransform(projection, size, tilt))
    for circle, power in zip(circles, _exponents(circles, masses), strict=True):
        size, tilt = circle.size, circle.tilt
        peak = power[0].real
        transform = np.exp(power - peak)
        if n_listed >= 0:
            larger = power if required.all() else circle.spectrum(masses * required)
            if larger[0].real < 1e-100:
                continue
            transform = _unlisted(power, larger, n_listed)
        values = fft.irfft(transform)[totals % size]
        noise = (
            1e-15
            * (1 + peak)
            * min(
                np.abs(np.exp(power - peak)).mean(),
                max(larger[0].real, 1e-290) if n_listed >= 0 else 1.0,
            )
        )
        log_factor = peak - masses.sum() - tilt * totals
        better = np.log(noise) + log_factor < least_error
        least_error[better] = np.log(noise) + log_factor[better]
        law[better] = np.where(values > noise, values, 0)[better] * np.exp(
            log_factor[better]
        )
    return multiples(totals[law > 0], cell), law[law > 0]


def _exponents(circles: list[JumpTransform], masses: Array) -> list[Array]:
    """Take out the blur of sharing, unless the law is so spiky that it would ring."""
    blurred = [circle.spectrum(masses) for circle in circles]
    if not (
        share := correctable_shares(circles[0].projection, masses, Poisson(np.ones(1)))[
            0
        ]
    ):
        return blurred
    powers = [
        power + share * circle.correction(masses)
        for power, circle in zip(blurred, circles, strict=True)
    ]
    rings = any(p[len(p) // 2 :].real.max() > p[0].real - 25 for p in powers)
    return blurred if rings else powers


def _unlisted(power: Array, larger: Array, n_listed: int) -> Array:
    """Return exp(power), scaled, less its terms of few jumps or of no larger one."""
    peak, smaller = power[0].real, power - larger
    rest = np.exp(power - peak) - np.exp(smaller - peak)
    close = np.abs(larger) < 1  # where that difference loses its digits
    rest[close] = np.exp(smaller[close] - peak) * np.expm1(larger[close])
    if special.pdtr(n_listed, peak) < 1e-20:
        return rest
    # The k-th terms, with any jumps and with a larger one, built without cancelling.
    anyhow, with_larger = np.full_like(power, np.exp(-peak)), np.zeros_like(power)
    for count in range(1, n_listed + 1):
        with_larger = (with_larger * smaller + anyhow * larger) / count
        anyhow *= power / count
        rest -= with_larger
    return rest


def spread_density(totals: Array, chances: Array, atoms: Array, x: Array) -> Array:
    """Return the density of the non-zero totals, under triangles an atom's gap wide."""
    density, sizes = np.where(np.isnan(x), np.nan, 0.0), np.union1d(atoms, 0.0)
    if not len(atoms):
        return density
    chances, widths = chances * (totals != 0), np.zeros(x.shape)
    for points in sizes, totals:
        if len(points) > 1:
            at = points.searchsorted(x).clip(1, len(points) - 1)
            widths = np.maximum(widths, points[at] - points[at - 1])
    possible = np.isfinite(x) & ((x * atoms[0] >= 0) | (x * atoms[-1] >= 0))
    for i in map(tuple, np.argwhere(possible)):
        # Beside zero, the first total's height holds.
        centre = x[i]
        if (nearest := sizes[sizes * centre > 0]).size:
            centre = np.sign(centre) * max(abs(centre), np.abs(nearest).min())
        near = slice(*totals.searchsorted([centre - widths[i], centre + widths[i]]))
        heights = 1 - np.abs(totals[near] - centre) / widths[i]
        density[i] = heights @ chances[near] / widths[i]
    return density
