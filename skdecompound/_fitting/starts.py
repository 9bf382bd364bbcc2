"""Further starting measures, for rates at which the losses have several minima."""

import numpy as np
from scipy import fft

from skdecompound._binning.sample import BinnedSample
from skdecompound._engine.transform import fft_length
from skdecompound._typing import Array

HIGH_RATE = 2.5


def other_starts(sample: BinnedSample) -> list[Array]:
    """Return nothing while a step holds few jumps."""
    if sample.pilot_rate < HIGH_RATE:
        return []
    starts = [_matching_moments(sample), _from_logarithm(sample)]
    return [start for start in starts if start.any()]


def _matching_moments(sample: BinnedSample) -> Array:
    """Return exponential jumps with the totals' mean and variance, or near it."""
    spans = sample.spans[sample.classes]
    mean = np.average(sample.cells, weights=sample.weights)
    variance = np.average((sample.cells - mean * spans) ** 2, weights=sample.weights)
    sizes = (sample.grid.first + sample.grid.last) / 2
    scale = np.sqrt(variance / (2 * sample.pilot_rate))
    if not sample.grid.is_signed and mean:
        scale = variance / abs(2 * mean)
    distance = np.abs(sizes) - np.abs(sizes).min()
    masses = np.exp(-distance / max(scale, 0.3)) * sample.grid.n_cells
    if not sample.grid.is_signed:
        return masses * abs(mean / (masses @ sizes))
    return masses * variance / (masses @ sizes**2)


def _from_logarithm(sample: BinnedSample) -> Array:
    """Invert the logarithm of the empirical transform, where it is above the noise."""
    size = fft_length(4 * sample.span)
    transform = fft.rfft(sample.histogram(size))
    modulus = np.maximum(np.abs(transform), 1 / sample.n)
    logarithm = np.log(modulus) + 1j * np.unwrap(np.angle(transform))
    lost = np.cumsum(modulus < 2 / np.sqrt(sample.n)) > 0
    logarithm[lost] = -sample.pilot_rate
    masses = (sample.grid.gather(fft.irfft(logarithm)) * sample.grid.n_cells).clip(0)
    return masses * sample.pilot_rate / (masses.sum() or 1.0)
