"""Quantiles of many rows' totals, from the laws at a few mean counts and size factors.

A row's distribution function is a mixture of those laws', and is inverted by bisection.
Rows are taken in bands of like mean counts, so that few nodes serve each band.
"""

import numpy as np
from scipy import sparse

from skdecompound._engine.count_laws import gamma_range
from skdecompound._engine.mixture import mean_nodes, node_shares
from skdecompound._prediction.rows import NewRows
from skdecompound._regression.fit import Jumps
from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**12
_TAIL_SHARE = (
    1 / 300
)  # of the rarest level asked: what the nodes leave out of a gamma law
_NEGLIGIBLE, _ROUNDING = 1e-12, 1e-10  # a node's share; and the error of a cdf


def row_quantiles(rows: NewRows, levels: Array) -> Array:
    """Return quantiles of the shape (n_rows, n_levels)."""
    quantiles, jumps = np.zeros((len(rows.counts), len(levels))), rows.jumps
    bands = np.where(
        rows.counts * jumps.law.rate > 0, np.frexp(rows.counts.clip(1))[1] // 2, -1
    )
    for band in np.unique(bands[bands >= 0]):
        members = np.flatnonzero(bands == band)
        if rows.shapes is not None:
            found = _under_gamma(
                jumps, rows.counts[members], rows.shapes[members], levels
            )
            quantiles[members] = found * np.exp(rows.log_sizes[members, None])
            continue
        tables: dict[bytes, tuple[Array, Array]] = {}
        for own, piece in (
            rows.pieces(members)
            if rows.states or not jumps.scales
            else [(members, rows.take(members))]
        ):
            nodes = piece.on_nodes()
            key = np.append(nodes.counts, nodes.log_sizes).tobytes()
            if key not in tables:
                tables = {key: jumps.cdfs(nodes.counts, nodes.log_sizes)}
            shares = nodes.shares.reshape(len(nodes.shares), -1)
            found = _inverted(*tables[key], shares, levels)
            quantiles[own] = found[nodes.groups] * nodes.factors[:, None]
    if jumps.scales and jumps.unit:
        quantiles = np.rint(quantiles / jumps.unit) * jumps.unit
    return quantiles


def _under_gamma(jumps: Jumps, means: Array, shapes: Array, levels: Array) -> Array:
    # Rounding by a thousandth saves most of the work on a large book.
    keys = np.log(means.clip(1e-200)).round(3) + 1j * np.log(shapes).round(2)
    keys, position = np.unique(keys, return_inverse=True)
    means, shapes = np.exp(keys.real), np.exp(keys.imag)
    low, high = gamma_range(
        means, shapes, np.minimum(levels, 1 - levels).min() * _TAIL_SHARE
    )
    nodes = mean_nodes(low.min(), high.max())
    totals, below = jumps.cdfs(nodes, np.zeros(1))
    pieces = (slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(keys), _ROWS_AT_ONCE))
    found = [
        _inverted(totals, below, node_shares(nodes, means[own], shapes[own]), levels)
        for own in pieces
    ]
    return np.concatenate(found)[position]


def _inverted(totals: Array, below: Array, shares: Array, levels: Array) -> Array:
    """Return the least totals at which ``shares @ below`` reaches each level."""
    below = below.reshape(-1, len(totals))
    mixed = sparse.coo_array(shares * (shares > _NEGLIGIBLE))
    found, starts = np.empty((len(shares), len(levels))), mixed.col * len(totals)
    sums = np.bincount(mixed.row, mixed.data)
    for column, level in enumerate(levels):
        low, high = np.full((2, len(shares)), [[0], [len(totals) - 1]])
        while np.any(low < high):
            middle = (low + high) // 2
            parts = mixed.data * below.take(starts + middle[mixed.row])
            reached = np.bincount(mixed.row, parts) >= level * sums - _ROUNDING
            reached |= low == high
            low, high = (
                np.where(reached, low, middle + 1),
                np.where(reached, middle, high),
            )
        found[:, column] = totals[low]
    return found
