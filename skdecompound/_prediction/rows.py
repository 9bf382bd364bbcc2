"""The rows of one prediction, and their laws laid on a few nodes.

Row i's total is compound Poisson with the mean count ``counts[i] * Z`` and the log size
factor ``log_sizes[i] + log W``. Its hidden factors are one of three things: absent, a
gamma Z with ``shapes[i]``, or a law on a grid of states.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._engine.mixture import mean_nodes
from skdecompound._hidden.drift import shared_between
from skdecompound._hidden.entities import EntityStates, StateLaws
from skdecompound._limits import MAX_JUMPS
from skdecompound._regression.fit import Jumps
from skdecompound._typing import Array

_ROWS_AT_ONCE = 2**12  # each has a share for every pair of nodes
_SIZE_STEP = 1 / 16  # between nodes of the log size factor
_NEGLIGIBLE = 1e-9  # a state's share, far below any level of a quantile


class Nodes(NamedTuple):
    """Rows as mixtures of the laws at a few log size factors and mean counts.

    Row i is ``factors[i]`` times a total at ``log_sizes[j]`` and ``counts[k]``, with
    the probability ``shares[groups[i], j, k]``.
    """

    groups: Array
    shares: Array
    log_sizes: Array
    counts: Array
    factors: Array


class NewRows(NamedTuple):
    """Rows to predict; every array has the shape (n_rows,).

    Attributes
    ----------
    counts : ndarray
        The mean count over all ``n_periods``, at Z = 1; with ``shapes``, at Z's mean.
    entities, periods : ndarray
        Positions in ``states``, -1 for an unknown entity; and each row's first period.
    """

    jumps: Jumps
    counts: Array
    log_sizes: Array
    shapes: Array | None
    states: EntityStates | None
    entities: Array
    periods: Array
    n_periods: int

    def take(self, rows: Array | slice) -> "NewRows":
        return self._replace(
            counts=self.counts[rows],
            log_sizes=self.log_sizes[rows],
            shapes=None if self.shapes is None else self.shapes[rows],
            entities=self.entities[rows],
            periods=self.periods[rows],
        )

    def pieces(self, rows: Array) -> Iterator[tuple[Array, "NewRows"]]:
        for own in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE) or 1):
            yield own, self.take(own)

    def check_counts(self) -> None:
        if (most := self.counts.max(initial=0)) > MAX_JUMPS:
            raise ValueError(
                f"A row expects {most:.3g} jumps, too many to compute. Check its "
                "exposure, and that its features are in the units of the training data."
            )

    def state_laws(self) -> tuple[Array, StateLaws]:
        """Return each row's mean count at Z = 1, and the law of its states."""
        if self.states is None:
            groups = np.zeros(len(self.counts), dtype=int)
            return self.counts, StateLaws(
                groups, np.ones((1, 1, 1)), np.zeros(1), np.ones(1)
            )
        asked = self.entities, self.periods, self.n_periods
        return self.counts * self.states.corrections(*asked), self.states.averaged(
            *asked
        )

    def means(self) -> tuple[Array, Array]:
        """Return each row's expected number of jumps, and its expected total."""
        found = np.empty((2, len(self.counts)))
        everything = np.arange(len(self.counts))
        for own, rows in (
            self.pieces(everything) if self.states else [(everything, self)]
        ):
            counts, laws = rows.state_laws()
            by_size = counts[:, None] * (laws.shares @ laws.rates)[laws.groups]
            jumps = self.jumps.mean(rows.log_sizes[:, None] + laws.log_sizes)
            found[:, own] = by_size.sum(axis=1), (by_size * jumps).sum(axis=1)
        return found[0], found[1]

    def on_nodes(self) -> Nodes:
        """Share each row's states between nodes that all rows have in common."""
        counts, laws = self.state_laws()
        inner = self.log_sizes * (not self.jumps.scales)
        keys = np.column_stack([laws.groups, counts, inner])
        keys, groups = np.unique(keys, axis=0, return_inverse=True)
        shares = laws.shares[keys[:, 0].astype(int)]
        shares *= shares > _NEGLIGIBLE

        counts = (keys[:, 1:2] * laws.rates).clip(1e-200, MAX_JUMPS)
        used = counts[shares.any(axis=1)]
        count_nodes = _fewest(used, mean_nodes(used.min(), used.max()))
        shares = _moved(count_nodes, counts, shares)

        log_sizes = keys[:, 2:] + laws.log_sizes
        used = log_sizes[shares.any(axis=2)]
        evenly = np.linspace(used.min(), used.max(), int(np.ptp(used) / _SIZE_STEP) + 2)
        size_nodes = _fewest(used, evenly)
        shares = _moved(size_nodes, log_sizes, shares.swapaxes(1, 2))
        factors = np.exp(self.log_sizes - inner)
        return Nodes(
            groups.ravel(), shares.swapaxes(1, 2), size_nodes, count_nodes, factors
        )


def _moved(nodes: Array, values: Array, shares: Array) -> Array:
    """Move the last axis of the shares from each row's values to the nodes."""
    if np.ptp(values, axis=0).any():
        return shared_between(nodes, values[:, None], shares)
    return np.tensordot(
        shares, shared_between(nodes, values[:1], np.eye(values.shape[1])), 1
    )


def _fewest(values: Array, nodes: Array) -> Array:
    """Return the distinct values themselves, unless they outnumber the nodes."""
    distinct = np.unique(values)
    return distinct if len(distinct) <= len(nodes) else nodes
