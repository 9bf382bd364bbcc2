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
    table = _Table(below.reshape(-1, len(totals)))
    found = np.empty((len(rows.counts), len(levels)))
    for own, groups, shares in nodes.shares():
        places = table.inverted(shares.reshape(len(shares), -1), levels)
        found[own] = totals.take(places, mode="clip")[groups]
    return found * nodes.factors[:, None]


class _Table:
    """The nodes' distribution functions, (n_nodes, n_totals), cut into stretches."""

    def __init__(self, below: Array) -> None:
        self.below, self.width = below, int(np.sqrt(below.shape[1])) + 1
        self.at_ends = below[:, self.width - 1 : -1 : self.width].copy()

    def inverted(self, shares: Array, levels: Array) -> Array:
        """Return the first places at which each mixture reaches each level."""
        wanted = np.outer(shares.sum(axis=1), levels - _ROUNDING)[..., None]
        starts = self.width * np.sum((shares @ self.at_ends)[:, None] < wanted, axis=2)
        places = starts.copy()
        for start in np.unique(starts):
            own = (is_inside := starts == start).any(axis=1)
            below = shares[own] @ self.below[:, start : start + self.width]
            places[own] += is_inside[own] * np.sum(below[:, None] < wanted[own], axis=2)
        return places
