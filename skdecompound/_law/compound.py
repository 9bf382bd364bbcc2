"""Probabilities of a compound Poisson total on a lattice."""

import numpy as np
from scipy import fft

from skdecompound._losses._base import angles, circle_size
from skdecompound._typing import Array


def chernoff(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[float, float]:
    """Return a total exceeded with a chance below ``exp(-exponent)``, and its tilt."""
    scales = np.append(np.abs(sizes), np.sqrt(masses @ sizes**2 + variance))
    if not scales.max():
        return 0.0, 0.0
    tilts = np.geomspace(0.1 / scales.max(), 100 / max(scales.min(), 0.1), 96)
    growth = np.expm1(np.minimum(np.outer(tilts, sizes), 600)) @ masses
    bounds = (growth + variance * tilts**2 / 2 + exponent) / tilts
    bounds[tilts * sizes.max(initial=0) > 600] = np.inf
    return float(bounds.min()), float(tilts[bounds.argmin()])


def window(
    sizes: Array, masses: Array, exponent: float, variance: float = 0.0
) -> tuple[int, int]:
    """Return the lowest and highest cell worth computing."""
    ends = []
    for side in (-1, 1):
        bound = int(np.ceil(chernoff(side * sizes, masses, exponent, variance)[0]))
        stays = not variance and not np.any(side * sizes > 0)
        ends.append(side * (min(bound, 0) if stays else bound))
    return ends[0], ends[1]


def spectrum(cells: Array, masses: Array, size: int) -> Array:
    return fft.rfft(np.bincount(cells % size, masses, size))


def probabilities(
    cells: Array, masses: Array, low: int, high: int, variance: float = 0.0
) -> Array:
    """Return the law from cell low to cell high, good to about 1e-16."""
    size = circle_size(high - low + 1)
    power = (
        spectrum(cells, masses, size) - masses.sum() - variance * angles(size) ** 2 / 2
    )
    return np.roll(fft.irfft(np.exp(power)), -low)[: high - low + 1].clip(0)
