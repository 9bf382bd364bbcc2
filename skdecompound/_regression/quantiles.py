"""Quantiles of many rows' totals, from the laws at a few mean counts."""

import numpy as np
from scipy import sparse

from skdecompound._engine.mixture import Mixture, gamma_range, mean_nodes, node_shares
from skdecompound._measure import LevyMeasure
from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**12


def row_quantiles(
    measure: LevyMeasure, means: Array, shapes: Array | None, levels: Array
) -> Array:
    """Return a row for each mean count, which is gamma with that shape if given."""
    quantiles = np.zeros((len(means), len(levels)))
    if not measure.total_mass:
        return quantiles
    means = means.clip(1e-200)
    bands = np.frexp(means.clip(1))[1] // 2
    for band in np.unique(bands):
        rows = np.flatnonzero(bands == band)
        if shapes is None:
            distinct, position = np.unique(means[rows], return_inverse=True)
            found = _of_band(measure, distinct, None, levels)
        else:
            # Rounding by a thousandth saves most of the work on a large book.
            keys = np.log(means[rows]).round(3) + 1j * np.log(shapes[rows]).round(2)
            keys, position = np.unique(keys, return_inverse=True)
            found = _of_band(measure, np.exp(keys.real), np.exp(keys.imag), levels)
        quantiles[rows] = found[position]
    return quantiles


def _of_band(
    measure: LevyMeasure, means: Array, shapes: Array | None, levels: Array
) -> Array:
    if shapes is None:
        nodes = mean_nodes(means[0], means[-1])
        nodes = means if len(means) <= len(nodes) else nodes
    else:
        low, high = gamma_range(
            means, shapes, np.minimum(levels, 1 - levels).min() / 300
        )
        nodes = mean_nodes(low.min(), high.max())
    jumps = measure.masses / measure.total_mass
    laws = [Mixture(measure.atoms, n * jumps[None], np.ones(1)).law() for n in nodes]
    totals = np.unique(np.concatenate([law[0] for law in laws]))
    below = np.array(
        [np.bincount(totals.searchsorted(x), p, len(totals)).cumsum() for x, p in laws]
    )
    below /= below[:, -1:]
    found = np.empty((len(means), len(levels)))
    for start in range(0, len(means), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        if shapes is None:
            at = np.interp(means[rows], nodes, np.arange(len(nodes)))
            shares = (1 - np.abs(at[:, None] - np.arange(len(nodes)))).clip(0)
        else:
            shares = node_shares(nodes, means[rows], shapes[rows])
        mixed = sparse.coo_array(shares * (shares > 1e-12))
        for column, level in enumerate(levels):
            found[rows, column] = totals[_first_reaching(below, mixed, level)]
    return found


def _first_reaching(below: Array, shares: sparse.coo_array, level: float) -> Array:
    """Bisect, for each row of shares, the mixture of the distribution functions."""
    low, high = np.full((2, shares.shape[0]), [[0], [below.shape[1] - 1]])
    while np.any(low < high):
        middle = (low + high) // 2
        parts = shares.data * below[shares.col, middle[shares.row]]
        reached = (np.bincount(shares.row, parts) >= level - 1e-10) | (low == high)
        low, high = np.where(reached, low, middle + 1), np.where(reached, middle, high)
    return low
