"""Quantiles of many rows' totals, from the laws at a few mean counts and size factors.

A row's distribution function is a mixture of those laws', and is inverted in two steps:
first the stretch of totals is found, and then the total within it.
Rows are taken in bands of like mean counts, so that few nodes serve each band.
"""

import numpy as np

from skdecompound._engine.count_laws import gamma_range
from skdecompound._engine.mixture import mean_nodes, node_shares
from skdecompound._prediction.rows import NewRows
from skdecompound._regression.fit import Jumps
from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**12
_TAIL_SHARE = (
    1 / 300
)  # of the rarest level asked: what the nodes leave out of a gamma law
_ROUNDING = 1e-10  # the error of a distribution function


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
    below, found = below.reshape(-1, len(totals)), np.empty((len(shares), len(levels)))
    shares = shares / shares.sum(axis=1, keepdims=True)
    width = int(np.sqrt(len(totals))) + 1
    at_ends = shares @ np.ascontiguousarray(below[:, width - 1 : -1 : width])
    for column, level in enumerate(levels - _ROUNDING):
        stretches = (at_ends < level).sum(axis=1)
        for stretch in np.unique(stretches):
            own, start = stretches == stretch, stretch * width
            short = shares[own] @ below[:, start : start + width] < level
            found[own, column] = totals.take(start + short.sum(axis=1), mode="clip")
    return found
