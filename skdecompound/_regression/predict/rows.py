"""The rows of one prediction, and their means.

Row i's total is ``units[i]`` times a compound Poisson one, with the mean count
``counts[i] * Z`` and the log size factor ``log_sizes[i] + log W``. Over several
periods, Z stands for its mean over them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._hidden.entities import EntityStates
from skdecompound._jumps.base import JumpLaw
from skdecompound._limits import MAX_JUMPS
from skdecompound._typing import TINY, Array

# So many that the laws at a piece's nodes are a small part of its work.
_ROWS_AT_ONCE = 2**14


class NewRows(NamedTuple):
    """Rows to predict; every array has the shape (n_rows,).

    Attributes
    ----------
    counts : ndarray
        The mean count over all of a row's periods, at Z = 1.
    entities, periods, n_periods : ndarray
        Positions in ``states``, -1 for an unknown entity; each row's first period; and
        how many it covers.
    """

    jumps: JumpLaw
    states: EntityStates
    counts: Array
    log_sizes: Array
    units: Array
    entities: Array
    periods: Array
    n_periods: Array

    def at(self, rows: Array | slice) -> "NewRows":
        return NewRows(self.jumps, self.states, *(values[rows] for values in self[2:]))

    def take(self, rows: Array | slice) -> "NewRows":
        """Return some rows, with the states of their own entities only."""
        own = self.at(rows)
        known = np.unique(own.entities[own.entities >= 0])
        entities = np.where(own.entities < 0, -1, known.searchsorted(own.entities))
        return own._replace(states=self.states.of(known), entities=entities)

    def pieces(self, rows: Array | None = None) -> Iterator[tuple[Array, "NewRows"]]:
        rows = np.arange(len(self.counts)) if rows is None else rows
        for own in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE) or 1):
            yield own, self.take(own)

    def check_counts(self) -> None:
        if (most := self.counts.max(initial=0)) > MAX_JUMPS:
            raise ValueError(
                f"A row expects {most:.3g} jumps, too many to compute. Check its "
                "exposure, and that its features are in the units of the training data."
            )

    def mean_rates(self) -> Array:
        """Return E[Z; W = w] for each node w, of the shape (n_rows, n_sizes)."""
        found = self.states.mean_rates(self.entities, self.periods, self.n_periods)
        if self.states.sums_by_chain:  # models of release 0.3.0 keep their answers
            split = self._by_chain()
            return split * (found.sum(axis=1) / split.sum(axis=1))[:, None]
        return found

    def _by_chain(self) -> Array:
        """Return the same, as the chain alone gives it from each row's first period."""
        lengths, places = np.unique(self.n_periods, return_inverse=True)
        first = self.states.at(self.entities, self.periods)
        means = first.shares @ (self.states.expected_sums(lengths).T / lengths)
        return means[first.groups, :, places]

    def corrections(self) -> Array:
        """Return the factors that make the chain's means right: (n_rows, n_sizes).

        The chain alone leads neither through periods whose totals were seen, nor from
        the population's law back to itself.
        """
        factors = np.ones((len(self.counts), len(self.states.log_sizes)))
        if self.states.drifts:
            is_off = self.entities < 0
            lasts = self.states.spans(self.entities[~is_off])[1]
            is_off[~is_off] = self.periods[~is_off] < lasts
            if (is_off := is_off & (self.n_periods > 1)).any():
                rows = self.take(is_off)
                factors[is_off] = (rows.mean_rates() + TINY) / (rows._by_chain() + TINY)
        return factors

    def means(self) -> tuple[Array, Array]:
        """Return each row's expected number of jumps, and its expected total."""
        found = np.empty((2, len(self.counts)))
        for own, rows in self.pieces():
            by_size = rows.counts[:, None] * rows.mean_rates()
            jumps = self.jumps.mean(rows.log_sizes[:, None] + rows.states.log_sizes)
            found[:, own] = (
                by_size.sum(axis=1),
                rows.units * (by_size * jumps).sum(axis=1),
            )
        return found[0], found[1]
