"""Group the rows by the hidden state that they share.

An *occasion* is an entity if its rate is steady, and one period of an entity if it
drifts. An entity is then a sequence of occasions, which has length one without drift.
Gaps are cut into powers of two by empty occasions, so that a few powers of the
transition matrix cross any gap.

Within a block of entities, occasions are sorted by their place in the sequence and then
by entity, longest first. The t-th occasions of all entities are then one slice, and the
forward-backward pass has one loop, over t.
"""

from typing import NamedTuple

import numpy as np

from skdecompound._typing import Array


class Histories(NamedTuple):
    """Rows, sorted by entity and period; entities are numbered from zero.

    Attributes
    ----------
    totals, counts, weights, entities, periods : ndarray of shape (n_rows,)
        A count is NaN if it is unknown. Without drift, all periods are zero.
    predictors : ndarray of shape (2, n_rows)
        The log mean count and the log size factor, without the hidden factors.
    """

    totals: Array
    counts: Array
    weights: Array
    entities: Array
    periods: Array
    predictors: Array

    def take(self, rows: Array | slice) -> "Histories":
        """Return some rows, which stay in order, with their entities renumbered."""
        own = Histories(*(values[..., rows] for values in self))
        is_new = np.diff(own.entities, prepend=own.entities[0]) > 0
        return own._replace(entities=is_new.cumsum())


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
    lasts : ndarray of shape (n_entities,)
        The position here of each entity's last occasion.
    """

    entities: Array
    occasions: Array
    widths: Array
    doublings: Array
    rows: Array
    places: Array
    lasts: Array


class Occasions:
    """All occasions of some rows, sorted by entity and period.

    An entity counts as often as its heaviest row. Within it each row counts at most
    once, since a repeated row is no second look at the entity's hidden factors.

    Attributes
    ----------
    entities, periods, gaps : ndarray of shape (n_occasions,)
        The gap is the number of periods since the last occasion; 0 for the first.
    of_rows, row_weights : ndarray of shape (n_rows,)
        Each row's occasion, and its weight within its entity.
    entity_weights, lengths, n_rows : ndarray of shape (n_entities,)
        How often each entity counts, and its numbers of occasions and of rows.
    """

    def __init__(self, entities: Array, periods: Array, weights: Array) -> None:
        self.entity_weights = np.zeros(entities.max() + 1)
        np.maximum.at(self.entity_weights, entities, weights)
        self.row_weights = weights / self.entity_weights[entities]

        start, length = periods.min(), np.ptp(periods) + 1
        row_keys = entities * length + (periods - start)
        keys = _sorted_distinct(row_keys)
        gaps = np.diff(keys, prepend=0) * (np.diff(keys // length, prepend=-1) == 0)
        # Clearing the low bits of a gap, one by one, gives the empty occasions.
        bits = 2 ** np.arange(1, int(gaps.max()).bit_length())
        empty = [(keys - gaps % bit)[gaps > bit] for bit in bits]
        keys = _sorted_distinct(np.concatenate([keys, *empty]))

        self.entities, self.periods = keys // length, keys % length + start
        self.gaps = np.diff(keys, prepend=0) * (np.diff(self.entities, prepend=-1) == 0)
        self.of_rows = keys.searchsorted(row_keys)
        self.lengths, self.n_rows = np.bincount(self.entities), np.bincount(entities)

    def __len__(self) -> int:
        return len(self.entities)

    def block(self, entities: Array) -> Block:
        """Lay out these entities; the rows must have been sorted by entity."""
        entities = entities[np.argsort(-self.lengths[entities], kind="stable")]
        lengths, firsts = self.lengths[entities], _starts(self.lengths)[entities]
        widths = np.bincount(steps := _counting(lengths))
        starts = _starts(widths)
        occasions = (firsts.repeat(lengths) + steps)[np.argsort(steps, kind="stable")]

        n_rows, ranks = self.n_rows[entities], np.arange(len(entities))
        rows = _starts(self.n_rows)[entities].repeat(n_rows) + _counting(n_rows)
        places = starts[self.of_rows[rows] - firsts.repeat(n_rows)]
        return Block(
            entities=entities,
            occasions=occasions,
            widths=widths,
            doublings=np.frexp(self.gaps[occasions].clip(1))[1] - 1,
            rows=rows,
            places=places + ranks.repeat(n_rows),
            lasts=starts[lengths - 1] + ranks,
        )


def _starts(lengths: Array) -> Array:
    return lengths.cumsum() - lengths


def _counting(lengths: Array) -> Array:
    """Return 0, 1, ... up to each length in turn."""
    return np.arange(lengths.sum()) - _starts(lengths).repeat(lengths)


def _sorted_distinct(keys: Array) -> Array:
    keys = np.sort(keys, kind="stable")  # which is quick on keys that are in order
    return keys[np.diff(keys, prepend=-1) > 0]
