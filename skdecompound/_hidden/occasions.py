"""Group the rows by the hidden state that they share.

An *occasion* is an entity if its rate is steady, and one period of an entity if it
drifts. An entity is then a sequence of occasions, which has length one without drift.
Gaps are cut into powers of two by empty occasions, so that a few powers of the
transition matrix cross any gap.

Entities are taken in blocks that fit in memory. Within one, occasions are sorted by
their place in the sequence and then by entity, longest first. The t-th occasions of all
entities are then one slice, and the forward-backward pass has one loop, over t.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skdecompound._limits import ENTRIES_AT_ONCE
from skdecompound._typing import Array


class Block(NamedTuple):
    """Some entities, with their occasions in the order of the forward pass.

    Attributes
    ----------
    entities : ndarray of shape (n_entities,)
    occasions : ndarray of shape (n_occasions,)
        Positions in `Occasions`.
    widths : ndarray of shape (longest,)
        How many entities have a first, a second, ... occasion.
    doublings : ndarray of shape (n_occasions,)
        An occasion comes ``2**doublings`` periods after the one before.
    rows, places : ndarray of shape (n_rows,)
        The rows of these entities, and the position of each one's occasion here.
    """

    entities: Array
    occasions: Array
    widths: Array
    doublings: Array
    rows: Array
    places: Array


class Occasions:
    """All occasions, sorted by entity and period.

    An entity counts as often as its heaviest row. Within it each row counts at most
    once, since a repeated row is no second look at the entity's hidden factors.

    Attributes
    ----------
    entities, periods, gaps : ndarray of shape (n_occasions,)
        The gap is the number of periods since the last occasion; 0 for the first.
    of_rows, row_weights : ndarray of shape (n_rows,)
        Each row's occasion, and its weight within its entity.
    entity_weights : ndarray of shape (n_entities,)
    """

    def __init__(self, entities: Array, periods: Array | None, weights: Array) -> None:
        self.entity_weights = np.zeros(entities.max() + 1)
        np.maximum.at(self.entity_weights, entities, weights)
        self.row_weights = weights / self.entity_weights[entities]

        length = 1 if periods is None else int(periods.max()) + 1
        row_keys = entities * length + (0 if periods is None else periods)
        keys = np.unique(row_keys)
        gaps = np.diff(keys, prepend=0) * (np.diff(keys // length, prepend=-1) == 0)
        # Clearing the low bits of a gap, one by one, gives the empty occasions.
        bits = 2 ** np.arange(1, int(gaps.max()).bit_length())
        empty = [(keys - gaps % bit)[gaps > bit] for bit in bits]
        keys = np.unique(np.concatenate([keys, *empty]))

        self.entities, self.periods = np.divmod(keys, length)
        is_later = np.diff(self.entities, prepend=-1) == 0
        self.gaps = np.diff(keys, prepend=0) * is_later
        self.of_rows = keys.searchsorted(row_keys)
        self._blocks: dict[int, list[Block]] = {}

    def __len__(self) -> int:
        return len(self.entities)

    def blocks(self, n_states: int) -> list[Block]:
        if n_states not in self._blocks:
            self._blocks[n_states] = list(self._cut(ENTRIES_AT_ONCE // n_states))
        return self._blocks[n_states]

    def _cut(self, budget: int) -> Iterator[Block]:
        lengths = np.bincount(self.entities)
        steps = np.arange(len(self)) - (lengths.cumsum() - lengths)[self.entities]
        order = np.argsort(-lengths, kind="stable")
        ranks = np.argsort(order)
        labels = ((lengths[order].cumsum() - 1) // budget)[ranks][self.entities]
        packed = np.lexsort((ranks[self.entities], steps, labels))
        places = np.argsort(packed)[self.of_rows]
        rows = np.argsort(places, kind="stable")
        ends = np.append(np.flatnonzero(np.diff(labels[packed])) + 1, len(self))
        row_groups = np.split(rows, places[rows].searchsorted(ends[:-1]))
        for start, end, own in zip([0, *ends[:-1]], ends, row_groups, strict=True):
            occasions = packed[start:end]
            widths = np.bincount(steps[occasions])
            yield Block(
                entities=self.entities[occasions[: widths[0]]],
                occasions=occasions,
                widths=widths,
                doublings=np.frexp(self.gaps[occasions].clip(1))[1] - 1,
                rows=own,
                places=places[own] - start,
            )
