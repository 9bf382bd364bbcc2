"""Quantiles of many rows' totals, from the laws at a few mean counts and size factors.

A row's distribution function is a mixture of those laws', and is inverted in two steps:
first the stretch of totals is found, and then the total within it.
Rows are taken in bands of like mean counts, so that few nodes serve each band.
"""

from collections.abc import Iterator

import numpy as np

from skdecompound._prediction.nodes import Averages, Nodes
from skdecompound._prediction.rows import NewRows
from skdecompound._typing import Array, Mapper

_TAIL_SHARE = 1e-3  # of the rarest level asked: what the nodes may leave out of a law
_ROUNDING = 1e-10  # the error of a distribution function
_FEW_JUMPS = 16.0  # rows that expect fewer need no more nodes for differing among them


def row_quantiles(rows: NewRows, levels: Array, mapper: Mapper) -> Array:
    """Return quantiles of the shape (n_rows, n_levels)."""
    quantiles, averages = np.zeros((len(rows.counts), len(levels))), Averages.of(rows)
    places: list[Array] = []

    def tasks() -> Iterator[tuple[NewRows, Averages, Array]]:
        # The counts at Z = 1 are a factor of four apart, and so are the expected ones.
        counts = np.array([rows.counts.clip(1), rows.means()[0].clip(_FEW_JUMPS)])
        bands = np.frexp(counts)[1].T // 2 @ [1j * (not rows.states.drifts), 1]
        has_jumps = rows.counts * rows.jumps.law.rate > 0
        for band in np.unique(bands[has_jumps]):
            for own, piece in rows.pieces(np.flatnonzero(has_jumps & (bands == band))):
                places.append(own)
                yield piece, averages, levels

    for i, found in enumerate(mapper(_quantiles, tasks())):
        quantiles[places[i]] = found
    if lattice := rows.jumps.lattice:
        steps = lattice * rows.units[:, None]
        quantiles = np.rint(quantiles / steps) * steps
    return quantiles


def _quantiles(rows: NewRows, averages: Averages, levels: Array) -> Array:
    nodes = Nodes(rows, averages, _TAIL_SHARE * np.minimum(levels, 1 - levels).min())
    totals, below = rows.jumps.cdfs(nodes.counts, nodes.log_sizes)
    found = np.empty((len(rows.counts), len(levels)))
    for own, groups, shares in nodes.shares():
        found[own] = _inverted(totals, below, shares.reshape(len(shares), -1), levels)[
            groups
        ]
    return found * nodes.factors[:, None]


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
