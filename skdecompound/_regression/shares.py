"""Arithmetic on laws that are held as shares at nodes."""

import numpy as np

from skdecompound._utils.typing import TINY, Array

_LARGEST_RATIO = 2.0  # a share that changed by more is not near its limit yet


def shares_towards(start: Array, end: Array, fraction: float) -> Array:
    """Go this fraction of the way in the log shares; each last axis sums to one."""
    ratios = (end + TINY) / (start + TINY)
    if fraction > 1:
        ratios = ratios.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
    shares = end * ratios ** (fraction - 1)
    return shares / shares.sum(axis=-1, keepdims=True)


def shared_between(nodes: Array, values: Array, masses: Array) -> Array:
    """Move masses at values to the nodes on either side, keeping each row's mean.

    ``masses`` has the shape (..., n_values), to which ``values`` broadcasts. The result
    has the shape (..., n_nodes).
    """
    positions = np.interp(values, nodes, np.arange(len(nodes)))
    lower = positions.astype(int)
    upper = masses * (positions - lower)
    width, n_rows = len(nodes) + 1, masses.size // masses.shape[-1]
    cells = (lower + width * np.arange(n_rows).reshape(*masses.shape[:-1], 1)).ravel()
    shared = np.bincount(cells, (masses - upper).ravel(), n_rows * width)
    shared += np.bincount(cells + 1, upper.ravel(), n_rows * width)
    return shared.reshape(*masses.shape[:-1], width)[..., :-1]


def sharing(nodes: Array, values: Array) -> Array:
    """Return the matrix that does so for these values: (n_values, n_nodes)."""
    return shared_between(nodes, values[:, None], np.ones((len(values), 1)))
